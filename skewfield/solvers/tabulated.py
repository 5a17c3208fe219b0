"""The tabulated solver: O(n) a gradient with a basis, and O(n²) without."""

from functools import cached_property, partial

import numpy as np

from skewfield.covariance import Covariance
from skewfield.numerics.jit import Array, brief, compiled
from skewfield.numerics.matrices import dot, packed_form, packed_times, unpack
from skewfield.numerics.reuse import reused
from skewfield.solvers.dense import Factorisation, Solver, kernel_by_whitening
from skewfield.solvers.root_table import RootTable
from skewfield.space import Sites


class TabulatedSolver(Solver):
    """Reads the roots from tables, and leaves to the dense solver whatever they do not cover.

    Parameters
    ----------
    sites, covariance, basis
        As for `Solver`.
    nugget : float, optional
        The value that the nugget is fixed at, which saves the table an axis.
    tolerance : float
        The error allowed in any entry of a root, relative to the largest.
    any_root : bool
        Whether vectors on the basis may be whitened by any root, to as many values as it has rows.
    """

    is_exact = False

    def __init__(
        self,
        sites: Sites,
        covariance: Covariance,
        basis: Array | None = None,
        nugget: float | None = None,
        tolerance: float = 1e-9,
        any_root: bool = False,
    ) -> None:
        super().__init__(sites, covariance, basis)
        self._settings = nugget, tolerance, any_root
        self._calls = 0
        self._dense_calls = 0
        self._inverse_roots = self._table(-0.5)

    @cached_property
    def roots(self) -> RootTable:
        """The table of C^(1/2)."""
        return self._table(0.5)

    def at(self, values: Array, with_gradient: bool = True) -> Factorisation:
        self._calls += 1
        if (rows := self._inverse_roots.read(values, with_gradient)) is None:
            self._dense_calls += 1
            return super().at(values, with_gradient)
        return _Tabulated(self, values, rows)

    def describe(self) -> str:
        if not self._dense_calls:
            return "tabulated"
        return (
            f"tabulated, but dense in {self._dense_calls:,} of {self._calls:,} evaluations, which "
            "lay beyond the table or where it could not reach its tolerance"
        )

    def _table(self, power: float) -> RootTable:
        nugget, tolerance, any_root = self._settings
        basis = self.basis if power < 0 else None
        direct = Solver(self.sites, self.covariance, basis)
        build = partial(RootTable, direct, nugget, power, tolerance, any_root)
        own = None if basis is None else (basis.tobytes(), any_root)
        key = self.covariance.key, power, nugget, tolerance, own
        return reused(self.sites.points, key, build, is_transient=basis is not None)


@brief
def _mix(rows: Array, weights: Array) -> Array:
    """Return the weighted sum of the vectors that the first row holds end to end."""
    n = (rows.shape[1] - 1) // weights.size
    total = np.zeros(n)
    for k in range(weights.size):
        part = rows[0, k * n : (k + 1) * n]
        weight = weights[k]
        for i in range(n):
            total[i] += weight * part[i]
    return total


@brief
def _pull_back_mix(
    rows: Array, weights: Array, z_grad: Array, gradient: Array, sites: int
) -> Array:
    n = z_grad.size
    weights_grad = np.empty(weights.size)
    for k in range(weights.size):
        weights_grad[k] = dot(z_grad, rows[0, k * n :])
        for row in range(1, len(rows)):
            gradient[row - 1] += weights[k] * dot(z_grad, rows[row, k * n :])
    for row in range(1, len(rows)):
        gradient[row - 1] -= sites * rows[row, -1] / 2
    return weights_grad


@compiled
def _pull_back_product(
    rows: Array, vector: Array, result_grad: Array, gradient: Array, determinant: float
) -> Array:
    for row in range(1, len(rows)):
        gradient[row - 1] += packed_form(rows[row], result_grad, vector)
        gradient[row - 1] += determinant * vector.size * rows[row, -1]
    return packed_times(rows[0], result_grad)


class _Tabulated(Factorisation):
    """C^(-1/2) as `rows`: what a `RootTable` holds, then its slope in each parameter."""

    def __init__(self, solver: TabulatedSolver, values: Array, rows: Array) -> None:
        Factorisation.__init__(self, solver, values, len(rows) > 1)
        self._solver = solver
        self._rows = rows

    @cached_property
    def _root_rows(self) -> Array | None:
        return self._solver.roots.read(self.values, self.with_gradient)

    @property
    def log_determinant(self) -> float:
        return len(self.sites.points) * self._rows.item(0, -1)

    def inverse_root(self) -> Array:
        if self.basis is not None:
            return super().inverse_root()
        return unpack(self._rows[0], len(self.sites))

    def packed_inverse_root(self) -> Array:
        return self._rows[0] if self.basis is None else super().packed_inverse_root()

    def whiten(self, w: Array) -> Array:
        return packed_times(self._rows[0], w) if self.basis is None else _mix(self._rows, w)

    def pull_back_whitening(self, w: Array, z_grad: Array, gradient: Array) -> Array:
        if self.basis is None:
            return _pull_back_product(self._rows, w, z_grad, gradient, -0.5)
        return _pull_back_mix(self._rows, w, z_grad, gradient, len(self.sites.points))

    def colour(self, z: Array) -> Array:
        return super().colour(z) if self._root_rows is None else packed_times(self._root_rows[0], z)

    def colour_rows(self, z: Array, any_root: bool = False) -> Array:
        if self._root_rows is None:
            return super().colour_rows(z, any_root)
        return np.array([self.colour(row) for row in z])

    def pull_back_colouring(self, z: Array, w_grad: Array, gradient: Array) -> Array:
        if self._root_rows is None:
            return super().pull_back_colouring(z, w_grad, gradient)
        return _pull_back_product(self._root_rows, z, w_grad, gradient, 0.0)

    def gaussian_kernel(self, w: Array, gradient: Array | None) -> tuple[float, Array]:
        return kernel_by_whitening(self, w, gradient)

    def krige_left_out(self, w: Array) -> tuple[Array, Array]:
        root = self.inverse_root()
        variance = 1 / np.einsum("ij,ij->i", root, root)
        return w - root @ (root @ w) * variance, variance
