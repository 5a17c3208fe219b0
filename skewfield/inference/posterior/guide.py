"""Coordinates for a latent field that are nearly independent of the parameters.

Neither centring nor non-centring suits a whole field: the data pin its smooth modes and barely see
its rough ones. So write the field in the modes of a reference covariance, f = B a, and standardise
each mode by its approximate posterior given the parameters, a = m(θ) + s(θ) ε. A mode that the
data determine comes out centred, and one that they do not comes out non-centred. The Jacobian is
exact, so a poor approximation costs speed, never accuracy.
"""

import math
from typing import NamedTuple

import numpy as np

from skewfield.inference.gaussian_approximation import Mode
from skewfield.inference.posterior.level import (
    RANGE_STEP,
    SHIFT,
    SPREAD,
    STIFFNESS,
    log_range_nodes,
)
from skewfield.models.parameters import ALPHA, BETA, NUGGET, PHI, SIGMA
from skewfield.models.spatial_model import SpatialModel
from skewfield.numerics.jit import Array, compiled, helper
from skewfield.numerics.roots import dot
from skewfield.numerics.spline import smooth

# Rows of Guide.modes, each with a value for each mode.
_NUGGET_VARIANCE, _SQUARED_LENGTH, _ONES, _DATA_VARIANCE, _BY_ALPHA, _OBSERVED = range(6)


class Guide(NamedTuple):
    """The basis, and what is known of each mode."""

    basis: Array
    modes: Array
    trend: Array
    """Each covariate's share of each mode."""
    log_variances: Array
    """Each mode's variance under R(φ), at the nodes of `log_range_nodes`."""
    first_node: float


def build_guide(model: SpatialModel, theta: Array, mode: Mode) -> Guide:
    """Build the guide that is as exact as it can be at a reference θ and its Gaussian mode."""
    data, weight = model._observed, np.maximum(mode.weight, 1e-12)
    # Weak data should not bend the modes away from the prior's own, hence the floor.
    scale = np.sqrt(weight + 1 / theta[SIGMA] ** 2)
    # The constant gets a mode to itself. At long ranges it would swamp any mode that it leaks into.
    constant = np.outer(scale, scale) / (scale @ scale)
    contrast, scaled = np.eye(len(scale)) - constant, mode.cov * scale * scale[:, None]
    variances, vectors = np.linalg.eigh(
        contrast @ scaled @ contrast + 2 * np.trace(scaled) * constant
    )
    basis, dual = vectors / scale[:, None], vectors * scale[:, None]
    precision = weight @ basis**2
    covariates = np.array([data.by_site(mode.terms[2] * x) / weight for x in data.design.T])
    trend = dual.T @ covariates.reshape(-1, len(weight)).T
    modes = np.zeros((6, len(weight)))
    modes[_NUGGET_VARIANCE], modes[_SQUARED_LENGTH] = (dual**2).sum(axis=0), (basis**2).sum(axis=0)
    modes[_ONES], modes[_DATA_VARIANCE] = dual.sum(axis=0), 1 / precision
    if model._family.has_alpha:
        share = np.minimum(weight / (theta[ALPHA] * np.bincount(data.site_of)), 0.99) @ vectors**2
        modes[_BY_ALPHA] = share * theta[ALPHA] / precision
        modes[_DATA_VARIANCE] *= 1 - share
    modes[_OBSERVED] = mode.field @ dual + mode.pull @ basis / precision + trend @ theta[BETA]
    nodes = log_range_nodes(data.sites)
    spatial = [
        ((model.kernel(data.sites.distances, math.exp(x)) @ dual) * dual).sum(0) for x in nodes
    ]
    floor = 1e-14 * variances[-1] / theta[SIGMA] ** 2
    log_variances = np.log(np.maximum(spatial, floor))
    return Guide(np.ascontiguousarray(basis), modes, trend.copy(), log_variances, float(nodes[0]))


