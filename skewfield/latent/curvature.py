"""The Gaussian law of a dense latent field given weighted rows, by Cholesky's factorisation.

The linear predictor is offset + f + Db, with f ~ N(0, K) at the sites and b standard normal. K is
never inverted, so it may be singular.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from skewfield.latent.factorisation import State
from skewfield.numerics.grouping import Grouping
from skewfield.numerics.jit import Array


class Curvature:
    """The log posterior's second derivatives, for given weights on the rows.

    Attributes
    ----------
    weight : ndarray
        Each site's total, W. Given b, f has the covariance V = (K⁻¹ + W)⁻¹.
    factor : ndarray
        The Cholesky factor of B = I + √W K √W.
    b_precision : ndarray
        The precision of b, with f integrated out.
    design_duals : ndarray
        How K⁻¹f falls as each of b rises.
    """

    reuses = 8

    def __init__(self, cov: Array, sites: Grouping, design: Array, row_weights: Array) -> None:
        self.cov = cov
        self._sites = sites
        self._design = design
        self.weight = np.maximum(sites.total(row_weights), 1e-200)
        self._root = root = np.sqrt(self.weight)
        matrix = cov * root
        matrix *= root[:, None]
        matrix.flat[:: len(matrix) + 1] += 1
        self.factor, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
        if failed or not np.isfinite(self.factor[-1, -1]):
            raise FloatingPointError("the Gaussian approximation's precision is not positive")
        # Splitting D into each site's mean and the rest keeps large terms from cancelling.
        self._means = sites.total(design * row_weights[:, None]) / self.weight[:, None]
        if not cov.any():  # With every value in b, the rows' weights may be negative.
            self._means = np.zeros(self._means.shape)
        self._within = design - self._means[sites.site_of]
        self.design_duals = self.precision_times(self._means) if design.size else self._means
        self.b_precision = (self._within.T * row_weights) @ self._within + np.eye(design.shape[1])
        self.b_precision += self._means.T @ self.design_duals
        self.b_factor: Array = self.b_precision
        failed = 0
        if design.size:
            self.b_factor, failed = lapack.dpotrf(self.b_precision, lower=1)
        if failed or not np.isfinite(self.b_factor.sum()):
            raise FloatingPointError("the Gaussian approximation's precision is not positive")

    def solve_for_b(self, columns: Array) -> Array:
        """Return the inverse of `b_precision` times a vector, or times each column."""
        return lapack.dpotrs(self.b_factor, columns, lower=1)[0] if columns.size else columns

    def solve(self, linear: Array, near: State | None = None) -> State:
        """Return (f, b) at the top of the quadratic whose linear term is `linear` on the rows."""
        # Dividing by the root, rather than subtracting, loses nothing when counts are huge.
        dual = self.from_scaled((self._sites.total(linear).T / self._root).T)
        if not self.b_precision.size:
            field = self.cov @ dual
            return State(field, dual, field[self._sites.site_of])
        b = self.solve_for_b(self._within.T @ linear + self._means.T @ dual)
        dual = dual - self.design_duals @ b
        field = self.cov @ dual
        deviation = field[self._sites.site_of] + self._design @ b
        return State(np.concatenate([field, b]), np.concatenate([dual, b]), deviation)

    def from_scaled(self, scaled: Array) -> Array:
        """Return √W B⁻¹ times a vector, or times each column."""
        if scaled.ndim == 1:
            half = blas.dtrsv(self.factor, scaled, lower=1)
            return self._root * blas.dtrsv(self.factor, half, lower=1, trans=1)
        return self._root[:, None] * lapack.dpotrs(self.factor, scaled, lower=1)[0]

    def precision_times(self, columns: Array) -> Array:
        """Return `precision` times each column."""
        return self.from_scaled(self._root[:, None] * columns)

    @cached_property
    def _inverse_factor(self) -> Array:
        return lapack.dtrtri(self.factor, lower=1)[0]

    @cached_property
    def precision(self) -> Array:
        """(K + W⁻¹)⁻¹, the precision of the working responses given b."""
        lower = lapack.dlauum(self._inverse_factor * self._root, lower=1, overwrite_c=1)[0]
        found = lower + lower.T
        found.flat[:: len(found) + 1] /= 2
        return found

    @cached_property
    def variance(self) -> Array:
        """The diagonal of V."""
        half = self._inverse_factor
        found = np.maximum(1 - np.einsum("ij,ij->j", half, half), 0) / self.weight
        if (faint := self.weight * np.diag(self.cov) < 1e-6).any():  # There the above cancels.
            explained = self.explained(self.cov[:, faint])
            found[faint] = np.diag(self.cov)[faint] - (explained**2).sum(axis=0)
        return found

    def row_variances(self) -> Array:
        """Return the variance of each row's linear predictor."""
        site_of = self._sites.site_of
        if not self.b_precision.size:
            return self.variance[site_of]
        loadings = self._within + (self.design_duals / self.weight[:, None])[site_of]
        through_b = loadings.T * self.solve_for_b(loadings.T)
        return self.variance[site_of] + through_b.sum(axis=0)

    @property
    def log_determinant(self) -> float:
        """The log of the posterior precision's determinant, over the prior's."""
        return 2 * (np.log(np.diag(self.factor)).sum() + np.log(np.diag(self.b_factor)).sum())

    def explained(self, cross: Array) -> Array:
        """Return E such that E'E is what the rows take from the covariance of other values.

        `cross` has a column of covariances with the sites for each of them.
        """
        scaled = self._root[:, None] * cross
        return solve_triangular(self.factor, scaled, lower=True, check_finite=False)

    def posterior_cov(self) -> Array:
        """Return V."""
        half = self.explained(self.cov)
        return self.cov - half.T @ half
