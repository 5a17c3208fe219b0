"""The Gaussian approximation given the hyperparameters, with normal coefficients folded in.

Its variables are the folded coefficients and then, for counts, each site's x = f + X̄β, where X̄
averages the site's rows. Unlike f, x is what the counts pin down.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from skewfield.inference.gaussian_approximation import covariance_and_slope, newton_target
from skewfield.models.parameters import ALPHA, BETA, SIGMA
from skewfield.models.spatial_model import SpatialModel
from skewfield.numerics.jit import Array
from skewfield.numerics.likelihoods import count_constants, count_terms
from skewfield.numerics.special import LOG_2PI


@dataclass
class Gaussian:
    """N(mean, cov), and for counts each row's linear predictor and `count_terms` at the mean."""

    mean: Array
    cov: Array
    eta: Array
    terms: Array


def _principal_axes(design: Array) -> Array:
    return np.linalg.svd(design, full_matrices=False)[2].T if design.size else np.eye(0)


class Folded:
    """A model whose Normal coefficients are written β = mean + axes @ b, b standard normal.

    The axes make the design's columns orthogonal. Along the coefficients themselves, a trend in
    large coordinates has posterior correlations too close to 1 to compute with.
    """

    precision = 1e-6
    """For counts, the change in any row's η at which Newton's method stops."""

    def __init__(self, model: SpatialModel) -> None:
        self.model, self.data = model, model._observed
        parameters = model._parameters
        priors = {
            parameters.position[label]: prior
            for label, prior in parameters.free_priors.items()
            if prior.name == "Normal" and parameters.position[label] < len(model.terms)
        }
        self.index = np.array(list(priors), dtype=np.int64)
        self.mean, self.sd = np.array([p._compiled[1:3] for p in priors.values()]).reshape(-1, 2).T
        self.axes = self.sd[:, None] * _principal_axes(self.data.design[:, self.index] * self.sd)
        self.design = self.data.design[:, self.index] @ self.axes
        self.site_design = self._by_site(self.design) / np.bincount(self.data.site_of)[:, None]
        self.within = self.design - self.site_design[self.data.site_of]
        """Each row's covariates less their site's average."""

    def log_marginal(self, theta: Array) -> float:
        """Return log p(y | hyperparameters). θ holds the folded coefficients' prior means."""
        return self._solve(theta)[0]

    def gaussian(self, theta: Array) -> Gaussian:
        """Return the posterior of b, which is exact."""
        _, mean, precision = self._solve(theta)
        return Gaussian(mean, np.linalg.inv(precision), np.empty(0), np.empty((4, 0)))

    def _solve(self, theta: Array) -> tuple[float, Array, Array]:
        factor, failed = lapack.dpotrf(self.model._correlation(theta), lower=1)
        if failed or not np.diag(factor).min() > 1e-7:
            return -np.inf, np.empty(0), np.empty(0)
        factor *= theta[SIGMA]
        stacked = np.column_stack([self.design, self.data.y - self.data.design @ theta[BETA]])
        white = solve_triangular(factor, stacked, lower=True, check_finite=False)
        design, residual = white[:, :-1], white[:, -1]
        precision = design.T @ design + np.eye(len(self.sd))
        mean = np.linalg.solve(precision, residual @ design)
        misfit = np.sum((residual - design @ mean) ** 2) + mean @ mean + len(residual) * LOG_2PI
        log_det = np.linalg.slogdet(precision)[1] / 2 + np.log(np.diag(factor)).sum()
        return -misfit / 2 - log_det, mean, precision

    def _by_site(self, matrix: Array) -> Array:
        return (
            np.array([self.data.by_site(x) for x in matrix.T]).reshape(-1, len(self.data.sites)).T
        )


class FoldedCounts(Folded):
    """The same for counts, where the field is latent too."""

    def __init__(self, model: SpatialModel, beta: Array) -> None:
        super().__init__(model)
        self._cold = (
            np.zeros(len(self.data.sites)),
            np.linalg.solve(self.axes / self.sd[:, None], (beta[self.index] - self.mean) / self.sd),
        )
        self._last = self._cold
        self._found: dict[bytes, tuple[Array, Array]] = {}

    def log_marginal(self, theta: Array) -> float:
        """Return Laplace's approximation to log p(y | hyperparameters)."""
        try:
            return self._mode(theta)[0]
        except FloatingPointError:
            return -np.inf

    def gaussian(self, theta: Array) -> Gaussian:
        """Return the approximation to (b, x)."""
        _, (field, b, eta, terms, cov, factor, lean, schur) = self._mode(theta)
        half = np.sqrt(self.data.by_site(terms[2]))[:, None] * cov
        half = solve_triangular(factor, half, lower=True, check_finite=False)
        loading, count = np.vstack([np.eye(len(b)), self.site_design - lean]), len(b)
        joint = loading @ np.linalg.solve(schur, loading.T)
        joint[count:, count:] += cov - half.T @ half
        return Gaussian(np.append(b, field + self.site_design @ b), joint, eta, terms)

    def _mode(self, theta: Array) -> tuple[float, tuple[Array, ...]]:
        """Run Newton's method on the field and the coefficients together."""
        data, code, alpha, site = (
            self.data,
            self.model._family.code,
            theta[ALPHA],
            self.data.site_of,
        )
        cov, offset = covariance_and_slope(self.model, theta)[0], data.design @ theta[BETA]
        # The start is the last mode itself, which is a valid place to linearise under any prior.
        field, b = self._found.get(theta.tobytes(), self._last)
        for _ in range(200):
            eta = offset + self.design @ b + field[site]
            terms = count_terms(code, data.y, data.sizes, eta, alpha)
            weight, slope = np.maximum(data.by_site(terms[2]), 1e-200), data.by_site(terms[1])
            cross = self._by_site(self.design * terms[2][:, None])
            target, factor = newton_target(cov, weight, weight * field + slope)
            root = np.sqrt(weight)[:, None]
            pulls = root * lapack.dpotrs(factor, cross / root, lower=1)[0]
            centred = self.design - (cross / weight[:, None])[site]
            schur = (
                np.eye(len(b))
                + centred.T @ (centred * terms[2][:, None])
                + pulls.T @ (cross / weight[:, None])
            )
            step_b = np.linalg.solve(
                schur, terms[1] @ centred + target @ (cross / weight[:, None]) - b
            )
            pull = target - pulls @ step_b
            step = cov @ pull - field
            longest = np.abs(step[site] + self.design @ step_b).max()
            if not math.isfinite(longest):
                break
            if longest < self.precision:
                value = terms[0].sum() + count_constants(code, data.y, data.sizes, alpha).sum()
                # The prior term is known only after the last step, so carry the likelihood there
                # too.
                value += terms[1] @ (step[site] + self.design @ step_b)
                field, b = field + step, b + step_b
                value -= (pull @ field + b @ b + np.linalg.slogdet(schur)[1]) / 2
                self._last = self._found[theta.tobytes()] = field, b
                parts = field, b, eta, terms, cov, factor, cov @ pulls, schur
                return value - np.log(np.diag(factor)).sum(), parts
            field, b = field + step / max(longest, 1), b + step_b / max(longest, 1)
        self._last = self._cold
        raise FloatingPointError("Newton's method did not find the latent field's mode")