@helper
def _conditional(
    modes: Array, k: int, spatial: float, residual: float, theta: Array, level: Array
) -> tuple[float, float, float, float, float]:
    """Return mode k's variance under C, its prior and data precisions, prior mean and mean."""
    sigma, nugget = theta[SIGMA], theta[NUGGET]
    variance = (1 - nugget) * spatial + nugget * modes[_NUGGET_VARIANCE, k]
    stiffness = level[STIFFNESS, 0] * modes[_SQUARED_LENGTH, k]
    prior = (1 / (level[SPREAD, 0] * variance) + stiffness) / sigma**2
    noise = modes[_DATA_VARIANCE, k] + (modes[_BY_ALPHA, k] / theta[ALPHA] if theta[ALPHA] else 0.0)
    centre = sigma * level[SHIFT, 0] * modes[_ONES, k]
    return (
        variance,
        prior,
        1 / noise,
        centre,
        (prior * centre + residual / noise) / (prior + 1 / noise),
    )


@compiled
def to_field(guide: Guide, theta: Array, level: Array, latent: Array) -> tuple[Array, float, Array]:
    """Return the field, the log Jacobian up to a constant, and what `pull_back_field` reuses."""
    n = latent.size
    saved = smooth(guide.log_variances, (math.log(theta[PHI]) - guide.first_node) / RANGE_STEP)
    amplitudes, log_jacobian = np.empty(n), 0.0
    for k in range(n):
        saved[0, k] = math.exp(saved[0, k])
        residual = guide.modes[_OBSERVED, k] - dot(guide.trend[k], theta)
        _, prior, data, _, mean = _conditional(guide.modes, k, saved[0, k], residual, theta, level)
        amplitudes[k] = mean + latent[k] / math.sqrt(prior + data)
        log_jacobian -= math.log(prior + data) / 2
    field = np.empty(n)
    for i in range(n):
        field[i] = dot(amplitudes, guide.basis[i])
    return field, log_jacobian, saved


@compiled
def pull_back_field(
    guide: Guide,
    theta: Array,
    level: Array,
    latent: Array,
    saved: Array,
    field_bar: Array,
    theta_bar: Array,
) -> Array:
    """Return the gradient in the latent coordinates, and add the guide's part to `theta_bar`."""
    n, modes, sigma = latent.size, guide.modes, theta[SIGMA]
    latent_bar, level_bar = np.zeros(n), np.zeros(3)
    for i in range(n):
        loadings, weight = guide.basis[i], field_bar[i]
        for k in range(n):
            latent_bar[k] += weight * loadings[k]
    for k in range(n):
        spatial, residual = saved[0, k], modes[_OBSERVED, k] - dot(guide.trend[k], theta)
        variance, prior, data, centre, mean = _conditional(
            modes, k, spatial, residual, theta, level
        )
        bar, total = latent_bar[k], prior + data
        latent_bar[k] = bar / math.sqrt(total)
        total_bar = -(latent_bar[k] * latent[k] + 1) / (2 * total)
        prior_bar = total_bar + bar * (centre - mean) / total
        centre_bar = bar * prior / total
        for j in range(guide.trend.shape[1]):
            theta_bar[j] -= bar * data / total * guide.trend[k, j]
        if theta[ALPHA]:
            data_bar = total_bar + bar * (residual - mean) / total
            theta_bar[ALPHA] += data_bar * (data / theta[ALPHA]) ** 2 * modes[_BY_ALPHA, k]
        log_variance_bar = -prior_bar / (level[SPREAD, 0] * variance * sigma**2)
        variance_bar = log_variance_bar / variance
        theta_bar[SIGMA] += (centre_bar * centre - 2 * prior_bar * prior) / sigma
        by_range = (1 - theta[NUGGET]) * spatial * saved[1, k] / (RANGE_STEP * theta[PHI])
        theta_bar[PHI] += variance_bar * by_range
        theta_bar[NUGGET] += variance_bar * (modes[_NUGGET_VARIANCE, k] - spatial)
        level_bar[SHIFT] += centre_bar * sigma * modes[_ONES, k]
        level_bar[SPREAD] += log_variance_bar / level[SPREAD, 0]
        level_bar[STIFFNESS] += prior_bar * modes[_SQUARED_LENGTH, k] / sigma**2
    for row in range(3):
        for column in range(3):
            theta_bar[PHI + column] += level_bar[row] * level[row, 1 + column]
    return latent_bar
