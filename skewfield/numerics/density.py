"""The fields' log densities and gradients, compiled. Samplers, optimisers and Ops all call these.

A field is x = μ + σw. Write z = C^(-1/2) w for its whitened values.
"""

import math

import numpy as np

from skewfield.numerics.jit import Array, compiled
from skewfield.numerics.roots import dot, packed_times
from skewfield.numerics.special import HALF_NORMAL_MEAN, LOG_2PI, log_cdf

GAUSSIAN, FCSN, STATIONARY_CSN, CSN = range(4)


@compiled
def skew_normal_form(code: int, skew: float) -> tuple[float, float, float, float, float, float]:
    """Return (shape, gain, shift) such that gain·z + shift is skew-normal, then their slopes.

    For the `csn` field the shape is that of its probit factors in w.
    """
    if code == GAUSSIAN:
        return 0.0, 1.0, 0.0, 0.0, 0.0, 0.0
    if code == FCSN:
        inverse = 1 / math.sqrt(1 + skew * skew)
        shift, d_shift = HALF_NORMAL_MEAN * skew * inverse, HALF_NORMAL_MEAN * inverse**3
        gain = math.sqrt(1 - shift * shift)
        return skew, gain, shift, 1.0, -shift * d_shift / gain, d_shift
    inverse = 1 / math.sqrt(1 - skew * skew)
    return skew * inverse, 1.0, 0.0, inverse**3, 0.0, 0.0


@compiled
def standard_logp(code: int, z: Array, w: Array, skew: float) -> tuple[float, Array, Array, float]:
    """Return the log density of z, and its gradients in z, w and the skewness.

    Only the `csn` field reads w, and its normaliser is left to the caller.
    """
    n = z.size
    shape, gain, shift, d_shape, d_gain, d_shift = skew_normal_form(code, skew)
    logp, skew_bar = n * (math.log(gain) - LOG_2PI / 2), n * d_gain / gain
    z_bar, w_bar = np.empty(n), np.zeros(w.size)
    if code in (FCSN, STATIONARY_CSN):
        logp += n * math.log(2.0)
    for i in range(n):
        u = gain * z[i] + shift
        logp -= u * u / 2
        u_bar = -u
        if code == CSN:
            log_mass, ratio = log_cdf(shape * w[i])
            logp += log_mass
            w_bar[i] = shape * ratio
            skew_bar += d_shape * w[i] * ratio
        elif code != GAUSSIAN:
            log_mass, ratio = log_cdf(shape * u)
            logp += log_mass
            u_bar += shape * ratio
            skew_bar += d_shape * u * ratio + u_bar * (d_gain * z[i] + d_shift)
        z_bar[i] = gain * u_bar
    return logp, z_bar, w_bar, skew_bar


@compiled
def _mix(stacked: Array, weights: Array, n: int) -> Array:
    """Return the weighted sum of vectors of length n that are stored end to end."""
    total = np.zeros(n)
    for k in range(weights.size):
        part, weight = stacked[k * n : (k + 1) * n], weights[k]
        for i in range(n):
            total[i] += weight * part[i]
    return total


@compiled
def _logp_and_slopes(
    code: int, rows: Array, z: Array, w: Array, sigma: float, skew: float
) -> tuple[float, Array, Array, Array]:
    """Add the scale and determinant to `standard_logp`; slopes are in σ, log φ, nugget, skew."""
    n = z.size
    logp, z_bar, w_bar, skew_bar = standard_logp(code, z, w, skew)
    slopes = np.zeros(4)
    slopes[0], slopes[3] = -(n + dot(z, z_bar) + dot(w, w_bar)) / sigma, skew_bar
    for row in range(1, len(rows)):
        slopes[row] = -n * rows[row, -1] / 2
    return logp - n * (math.log(sigma) + rows[0, -1] / 2), z_bar, w_bar, slopes


@compiled
def basis_logp(
    code: int, rows: Array, basis: Array, weights: Array, sigma: float, skew: float
) -> tuple[float, Array, Array]:
    """Return the log density of x - μ = weights @ basis, from a table of the basis whitened.

    Returns
    -------
    logp, weights_bar, slopes
        The slopes are in σ, log φ, the nugget and the skewness.
    """
    count, n = basis.shape
    scaled = np.empty(count)
    for k in range(count):
        scaled[k] = weights[k] / sigma
    z = _mix(rows[0], scaled, n)
    w = _mix(basis.ravel(), scaled, n) if code == CSN else z[:0]
    logp, z_bar, w_bar, slopes = _logp_and_slopes(code, rows, z, w, sigma, skew)
    weights_bar = np.empty(count)
    for k in range(count):
        weights_bar[k] = (dot(z_bar, rows[0, k * n :]) + dot(w_bar, basis[k])) / sigma
        for row in range(1, len(rows)):
            slopes[row] += scaled[k] * dot(z_bar, rows[row, k * n :])
    return logp, weights_bar, slopes


@compiled
def matrix_logp(
    code: int, rows: Array, residual: Array, sigma: float, skew: float
) -> tuple[float, Array, Array]:
    """Do the work of `basis_logp` for any residual x - μ, from the packed matrix C^(-1/2)."""
    w = np.empty(residual.size)
    for i in range(w.size):
        w[i] = residual[i] / sigma
    z = packed_times(rows[0], w)
    logp, z_bar, w_bar, slopes = _logp_and_slopes(code, rows, z, w, sigma, skew)
    for row in range(1, len(rows)):
        slopes[row] += dot(z_bar, packed_times(rows[row], w))
    residual_bar = packed_times(rows[0], z_bar)
    for i in range(w.size):
        residual_bar[i] = (residual_bar[i] + w_bar[i]) / sigma
    return logp, residual_bar, slopes
