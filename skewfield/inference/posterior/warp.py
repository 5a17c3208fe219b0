"""Non-centring the skewness.

When the counts say little about the whitened field z, its values still pin the skewness, which
then mixes slowly. So bend each near-normal z₀ into a near-skew-normal z as the skewness changes:
z = z₀ + share · bend · (√((z₀ - mean)² + 3 sd²) - 1.97 sd). The Jacobian is exact.
"""

import math

import numpy as np

from skewfield.numerics.density import skew_normal_form
from skewfield.numerics.jit import Array, compiled
from skewfield.numerics.special import HALF_NORMAL_MEAN

_AVERAGE = 1.97  # The mean of √(u² + 3) for a standard normal u.
_BEND_PER_SKEWNESS = 0.85 * (4 - math.pi) / 2


@compiled
def _shape(code: int, skew: float) -> tuple[float, float, float, float, float, float]:
    """Return z's mean, sd and bend, then their derivatives in the skewness parameter."""
    shape, gain, shift, d_shape, d_gain, d_shift = skew_normal_form(code, skew)
    inverse = 1 / math.sqrt(1 + shape * shape)
    m, d_m = HALF_NORMAL_MEAN * shape * inverse, HALF_NORMAL_MEAN * inverse**3 * d_shape
    s = math.sqrt(1 - m * m)
    mean, sd, bend = (m - shift) / gain, s / gain, _BEND_PER_SKEWNESS * (m / s) ** 3
    d_mean, d_sd = (d_m - d_shift - mean * d_gain) / gain, (-m * d_m / s - sd * d_gain) / gain
    return mean, sd, bend, d_mean, d_sd, 3 * _BEND_PER_SKEWNESS * m * m * d_m / s**5


@compiled
def warp(code: int, skew: float, shares: Array, plain: Array) -> tuple[Array, float]:
    """Return z and the log Jacobian."""
    mean, sd, bend, _, _, _ = _shape(code, skew)
    z, log_jacobian = np.empty(plain.size), 0.0
    for i in range(plain.size):
        u = plain[i] - mean
        radius = math.sqrt(u * u + 3 * sd * sd)
        z[i] = plain[i] + shares[i] * bend * (radius - _AVERAGE * sd)
        log_jacobian += math.log(1 + shares[i] * bend * u / radius)
    return z, log_jacobian


@compiled
def pull_back_warp(
    code: int, skew: float, shares: Array, plain: Array, z_bar: Array
) -> tuple[Array, float]:
    """Return the gradients in z₀ and the skewness, the Jacobian's included."""
    mean, sd, bend, d_mean, d_sd, d_bend = _shape(code, skew)
    plain_bar, skew_bar = np.empty(plain.size), 0.0
    for i in range(plain.size):
        u, own = plain[i] - mean, shares[i] * bend
        radius = math.sqrt(u * u + 3 * sd * sd)
        slope = 1 + own * u / radius
        turn = own * 3 * sd / (radius**3 * slope)
        u_bar = z_bar[i] * (slope - 1) + turn * sd
        sd_bar = z_bar[i] * own * (3 * sd / radius - _AVERAGE) - turn * u
        bend_bar = shares[i] * (z_bar[i] * (radius - _AVERAGE * sd) + u / (radius * slope))
        plain_bar[i] = z_bar[i] + u_bar
        skew_bar += sd_bar * d_sd + bend_bar * d_bend - u_bar * d_mean
    return plain_bar, skew_bar
