"""Coordinates for a latent field that are nearly independent of the parameters.

Neither centring nor non-centring suits a whole field: the data pin its smooth modes and barely see
its rough ones. So write the field in the modes of a reference covariance, f = B a, and standardise
each mode by its approximate posterior given the parameters, a = m(θ) + s(θ) ε. A mode that the
data determine comes out centred, and one that they do not comes out non-centred. The Jacobian is
exact, so a poor approximation costs speed, never accuracy.
"""

import math
from functools import cached_property

import numpy as np

from skewfield.covariance import VarianceCurves
from skewfield.fields import MEAN, SITE_PRECISION, VARIANCE_FACTOR
from skewfield.latent import Mode
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array, compiled, helper
from skewfield.numerics.matrices import dot
from skewfield.parameters import Values

# Rows of FieldModes.known, each with a value for each mode.
_SQUARED_LENGTH, _ONES, _DATA_VARIANCE, _BY_EXTRA_VARIANCE, _OBSERVED = range(5)
# With binary data, expectation propagation's noise grows by about this share of the squared gain.
_NOISE_SHARE = 0.45


class FieldModes:
    """The basis B, chosen at a reference θ and the Gaussian approximation there.

    Attributes
    ----------
    arrays : tuple of ndarray
        The basis, what is known of each mode, and each covariate's share of each.
    variances : VarianceCurves
        Each mode's variance under C.
    """

    def __init__(self, model: Specification, values: Values, mode: Mode) -> None:
        data = model.data
        weight = np.maximum(mode.curvature.weight, 1e-12)
        # Weak data should not bend the modes away from the prior's own, hence the floor.
        scale = np.sqrt(weight + 1 / values.sigma**2)
        # The constant gets a mode to itself. At long ranges it would swamp any that it leaks into.
        constant = np.outer(scale, scale) / (scale @ scale)
        contrast = np.eye(len(scale)) - constant
        scaled = mode.curvature.cov * scale * scale[:, None]
        vectors = np.linalg.eigh(contrast @ scaled @ contrast + 2 * np.trace(scaled) * constant)[1]
        basis = vectors / scale[:, None]
        dual = vectors * scale[:, None]
        precision = weight @ basis**2
        trend = dual.T @ (
            data.by_site(mode.terms[2][:, None] * data.trend.dense()) / weight[:, None]
        )
        extra = model.family.extra_variance(model.family.dispersion(values.response))[0]
        share = np.minimum(weight * extra / np.bincount(data.site_of), 0.99) @ vectors**2
        known = np.zeros((5, len(weight)))
        known[_SQUARED_LENGTH], known[_ONES] = (basis**2).sum(axis=0), dual.sum(axis=0)
        known[_DATA_VARIANCE] = (1 - share) / precision
        known[_BY_EXTRA_VARIANCE] = share / precision / (extra or 1)
        known[_OBSERVED] = mode.field @ dual + mode.dual @ basis / precision + trend @ values.beta
        self.arrays = np.ascontiguousarray(basis, np.float32), known, np.ascontiguousarray(trend)
        self.variances = VarianceCurves(model.sites, model.covariance, dual, values.covariance)

    def unresolved(self, values: Values) -> Array:
        """Return weights on the modes' variances, for the share of σ² that data leave at a site."""
        known = self.arrays[1]
        prior = values.sigma**2 * self.variances(values.covariance)[0]
        return known[_SQUARED_LENGTH] / (1 + prior / known[_DATA_VARIANCE]) / prior.size

    @cached_property
    def inverse(self) -> Array:
        """B's inverse, after its rounding."""
        return np.linalg.inv(self.arrays[0].astype(float))


type Given = tuple[Array, float, Array, Array, float, float]
"""β, σ, the modes' variances, `GaussianMatch.values`, the family's extra variance, and the gain
on what the data show."""


