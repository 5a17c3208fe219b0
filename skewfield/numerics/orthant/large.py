"""P(t > 0) for t ~ N(0, Ω) in hundreds of dimensions: by EP, and by sampling for EP's error."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from skewfield.numerics.fixed_point import settle
from skewfield.numerics.jit import Array, compiled
from skewfield.numerics.matrices import inverse_from_factor
from skewfield.numerics.orthant.propagation import propagate
from skewfield.numerics.special import log_cdf, normal_above
from skewfield.numerics.tilting import Tilted, cavity_of, skewness_correction, tilt_by_probit

_BLOCK = 32


class PropagatedOrthant(NamedTuple):
    """EP's sites, mean and covariance; its log probability, and that with its leading error."""

    sites: Array
    mean: Array
    cov: Array
    log_probability: float
    corrected: float
    log_gaussian: float
    """The log integral of the normal times the sites."""


def propagate_together(omega: Array, start: Array | None = None) -> PropagatedOrthant:
    """Run EP from some sites, or raise FloatingPointError."""
    n = len(omega)
    work = np.empty(omega.shape)

    def update(sites: Array) -> tuple[Array, Array, tuple]:
        root = np.sqrt(sites[0])
        np.multiply(np.multiply(omega, root, out=work), root[:, None], out=work).flat[:: n + 1] += 1
        factor, failed = lapack.dpotrf(work.T, lower=1, overwrite_a=1)
        if failed:
            raise FloatingPointError("the covariance is not positive definite")
        half = lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]
        mean = omega @ (root * ((half @ (sites[1] / root)) @ half))
        variance = (1 - np.einsum("ij,ij->j", half, half)) / sites[0]
        found = tilt_by_probit(cavity := cavity_of(sites, mean, variance), math.inf)
        following = Tilted(*found[:3]).sites(cavity, 1e-7)
        return following, np.array([mean, variance]), (half, mean, variance, found)

    neighbours = (omega**4).sum(axis=1)
    if neighbours.mean() > max(n / 8, 5):  # Sites that act on nearly one variable must take turns.
        sites = np.array(propagate(np.zeros(n), omega, 1e-2 / n)[:2])
        half, mean, variance, found = update(sites := np.maximum(sites, [[1e-7], [-np.inf]]))[2]
    else:  # By default independent coordinates' sites, shared among each one's neighbours.
        start = np.outer([1.75, 2.2], 1 / neighbours) if start is None else start
        sites, (half, mean, variance, found) = settle(
            update, start, 3e-3 / neighbours.mean() ** 0.5
        )
    log_gaussian = sites[1] @ mean / 2 + np.log(np.diag(half)).sum()
    value = log_gaussian + Tilted(*found[:3]).log_ratio(mean, variance)
    half *= sites[0] ** -0.5
    cov = -(half.T @ half)
    np.fill_diagonal(cov, variance)
    corrected = value + skewness_correction(cov, found[4])
    return PropagatedOrthant(sites, mean, cov, value, corrected, log_gaussian)


@compiled
def _extend(m: Array, gaps: Array, sites: Array, uniforms: Array, logs: Array) -> Array:
    """Draw a block of coordinates over `gaps`, as `particles` describes, and add to `logs`."""
    for i in range(len(gaps)):
        own = gaps[i]
        for j in range(i):
            earlier = gaps[j]
            weight = m[i, j]
            for s in range(own.size):
                own[s] -= weight * earlier[s]
        root = math.sqrt(m[i, i] ** 2 - sites[0, i])
        constant = math.log(m[i, i] / root)
        for s in range(own.size):
            z = (m[i, i] * own[s] - sites[1, i]) / root
            logs[s] += constant + (z - own[s]) * (z + own[s]) / 2 + log_cdf(z)[0]
            own[s] = (z + normal_above(-z, 1 - uniforms[i, s])) / root
    return gaps


def sample_log_probability(
    omega: Array, guide: PropagatedOrthant, error: float
) -> tuple[float, float]:
    """Estimate the log probability by sequential Monte Carlo; return it and its standard error.

    Particles are added until that is under `error`, or there are 32,768. Resampling keeps the
    variance linear in the dimension, where plain importance sampling's is exponential.
    """
    precision = inverse_from_factor(np.linalg.cholesky(omega)) + np.diag(guide.sites[0])
    m = np.ascontiguousarray(np.linalg.cholesky(precision[::-1, ::-1]).T[::-1, ::-1])
    k = m @ guide.mean
    rng = np.random.default_rng(0)
    logs = list[float]()
    variances = list[float]()
    while len(logs) < 32 and not (logs and np.mean(variances) < error**2 * len(logs)):
        value, variance = _sweep(m, k, guide.sites, 1024, rng)
        logs.append(value)
        variances.append(variance)
    value = guide.log_gaussian + np.logaddexp.reduce(logs) - math.log(len(logs))
    return value, math.sqrt(np.mean(variances) / len(logs))


def _sweep(
    m: Array, k: Array, sites: Array, count: int, rng: np.random.Generator
) -> tuple[float, float]:
    particles = np.empty((len(k), count))
    logs = np.zeros(count)
    total = 0.0
    variance = 0.0
    for start in range(0, len(k), _BLOCK):
        span = slice(start, start + _BLOCK)
        gaps = k[span, None] - m[span, :start] @ particles[:start]
        own = m[span, span].copy(), gaps, sites[:, span].copy()
        particles[span] = _extend(*own, rng.random(gaps.shape), logs)
        weights = np.exp(logs - logs.max())
        spread = weights.var() / weights.mean() ** 2
        if spread > 0.5 or span.stop >= len(k):
            total = total + logs.max() + math.log(weights.mean())
            variance = variance + spread / count
            levels = (np.arange(count) + rng.random()) * weights.mean()
            kept = np.searchsorted(np.cumsum(weights)[:-1], levels)
            particles[: span.stop] = particles[: span.stop].take(kept, axis=1)
            logs[:] = 0.0
    return total, variance
