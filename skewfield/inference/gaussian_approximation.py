"""The Gaussian approximation to a latent field given counts, and Laplace's marginal likelihood."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from skewfield.models.observations import Observations
from skewfield.models.parameters import ALPHA, BETA, NUGGET, PHI, SIGMA
from skewfield.models.spatial_model import SpatialModel
from skewfield.numerics.jit import Array
from skewfield.numerics.kernels import scaled_matern
from skewfield.numerics.likelihoods import alpha_terms, count_constants, count_terms
from skewfield.numerics.roots import mirror, semidefinite_factor


@dataclass
class Mode:
    """The approximation N(field, V) to f given y, for f ~ N(0, K): V⁻¹ = K⁻¹ + diag(weight)."""

    cov: Array
    field: Array
    pull: Array
    """K⁻¹ field."""
    weight: Array
    terms: Array
    """`count_terms` at the mode."""
    factor: Array
    """The Cholesky factor of B = I + √weight K √weight."""
    log_marginal: float

    @cached_property
    def inverse(self) -> Array:
        """B⁻¹."""
        return inverse_from_factor(self.factor)

    @cached_property
    def precision(self) -> Array:
        """(K + diag(weight)⁻¹)⁻¹."""
        root = np.sqrt(self.weight)
        return self.inverse * root * root[:, None]

    @cached_property
    def posterior_cov(self) -> Array:
        """V."""
        half = solve_triangular(self.factor, np.sqrt(self.weight)[:, None] * self.cov, lower=True)
        return self.cov - half.T @ half

    @cached_property
    def variance(self) -> Array:
        """The diagonal of V."""
        return np.maximum(1 - np.diag(self.inverse), 0) / np.maximum(self.weight, 1e-300)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw fields, the second half mirroring the first so that their mean is exact."""
        factor = semidefinite_factor(self.posterior_cov)
        noise = rng.standard_normal((count // 2, factor.shape[1])) @ factor.T
        return self.field + np.vstack([noise, -noise])


def inverse_from_factor(factor: Array) -> Array:
    """Return the inverse of a matrix from its lower Cholesky factor."""
    return mirror(lapack.dpotri(factor, lower=1)[0].T)


def covariance_and_slope(model: SpatialModel, theta: Array) -> tuple[Array, Array]:
    """Return σ²C and its derivative in log φ."""
    spatial = theta[SIGMA] ** 2 * (1 - theta[NUGGET])
    cov, slope = scaled_matern(
        model._observed.sites.distances, theta[PHI], model.kernel.nu, spatial
    )
    np.fill_diagonal(cov, theta[SIGMA] ** 2)
    return cov, slope


def covariance_gradient(theta: Array, cov: Array, slope: Array, cov_bar: Array) -> Array:
    """Turn a gradient in σ²C into one in θ."""
    gradient, along = np.zeros(len(theta)), np.vdot(cov_bar, cov)
    gradient[SIGMA] = 2 * along / theta[SIGMA]
    gradient[PHI] = np.vdot(cov_bar, slope) / theta[PHI]
    gradient[NUGGET] = (theta[SIGMA] ** 2 * np.trace(cov_bar) - along) / (1 - theta[NUGGET])
    return gradient


def average_information(
    theta: Array, cov: Array, slope: Array, precision: Array, pull: Array, design: Array
) -> Array:
    """Estimate θ's information in O(n²) (Gilmour, Thompson and Cullis, 1995), to scale steps by.

    `precision` is that of the responses, or of the working responses, at the sites.
    """
    smooth, count = cov @ pull, design.shape[1]
    moves = np.array(
        [
            2 * smooth / theta[SIGMA],
            slope @ pull / theta[PHI],
            (theta[SIGMA] ** 2 * pull - smooth) / (1 - theta[NUGGET]),
        ]
    )
    information = np.zeros((len(theta), len(theta)))
    information[:count, :count] = design.T @ precision @ design
    information[count : count + 3, count : count + 3] = moves @ precision @ moves.T / 2
    return information


class GaussianApproximation:
    """Finds the mode of a model's latent field as if it were Gaussian, from the last one found."""

    def __init__(self, model: SpatialModel, data: Observations | None = None) -> None:
        self.model, self.data = model, data or model._observed
        self._last: Mode | None = None

    def mode(self, theta: Array, cov: Array | None = None) -> Mode:
        """Run Newton's method with step halving; pass σ²C as `cov` if it is at hand."""
        data, code, alpha = self.data, self.model._family.code, theta[ALPHA]
        cov = covariance_and_slope(self.model, theta)[0] if cov is None else cov
        trend = data.design @ theta[BETA]

        def evaluate(pull: Array) -> tuple[float, Array, Array, Array]:
            field = cov @ pull
            terms = count_terms(code, data.y, data.sizes, trend + field[data.site_of], alpha)
            value = terms[0].sum() - pull @ field / 2
            return (value if np.isfinite(value) else -np.inf), pull, field, terms

        value, pull, field, terms = evaluate(np.zeros(len(cov)))
        if (last := self._last) is not None:
            # From the last mode, steps that keep its weights need only one factorisation in all.
            guess, factor = newton_target(cov, last.weight, last.weight * last.field + last.pull)
            for _ in range(8):
                if not (warm := evaluate(guess))[0] > value:
                    break
                (value, pull, field, terms), gain = warm, warm[0] - value
                if gain < 1e-10:
                    break
                guess = _solve(factor, last.weight, last.weight * field + data.by_site(terms[1]))
        if value == -np.inf:
            raise FloatingPointError("the likelihood overflows at these parameters")
        for _ in range(200):
            weight, slope = data.by_site(terms[2]), data.by_site(terms[1])
            target, factor = newton_target(cov, weight, weight * field + slope)
            step = target - pull
            gain = (slope - pull) @ (cov @ step)
            if abs(gain) < 1e-11:  # With huge counts even this step shows in the gradient.
                value, pull, field, terms = evaluate(target)
                break
            for _ in range(40):
                if (tried := evaluate(pull + step))[0] >= value - 1e-13 * abs(value):
                    break
                step /= 2
            if abs(gain) < 1e-7 and tried[0] <= value:  # Rounding has the last word.
                value, pull, field, terms = evaluate(target)
                break
            value, pull, field, terms = tried
        else:
            raise FloatingPointError("Newton's method did not find the latent field's mode")
        value += count_constants(code, data.y, data.sizes, alpha).sum()
        log_marginal = value - np.log(np.diag(factor)).sum()
        self._last = Mode(cov, field, pull, weight, terms, factor, log_marginal)
        return self._last

    def log_marginal(self, theta: Array) -> tuple[float, Array]:
        """Return Laplace's approximation to log p(y | θ), and its exact gradient."""
        cov, slope = covariance_and_slope(self.model, theta)
        try:
            mode = self.mode(theta, cov)
        except FloatingPointError:
            return -np.inf, np.zeros(len(theta))
        return mode.log_marginal, self.gradient(theta, mode, cov, slope)

    def information(self, theta: Array) -> Array:
        """Return `average_information` for the working responses."""
        data, (cov, slope) = self.data, covariance_and_slope(self.model, theta)
        mode = (
            self._last
            if self._last and np.array_equal(self._last.cov, cov)
            else self.mode(theta, cov)
        )
        weighted = data.design * mode.terms[2][:, None]
        means = np.array([data.by_site(x) for x in weighted.T]).reshape(-1, len(cov)).T
        means /= np.maximum(mode.weight, 1e-300)[:, None]
        information = average_information(theta, cov, slope, mode.precision, mode.pull, means)
        information[BETA, BETA] += weighted.T @ (data.design - means[data.site_of])
        information[ALPHA, ALPHA] = theta[ALPHA] ** -2 if theta[ALPHA] else 0.0
        return information

    def gradient(self, theta: Array, mode: Mode, cov: Array, slope: Array) -> Array:
        """Differentiate the marginal likelihood, through the mode's own movement too."""
        data, site = self.data, self.data.site_of
        variance = mode.variance
        bend = -variance * data.by_site(mode.terms[3]) / 2
        adjoint = bend - mode.precision @ (mode.cov @ bend)
        cov_bar = np.outer(mode.pull + 2 * adjoint, mode.pull)
        cov_bar -= mode.precision
        gradient = covariance_gradient(theta, cov, slope, cov_bar) / 2
        moved = (mode.cov @ adjoint)[site]
        by_row = mode.terms[1] - variance[site] * mode.terms[3] / 2 - moved * mode.terms[2]
        gradient[BETA] = by_row @ data.design
        if self.model._family.has_alpha:
            eta = (data.design @ theta[BETA]) + mode.field[site]
            value, by_slope, by_weight = alpha_terms(data.y, data.sizes, eta, theta[ALPHA])
            gradient[ALPHA] = np.sum(value + moved * by_slope - variance[site] * by_weight / 2)
        return gradient


def newton_target(cov: Array, weight: Array, linear: Array) -> tuple[Array, Array]:
    """Return K⁻¹V·linear, and the Cholesky factor of B."""
    root = np.sqrt(np.maximum(weight, 1e-300))
    matrix = cov * root
    matrix *= root[:, None]
    matrix.flat[:: len(matrix) + 1] += 1
    factor, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
    if failed or not np.isfinite(factor[-1, -1]):
        raise FloatingPointError("the Gaussian approximation's precision is not positive")
    return _solve(factor, weight, linear), factor


def _solve(factor: Array, weight: Array, linear: Array) -> Array:
    # Dividing by the root, rather than subtracting, loses nothing when counts are huge.
    root = np.sqrt(np.maximum(weight, 1e-300))
    return root * blas.dtrsv(factor, blas.dtrsv(factor, linear / root, lower=1), lower=1, trans=1)
