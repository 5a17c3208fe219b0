"""Expectation propagation (EP) for a normal restricted to the positive orthant.

EP swaps each constraint tᵢ > 0 for a Gaussian site exp(νᵢtᵢ - τᵢtᵢ²/2). The normal is given by
its precision K and its linear term h = K·mean.
"""

import math

import numpy as np

from skewfield.numerics.jit import Array, compiled
from skewfield.numerics.special import log_cdf

_MAX_SWEEPS = 200


@compiled
def _matching_site(precision: float, linear: float) -> tuple[float, float, Array]:
    """Return the site (τ, ν) that gives a cavity the moments of its truncation, and a Jacobian."""
    root = math.sqrt(precision)
    z = linear / root
    ratio = log_cdf(z)[1]
    mean = z + ratio
    variance = 1 - ratio * mean
    variance_slope = ratio * (mean * mean - variance)
    if z < -100:  # Those differences cancel; the truncation is by now exponential.
        mean = -1 / z
        variance = 1 / z**2
        variance_slope = -2 / z**3
    f = 1 / variance - 1
    g = mean / variance - z
    df = -variance_slope / variance**2
    dg = mean * df
    jacobian = np.empty((2, 2))
    jacobian[0, 0] = f - df * z / 2
    jacobian[0, 1] = root * df
    jacobian[1, 0] = (g - dg * z) / (2 * root)
    jacobian[1, 1] = dg
    return precision * f, root * g, jacobian


@compiled
def _sweep(cov: Array, mean: Array, tau: Array, nu: Array) -> float:
    """Update each site in turn, with the approximation's moments; return the largest change."""
    change = 0.0
    for i in range(mean.size):
        variance = cov[i, i]
        new_tau, new_nu, _ = _matching_site(1 / variance - tau[i], mean[i] / variance - nu[i])
        d_tau = new_tau - tau[i]
        d_nu = new_nu - nu[i]
        tau[i] = new_tau
        nu[i] = new_nu
        change = max(change, abs(d_tau) * variance, abs(d_nu) * math.sqrt(variance))
        shrink = 1 / (1 + d_tau * variance)
        step = (d_nu - d_tau * mean[i]) * shrink
        column = cov[i].copy()
        for j in range(mean.size):
            mean[j] += step * column[j]
            row = cov[j]
            factor = d_tau * shrink * column[j]
            for k in range(mean.size):
                row[k] -= factor * column[k]
    return change


@compiled
def propagate(mean: Array, cov: Array, tolerance: float) -> tuple[Array, Array, Array, Array]:
    """Run EP on N(mean, cov); return τ, ν, and the mean and covariance of the approximation.

    Raises
    ------
    FloatingPointError
        If the sites are still moving by more than rounding would explain.
    """
    mean = mean.copy()
    cov = cov.copy()
    tau = np.zeros(mean.size)
    nu = np.zeros(mean.size)
    change = np.inf
    for _ in range(_MAX_SWEEPS):
        change = _sweep(cov, mean, tau, nu)
        if not change > tolerance:
            break
    if not (change <= max(tolerance, 1e-4) and abs(tau.sum() + nu.sum()) < np.inf):
        raise FloatingPointError("expectation propagation did not settle on the orthant")
    return tau, nu, mean, cov


@compiled
def _fixed_point_system(tau: Array, nu: Array, mean: Array, cov: Array) -> tuple[Array, Array]:
    """Return I - J' for the Jacobian J of an EP update, and the update's slopes in the moments."""
    q = mean.size
    system = np.zeros((2 * q, 2 * q))
    by_moments = np.empty((2, 2 * q))
    for i in range(q):
        variance = cov[i, i]
        jacobian = _matching_site(1 / variance - tau[i], mean[i] / variance - nu[i])[2]
        for part in range(2):
            out = part * q + i
            by_variance = -(jacobian[part, 0] + jacobian[part, 1] * mean[i]) / variance**2
            by_mean = jacobian[part, 1] / variance
            by_moments[0, out] = by_variance
            by_moments[1, out] = by_mean
            for j in range(q):
                system[j, out] = cov[i, j] * (by_variance * cov[i, j] + by_mean * mean[j])
                system[q + j, out] = -by_mean * cov[i, j]
            system[i, out] += jacobian[part, 0]
            system[q + i, out] += jacobian[part, 1]
            system[out, out] += 1
    return system, by_moments


def pull_back_sites(
    tau: Array, nu: Array, mean: Array, cov: Array, tau_grad: Array, nu_grad: Array
) -> tuple[Array, Array]:
    """Carry a gradient in the sites back to K and h, by differentiating EP's fixed point."""
    q = mean.size
    system, by_moments = _fixed_point_system(tau, nu, mean, cov)
    moments = by_moments * (np.linalg.inv(system) @ np.concatenate((tau_grad, nu_grad)))
    linear_grad = cov @ (moments[1, :q] + moments[1, q:])
    variance_grad = moments[0, :q] + moments[0, q:]
    return -(cov * variance_grad) @ cov - np.outer(linear_grad, mean), linear_grad
