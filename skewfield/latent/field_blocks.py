"""Gaussian fields as blocks of the latent vector, with their nugget or without it."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from skewfield.covariance import Covariance
from skewfield.errors import InputError
from skewfield.fields.copula import JointSimulation
from skewfield.latent.blocks import Block, NewSites, Noise, Simulator, StandardBlock
from skewfield.latent.priors import LEAST_NUGGET, BlockPrior, DensePrior, RootPrior
from skewfield.numerics.grouping import Grouping
from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.solvers import Solver, VecchiaSolver
from skewfield.solvers.vecchia.conditional import ConditionalSimulation


class Located(NamedTuple):
    """What a field needs to know of new rows, whatever the parameters."""

    multipliers: Array
    separations: Any
    has_nugget: bool


def root_pattern(near: Array) -> tuple[Array, Array]:
    """Return the starts and columns of a sparse root, whose rows have these neighbours."""
    return near.shape[1] * np.arange(len(near) + 1), near.ravel()


def nugget_as_noise(covariance: Covariance, values: Values) -> Noise:
    """Return the nugget's variance, for a field that leaves it to the rows."""
    variance = values.sigma**2 * max(covariance.nugget(values.covariance), LEAST_NUGGET)
    slopes = values.zeros()
    slopes.sigma = 2 * variance / values.sigma
    slopes.vector[covariance.nugget(values.positions().covariance)] = values.sigma**2
    return Noise(variance, slopes.vector)


class FieldBlock(Block):
    """The field σw at a solver's sites, with its nugget. `site_of` gives each row's site.

    Attributes
    ----------
    near : ndarray of int, or None
        Under Vecchia's approximation, each value's neighbours and then itself.
    """

    name = "field"
    is_spatial = True
    shares_nugget = True
    """Whether a new row at a fitted site has that site's nugget."""

    def __init__(self, solver: Solver, site_of: Array) -> None:
        self.solver = solver
        self.near = None
        self._by_site: Any = slice(None)
        if isinstance(solver, VecchiaSolver):
            self.near = solver.graph.near
            self.pattern = root_pattern(self.near)
            self._by_site = solver.graph.inverse
            site_of = self._by_site[site_of]
        self.grouping = Grouping(site_of, len(solver.sites))

    @cached_property
    def loading(self) -> csr_array:  # type: ignore[override]
        return self.grouping.indicators

    def describe(self) -> str:
        return self.solver.describe()

    def prior(self, values: Values, with_gradient: bool) -> BlockPrior:
        return self.scaled(*self.shape(values), self._jacobian(values), with_gradient)

    def shape(self, values: Values) -> tuple[float, Array]:
        """Return its sd, and its correlation's parameters."""
        return values.sigma, values.covariance

    def noise(self, values: Values) -> Noise:
        """Return what it leaves of the variance to the rows."""
        return Noise(LEAST_NUGGET * values.sigma**2, np.zeros(len(values)))

    def locate(self, new: NewSites) -> Located | None:
        if self.name not in new.by_term:
            return None
        separations = self.solver.locate(self._own_axes(new.points))
        return Located(new.by_term[self.name], separations, new.design is not None)

    def new_covariances(self, values: Values, where: Located) -> tuple[Array, Array]:
        variance, cross, own = self._correlations(values, where)
        cross *= variance * where.multipliers[:, None]
        return cross, variance * own * where.multipliers**2

    def new_weights(self, values: Values, where: Located) -> tuple[csr_array, Array]:
        variance, kriging, _ = self._correlations(values, where)
        weights = kriging.weights
        columns = self._by_site[weights.indices]
        entries = weights.data * np.repeat(where.multipliers, np.diff(weights.indptr))
        left = variance * kriging.variance * where.multipliers**2
        return csr_array((entries, columns, weights.indptr), weights.shape), left

    def simulator(self, new: NewSites, reference: Values) -> Simulator | None:
        if self.name not in new.by_term:
            return None
        covariance = self.solver.covariance
        typical = self.shape(reference)[1]
        if new.design is None and covariance.nugget(typical) > LEAST_NUGGET:
            raise InputError(
                "This fit's field has joint draws only with its nugget, in target='link'."
            )
        points = self._own_axes(new.points)
        simulation = ConditionalSimulation(self.solver.sites, points, covariance, typical)

        def draw(values: Values, own: Array, rng: np.random.Generator) -> Array:
            sd, correlation = self.shape(values)
            nugget = max(covariance.nugget(correlation), LEAST_NUGGET)
            correlation = covariance.with_nugget(correlation, nugget)
            w = simulation.draw(correlation, own[self._by_site] / sd, rng)
            return sd * new.by_term[self.name][:, None] * w

        return draw

    def _own_axes(self, points: Array) -> Array:
        return points[:, : self.solver.sites.points.shape[1]]

    def _correlations(self, values: Values, where: Located) -> tuple[float, Any, Array]:
        sd, correlation = self.shape(values)
        factor = self.solver.factorise(correlation, False)
        new = factor.cross_covariance(where.separations, where.has_nugget, self.shares_nugget)
        return sd**2, *new

    def scaled(
        self, scale: float, correlation: Array, jacobian: Array, with_gradient: bool
    ) -> BlockPrior:
        """Return the prior whose parameters are log `scale`, and then the `correlation`'s."""
        factor: Any = self.solver.at(correlation, with_gradient)
        if self.near is None:
            return DensePrior(factor, scale, jacobian)
        root = factor.sparse._replace(weights=factor.sparse.weights / scale)

        def root_slopes() -> Array:
            return np.concatenate([-root.weights[None], factor.sparse_slopes / scale])

        return RootPrior(root, root_slopes, jacobian)

    def _jacobian(self, values: Values) -> Array:
        at = values.positions()
        jacobian = np.zeros((1 + len(at.covariance), len(values)))
        jacobian[0, at.sigma] = 1 / values.sigma
        jacobian[1:, at.covariance] = np.eye(len(at.covariance))
        return jacobian


