"""Vecchia's approximation of a Gaussian field without its nugget, as a solver for C.

Conditioning on a few noisy neighbours wastes the rest of a cluster, or of a well's repeats. So
here C = (1 - g) Z (R'R)⁻¹ Z' + g I, where R is the smooth field's root over the distinct places and
Z repeats each place for its rows.
"""

from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse.linalg import LinearOperator

from skewfield.latent.field_blocks import SmoothFieldBlock
from skewfield.latent.priors import BlockValue
from skewfield.latent.sparse import SparseFactoriser, has_cheap_factor
from skewfield.numerics.jit import Array
from skewfield.solvers import Graph, SingularError, VecchiaFactorisation, VecchiaSolver
from skewfield.solvers.vecchia.neighbourhoods import LocalKriging, Neighbourhoods

_LEAST_NUGGET = 1e-13
_parts = WeakKeyDictionary[Graph, tuple[SmoothFieldBlock, SparseFactoriser]]()


def smooth_block(graph: Graph) -> SmoothFieldBlock:
    """Return the field without its nugget, over a graph's distinct places."""
    places, place_of = graph.distinct
    return SmoothFieldBlock(VecchiaSolver(places), place_of)


def suits_latent_solver(graph: Graph) -> bool:
    """Say whether its sparse factor would cost no more than the graph's own.

    That factor is cheap just where it is needed, among few places or clustered ones.
    """
    own_cost = len(graph.sites) * 2 * graph.neighbours**3 / 3
    return has_cheap_factor(graph.distinct[0], own_cost, always_cheap=5e7)


class LatentSolver(VecchiaSolver):
    """Computes with C through the sparse factor of H = R'R/(1 - g) + Z'Z/g."""

    def __init__(self, graph: Graph, basis: Array | None = None) -> None:
        super().__init__(graph, basis)
        if graph not in _parts:
            block = smooth_block(graph)
            _parts[graph] = block, SparseFactoriser([block])
        self.block, self.factoriser = _parts[graph]

    def factorise(self, values: Array, with_gradient: bool) -> "LatentFactorisation":
        return LatentFactorisation(self, values, with_gradient)

    def locate(self, points: Array) -> Neighbourhoods:
        return self.block.solver.locate(points)

    def describe(self) -> str:
        return f"{super().describe()}, of the field without its nugget"


class LatentFactorisation(VecchiaFactorisation):
    """Its density and its kriging are the latent form's. Its roots are the graph's own."""

    def __init__(self, solver: LatentSolver, values: Array, with_gradient: bool) -> None:
        super().__init__(solver, values, with_gradient)
        self._block = solver.block
        self._factoriser = solver.factoriser
        self._nugget = float(self.covariance.nugget(values))

    @cached_property
    def _posterior(self) -> Any:
        """The factorisation of H."""
        if not _LEAST_NUGGET < self._nugget < 1:
            raise SingularError
        smooth = self._block.smooth(self.values)
        prior = self._block.scaled(
            (1 - self._nugget) ** 0.5, smooth, np.empty(0), self.with_gradient
        )
        try:
            return self._factoriser([prior], np.full(len(self.sites), 1 / self._nugget))
        except FloatingPointError as error:
            raise SingularError from error

    def _smoothed(self, w: Array) -> Any:
        """Return the smooth field's mean given w, or given each column."""
        return self._posterior.solve(w / self._nugget)

    @property
    def log_determinant(self) -> float:
        return self._posterior.log_determinant + len(self.sites) * np.log(self._nugget)

    def decorrelate(self, columns: Array) -> Array:
        """Return the noise above the smooth field's innovations, whose squares add to w'C⁻¹w."""
        smooth = self._smoothed(columns)
        innovations = self._posterior.priors[0].matrix @ smooth.u
        return np.vstack([(columns - smooth.deviation) / self._nugget**0.5, innovations])

    def gaussian_kernel(self, w: Array, gradient: Array | None) -> tuple[float, Array]:
        vector = self.expand(w)
        nugget = self._nugget
        posterior = self._posterior
        smooth = self._smoothed(vector)
        dual = (vector - smooth.deviation) / nugget
        if gradient is not None and self.with_gradient:
            prior = posterior.priors[0]
            value = BlockValue(smooth.u, smooth.dual)
            root_grad = prior.form_gradient(value, value) / 2 + posterior.determinant_gradients()[0]
            by_scale, *by_correlation = prior.pull_back(root_grad)
            by_nugget = (dual @ dual - self._precisions.sum()) / 2 - by_scale / (2 * (1 - nugget))
            gradient += self.covariance.with_nugget(np.array(by_correlation), by_nugget)
        square = nugget * dual @ dual + smooth.u @ smooth.dual
        return -(square + self.log_determinant) / 2, -self.contract(dual)

    @cached_property
    def _precisions(self) -> Array:
        return (1 - self._posterior.row_variances / self._nugget) / self._nugget

    def precision_times(self, w: Array) -> Array:
        return (w - self._smoothed(w).deviation) / self._nugget

    def cross_covariance(
        self, located: Neighbourhoods, has_nugget: bool, shares_nugget: bool
    ) -> tuple[Any, Array]:
        own = np.full(len(located.near), 1.0 if has_nugget else 1 - self._nugget)
        return located.kept(
            (self.values.tobytes(), has_nugget), lambda: self._reach(located, own)
        ), own

    def _reach(self, located: Neighbourhoods, own: Array) -> LocalKriging:
        """Krige the mean from the smoothed field, which has heard every row.

        The variance is that of kriging from the neighbourhood's own averages, so it errs upwards.
        """
        grouping = self._block.grouping
        inverse = located.graph.inverse
        repeats = np.bincount(grouping.site_of)[inverse]
        kriging = LocalKriging(located, self.values, own, False, repeats)
        smooth = LocalKriging(
            located, self._block.smooth(self.values), np.ones(len(own)), False
        ).weights

        def krige(w: Array) -> Array:
            return smooth @ self._smoothed(w).u[inverse]

        kriging.weights = LinearOperator(
            (len(own), len(self.sites)), krige, matmat=krige, dtype=float
        )
        return kriging
