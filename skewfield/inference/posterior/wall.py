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
def soften(plain: Array, sigma: float, depth: float) -> tuple[Array, float]:
    """Return σw for σg, and the log Jacobian. The sign of `depth` is the side that is allowed."""
    field, side, log_jacobian = np.empty(plain.size), math.copysign(1, depth), 0.0
    for i in range(plain.size):
        push, share = _squeeze(plain[i] / sigma, side)
        field[i] = plain[i] + sigma * abs(depth) * push
        log_jacobian += math.log(1 - abs(depth) * share)
    return field, log_jacobian


@brief
def pull_back_softening(
    plain: Array, sigma: float, depth: float, field_grad: Array
) -> tuple[float, float]:
    """Turn a gradient in σw into one in σg, in place; return those in σ and the depth."""
    side, size, sigma_grad, depth_grad = math.copysign(1, depth), abs(depth), 0.0, 0.0
    for i in range(plain.size):
        g = plain[i] / sigma
        push, share = _squeeze(g, side)
        slope = 1 - size * share
        by_g = side * size * share * (1 - share) / (_WIDTH * slope)
        sigma_grad += field_grad[i] * size * (push + g * share) - by_g * g / sigma
        depth_grad += side * (field_grad[i] * sigma * push - share / slope)
        field_grad[i] = field_grad[i] * slope + by_g / sigma
    return sigma_grad, depth_grad
