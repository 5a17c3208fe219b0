"""The Vecchia solver: time and memory linear in the sites.

Skew fields need the symmetric root of A'A, which Lanczos iteration gives. A itself whitens too, but
into other innovations, and loses all that skewness gains.
"""

from collections.abc import Callable
from copy import copy
from functools import cached_property, partial
from typing import Any

import numpy as np

from skewfield.numerics import sparse_factor
from skewfield.numerics.jit import Array
from skewfield.numerics.lanczos import root_gradient, root_times
from skewfield.runtime import thread_map
from skewfield.solvers.dense import Factorisation, SingularError, Solver
from skewfield.solvers.vecchia.graph import Graph, spans_of
from skewfield.solvers.vecchia.neighbourhoods import (
    BORDER_SITES,
    LocalKriging,
    Neighbourhoods,
    anchored,
    inverse_roots,
    local_matrices,
)

_MOST_KEPT = 64


class VecchiaSolver(Solver):
    """Computes with the sparse factor of a `Graph`."""

    is_dense = False

    def __init__(self, graph: Graph, basis: Array | None = None) -> None:
        super().__init__(graph.sites, graph.covariance, basis)
        self.graph = graph

    def factorise(self, values: Array, with_gradient: bool) -> Factorisation:
        return VecchiaFactorisation(self, values, with_gradient)

    def locate(self, points: Array) -> Neighbourhoods:
        return Neighbourhoods(self.graph, points)

    def footprint(self) -> tuple[int, int]:
        return len(self.sites) * self.graph.neighbours, 8000

    def describe(self) -> str:
        return f"Vecchia's approximation, with {self.graph.neighbours} neighbours"


