"""Sequential importance sampling of a normal on the positive orthant, guided by EP.

Coordinate i is drawn from its conditional under the EP approximation given those before it, with
its own Gaussian site swapped for the true constraint. With the approximation's precision written
M'M (M lower triangular) and k = M·mean, that is a truncated normal of precision p = Mᵢᵢ² - τᵢ and
location (Mᵢᵢ (kᵢ - Σⱼ Mᵢⱼtⱼ) - νᵢ) / p. Arrays of particles have a row for each coordinate.
"""

import math

import numpy as np

from skewfield.numerics.jit import Array, compiled
from skewfield.numerics.special import log_cdf, normal_above


def guide_factors(mean: Array, cov: Array) -> tuple[Array, Array, Array]:
    """Return the EP covariance's Cholesky factor, its inverse M, and k."""
    factor = np.ascontiguousarray(np.linalg.cholesky(cov))
    inverse = np.ascontiguousarray(np.linalg.inv(factor))
    return factor, inverse, inverse @ mean


@compiled
def propose(m: Array, k: Array, tau: Array, nu: Array, uniforms: Array) -> tuple[Array, ...]:
    """Return particles, their proposals' locations, and their log proposal densities.

    The densities omit the factor (2π)^(-q/2), which cancels in the weights.
    """
    q, count = uniforms.shape
    particles = np.empty((q, count))
    locations = np.zeros((q, count))
    log_proposal = np.zeros((1, count))
    for i in range(q):
        location = locations[i]
        for j in range(i):
            earlier = particles[j]
            weight = m[i, j]
            for s in range(count):
                location[s] += weight * earlier[s]
        precision = m[i, i] ** 2 - tau[i]
        root = math.sqrt(precision)
        log_root = math.log(root)
        for s in range(count):
            location[s] = (m[i, i] * (k[i] - location[s]) - nu[i]) / precision
            z = location[s] * root
            noise = normal_above(-z, uniforms[i, s])
            particles[i, s] = location[s] + noise / root
            log_proposal[0, s] += log_root - noise * noise / 2 - log_cdf(z)[0]
    return particles, locations, log_proposal


@compiled
def pull_back_proposal(
    m: Array,
    tau: Array,
    nu: Array,
    particles: Array,
    locations: Array,
    weights: Array,
    particle_grad: Array,
) -> tuple[Array, Array, Array, Array]:
    """Return the gradients in M, k, τ and ν of the weighted mean of the log weights.

    `particle_grad` arrives as the gradient through the target density, and is overwritten.
    """
    q, count = particles.shape
    m_grad = np.zeros((q, q))
    k_grad = np.zeros(q)
    tau_grad = np.zeros(q)
    nu_grad = np.zeros(q)
    sum_grad = np.empty(count)
    for i in range(q - 1, -1, -1):
        precision = m[i, i] ** 2 - tau[i]
        root = math.sqrt(precision)
        for s in range(count):
            z = locations[i, s] * root
            noise = (particles[i, s] - locations[i, s]) * root
            log_mass, ratio = log_cdf(z)
            noise_slope = -math.exp(log_cdf(-noise)[0] - log_mass + (noise * noise - z * z) / 2)
            own = particle_grad[i, s]
            z_grad = own * (1 + noise_slope) / root + weights[s] * (noise * noise_slope + ratio)
            precision_grad = -(z_grad * z + own * particles[i, s] + weights[s]) / (2 * precision)
            linear_grad = z_grad / root
            nu_grad[i] -= linear_grad
            tau_grad[i] -= precision_grad
            k_grad[i] += linear_grad * m[i, i]
            m_grad[i, i] += (
                linear_grad * (z * root + nu[i]) / m[i, i] + 2 * m[i, i] * precision_grad
            )
            sum_grad[s] = -linear_grad * m[i, i]
        for j in range(i):
            earlier = particles[j]
            earlier_grad = particle_grad[j]
            weight = m[i, j]
            total = 0.0
            for s in range(count):
                total += sum_grad[s] * earlier[s]
                earlier_grad[s] += weight * sum_grad[s]
            m_grad[i, j] = total
    return m_grad, k_grad, tau_grad, nu_grad


def log_weights(
    mean: Array, precision: Array, particles: Array, log_proposal: Array
) -> tuple[Array, Array]:
    """Return the log weights, less half the precision's log determinant, and K(t - mean)."""
    centred = particles - mean.reshape(-1, 1)
    pulled = precision @ centred
    return -(centred * pulled).sum(axis=0) / 2 - log_proposal[0], pulled
