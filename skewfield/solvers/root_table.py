"""The root of the correlation matrix, tabulated in the range and the nugget."""

import math

import numpy as np
from scipy.special import expit

from skewfield.covariance import with_nugget
from skewfield.numerics.chebyshev import ChebyshevTable
from skewfield.numerics.jit import EPS, Array
from skewfield.numerics.matrices import pack
from skewfield.numerics.reuse import reused
from skewfield.solvers.dense import Solver

# Rounding in the eigenvalues puts a floor under any tolerance. Past this floor, do not tabulate.
_COARSEST = 1e-6
_NUGGET_CELLS = range(-8, 5)
_BYTES = 1e9
_FEW_SITES = 600


class RootTable(ChebyshevTable):
    """C^power over (log range, logit nugget), followed by C's mean log eigenvalue.

    It holds the root's products with a solver's basis, end to end, or else its packed triangle.

    Parameters
    ----------
    solver : Solver
        Whose sites, covariance and basis to use.
    nugget : float or None
        Its fixed value, or None to give it an axis.
    power : {-0.5, 0.5}
        Which root.
    tolerance : float
        The error allowed in any entry, relative to the largest.
    any_root : bool
        Whether only the products' inner products matter, as for a Gaussian field. It then holds
        their Cholesky factor, whose size does not grow with the sites.
    """

    def __init__(
        self,
        solver: Solver,
        nugget: float | None,
        power: float,
        tolerance: float,
        any_root: bool = False,
    ) -> None:
        self.sites = solver.sites
        self.covariance = solver.covariance
        self.basis = solver.basis
        degree = math.ceil(math.log(tolerance) / math.log(1 / 6))
        widths = (1.0, 2.0 if nugget is None else 0.0)
        super().__init__(math.log(self.sites.extent), widths, degree, _BYTES)
        self.nugget = nugget
        self.power = power
        self.any_root = any_root and self.basis is not None
        self.tolerance = tolerance
        self._keeps_spectra = self.basis is not None and len(self.sites) <= _FEW_SITES
        self._spectra = dict[float, tuple[Array, Array]]()
        self._ranges = self.sites.spacing / 200, self.sites.extent * 200
        self._nuggets = expit(2.0 * _NUGGET_CELLS.start), expit(2.0 * _NUGGET_CELLS.stop)

    def read(self, values: Array, with_slopes: bool) -> Array | None:
        """Return a row of entries, and one of slopes for each axis; None where there is a gap."""
        phi, nugget = values.tolist()
        if self._ranges[0] < phi < self._ranges[1]:
            if self.nugget is not None:
                return self.lookup(math.log(phi), 0.0, with_slopes / phi, 0.0)
            if self._nuggets[0] < nugget < self._nuggets[1]:
                logit = math.log(nugget / (1 - nugget))
                rate = with_slopes / (nugget * (1 - nugget))
                return self.lookup(math.log(phi), logit, with_slopes / phi, rate)
        return None

    def built_together(self, j: int) -> list[int]:
        """Reuse each eigendecomposition for other nuggets, as far as memory allows."""
        if self.nugget is not None or self.basis is None or self._keeps_spectra:
            return [j]
        size = len(self.basis) ** 2 if self.any_root else self.basis.size
        group = max(1, int(1e8 // (8 * size * self.degree**2)))
        start = _NUGGET_CELLS.start
        return [k for k in _NUGGET_CELLS if (k - start) // group == (j - start) // group] or [j]

    def compute(self, x: float, ys: Array) -> tuple[Array, Array]:
        """Return the root at one log range and several logit nuggets."""
        spatial, vectors = self._spectrum(x)
        nuggets = (expit(ys) if self.nugget is None else np.full(len(ys), self.nugget))[:, None]
        values = with_nugget(spatial, nuggets)
        usable = values[:, 0] > EPS * values[:, -1] / _COARSEST
        values[~usable] = 1.0
        powered = values**self.power
        if self.basis is not None:
            scaled = powered[:, None, :] * (self.basis @ vectors)
            if self.any_root:
                entries = np.linalg.cholesky(scaled @ scaled.mT).reshape(len(ys), -1)
            else:
                entries = (scaled.reshape(-1, len(vectors)) @ vectors.T).reshape(len(ys), -1)
        else:
            entries = np.array([pack(vectors * p @ vectors.T) for p in powered])
        rows = np.column_stack([entries, np.log(values).mean(axis=1)])
        rows[~usable] = np.nan
        relative = np.maximum(self.tolerance, EPS * values[:, -1] / values[:, 0])
        return rows, relative * np.abs(rows).max(axis=1)

    def _spectrum(self, x: float) -> tuple[Array, Array]:
        """Return R's eigendecomposition, which unlike a basis table outlives the response."""

        def decompose() -> tuple[Array, Array]:
            return np.linalg.eigh(self.covariance.matrix(self.sites, np.array([math.exp(x), 0.0])))

        if not self._keeps_spectra:
            return decompose()
        if x not in self._spectra:
            key = "spectrum", self.covariance.key, x
            self._spectra[x] = reused(self.sites.points, key, decompose)
        return self._spectra[x]
