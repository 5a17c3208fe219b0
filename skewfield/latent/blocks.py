"""The blocks of the latent vector: fields, groups' effects, and coefficients with normal priors."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from skewfield.errors import InputError
from skewfield.latent.priors import BlockPrior, DensePrior, SparsePrior
from skewfield.numerics.grouping import Grouping
from skewfield.numerics.jit import Array
from skewfield.numerics.sparse_factor import SparseFactor
from skewfield.parameters import Values
from skewfield.solvers import Solver, VecchiaSolver
from skewfield.solvers.vecchia.conditional import ConditionalSimulation

LEAST_NUGGET = 1e-8
"""The share of the variance that stands for none, where a precision would be infinite."""


class NewSites(NamedTuple):
    """New rows. Without a design only fields are wanted; `multipliers` has those, by name."""

    points: Array
    design: Array | None
    multipliers: dict[str, Array]


class Located(NamedTuple):
    """What one block needs to know of new rows, whatever the parameters."""

    multipliers: Array
    separations: Any = None
    has_nugget: bool = False


type Simulator = Callable[[Values, Array, np.random.Generator], Array]
"""Returns what a block adds to new rows, a column for each column of its own values."""


class Block:
    """A block of u.

    Attributes
    ----------
    loading : sparse array
        Its columns of A: what each of its values adds to each row's η.
    near : ndarray of int, or None
        The columns of each row of its prior's sparse root, ending with the row's own. It is None
        if the prior is a dense covariance.
    """

    loading: csr_array
    near: Array | None

    @property
    def size(self) -> int:
        """How many values it has."""
        return self.loading.shape[1]

    def prior(self, values: Values, with_gradient: bool) -> BlockPrior:
        """Return its prior. `with_gradient` says that derivatives will be asked for."""
        raise NotImplementedError

    def record(self, draws: Array, theta: Array) -> None:
        """Write columns of its draws into rows of parameter vectors, if they have a place there."""

    def locate(self, new: NewSites) -> Located | None:
        """Prepare to predict new rows, or return None if it adds nothing to them."""
        raise NotImplementedError

    def new_covariances(self, values: Values, where: Located) -> tuple[Array, Array]:
        """Return the covariances of what it adds to new rows with its values, and the variances."""
        raise NotImplementedError

    def new_weights(self, values: Values, where: Located) -> tuple[csr_array, Array | float]:
        """Return the weights that predict that from its values, and the variances that are left."""
        raise NotImplementedError

    def simulator(self, new: NewSites, reference: Values) -> Simulator | None:
        """Prepare to draw it jointly, at parameters like `reference`."""
        raise NotImplementedError


class IndependentTerm(Block):
    """Independent normal values, which weight some columns of the design.

    Parameters
    ----------
    design : ndarray
        Those columns.
    positions : ndarray of int
        Where their weights are in the parameter vector.
    sd_position : int, optional
        Where their sd is. Without it they are standard normal.
    axes : ndarray, optional
        The matrix that turns the values into the weights; by default the identity.
    """

    def __init__(
        self,
        design: Array,
        positions: Array,
        sd_position: int | None = None,
        axes: Array | None = None,
    ) -> None:
        self.positions = positions
        self.axes = np.eye(len(positions)) if axes is None else axes
        self._sd_position = sd_position
        self.loading = csr_array(design if axes is None else design @ axes)
        self._sequence = np.arange(self.size)
        self.near = self._sequence[:, None].astype(np.uint32)

    def prior(self, values: Values, with_gradient: bool) -> BlockPrior:
        assert self.near is not None
        jacobian = np.zeros((1, len(values)))
        sd = 1.0
        if self._sd_position is not None:
            sd = values.vector[self._sd_position]
            jacobian[0, self._sd_position] = 1 / sd
        root = SparseFactor(self.near, np.full((self.size, 1), 1 / sd), self._sequence)
        return SparsePrior(root, lambda: -root.weights[None], jacobian)

    def record(self, draws: Array, theta: Array) -> None:
        theta[:, self.positions] += draws.T @ self.axes.T

    def locate(self, new: NewSites) -> Located | None:
        return None if new.design is None else Located(new.design[:, self.positions] @ self.axes)

    def new_covariances(self, values: Values, where: Located) -> tuple[Array, Array]:
        sd = 1.0 if self._sd_position is None else values.vector[self._sd_position]
        return sd**2 * where.multipliers, sd**2 * (where.multipliers**2).sum(axis=1)

    def new_weights(self, values: Values, where: Located) -> tuple[csr_array, Array | float]:
        return csr_array(where.multipliers), 0.0

    def simulator(self, new: NewSites, reference: Values) -> Simulator | None:
        where = self.locate(new)
        return where and (lambda values, own, rng: where.multipliers @ own)


class FieldBlock(Block):
    """The field σw at a solver's sites, with its nugget. `site_of` gives each row's site."""

    name = "field"

    def __init__(self, solver: Solver, site_of: Array) -> None:
        self.solver = solver
        self.near = None
        if isinstance(solver, VecchiaSolver):
            self.near = solver.graph.near
            site_of = solver.graph.inverse[site_of]
        self.grouping = Grouping(site_of, len(solver.sites))

    @cached_property
    def loading(self) -> csr_array:  # type: ignore[override]
        return self.grouping.indicators

    def prior(self, values: Values, with_gradient: bool) -> BlockPrior:
        return self.scaled(*self.shape(values), self._jacobian(values), with_gradient)

    def shape(self, values: Values) -> tuple[float, Array]:
        """Return its sd, and its correlation's parameters."""
        return values.sigma, values.covariance

    def locate(self, new: NewSites) -> Located | None:
        if self.name not in new.multipliers:
            return None
        separations = self.solver.locate(self._own_axes(new.points))
        return Located(new.multipliers[self.name], separations, new.design is not None)

    def new_covariances(self, values: Values, where: Located) -> tuple[Array, Array]:
        variance, cross, own = self._correlations(values, where)
        cross *= variance * where.multipliers[:, None]
        return cross, variance * own * where.multipliers**2

    def new_weights(self, values: Values, where: Located) -> tuple[csr_array, Array | float]:
        variance, kriging, _ = self._correlations(values, where)
        weights = kriging.weights
        columns = self.solver.graph.inverse[weights.indices]  # type: ignore[attr-defined]
        entries = weights.data * np.repeat(where.multipliers, np.diff(weights.indptr))
        left = variance * kriging.variance * where.multipliers**2
        return csr_array((entries, columns, weights.indptr), weights.shape), left

    def simulator(self, new: NewSites, reference: Values) -> Simulator | None:
        if self.name not in new.multipliers:
            return None
        covariance = self.solver.covariance
        typical = self.shape(reference)[1]
        if new.design is None and covariance.nugget(typical) > LEAST_NUGGET:
            raise InputError(
                "This fit's field has joint draws only with its nugget, in target='link'."
            )
        points = self._own_axes(new.points)
        simulation = ConditionalSimulation(self.solver.sites, points, covariance, typical)
        by_site = slice(None) if self.near is None else self.solver.graph.inverse  # type: ignore[attr-defined]

        def draw(values: Values, own: Array, rng: np.random.Generator) -> Array:
            sd, correlation = self.shape(values)
            nugget = max(covariance.nugget(correlation), LEAST_NUGGET)
            found = simulation.draw(
                covariance.with_nugget(correlation, nugget), own[by_site] / sd, rng
            )
            return sd * new.multipliers[self.name][:, None] * found

        return draw

    def _own_axes(self, points: Array) -> Array:
        return points[:, : self.solver.sites.points.shape[1]]

    def _correlations(self, values: Values, where: Located) -> tuple[float, Any, Array]:
        sd, correlation = self.shape(values)
        factor = self.solver.factorise(correlation, False)
        return sd**2, *factor.cross_covariance(where.separations, where.has_nugget, True)

    def scaled(
        self, scale: float, correlation: Array, jacobian: Array, with_gradient: bool
    ) -> BlockPrior:
        """Return the prior whose parameters are log `scale`, and then the `correlation`'s."""
        factor = self.solver.at(correlation, with_gradient)
        if self.near is None:
            return DensePrior(factor, scale, jacobian)
        root = factor.sparse._replace(weights=factor.sparse.weights / scale)  # type: ignore[attr-defined]

        def root_slopes() -> Array:
            return np.concatenate([-root.weights[None], factor.sparse_slopes / scale])  # type: ignore[attr-defined]

        return SparsePrior(root, root_slopes, jacobian)

    def _jacobian(self, values: Values) -> Array:
        at = values.positions()
        jacobian = np.zeros((1 + len(at.covariance), len(values)))
        jacobian[0, at.sigma] = 1 / values.sigma
        jacobian[1:, at.covariance] = np.eye(len(at.covariance))
        return jacobian


class SmoothFieldBlock(FieldBlock):
    """The field without its nugget, which is then the rows' noise. Rows at a site share a value."""

    def shape(self, values: Values) -> tuple[float, Array]:
        share = 1 - self.solver.covariance.nugget(values.covariance)
        return values.sigma * share**0.5, self.smooth(values.covariance)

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