class VecchiaFactorisation(Factorisation):
    """C⁻¹ as A'A.

    Attributes
    ----------
    rows : ndarray or slice
        The sites that `krige_left_out` and `conditionals_left_out` are about.
    """

    def __init__(self, solver: VecchiaSolver, values: Array, with_gradient: bool) -> None:
        super().__init__(solver, values, with_gradient)
        self._solver = solver
        self.graph = solver.graph
        self.rows: Any = slice(None)
        # A root's error adds to the log density at each site, with random signs.
        self._tolerance = 1e-9 if with_gradient else 0.03 / max(len(self.sites), 10_000) ** 0.5
        self._kept = dict[tuple[str, int], Array]()
        self._white_basis: Array | None = None

    def about(self, rows: Any) -> "VecchiaFactorisation":
        """Return the same matrix, with other `rows`."""
        _ = self._precisions  # The copies share its work.
        (other := copy(self)).rows = rows
        return other

    @cached_property
    def sparse(self) -> sparse_factor.SparseFactor:
        """A, in the graph's order."""
        return self._with_slopes[0] if self.with_gradient else self.graph.factor(self.values)

    @property
    def sparse_slopes(self) -> Array:
        """The derivatives of A's weights in each of the covariance's parameters."""
        return self._with_slopes[1]

    @cached_property
    def _with_slopes(self) -> tuple[sparse_factor.SparseFactor, Array]:
        return self.graph.factor_with_slopes(self.values)

    @property
    def _half_log_determinant_slopes(self) -> Array:
        return -(self.sparse_slopes[:, :, -1] / self.sparse.weights[:, -1]).sum(axis=1)

    def matrix(self) -> Array:
        raise NotImplementedError("Vecchia's approximation never forms the correlation matrix")

    @property
    def log_determinant(self) -> float:
        return -2 * np.log(self.sparse.weights[:, -1]).sum()

    def _apply(self, function: Callable[..., Array], rows: Array) -> Array:
        """Apply a function of A and a block of columns to a vector, or to each of some rows."""
        columns = np.atleast_2d(rows).T[self.graph.order]
        each = partial(function, self.sparse)
        found = np.hstack(thread_map(each, sparse_factor.blocks_of_columns(columns)))
        return np.ascontiguousarray(found[self.graph.inverse, : columns.shape[1]].T).reshape(
            rows.shape
        )

    def _times(self, vector: Array, power: float) -> Array:
        try:
            return self._apply(partial(root_times, power=-power, tolerance=self._tolerance), vector)
        except FloatingPointError as error:
            raise SingularError from error

    def _pull_back(self, vector: Array, result_grad: Array, power: float, gradient: Array) -> Array:
        if self.with_gradient:
            both = np.array([result_grad, vector])[:, self.graph.order]
            weights_grad = root_gradient(self.sparse, both, -power, self._tolerance)
            gradient += np.tensordot(self.sparse_slopes, weights_grad, 2)
            gradient -= (power < 0) * self._half_log_determinant_slopes
        return self._times(result_grad, power)

    def prepare_to_whiten_many(self) -> None:
        # Each run of Lanczos has an error of its own, which a search would take for a slope.
        if self._white_basis is None:
            self._white_basis = self.whitened_basis()

    def pull_back_whitening(self, w: Array, z_grad: Array, gradient: Array) -> Array:
        if self._white_basis is not None and not self.with_gradient:
            return self._white_basis @ z_grad
        return super().pull_back_whitening(w, z_grad, gradient)

    def whiten(self, w: Array) -> Array:
        if self._white_basis is not None:
            return w @ self._white_basis
        return self._once(self.whiten_rows, self.expand(w)).copy()

    def whiten_rows(self, w: Array) -> Array:
        """Whiten a vector, or each of some rows, whatever the basis."""
        return self._times(w, -0.5)

    def colour_rows(self, z: Array, any_root: bool = False) -> Array:
        return self._apply(sparse_factor.solve, z) if any_root else self._times(z, 0.5)

    def whitened_basis(self, any_root: bool = False) -> Array:
        assert self.basis is not None
        return super().whitened_basis(True) if any_root else self.whiten_rows(self.basis)

    def decorrelate(self, columns: Array) -> Array:
        return self._apply(sparse_factor.times, columns.T).T

    def innovations(self, w: Array, any_root: bool) -> Array:
        return self._apply(sparse_factor.times, w) if any_root else self.whiten(w)

    def some_sites(self, most: int) -> tuple[Factorisation, Array | slice]:
        chosen = self.graph.order[
            np.linspace(0, len(self.sites) - 1, min(most, len(self.sites))).astype(int)
        ]
        return self.about(chosen), chosen

    def gaussian_kernel(self, w: Array, gradient: Array | None) -> tuple[float, Array]:
        vector = self.expand(w)
        if gradient is not None and self.with_gradient:
            gathered = vector[self.graph.order][self.graph.near]
            white = np.einsum("ij,ij->i", self.sparse.weights, gathered)
            gradient -= np.tensordot(self.sparse_slopes, white[:, None] * gathered, 2)
            gradient -= self._half_log_determinant_slopes
        dual = self._apply(sparse_factor.gram_times, vector)
        return -(dual @ vector + self.log_determinant) / 2, -self.contract(dual)

    @cached_property
    def _precisions(self) -> Array:
        near, weights, _ = self.sparse
        return np.bincount(near.ravel(), weights.ravel() ** 2)[self.graph.inverse]

    def _once(self, function: Callable[[Array], Array], w: Array) -> Array:
        """Keep a function's last results, since predictions ask for each draw's in every chunk."""
        key = function.__name__, hash(w.tobytes())
        if (found := self._kept.get(key)) is None:
            found = self._kept[key] = function(w)
            for old in list(self._kept)[:-_MOST_KEPT]:
                self._kept.pop(old, None)
        return found

    def precision_times(self, w: Array) -> Array:
        """Return C⁻¹w."""
        return self._apply(sparse_factor.gram_times, w)

    def krige_left_out(self, w: Array) -> tuple[Array, Array]:
        variance = 1 / self._precisions[self.rows]
        return w[self.rows] - self._once(self.precision_times, w)[self.rows] * variance, variance

    def conditionals_left_out(self, w: Array) -> tuple[Array, Array, Array]:
        own = np.arange(len(w))[self.rows]
        (mean, variance) = self.krige_left_out(w)
        z = self._once(self.whiten_rows, w)
        spans = spans_of(len(own), BORDER_SITES)
        parts = thread_map(
            lambda s: self._lines(own[s], z, mean[s] - w[own[s]], variance[s]), spans
        )
        near_z, direction = (np.vstack(each) for each in zip(*parts, strict=True))
        return mean, near_z, direction

    def _lines(self, own: Array, z: Array, move: Array, variance: Array) -> tuple[Array, Array]:
        graph = self.graph
        near = graph.order[graph.nearest(self.sites.points[own], BORDER_SITES + 1)]
        is_self = near == own[:, None]
        is_self[~is_self.any(axis=1), -1] = True  # Repeats of a site can crowd it out.
        near[is_self] = own
        roots = inverse_roots(local_matrices(self.covariance, self.sites.points[near], self.values))
        return anchored(z[near] + roots[is_self] * move[:, None], roots[is_self], variance)

    def cross_covariance(
        self, located: Neighbourhoods, has_nugget: bool, shares_nugget: bool
    ) -> tuple[LocalKriging, Array]:
        own = np.full(
            len(located.near), 1.0 if has_nugget else 1 - self.covariance.nugget(self.values)
        )
        build = partial(LocalKriging, located, self.values, own, has_nugget and shares_nugget)
        return located.kept((self.values.tobytes(), has_nugget), build), own

    def kriging_weights(self, cross: Any, own: Array) -> tuple[Any, Array]:
        return cross.weights, cross.variance

    def krige(self, w: Array, cross: Any, own: Array) -> tuple[Array, Array]:
        return cross.weights @ w, cross.variance

    def border(self, w: Array, cross: Any, own: Array) -> tuple[Array, Array, Array, Array]:
        mean, variance = self.krige(w, cross, own)
        z, direction = cross.lines(w, self._once(self.whiten_rows, w), mean)
        return mean, variance, z, direction
