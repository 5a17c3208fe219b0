"""Orthant probabilities P(t > 0) for t ~ N(mean, cov), with gradients, and draws of t > 0."""

import math
from functools import lru_cache

import numpy as np

from skewfield.numerics.jit import Array, compiled
from skewfield.numerics.matrices import dot, is_singular, symmetric_root
from skewfield.numerics.orthant.bivariate import log_bivariate_cdf
from skewfield.numerics.orthant.particles import (
    guide_factors,
    log_weights,
    propose,
    pull_back_proposal,
)
from skewfield.numerics.orthant.propagation import propagate, pull_back_sites
from skewfield.numerics.special import log_cdf, normal_above

_REJECTION_TRIES = 50
_DRAW_PARTICLES = 256
_GIBBS_SWEEPS = 20


@lru_cache(maxsize=8)
def sobol_points(q: int, count: int | None = None) -> Array:
    """Return fixed scrambled Sobol points, a row for each coordinate; more for a larger q."""
    from scipy.stats import qmc

    count = count or min(max(2 ** math.ceil(math.log2(40 * q)), 2048), 8192)
    points = qmc.Sobol(q, rng=np.random.default_rng(0), bits=40).random(count)
    return np.ascontiguousarray(points.T) + 2.0**-41


@compiled
def is_diagonal(matrix: Array) -> bool:
    """Say whether every correlation is zero, up to rounding."""
    for i in range(len(matrix)):
        for j in range(i):
            if not matrix[i, j] ** 2 <= 1e-26 * matrix[i, i] * matrix[j, j]:
                return False
    return True


def is_covariance(matrix: Array) -> bool:
    """Say whether a matrix is finite, symmetric and positive definite, whatever its scales."""
    variances = np.diag(matrix)
    if not (np.isfinite(matrix.sum()) and variances.min() > 0):
        return False
    sd = np.sqrt(variances)
    correlation = matrix / np.outer(sd, sd)
    if np.abs(correlation - correlation.T).max() > 1e-8:
        return False
    return is_diagonal(matrix) or not is_singular(np.linalg.eigh(correlation)[0])


@compiled
def _exact(mean: Array, cov: Array) -> tuple[float, Array, Array]:
    """Handle independent coordinates, or any two."""
    q = mean.size
    value = 0.0
    mean_grad = np.empty(q)
    cov_grad = np.empty((q, q))
    for i in range(q):
        log_mass, ratio = log_cdf(mean[i] / math.sqrt(cov[i, i]))
        value += log_mass
        mean_grad[i] = ratio / math.sqrt(cov[i, i])
    for i in range(q):
        for j in range(q):
            cov_grad[i, j] = mean_grad[i] * mean_grad[j] / 2
    if not is_diagonal(cov):
        first = math.sqrt(cov[0, 0])
        second = math.sqrt(cov[1, 1])
        value, by_first, by_second, by_rho = log_bivariate_cdf(
            mean[0] / first, mean[1] / second, cov[1, 0] / (first * second)
        )
        mean_grad[0] = by_first / first
        mean_grad[1] = by_second / second
        cov_grad[0, 1] = cov_grad[1, 0] = by_rho / (2 * first * second)
    for i in range(q):  # Rescaling a coordinate leaves the probability as it is.
        cov_grad[i, i] = 0.0
        cov_grad[i, i] = -(mean[i] * mean_grad[i] / 2 + dot(cov[i], cov_grad[i])) / cov[i, i]
    return value, mean_grad, cov_grad


def _estimate(mean: Array, cov: Array, points: Array) -> tuple[float, Array, Array]:
    """Estimate by guided importance sampling; the gradient is the estimate's own, exactly."""
    tau, nu, guide_mean, guide_cov = propagate(mean, cov, 1e-11)
    factor, m, k = guide_factors(guide_mean, guide_cov)
    particles, locations, log_proposal = propose(m, k, tau, nu, points)
    precision = np.ascontiguousarray(np.linalg.inv(cov))
    logs, pulled = log_weights(mean, precision, particles, log_proposal)
    weights = np.exp(logs - logs.max())
    half_log_det = np.log(np.diag(np.linalg.cholesky(cov))).sum()
    value = logs.max() + math.log(weights.mean()) - half_log_det
    weights /= weights.sum()

    weighted = pulled * weights
    m_grad, k_grad, tau_grad, nu_grad = pull_back_proposal(
        m, tau, nu, particles, locations, weights, -weighted
    )
    # M'M is K + diag(τ), and M'k is h + ν.
    linear_grad = factor @ k_grad
    inner = np.tril(np.tril(m_grad - np.outer(k, linear_grad)) @ m.T)
    precision_grad = factor @ (inner - np.diag(np.diag(inner)) / 2) @ factor.T
    through_sites, linear_through_sites = pull_back_sites(
        tau, nu, guide_mean, guide_cov, tau_grad + np.diag(precision_grad), nu_grad + linear_grad
    )
    linear_grad += linear_through_sites
    precision_grad += through_sites + np.outer(linear_grad, mean)
    cov_grad = (weighted @ pulled.T - precision) / 2 - precision @ precision_grad @ precision
    return value, pulled @ weights + precision @ linear_grad, (cov_grad + cov_grad.T) / 2


