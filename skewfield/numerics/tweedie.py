"""The Tweedie law for 1 < p < 2: a Poisson number of gamma variables, added up.

With mean μ and dispersion φ, the number has the mean λ = μ^(2-p) / (φ(2 - p)), and each has the
shape α = (2 - p)/(p - 1) and the scale φ(p - 1)μ^(p-1). The series are those of Dunn and Smyth
(2005). Where many terms matter, they vary so smoothly that every few can stand for the rest.
"""

import math

import numpy as np

from skewfield.numerics.jit import Array, compiled, helper, scipy_special

_digamma = scipy_special("psi", 1)
_gammainc = scipy_special("gammainc", 2)
_DROP = 36.0
_TERMS_PER_SD = 1.5
_MOST_TERMS = 1e15


@helper
def _stride(peak: float, sd: float) -> float:
    """Return the step between terms. Near the series' first term, every one is needed."""
    return max(1.0, math.floor(sd / _TERMS_PER_SD)) if peak > 50 else 1.0


@compiled
def log_series(y: Array, dispersion: float, p: float) -> Array:
    """Return rows of the log density's part that is free of μ, and its slopes in φ and in p."""
    found = np.zeros((3, y.size))
    shape = (2 - p) / (p - 1)
    shape_slope = -1 / (p - 1) ** 2
    for i in range(y.size):
        if y[i] == 0:
            continue
        ratio = math.log(y[i] / ((p - 1) * dispersion))
        z = shape * ratio - math.log(dispersion * (2 - p))
        peak = max(1.0, np.rint(y[i] ** (2 - p) / ((2 - p) * dispersion)))
        if not peak < _MOST_TERMS:
            found[0, i] = -np.inf
            continue
        stride = _stride(peak, math.sqrt(peak * (p - 1)))
        highest = peak * z - math.lgamma(peak + 1) - math.lgamma(peak * shape)
        total = 0.0
        count = 0.0
        by_shape = 0.0
        for step in (stride, -stride):
            j = peak if step > 0 else peak + step
            while j >= 1:
                log_term = j * z - math.lgamma(j + 1) - math.lgamma(j * shape) - highest
                if not log_term > -_DROP:
                    break
                term = math.exp(min(log_term, 700.0))
                total += term
                count += term * j
                by_shape += term * j * _digamma(j * shape, 0)
                j += step
        z_slope = shape_slope * ratio - shape / (p - 1) + 1 / (2 - p)
        found[0, i] = highest + math.log(total * stride / y[i])
        found[1, i] = -count / total * (1 + shape) / dispersion
        found[2, i] = (count * z_slope - by_shape * shape_slope) / total
    return found


@compiled
def cdf(y: Array, mean: Array, dispersion: Array, p: Array) -> Array:
    """Return P(Y ≤ y), for vectors of one length whose y is not negative."""
    found = np.empty(y.size)
    for i in range(y.size):
        rate = mean[i] ** (2 - p[i]) / (dispersion[i] * (2 - p[i]))
        found[i] = math.exp(-rate)
        if y[i] == 0 or rate == 0 or not rate < _MOST_TERMS:
            found[i] = 1.0 if rate >= _MOST_TERMS and y[i] >= mean[i] else found[i]
            continue
        shape = (2 - p[i]) / (p[i] - 1)
        x = y[i] * rate * shape / mean[i]
        peak = max(1.0, np.rint(rate))
        stride = _stride(peak, math.sqrt(rate / (1 + shape)))
        for step in (stride, -stride):
            j = peak if step > 0 else peak + step
            while j >= 1:
                log_chance = j * math.log(rate) - rate - math.lgamma(j + 1)
                if log_chance < -25:
                    break
                term = stride * math.exp(log_chance) * _gammainc(j * shape, x, 0)
                found[i] += term
                if step > 0 and term < 1e-12:
                    break
                j += step
    return np.minimum(found, 1.0)
