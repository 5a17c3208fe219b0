"""Freeing the intercept from the field's parameters.

Its posterior widens with σ and φ, which makes a funnel, and in the two `csn` fields it trades off
against γ along a curved ridge. So samplers move a stand-in, from which the intercept follows by a
stretch and a shift. The Jacobian is exact, so rough amounts cost speed, never accuracy.
"""

import math

import numpy as np

from skewfield.covariance import VarianceCurves
from skewfield.fields import MEAN, SITE_PRECISION, GaussianMatch
from skewfield.inference.space import Space
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array, brief
from skewfield.numerics.matrices import dot
from skewfield.parameters import Values
from skewfield.terms import Terms
from skewfield.terms.precisions import ScaledPrecision


class NonCentredIntercept:
    """Scales the trend's average about a centre, by a power of the sd of the field's average.

    `noise` is the variance that counting adds to that average. Until `calibrate`, it only shifts.
    """

    def __init__(self, model: Specification, noise: float) -> None:
        self._index = model.coefficients.index("Intercept")
        self._covariates = np.append(model.data.design.mean(axis=0), np.zeros(model.effect_count))
        self._average = VarianceCurves(model.sites, model.covariance)
        self._per_level = _variances_of_averages(model.terms)
        self._shape = noise, 0.0, 1.0, 0.0, float(len(model.sites))

    def calibrate(self, space: Space) -> None:
        """Make the stretch neutral at the origin of a whitened space."""
        origin = np.zeros(space.size)
        free = space.parameters.free_beta
        noise = self._shape[0]
        values = space.values(origin)
        spread = self._covariates[free] @ space.jacobian(origin)[: len(free)]
        variance = values.sigma**2 * self._average(values.covariance)[0, 0] + noise
        variance += values.terms**2 @ self._per_level
        # Where a tight prior holds the average, the field's variance no longer sets its spread.
        power = min(1.0, 2 * float(spread @ spread) / variance)
        centre = float(self._covariates @ values.beta)
        self._shape = noise, centre, float(variance), power, self._shape[-1]

    def apply(self, values: Values, match: GaussianMatch) -> tuple[float, Array]:
        """Put the intercept in place of its stand-in; return the log Jacobian, and `share`."""
        share = self._average(values.covariance)
        own = self._own(values)
        return _apply(values.beta, values.sigma, share, match.values, *own), share

    def pull_back(
        self, values: Values, match: GaussianMatch, share: Array, gradient: Values
    ) -> None:
        """Turn a gradient in the intercept into one in the stand-in, with the Jacobian's own."""
        views = (gradient.beta, gradient.covariance, gradient.law)
        found = _pull_back(values.beta, values.sigma, share, *match, *views, *self._own(values))
        gradient.sigma += found[0]
        if values.terms.size:
            gradient.terms += 2 * found[1] * values.terms * self._per_level

    def _own(self, values: Values) -> tuple[int, Array, tuple]:
        shape = self._shape
        if values.terms.size:  # The effects' average adds to the field's.
            shape = shape[0] + float(values.terms**2 @ self._per_level), *shape[1:]
        return self._index, self._covariates, shape


def _variances_of_averages(terms: Terms) -> Array:
    """Return what the square of each parameter adds to the variance of the effects' average."""
    variances = np.zeros(len(terms.parameters))
    for term in terms.effects:
        if isinstance(term.precision, ScaledPrecision):
            average = term.loading.mean(axis=0) @ term.prior(np.ones(1)).roots[0]
            variances[terms.own[term.name]] = average @ average
    return variances


@brief
def _apply(
    beta: Array, sigma: float, share: Array, match: Array, at: int, covariates: Array, shape: tuple
) -> float:
    noise, centre, reference, power, sites = shape
    average = 1 / (1 / share[0, 0] + sites * match[SITE_PRECISION])
    log_factor = power / 2 * math.log((sigma**2 * average + noise) / reference)
    beta[at] += (dot(covariates, beta) - centre) * math.expm1(log_factor) - sigma * match[MEAN]
    return log_factor


@brief
def _pull_back(
    beta: Array,
    sigma: float,
    share: Array,
    match: Array,
    by_covariance: Array,
    by_law: Array,
    beta_grad: Array,
    covariance_grad: Array,
    law_grad: Array,
    at: int,
    covariates: Array,
    shape: tuple,
) -> tuple[float, float]:
    noise, centre, reference, power, sites = shape
    average = 1 / (1 / share[0, 0] + sites * match[SITE_PRECISION])
    variance = sigma**2 * average + noise
    along = beta_grad[at]
    growth = math.expm1(power / 2 * math.log(variance / reference))
    for j in range(beta.size):
        beta_grad[j] += along * growth * covariates[j]
    stretched = dot(covariates, beta) - centre + sigma * match[MEAN]
    variance_grad = (along * stretched + 1) * power / (2 * variance)
    by_precision = variance_grad * (sigma * average) ** 2
    for j in range(covariance_grad.size):
        change = share[1 + j, 0] / share[0, 0] ** 2 - sites * by_covariance[SITE_PRECISION, j]
        covariance_grad[j] += by_precision * change - along * sigma * by_covariance[MEAN, j]
    for j in range(law_grad.size):
        law_grad[j] -= along * sigma * by_law[MEAN, j]
        law_grad[j] -= by_precision * sites * by_law[SITE_PRECISION, j]
    return variance_grad * 2 * sigma * average - along * match[MEAN], variance_grad
