"""The law that a pairwise likelihood gives each pair of sites."""

import math
from functools import lru_cache
from typing import cast

import numpy as np

from skewfield.fields.skew_normal import SkewNormalField
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.numerics.special import HALF_NORMAL_MEAN
from skewfield.parameters import Values
from skewfield.solvers import Solver
from skewfield.solvers.vecchia.solver import VecchiaSolver
from skewfield.space import Sites

_PATCH = 400
_STEP = 1e-4


class TwoSiteLaw:
    """The field on the two sites alone, as in the papers. It is exact for a Gaussian field."""

    def __init__(self, model: Specification, distances: Array) -> None:
        self.model = model
        self.field = cast(SkewNormalField, model.field)
        self._distances = distances

    def mean(self, theta: Values) -> float:
        """Return the average mean of w."""
        correlation = self.model.covariance.between(self._distances, theta.covariance)
        return float(self.field.innovation_moments(theta.law)[0] * np.sqrt(1 + correlation).mean())

    def level(self, theta: Values) -> float:
        """Return how much of σw's mean the intercept stands for, while the fit runs."""
        return 0.0

    def means(self, theta: Values) -> Array:
        """Return the mean of w at each site."""
        return np.full(len(self.model.sites), self.mean(theta))

    def offsets(self, theta: Values) -> Array:
        """Return σw's mean at each site, less `level`."""
        return theta.sigma * self.means(theta) - self.level(theta)

    def site_means(self, theta: Values) -> tuple[Array, Array]:
        """Return the part of σw's mean that `forms` and `level` leave out, and its slopes in θ."""
        return np.zeros(len(self.model.sites)), np.empty((len(self.model.sites), 0))

    def forms(self, theta: Values, rhos: Array) -> Array:
        """Return a column of `SkewNormalField.form` for each pair."""
        return np.repeat(np.array(self.field.form(theta.law))[:, None], len(rhos), axis=1)


class WholeFieldLaw(TwoSiteLaw):
    """A pair's true mean and covariance under the whole field, with a matching third moment.

    Each site mixes many innovations, so it is less skewed than a two-site field's. The third moment
    is averaged over the 400 most central sites.
    """

    def __init__(self, model: Specification, distances: Array) -> None:
        super().__init__(model, distances)
        points = model.sites.points
        central = np.argsort(np.linalg.norm(points - points.mean(axis=0), axis=1))[:_PATCH]
        self._patch = Solver(Sites(points[central]), model.covariance)
        is_many = len(points) > 2 * _PATCH
        self._solver = VecchiaSolver(model.graph) if is_many else model.solver()
        self._is_centred = model.parameters.is_free("beta[Intercept]")
        self._row_sums = lru_cache(8)(self._sum_rows)
        self._cubes = lru_cache(8)(self._sum_cubes)

    def _sum_rows(self, *values: float) -> Array:
        factor = self._solver.at(np.array(values))  # Fine enough to take differences of.
        return factor.colour(np.ones(len(self.model.sites)))

    def _sum_cubes(self, *values: float) -> float:
        root = self._patch.at(np.array(values), with_gradient=False).root()
        return float((root * root * root).sum(axis=1).mean())

    def means(self, theta: Values) -> Array:
        """Return the mean of w at each site."""
        mean = self.field.moment_slopes(theta.law)[0, 0]
        return mean * self._row_sums(*theta.covariance) if mean else np.zeros(len(self.model.sites))

    def mean(self, theta: Values) -> float:
        """Return the average mean of w."""
        return float(self.means(theta).mean())

    def level(self, theta: Values) -> float:
        """Return all of it, which straightens the ridge between the intercept and the skewness."""
        return theta.sigma * self.mean(theta) * self._is_centred

    def site_means(self, theta: Values) -> tuple[Array, Array]:
        """Return σw's means less `level`, and their slopes in θ."""
        mean, slope = self.field.moment_slopes(theta.law)[0]
        if not slope:
            return super().site_means(theta)
        sums = self._row_sums(*theta.covariance)
        slopes = self.model.parameters.values(np.zeros((len(sums), len(theta))))
        slopes.sigma = mean * sums
        slopes.law[:, 0] = theta.sigma * slope * sums
        for k, step in enumerate(np.diag(_STEP * theta.covariance)):
            if step[k]:
                change = sums - self._row_sums(*theta.covariance - step)
                slopes.covariance[:, k] = theta.sigma * mean * change / step[k]
        found = np.column_stack([theta.sigma * mean * sums, slopes.vector])
        found -= found.mean(axis=0) * self._is_centred
        return found[:, 0], found[:, 1:]

    def forms(self, theta: Values, rhos: Array) -> Array:
        """Return skew-normals of mean zero, with the innovations' sd and less skewness."""
        (shape, _, _, d_shape, _, _) = self.field.form(theta.law)
        (sd, d_sd) = self.field.moment_slopes(theta.law)[1]
        # A skew-normal's skewness goes with the cube of its mean over its sd.
        room = 1 + shape**2 * (1 - HALF_NORMAL_MEAN**2)
        own = np.sqrt(1 + rhos) * (1 - rhos / 2)
        kept = HALF_NORMAL_MEAN * np.cbrt(np.minimum(self._cubes(*theta.covariance) / own, 1))
        ratio = kept * shape / math.sqrt(room)
        d_ratio = kept * d_shape / room**1.5
        spread = 1 / np.hypot(1, ratio)
        shift = ratio * spread
        d_shift = d_ratio * spread**3
        delta = shift / HALF_NORMAL_MEAN
        inverse = (1 - delta**2) ** -0.5
        d_gain = -(ratio * d_shift + spread * d_sd / sd) / sd
        slopes = inverse**3 * d_shift / HALF_NORMAL_MEAN, d_gain, d_shift
        return np.array([delta * inverse, spread / sd, shift, *slopes])


PAIR_LAWS = {"whole": WholeFieldLaw, "two-site": TwoSiteLaw}