class MeasuredFieldBlock(FieldBlock):
    """The field with a nugget of each row's own, so that a continuous response measures it."""

    shares_nugget = False

    def simulator(self, new: NewSites, reference: Values) -> Simulator | None:
        if (where := self.locate(new)) is None:
            return None
        simulation = JointSimulation(self.solver, new.points, reference.covariance)

        def draw(values: Values, own: Array, rng: np.random.Generator) -> Array:
            # A draw that ignores the data is corrected by kriging its misses of them.
            nuggets = where.has_nugget, self.shares_nugget
            old, fresh = simulation.draw(values.covariance, nuggets, own.shape[1], rng)
            weights = self._correlations(values, where)[1].weights
            return values.sigma * fresh + weights @ (own[self._by_site] - values.sigma * old)

        return draw


class SmoothFieldBlock(FieldBlock):
    """The field without its nugget, which is then the rows' noise. Rows at a site share a value."""

    def shape(self, values: Values) -> tuple[float, Array]:
        share = 1 - self.solver.covariance.nugget(values.covariance)
        return values.sigma * share**0.5, self.smooth(values.covariance)

    def noise(self, values: Values) -> Noise:
        return nugget_as_noise(self.solver.covariance, values)

    def _jacobian(self, values: Values) -> Array:
        covariance = self.solver.covariance
        jacobian = super()._jacobian(values)
        nugget_position = covariance.nugget(values.positions().covariance)
        jacobian[:, nugget_position] = 0.0
        jacobian[0, nugget_position] = -0.5 / (1 - covariance.nugget(values.covariance))
        return jacobian

    def smooth(self, correlation: Array) -> Array:
        """Return the correlation's parameters without the nugget."""
        nugget = 0.0 if self.near is None else LEAST_NUGGET
        return self.solver.covariance.with_nugget(correlation, nugget)


class FurtherFieldBlock(FieldBlock):
    """A field over the places, times each row's multiplier. `positions` has its sd and range."""

    def __init__(
        self, solver: Solver, place_of: Array, name: str, multipliers: Array, positions: Array
    ) -> None:
        super().__init__(solver, place_of)
        self.name = name
        self._positions = positions
        entries = multipliers, self.grouping.site_of, np.arange(len(place_of) + 1)
        self.loading = csr_array(entries, (len(place_of), len(solver.sites)))

    def shape(self, values: Values) -> tuple[float, Array]:
        sd, phi = values.vector[self._positions]
        return sd, np.array([phi, LEAST_NUGGET])

    def _jacobian(self, values: Values) -> Array:
        jacobian = np.zeros((3, len(values)))
        jacobian[[0, 1], self._positions] = 1 / values.vector[self._positions[0]], 1.0
        return jacobian


class NoFieldBlock(StandardBlock):
    """Stands where the field would. Its one value adds nothing, and all of σ is the rows' noise."""

    def __init__(self, rows: int) -> None:
        super().__init__(np.zeros((rows, 1)))

    def noise(self, values: Values) -> Noise:
        """Return what it leaves of the variance to the rows."""
        slopes = values.zeros()
        slopes.sigma = 2 * values.sigma
        return Noise(values.sigma**2, slopes.vector)
