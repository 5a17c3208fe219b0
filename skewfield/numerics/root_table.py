"""The root of the correlation matrix, tabulated in the range and the nugget."""

import math

import numpy as np
from scipy.special import expit

from skewfield.numerics.chebyshev import ChebyshevTable, PackedTable, combine
from skewfield.numerics.jit import EPS, Array
from skewfield.numerics.kernels import Matern
from skewfield.numerics.reuse import reused
from skewfield.numerics.roots import direct_root, root_entries, unpack
from skewfield.numerics.sites import Sites

# Rounding in the eigenvalues puts a floor under any tolerance. Past this floor, do not tabulate.
_COARSEST = 1e-6
_NUGGET_CELLS = range(-8, 5)


def trend_basis(design: Array, response: Array) -> tuple[Array, Array]:
    """Return orthogonal rows B, and M, such that y - Xβ = (M @ [-β, 1]) @ B.

    Tabulating these rather than y and X keeps large means from cancelling in the residual.
    """
    q, r = np.linalg.qr(np.column_stack([design, response]))
    scale = math.sqrt(len(response))
    return np.ascontiguousarray(q.T * scale), np.ascontiguousarray(r / scale)


class RootTable(ChebyshevTable):
    """C^power over (log range, logit nugget), for C = (1 - nugget) R(range) + nugget I.

    Outside the table, and wherever it cannot meet its tolerance, the root is computed directly.

    Parameters
    ----------
    sites, kernel
        What defines R.
    nugget : float or None
        Its fixed value, or None to give it an axis.
    power : {-0.5, 0.5}
        Which root.
    basis : ndarray, optional
        Keep only the root's products with these rows, so that reading costs O(n), not O(n²).
    tolerance : float
        The error allowed in any entry, relative to the largest.
    budget : float
        Bytes to keep.
    """

    def __init__(
        self,
        sites: Sites,
        kernel: Matern,
        nugget: float | None,
        *,
        power: float = -0.5,
        basis: Array | None = None,
        tolerance: float = 1e-9,
        budget: float = 6e8,
    ) -> None:
        degree = math.ceil(math.log(tolerance) / math.log(1 / 6))
        widths = (1.0, 2.0 if nugget is None else 0.0)
        super().__init__(math.log(sites.extent), widths, degree, budget)
        self.sites, self.kernel, self.nugget = sites, kernel, nugget
        self.power, self.tolerance = power, tolerance
        self.basis = np.empty((0, len(sites))) if basis is None else basis
        self._ranges = sites.spacing / 200, sites.extent * 200
        self._nuggets = expit(2.0 * _NUGGET_CELLS.start), expit(2.0 * _NUGGET_CELLS.stop)

    def expansion(self, phi: float, nugget: float) -> tuple[Array, Array]:
        """Return weights and coefficients that `combine` into the rows of `direct_root`."""
        found = None
        if self._ranges[0] < phi < self._ranges[1]:
            if self.nugget is not None:
                found = self.lookup(math.log(phi), 0.0, 0.0)
            elif self._nuggets[0] < nugget < self._nuggets[1]:
                logit = math.log(nugget / (1 - nugget))
                found = self.lookup(math.log(phi), logit, 1 / (nugget * (1 - nugget)))
        if found is not None:
            return found
        with np.errstate(all="ignore"):
            return np.eye(3), direct_root(
                self.sites.distances, self.basis, self.kernel.nu, self.power, phi, nugget
            )

    def matrix(self, phi: float, nugget: float) -> Array:
        """Return the whole root, from a table that has no basis."""
        weights, coefficients = self.expansion(phi, nugget)
        return unpack(combine(weights[:1], coefficients)[0], len(self.sites))

    def pack_likely(self, budget: float) -> PackedTable:
        """Build and pack the cells that a posterior is likely to visit."""
        if self.node_bytes * self.degree ** (2 if self.nugget is None else 1) > budget:
            budget = 0
        ranges = math.log(self.sites.spacing / 8), math.log(self.sites.extent * 4)
        return self.pack(ranges, (-9.9, 5.9), budget)

    @property
    def node_bytes(self) -> int:
        """The size of one tabulated value."""
        return 8 * (self.basis.size or len(self.sites) ** 2 // 2)

    def built_together(self, j: int) -> list[int]:
        """Reuse each eigendecomposition for other nuggets, as far as memory allows."""
        if self.nugget is not None or not len(self.basis):
            return [j]
        group = max(1, int(1e8 // (self.node_bytes * self.degree**2)))
        start = _NUGGET_CELLS.start
        return [k for k in _NUGGET_CELLS if (k - start) // group == (j - start) // group] or [j]

    def compute(self, x: float, ys: Array) -> tuple[Array, Array]:
        """Return the root at one log range and several logit nuggets."""
        spatial, vectors = self._spectrum(x)
        nuggets = (expit(ys) if self.nugget is None else np.full(len(ys), self.nugget))[:, None]
        values = (1 - nuggets) * spatial + nuggets
        usable = values[:, 0] > EPS * values[:, -1] / _COARSEST
        values[~usable] = 1.0
        powered = values**self.power
        if len(self.basis):
            scaled = powered[:, None, :] * (self.basis @ vectors)
            entries = (scaled.reshape(-1, len(vectors)) @ vectors.T).reshape(len(ys), -1)
        else:
            entries = np.array([root_entries(vectors * p, vectors, self.basis) for p in powered])
        rows = np.column_stack([entries, np.log(values).mean(axis=1)])
        rows[~usable] = np.nan
        relative = np.maximum(self.tolerance, EPS * values[:, -1] / values[:, 0])
        return rows, relative * np.abs(rows).max(axis=1)

    def _spectrum(self, x: float) -> tuple[Array, Array]:
        """Return R's eigendecomposition, which unlike a basis table outlives the response."""

        def decompose() -> tuple[Array, Array]:
            return np.linalg.eigh(self.kernel(self.sites.distances, math.exp(x)))

        if len(self.basis) and len(self.sites) <= 600:
            return reused(self.sites.points, ("spectrum", self.kernel, x), decompose)
        return decompose()
