"""Log likelihoods of counts given the linear predictor η, for compiled code.

`size` is a row's exposure or its number of trials, and α the negative binomial's shape.
"""

import math

import numpy as np

from skewfield.numerics.jit import Array, compiled, scipy_special
from skewfield.numerics.special import softplus_below_zero

CONTINUOUS, POISSON, BINOMIAL, NEGATIVE_BINOMIAL = range(4)

_digamma = scipy_special("psi", 1)


@compiled
def count_kernel(
    code: int, y: float, size: float, eta: float, alpha: float
) -> tuple[float, float, float, float]:
    """Return the terms that involve η, their slope, the weight (minus curvature) and its slope."""
    if code == BINOMIAL:
        excess, rarer = softplus_below_zero(-abs(eta))
        p, weight = 1 - rarer if eta > 0 else rarer, size * rarer * (1 - rarer)
        value = y * eta - size * (max(eta, 0.0) + excess)
        return value, y - size * p, weight, weight * (1 - 2 * p)
    mean = size * math.exp(eta)
    if code == POISSON:
        return y * eta - mean, y - mean, mean, mean
    p = mean / (alpha + mean)
    weight = (y + alpha) * p * (1 - p)
    value = y * eta - (y + alpha) * math.log1p(mean / alpha)
    return value, y - (y + alpha) * p, weight, weight * (1 - 2 * p)


@compiled
def count_constant(code: int, y: float, size: float, alpha: float) -> float:
    """Return the terms that `count_kernel` leaves out."""
    if code == BINOMIAL:
        return math.lgamma(size + 1) - math.lgamma(y + 1) - math.lgamma(size - y + 1)
    constant = y * math.log(size) - math.lgamma(y + 1)
    if code == POISSON:
        return constant
    return constant + math.lgamma(y + alpha) - math.lgamma(alpha) - y * math.log(alpha)


@compiled
def alpha_kernel(y: float, size: float, eta: float, alpha: float) -> tuple[float, float, float]:
    """Return the derivatives in α of the negative binomial log likelihood, slope and weight."""
    mean = size * math.exp(eta)
    p, ratio = mean / (alpha + mean), (y + alpha) / (alpha + mean)
    value = _digamma(y + alpha, 0) - _digamma(alpha, 0) - math.log1p(mean / alpha) + 1 - ratio
    return value, p * (ratio - 1), p * (1 - p - ratio * (1 - 2 * p))


@compiled
def count_terms(code: int, y: Array, size: Array, eta: Array, alpha: float) -> Array:
    """Return, with a column for each row of data, `count_kernel`'s four results."""
    terms = np.empty((4, y.size))
    for i in range(y.size):
        terms[0, i], terms[1, i], terms[2, i], terms[3, i] = count_kernel(
            code, y[i], size[i], eta[i], alpha
        )
    return terms


@compiled
def count_constants(code: int, y: Array, size: Array, alpha: float) -> Array:
    """Return each row's `count_constant`."""
    constants = np.empty(y.size)
    for i in range(y.size):
        constants[i] = count_constant(code, y[i], size[i], alpha)
    return constants


@compiled
def alpha_terms(y: Array, size: Array, eta: Array, alpha: float) -> Array:
    """Return, with a column for each row of data, `alpha_kernel`'s three results."""
    terms = np.empty((3, y.size))
    for i in range(y.size):
        terms[0, i], terms[1, i], terms[2, i] = alpha_kernel(y[i], size[i], eta[i], alpha)
    return terms