def log_orthant(mean: Array, cov: Array) -> tuple[float, Array, Array]:
    """Return log P(t > 0) for t ~ N(mean, cov), and its gradients in the mean and covariance.

    Exact for a diagonal covariance or two coordinates; otherwise a smooth, deterministic estimate
    from Sobol points. NaN if the covariance is not one.
    """
    if not (np.isfinite(mean.sum()) and is_covariance(cov)):
        return np.nan, np.zeros(mean.size), np.zeros(cov.shape)
    if mean.size <= 2 or is_diagonal(cov):
        return _exact(mean, cov)
    return _estimate(mean, (cov + cov.T) / 2, sobol_points(mean.size))


@compiled
def _uniforms(state: Array, rows: int, columns: int) -> Array:
    """Draw by SplitMix64, so that each draw needs one seed and no generator."""
    draws = np.empty((rows, columns))
    for i in range(rows):
        for j in range(columns):
            state[0] += np.uint64(0x9E3779B97F4A7C15)
            bits = (state[0] ^ (state[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            draws[i, j] = (((bits ^ (bits >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52
    return draws


@compiled
def _draw_exactly(mean: Array, factor: Array, state: Array) -> Array:
    """Invert the CDF if the coordinates are independent, or try rejection; empty on failure."""
    q = mean.size
    draw = np.empty(q)
    noise = np.empty(q)
    independent = is_diagonal(factor)
    for _ in range(_REJECTION_TRIES):
        uniforms = _uniforms(state, 1, q)[0]
        for i in range(q):
            lower = -mean[i] / factor[i, i] if independent else -np.inf
            noise[i] = normal_above(lower, uniforms[i])
            draw[i] = mean[i] + dot(noise[: i + 1], factor[i])
            if draw[i] < 0:
                break
        else:
            return draw
    return np.empty(0)


@compiled
def _gibbs(draw: Array, mean: Array, precision: Array, uniforms: Array) -> Array:
    for sweep in range(len(uniforms)):
        for i in range(mean.size):
            root = math.sqrt(precision[i, i])
            location = draw[i] - (dot(precision[i], draw) - dot(precision[i], mean)) / root**2
            draw[i] = location + normal_above(-location * root, uniforms[sweep, i]) / root
    return draw


def draw_orthant(mean: Array, cov: Array, seed: int) -> Array:
    """Draw t ~ N(mean, cov) restricted to t > 0.

    The draw is exact when the covariance is diagonal or rejection succeeds within 50 tries.
    Otherwise it is one of 256 guided particles, picked by weight and moved by 20 Gibbs sweeps.
    """
    state = np.full(1, seed).astype(np.uint64)
    draw = _draw_exactly(mean, np.ascontiguousarray(np.linalg.cholesky(cov)), state)
    if draw.size:
        return draw
    tau, nu, guide_mean, guide_cov = propagate(mean, cov, 1e-3)
    _, m, k = guide_factors(guide_mean, guide_cov)
    particles, _, log_proposal = propose(
        m, k, tau, nu, _uniforms(state, mean.size, _DRAW_PARTICLES)
    )
    precision = np.ascontiguousarray(np.linalg.inv(cov))
    logs = log_weights(mean, precision, particles, log_proposal)[0]
    picked = np.argmax(logs - np.log(-np.log(_uniforms(state, 1, _DRAW_PARTICLES)[0])))
    sweeps = _uniforms(state, _GIBBS_SWEEPS, mean.size)
    return _gibbs(particles[:, picked].copy(), mean, precision, sweeps)


def draw_selected(
    cov: Array, cross: Array, omega: Array, threshold: Array, count: int, rng: np.random.Generator
) -> Array:
    """Draw x given t > threshold, for zero-mean normals with Var x, Cov(t, x) and Var t."""
    seeds = rng.integers(2**63, size=count)
    hidden = threshold + np.array([draw_orthant(-threshold, omega, seed) for seed in seeds])
    gain = np.linalg.solve(omega, cross)
    spread = symmetric_root(cov - cross.T @ gain)
    return hidden @ gain + rng.standard_normal((count, len(cov))) @ spread
