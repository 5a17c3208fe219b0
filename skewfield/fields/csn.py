"""The closed skew-normal field of Rimstad and Omre (2014)."""

import math
from collections.abc import Callable

import numpy as np

from skewfield.covariance import Covariance, with_nugget
from skewfield.fields.base import MEAN, SITE_PRECISION, VARIANCE_FACTOR, GaussianMatch
from skewfield.fields.csn_normaliser import (
    LOG_MEAN,
    LOG_PROPAGATED,
    LOG_SITE,
    direct_log_normaliser,
    normaliser_table,
)
from skewfield.fields.gaussian import gaussian_log_density
from skewfield.fields.probit_conditional import ProbitLaws
from skewfield.fields.propagation import SiteFactors
from skewfield.fields.site_laws import SiteLaws
from skewfield.fields.skew_normal import SkewNormalShape
from skewfield.numerics.jit import Array, brief
from skewfield.numerics.orthant.probability import draw_selected
from skewfield.numerics.special import log_cdf
from skewfield.parameters import Values
from skewfield.solvers import Factorisation, SingularError
from skewfield.space import Sites


@brief
def _sum_log_cdf(x: Array) -> tuple[float, Array]:
    total = 0.0
    slopes = np.empty(x.size)
    for i in range(x.size):
        value, slopes[i] = log_cdf(x[i])
        total += value
    return total, slopes


@brief
def _chained(column: Array, nugget: float, gamma: float) -> tuple[float, float, float, float]:
    """Turn (value, φ's slope, ρ's) into (value, φ's, nugget's, γ's), for ρ = γ²(1 - nugget)."""
    return column[0], column[1], -(gamma**2) * column[2], 2 * gamma * (1 - nugget) * column[2]


@brief
def _match(table: Array, nugget: float, gamma: float, found: Array) -> None:
    """Fill in `GaussianMatch`, a column each for the values, φ, the nugget and γ.

    The probit factors act as expectation propagation's Gaussian sites do, on average.
    """
    log_mean = _chained(table[:, LOG_MEAN], nugget, gamma)
    log_site = _chained(table[:, LOG_SITE], nugget, gamma)
    square = gamma**2
    smooth = 1 - nugget
    unit_mean = math.exp(log_mean[0])
    site = math.exp(log_site[0])
    damping = 1 / (1 + site * (1 - square))
    mean = gamma * smooth * unit_mean
    precision = square * site * damping
    found[MEAN, 0] = mean
    found[VARIANCE_FACTOR, 0] = 1.0
    found[SITE_PRECISION, 0] = precision
    for j in range(1, 4):
        found[MEAN, j] = mean * log_mean[j]
        found[SITE_PRECISION, j] = precision * damping * log_site[j]
    found[MEAN, 2] -= gamma * unit_mean
    found[MEAN, 3] += smooth * unit_mean
    found[SITE_PRECISION, 3] += 2 * gamma * site * damping * (1 + precision)


class ClosedSkewNormalField(SkewNormalShape):
    """The density of w is N(w; 0, C) ∏ Φ(γwᵢ / √(1 - γ²)), over a normaliser."""

    name = "csn"
    max_sites = 1000
    slope_at_zero = 0.15
    has_several_peaks = True
    description = "a closed skew-normal field; its intercept is a location, not a mean"

    def standard_log_density(
        self, factor: Factorisation, w: Array, law: Array, gradient: Values | None
    ) -> tuple[float, Array]:
        (phi, nugget) = factor.values.tolist()
        gamma = law.item()
        value, w_grad = gaussian_log_density(factor, w, gradient)
        form = self.form(law)
        vector = factor.expand(w)
        rho = gamma**2 * (1 - nugget)
        probits, slopes = _sum_log_cdf(form[0] * vector)
        if factor.is_exact:
            log_z = direct_log_normaliser(factor.sites, factor.covariance, phi, rho)
        else:
            log_z = normaliser_table(factor.sites, factor.covariance).evaluate(phi, rho)[:, 0]
        if math.isnan(log_z[0]):
            raise SingularError
        if gradient is not None:
            _, by_phi, by_nugget, by_gamma = _chained(log_z, nugget, gamma)
            gradient.covariance[0] -= by_phi
            gradient.covariance[1] -= by_nugget
            gradient.law[0] += form[3] * slopes.dot(vector) - by_gamma
            w_grad += form[0] * factor.contract(slopes)
        return value + probits - log_z[0], w_grad

    def draw(
        self, factor: Factorisation, law: Array, count: int, rng: np.random.Generator
    ) -> Array:
        matrix = factor.matrix()
        gamma = law.item()
        omega = with_nugget(matrix, 1 - gamma**2, np.eye(len(matrix)))
        return draw_selected(matrix, gamma * matrix, omega, np.zeros(len(matrix)), count, rng)

    def at_new_sites(
        self, factor: Factorisation, law: Array, w: Array, cross: Array, own: Array
    ) -> ProbitLaws:
        return self._times_probit(law, *factor.krige(w, cross, own))

    def left_out(self, factor: Factorisation, law: Array, w: Array) -> ProbitLaws:
        return self._times_probit(law, *factor.krige_left_out(w))

    def factors(self, factor: Factorisation, values: Values) -> SiteFactors:
        (phi, nugget) = factor.values.tolist()
        gamma = values.law.item()
        table = normaliser_table(factor.sites, factor.covariance)
        form = self.form(values.law)
        # EP's own normaliser, since most of its error is in the likelihood's integral too.
        log_z = table.evaluate(phi, gamma**2 * (1 - nugget))[:, LOG_PROPAGATED]
        return SiteFactors(
            factor, values, (form[0], form[3]), np.array(_chained(log_z, nugget, gamma))
        )

    def wall(self, law: Array) -> tuple[float, float]:
        room = math.sqrt(1 - (gamma := law.item()) ** 2)
        return math.copysign(1 - room, gamma), abs(gamma) / room

    def moved(self, laws: SiteLaws, law: Array, shift: Array) -> ProbitLaws:
        return self._times_probit(law, laws.centre + shift, laws.scale**2)

    def gaussian_match(
        self, sites: Sites, covariance: Covariance
    ) -> Callable[[Values], GaussianMatch]:
        table = normaliser_table(sites, covariance)

        def match(values: Values) -> GaussianMatch:
            (phi, nugget) = values.covariance.tolist()
            gamma = values.law.item()
            found = np.zeros((3, 4))
            _match(table.evaluate(phi, gamma**2 * (1 - nugget)), nugget, gamma, found)
            return GaussianMatch(found[:, 0].copy(), found[:, 1:3].copy(), found[:, 3:].copy())

        return match

    def _times_probit(self, law: Array, mean: Array, variance: Array) -> ProbitLaws:
        shape = self.form(law)[0]
        sd = np.sqrt(variance)
        return ProbitLaws(mean, sd, shape * mean[:, None], shape * sd[:, None])
