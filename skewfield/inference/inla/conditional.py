"""The Gaussian approximation given the hyperparameters, with normal coefficients folded in.

Its variables are the folded coefficients and then, for counts, each site's x = f + X̄β, where X̄
averages the site's rows. Unlike f, x is what the counts pin down.
"""

from dataclasses import dataclass

import numpy as np

from skewfield.fields.propagation import GaussianFactors
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.numerics.tilting import skewness_correction
from skewfield.parameters import Values, density_of
from skewfield.responses import Mode, find_mode
from skewfield.responses.propagation import Propagated, propagate


@dataclass
class Gaussian:
    """N(mean, cov), and for counts each row's η and `CountFamily.terms` at the mean."""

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

    tolerance = 1e-11
    """For counts, how little must be left to gain when Newton's method stops."""

    def __init__(self, model: Specification) -> None:
        self.model, self.data = model, model.data
        parameters = model.parameters
        priors = {
            k: p
            for k, p in parameters.free_priors.items()
            if p.name == "Normal" and k not in parameters.declared
        }
        self.labels = list(priors)
        self.index = np.array([parameters.position[k] for k in priors], dtype=int)
        self.mean, self.sd = (
            np.array([density_of(p).compiled[1:3] for p in priors.values()]).reshape(-1, 2).T
        )
        self.solver = model.solver()
        self.axes = self.sd[:, None] * _principal_axes(self.data.design[:, self.index] * self.sd)
        self.design = self.data.design[:, self.index] @ self.axes
        self.site_design = self.data.by_site(self.design) / np.bincount(self.data.site_of)[:, None]
        self.within = self.design - self.site_design[self.data.site_of]
        """Each row's covariates less their site's average."""

    def log_marginal(self, values: Values) -> float:
        """Return log p(y | hyperparameters). The values hold the folded coefficients' means."""
        try:
            return self._log_marginal(values)
        except FloatingPointError:
            return -np.inf

    def gaussian(self, values: Values) -> Gaussian:
        """Return the posterior of b, which is exact."""
        _, mean, precision = self._regress(values)
        return Gaussian(mean, np.linalg.inv(precision), np.empty(0), np.empty((4, 0)))

    def _regress(self, values: Values) -> tuple[Array, Array, Array]:
        """Return the residual at b's posterior mean, that mean, and b's precision."""
        residual = self.model.response.field_at_sites(self.data, values, None)
        factor = self.solver.at(values.covariance, with_gradient=False)
        white = factor.decorrelate(np.column_stack([self.design, residual])) / values.sigma
        precision = white[:, :-1].T @ white[:, :-1] + np.eye(len(self.sd))
        mean = np.linalg.solve(precision, white[:, -1] @ white[:, :-1])
        return residual - self.design @ mean, mean, precision

    def _log_marginal(self, values: Values) -> float:
        residual, mean, precision = self._regress(values)
        factor = self.solver.at(values.covariance, with_gradient=False)
        likelihood = self.model.field.log_density(factor, residual, values, None)[0]
        likelihood += self.model.continuous.log_jacobian(self.data, values.response)
        return likelihood - (mean @ mean + np.linalg.slogdet(precision)[1]) / 2


class FoldedCounts(Folded):
    """The same for counts, where the field is latent too."""

    def __init__(self, model: Specification, beta: Array) -> None:
        super().__init__(model)
        self._last, self._found = self.data.design @ beta, dict[bytes, Array]()

    def gaussian(self, values: Values) -> Gaussian:
        """Return the approximation to (b, x)."""
        mode, count = self._mode(values), len(self.sd)
        loading = np.vstack(
            [np.eye(count), self.site_design - mode.cov @ mode.curvature.design_pulls]
        )
        joint = loading @ np.linalg.solve(mode.curvature.b_precision, loading.T)
        joint[count:, count:] += mode.curvature.posterior_cov()
        mean = np.append(mode.b, mode.field + self.site_design @ mode.b)
        return Gaussian(mean, joint, mode.eta, mode.terms)

    def _log_marginal(self, values: Values) -> float:
        return self._mode(values).log_marginal

    def _mode(self, values: Values) -> Mode:
        cov = values.sigma**2 * self.solver.at(values.covariance, with_gradient=False).matrix()
        key, counts = values.vector.tobytes(), (self.model.counts, self.data, values.response)
        offset, start = self.data.design @ values.beta, self._found.get(key, self._last)
        mode = find_mode(*counts, cov, offset, start, self.design, self.tolerance)
        self._last = self._found[key] = mode.eta
        return mode


class PropagatedCounts(FoldedCounts):
    """Expectation propagation's Gaussian in place of Laplace's, for binary data and low counts."""

    def __init__(self, model: Specification, beta: Array) -> None:
        super().__init__(model, beta)
        self._sites: Array | None = None

    def error(self, values: Values) -> float:
        """Return the leading error in `log_marginal`, with a site's rows taken to move together."""
        mode, count = self._mode(values), len(self.sd)
        skewness = self.data.by_site(mode.skewness)
        within = (skewness @ skewness - mode.skewness @ mode.skewness) / 12
        return skewness_correction(self.gaussian(values).cov[count:, count:], skewness) + within

    def _mode(self, values: Values) -> Propagated:
        prior = GaussianFactors(self.solver.at(values.covariance, with_gradient=False), values)
        start = self._found.get(key := values.vector.tobytes(), self._sites)
        tolerance = max(self.tolerance**0.5, 1e-4)
        found = propagate(self.model.counts, self.data, prior, start, self.design, tolerance)
        self._sites = self._found[key] = found.sites
        return found
