"""Softening a wall that a field's density has at zero, as the `csn` field's does when skewed.

Samplers move g, and w = g + depth·s·softplus(∓g/s) squeezes the values beyond the wall towards it.
"""

import math

import numpy as np

from skewfield.numerics.jit import Array, brief
from skewfield.numerics.special import softplus_below_zero

_WIDTH = 0.4


@brief
def _squeeze(g: float, side: float) -> tuple[float, float]:
    x = -side * g / _WIDTH
    excess, rarer = softplus_below_zero(-abs(x))
    return side * _WIDTH * (max(x, 0.0) + excess), 1 - rarer if x > 0 else rarer


@brief
def softplus_transform(plain: Array, sigma: float, depth: float) -> tuple[Array, float]:
    """Return σw for σg, and the log Jacobian. The sign of `depth` is the side that is allowed."""
    field = np.empty(plain.size)
    side = math.copysign(1, depth)
    log_jacobian = 0.0
    for i in range(plain.size):
        push, share = _squeeze(plain[i] / sigma, side)
        field[i] = plain[i] + sigma * abs(depth) * push
        log_jacobian += math.log(1 - abs(depth) * share)
    return field, log_jacobian


@brief
def pull_back_softplus(
    plain: Array, sigma: float, depth: float, field_grad: Array
) -> tuple[float, float]:
    """Turn a gradient in σw into one in σg, in place; return those in σ and the depth."""
    side = math.copysign(1, depth)
    size = abs(depth)
    sigma_grad = 0.0
    depth_grad = 0.0
    for i in range(plain.size):
        g = plain[i] / sigma
        push, share = _squeeze(g, side)
        slope = 1 - size * share
        by_g = side * size * share * (1 - share) / (_WIDTH * slope)
        sigma_grad += field_grad[i] * size * (push + g * share) - by_g * g / sigma
        depth_grad += side * (field_grad[i] * sigma * push - share / slope)
        field_grad[i] = field_grad[i] * slope + by_g / sigma
    return sigma_grad, depth_grad