@helper
def _posterior(known: Array, trend: Array, given: Given, k: int) -> tuple[float, ...]:
    """Return mode k's prior and data precisions, its prior and data means, and its mean."""
    beta, sigma, variances, match, extra, gain = given
    prior = 1 / (match[VARIANCE_FACTOR] * variances[0, k])
    prior = (prior + match[SITE_PRECISION] * known[_SQUARED_LENGTH, k]) / sigma**2
    noise = (1 + _NOISE_SHARE * (gain**2 - 1)) * known[_DATA_VARIANCE, k]
    data = 1 / (noise + known[_BY_EXTRA_VARIANCE, k] * extra)
    centre = sigma * match[MEAN] * known[_ONES, k]
    seen = gain * known[_OBSERVED, k] - dot(trend[k], beta)
    return prior, data, centre, seen, (prior * centre + data * seen) / (prior + data)


@compiled
def to_field(
    basis: Array, known: Array, trend: Array, given: Given, latent: Array
) -> tuple[Array, float]:
    """Return the field, and the log Jacobian up to a constant."""
    amplitudes = np.empty(latent.size)
    field = np.empty(latent.size)
    log_jacobian = 0.0
    for k in range(latent.size):
        prior, data, _, _, mean = _posterior(known, trend, given, k)
        amplitudes[k] = mean + latent[k] / math.sqrt(prior + data)
        log_jacobian -= math.log(prior + data) / 2
    for i in range(latent.size):
        field[i] = dot(amplitudes, basis[i])
    return field, log_jacobian


@compiled
def from_field(inverse: Array, known: Array, trend: Array, given: Given, field: Array) -> Array:
    """Return the latent coordinates that `to_field` turns into a field."""
    latent = np.empty(field.size)
    for k in range(field.size):
        prior, data, _, _, mean = _posterior(known, trend, given, k)
        latent[k] = (dot(field, inverse[k]) - mean) * math.sqrt(prior + data)
    return latent


@compiled
def pull_back_field(
    basis: Array,
    known: Array,
    trend: Array,
    given: Given,
    latent: Array,
    field_grad: Array,
    beta_grad: Array,
    covariance_grad: Array,
) -> tuple[Array, float, Array, float, float]:
    """Add to two gradients; return those in `latent`, σ, match, extra variance and gain."""
    n = latent.size
    (_, sigma, variances, match, _, gain) = given
    gain_grad = 0.0
    latent_grad = np.zeros(n)
    match_grad = np.zeros(3)
    sigma_grad = 0.0
    extra_grad = 0.0
    for i in range(n):
        loadings = basis[i]
        weight = field_grad[i]
        for k in range(n):
            latent_grad[k] += weight * loadings[k]
    for k in range(n):
        prior, data, centre, seen, mean = _posterior(known, trend, given, k)
        share = latent_grad[k] / (prior + data)
        total = prior + data
        latent_grad[k] /= math.sqrt(total)
        total_grad = -(latent_grad[k] * latent[k] + 1) / (2 * total)
        prior_grad = total_grad + share * (centre - mean)
        for j in range(beta_grad.size):
            beta_grad[j] -= share * data * trend[k, j]
        noise_grad = -(total_grad + share * (seen - mean)) * data**2
        extra_grad += noise_grad * known[_BY_EXTRA_VARIANCE, k]
        gain_grad += 2 * _NOISE_SHARE * noise_grad * gain * known[_DATA_VARIANCE, k]
        gain_grad += share * data * known[_OBSERVED, k]
        log_variance_grad = -prior_grad / (match[VARIANCE_FACTOR] * variances[0, k] * sigma**2)
        sigma_grad += (share * centre - 2 * prior_grad) * prior / sigma
        for j in range(covariance_grad.size):
            covariance_grad[j] += log_variance_grad * variances[1 + j, k] / variances[0, k]
        match_grad[MEAN] += share * prior * sigma * known[_ONES, k]
        match_grad[VARIANCE_FACTOR] += log_variance_grad / match[VARIANCE_FACTOR]
        match_grad[SITE_PRECISION] += prior_grad * known[_SQUARED_LENGTH, k] / sigma**2
    return latent_grad, sigma_grad, match_grad, extra_grad, gain_grad
