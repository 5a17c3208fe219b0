"""The mode of a Gaussian latent field given counts, and the Gaussian approximation there.

The linear predictor is offset + f + Db, with f ~ N(0, K) at the sites. The coefficients b are
standard normal, and D has no columns unless INLA has folded some in.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from skewfield.numerics.jit import Array
from skewfield.numerics.matrices import inverse_from_factor
from skewfield.responses.counts import CountFamily
from skewfield.responses.rows import Rows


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
    design_pulls : ndarray
        How K⁻¹f falls as each of b rises.
    """

    def __init__(self, cov: Array, rows: Rows, design: Array, row_weights: Array) -> None:
        self._cov, self._rows, self._row_weights = cov, rows, row_weights
        self.weight = np.maximum(rows.by_site(row_weights), 1e-200)
        self._root = root = np.sqrt(self.weight)
        matrix = cov * root
        matrix *= root[:, None]
        matrix.flat[:: len(matrix) + 1] += 1
        self.factor, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
        if failed or not np.isfinite(self.factor[-1, -1]):
            raise FloatingPointError("the Gaussian approximation's precision is not positive")
        self._means = rows.by_site(design * row_weights[:, None]) / self.weight[:, None]
        self._within = design - self._means[rows.site_of]
        self.design_pulls = self._means
        if design.size:
            solved = lapack.dpotrs(self.factor, self._means * root[:, None], lower=1)[0]
            self.design_pulls = root[:, None] * solved
        self.b_precision = (self._within.T * row_weights) @ self._within + np.eye(design.shape[1])
        self.b_precision += self._means.T @ self.design_pulls

    def newton_target(self, deviation: Array, slopes: Array) -> tuple[Array, Array]:
        """Return K⁻¹f and b at the top of the quadratic, from each row's η - offset and slope."""
        linear = self._row_weights * deviation + slopes
        # Dividing by the root, rather than subtracting, loses nothing when counts are huge.
        half = blas.dtrsv(self.factor, self._rows.by_site(linear) / self._root, lower=1)
        pull = self._root * blas.dtrsv(self.factor, half, lower=1, trans=1)
        if not self.b_precision.size:
            return pull, np.empty(0)
        b = np.linalg.solve(self.b_precision, linear @ self._within + pull @ self._means)
        return pull - self.design_pulls @ b, b

    @cached_property
    def _inverse(self) -> Array:
        return inverse_from_factor(self.factor)

    @cached_property
    def precision(self) -> Array:
        """(K + W⁻¹)⁻¹, the precision of the working responses."""
        return self._inverse * self._root * self._root[:, None]

    @cached_property
    def variance(self) -> Array:
        """The diagonal of V."""
        half = lapack.dtrtri(self.factor, lower=1)[0]
        found = np.maximum(1 - np.einsum("ij,ij->j", half, half), 0) / self.weight
        if (faint := self.weight * np.diag(self._cov) < 1e-6).any():  # There the above cancels.
            found[faint] = np.diag(self._cov)[faint] - (
                self.explained(self._cov[:, faint]) ** 2
            ).sum(axis=0)
        return found

    def row_variances(self) -> Array:
        """Return the variance of each row's linear predictor."""
        variance = self.variance[self._rows.site_of]
        if not self.b_precision.size:
            return variance
        loadings = self._within + (self.design_pulls / self.weight[:, None])[self._rows.site_of]
        return variance + (loadings.T * np.linalg.solve(self.b_precision, loadings.T)).sum(axis=0)

    @property
    def half_log_determinant(self) -> float:
        """Half the log of the posterior precision's determinant, over the prior's."""
        return np.log(np.diag(self.factor)).sum() + np.linalg.slogdet(self.b_precision)[1] / 2

    def explained(self, cross: Array) -> Array:
        """Return H such that H'H is what the counts take from the covariance of other values.

        `cross` has a column of covariances with the sites for each of them.
        """
        return solve_triangular(
            self.factor, self._root[:, None] * cross, lower=True, check_finite=False
        )

    def posterior_cov(self) -> Array:
        """Return V."""
        half = self.explained(self._cov)
        return self._cov - half.T @ half


class _Point(NamedTuple):
    value: float
    pull: Array
    b: Array
    field: Array
    eta: Array
    terms: Array


@dataclass
class Mode:
    """The mode of (f, b), each row's η and `CountFamily.terms` there, and Laplace's log p(y)."""

    pull: Array
    """K⁻¹f."""
    b: Array
    field: Array
    eta: Array
    terms: Array
    cov: Array
    curvature: Curvature
    log_marginal: float


def find_mode(
    family: CountFamily,
    rows: Rows,
    own: Array,
    cov: Array,
    offset: Array,
    start: Array | None = None,
    design: Array | None = None,
    tolerance: float = 1e-11,
) -> Mode:
    """Run Newton's method with step halving, from near the linear predictor `start` if given.

    Raises
    ------
    FloatingPointError
        If the likelihood overflows, or more than `tolerance` is still left to gain.
    """
    design = np.empty((len(offset), 0)) if design is None else design

    def evaluate(pull: Array, b: Array) -> _Point:
        eta = offset + (field := cov @ pull)[rows.site_of] + design @ b
        terms = family.row_terms(rows, eta, own)
        value = terms[0].sum() - (pull @ field + b @ b) / 2
        return _Point(value if np.isfinite(value) else -np.inf, pull, b, field, eta, terms)

    at = evaluate(np.zeros(len(cov)), np.zeros(design.shape[1]))
    if start is not None:  # Steps that keep the start's weights need only one factorisation.
        eta, terms = start, family.row_terms(rows, start, own)
        curvature = Curvature(cov, rows, design, terms[2])
        for _ in range(8):
            tried = evaluate(*curvature.newton_target(eta - offset, terms[1]))
            if not tried.value > at.value:
                break
            at, gain, eta, terms = tried, tried.value - at.value, tried.eta, tried.terms
            if gain < tolerance:
                break
    for _ in range(200 if at.value > -np.inf else 0):
        curvature = Curvature(cov, rows, design, at.terms[2])
        whole = evaluate(*curvature.newton_target(at.eta - offset, at.terms[1]))
        gain = at.terms[1] @ (whole.eta - at.eta) - at.pull @ (whole.field - at.field)
        gain = abs(gain - at.b @ (whole.b - at.b))
        # With huge counts even the last step shows in the gradient, and rounding has the last word.
        if gain < tolerance or (gain < 1e-7 and whole.value <= at.value):
            log_det = curvature.half_log_determinant
            log_marginal = whole.value + family.row_constants(rows, own).sum() - log_det
            return Mode(*whole[1:], cov, curvature, log_marginal)
        for _ in range(40):
            if whole.value >= at.value - 1e-13 * abs(at.value):
                break
            whole = evaluate((at.pull + whole.pull) / 2, (at.b + whole.b) / 2)
        at = whole
    raise FloatingPointError("Newton's method did not find the latent field's mode")
