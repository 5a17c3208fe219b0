"""The blocks of the latent vector: fields, groups' effects, and coefficients with normal priors."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from skewfield.latent.priors import DensePrior, SparsePrior, TermPrior
from skewfield.numerics.grouping import Grouping
from skewfield.numerics.jit import Array
from skewfield.numerics.sparse_factor import SparseFactor
from skewfield.parameters import Values
from skewfield.solvers import Solver, VecchiaSolver

LEAST_NUGGET = 1e-8
"""The share of the variance that stands for none, where a precision would be infinite."""


class Term:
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

    def prior(self, values: Values, with_gradient: bool) -> TermPrior:
        """Return its prior. `with_gradient` says that derivatives will be asked for."""
        raise NotImplementedError

    def record(self, draws: Array, theta: Array) -> None:
        """Write columns of its draws into rows of parameter vectors, if they have a place there."""


class IndependentTerm(Term):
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

    def prior(self, values: Values, with_gradient: bool) -> TermPrior:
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


class FieldTerm(Term):
    """The field σw at a solver's sites, with its nugget. `site_of` gives each row's site."""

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

    def prior(self, values: Values, with_gradient: bool) -> TermPrior:
        jacobian = self._jacobian(values)
        return self.scaled(values.sigma, values.covariance, jacobian, with_gradient)

    def scaled(
        self, scale: float, correlation: Array, jacobian: Array, with_gradient: bool
    ) -> TermPrior:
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


class SmoothFieldTerm(FieldTerm):
    """The field without its nugget, which is then the rows' noise. Rows at a site share a value."""

    def prior(self, values: Values, with_gradient: bool) -> TermPrior:
        covariance = self.solver.covariance
        share = 1 - covariance.nugget(values.covariance)
        jacobian = self._jacobian(values)
        nugget_position = covariance.nugget(values.positions().covariance)
        jacobian[:, nugget_position] = 0.0
        jacobian[0, nugget_position] = -0.5 / share
        scale = values.sigma * share**0.5
        return self.scaled(scale, self.smooth(values.covariance), jacobian, with_gradient)

    def smooth(self, correlation: Array) -> Array:
        """Return the correlation's parameters without the nugget."""
        nugget = 0.0 if self.near is None else LEAST_NUGGET
        return self.solver.covariance.with_nugget(correlation, nugget)
