"""How skewness moves a field's average level and spread, roughly, for samplers to steer by."""

import math
from typing import NamedTuple

import numpy as np

from skewfield.models.parameters import PHI, SKEW
from skewfield.models.spatial_model import SpatialModel
from skewfield.numerics import density
from skewfield.numerics.jit import Array
from skewfield.numerics.normaliser import NormaliserTable
from skewfield.numerics.reuse import reused
from skewfield.numerics.sites import Sites
from skewfield.numerics.special import HALF_NORMAL_MEAN
from skewfield.numerics.spline import smooth

RANGE_STEP = 0.5
SHIFT, SPREAD, STIFFNESS, LOG_NORMALISER = range(4)


def log_range_nodes(sites: Sites) -> Array:
    """Return the log ranges at which steering curves are sampled."""
    return np.arange(math.log(sites.spacing / 30), math.log(sites.extent * 30), RANGE_STEP)


class RowSums(NamedTuple):
    """The average row sum of R(φ), at the nodes of `log_range_nodes`."""

    first_node: float
    values: Array


def row_sums(model: SpatialModel) -> RowSums:
    """Tabulate a model's `RowSums`, from at most a few hundred rows."""
    sites = model._observed.sites
    nodes, rows = log_range_nodes(sites), sites.distances[:: 1 + len(sites) // 400]
    sums = [model.kernel(rows, math.exp(x)).sum() / len(rows) for x in nodes]
    return RowSums(float(nodes[0]), np.array(sums)[:, None])


class Level:
    """The summary of a field whose mean is 0 and whose covariance is C."""

    def __init__(self, model: SpatialModel) -> None:
        self._plain = np.zeros((4, 4))
        self._plain[SPREAD, 0] = 1.0

    def __call__(self, theta: Array) -> Array:
        """Return a row for each quantity: its value, then its slopes in φ, nugget and skewness.

        The quantities are w's average mean, a factor on its covariance, a precision added at each
        site, and the field's log normaliser, which alone is held to a tolerance.
        """
        return self._plain


class StationaryLevel(Level):
    """Skew-normal noise has a mean, which C^(1/2) magnifies by the root of C's row sums."""

    def __init__(self, model: SpatialModel) -> None:
        self._first, self._row_sums = row_sums(model)

    def __call__(self, theta: Array) -> Array:
        """Return the rows that `Level` describes."""
        phi, nugget, gamma = theta[PHI : SKEW + 1].tolist()
        position = (math.log(phi) - self._first) / RANGE_STEP
        total, slope = smooth(self._row_sums, position).ravel().tolist()
        root, mean = math.sqrt(nugget + (1 - nugget) * total), HALF_NORMAL_MEAN * gamma
        by_sum = mean / (2 * root)
        rows = np.zeros((4, 4))
        by_phi = by_sum * (1 - nugget) * slope / (RANGE_STEP * phi)
        rows[SHIFT] = mean * root, by_phi, by_sum * (1 - total), HALF_NORMAL_MEAN * root
        rows[SPREAD] = 1 - mean**2, 0, 0, -2 * mean * HALF_NORMAL_MEAN
        return rows


class ProbitLevel(Level):
    """The `csn` field's probit factors act as EP's sites do, on average."""

    def __init__(self, model: SpatialModel) -> None:
        sites, kernel = model._observed.sites, model.kernel
        self.table = reused(
            sites.points, ("normaliser", kernel), lambda: NormaliserTable(sites, kernel)
        )

    def __call__(self, theta: Array) -> Array:
        """Return the rows that `Level` describes."""
        phi, nugget, gamma = theta[PHI : SKEW + 1].tolist()
        square, spatial = gamma**2, 1 - nugget
        # Rows of the chain rule from (value, log φ, ρ) to (value, φ, nugget, γ).
        chain = np.array([[1, 0, 0, 0], [0, 1 / phi, 0, 0], [0, 0, -square, 2 * gamma * spatial]])
        log_z, log_level, log_site = self.table.evaluate(phi, square * spatial).T @ chain
        level, site = math.exp(log_level[0]), math.exp(log_site[0])
        damping = 1 / (1 + site * (1 - square))
        shift, stiffness = gamma * spatial * level, square * site * damping
        rows = np.array([shift * log_level, log_z * 0, stiffness * damping * log_site, log_z])
        rows[:3, 0] = shift, 1, stiffness
        rows[SHIFT, 2] -= gamma * level
        rows[SHIFT, 3] += spatial * level
        rows[STIFFNESS, 3] += 2 * gamma * site * damping * (1 + stiffness)
        return rows


def level_of(model: SpatialModel) -> Level:
    """Return the `Level` of a model's field."""
    kinds = {density.STATIONARY_CSN: StationaryLevel, density.CSN: ProbitLevel}
    return kinds.get(model._field.code, Level)(model)
