"""Non-centring the skewness.

When the counts say little about the whitened field z, its values still pin the skewness, which
then mixes slowly. So bend each near-normal z₀ into a near-skew-normal z as the skewness changes:
z = z₀ + share · bend · (√((z₀ - mean)² + 3 sd²) - 1.97 sd). The Jacobian is exact.
"""

import math

import numpy as np

from skewfield.numerics.jit import Array, brief

_AVERAGE = 1.97  # The mean of √(u² + 3) for a standard normal u.
_BEND_PER_SKEWNESS = 0.85


@brief
def warp(moments: Array, shares: Array, plain: Array) -> tuple[Array, float]:
    """Return z and the log Jacobian, given `Field.bend` and how far to bend at each site."""
    mean, sd, bend = moments[0, 0], moments[1, 0], _BEND_PER_SKEWNESS * moments[2, 0]
    z, log_jacobian = np.empty(plain.size), 0.0
    for i in range(plain.size):
        u = plain[i] - mean
        radius = math.sqrt(u * u + 3 * sd * sd)
        z[i] = plain[i] + shares[i] * bend * (radius - _AVERAGE * sd)
        log_jacobian += math.log(1 + shares[i] * bend * u / radius)
    return z, log_jacobian


@brief
def pull_back_warp(
    moments: Array, shares: Array, plain: Array, z_grad: Array, law_grad: Array
) -> Array:
    """Return the gradient in z₀ and add to the law's, the Jacobian's included."""
    mean, sd, bend = moments[0, 0], moments[1, 0], _BEND_PER_SKEWNESS * moments[2, 0]
    plain_grad, mean_grad, sd_grad, bend_grad = np.empty(plain.size), 0.0, 0.0, 0.0
    for i in range(plain.size):
        u, own = plain[i] - mean, shares[i] * bend
        radius = math.sqrt(u * u + 3 * sd * sd)
        slope = 1 + own * u / radius
        turn = own * 3 * sd / (radius**3 * slope)
        u_grad = z_grad[i] * (slope - 1) + turn * sd
        sd_grad += z_grad[i] * own * (3 * sd / radius - _AVERAGE) - turn * u
        bend_grad += shares[i] * (z_grad[i] * (radius - _AVERAGE * sd) + u / (radius * slope))
        plain_grad[i], mean_grad = z_grad[i] + u_grad, mean_grad - u_grad
    for j in range(law_grad.size):
        law_grad[j] += mean_grad * moments[0, 1 + j] + sd_grad * moments[1, 1 + j]
        law_grad[j] += _BEND_PER_SKEWNESS * bend_grad * moments[2, 1 + j]
    return plain_grad
