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
_LEAST_TERM = 1e-11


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
    totals = np.zeros((y.size, 1))
    for i in range(y.size):
        add_cdf(y[i], mean[i], dispersion[i], p[i], 1.0, totals[i])
    return np.minimum(totals[:, 0], 1.0)


@helper
def add_cdf(y: float, mean: float, dispersion: float, p: float, weight: float, sums: Array) -> None:
    """Add a multiple of P(Y ≤ y) to `sums`, as `add_gamma_cdf` does."""
    rate = mean ** (2 - p) / (dispersion * (2 - p))
    sums[0] += weight * (1.0 if rate >= _MOST_TERMS and y >= mean else math.exp(-rate))
    if y == 0 or rate == 0 or not rate < _MOST_TERMS:
        return
    shape = (2 - p) / (p - 1)
    x = y * rate * shape / mean
    peak = max(1.0, np.rint(rate))
    stride = _stride(peak, math.sqrt(rate / (1 + shape)))
    at_peak = stride * math.exp(peak * math.log(rate) - rate - math.lgamma(peak + 1))
    for step in (stride, -stride):
        j = peak
        chance = at_peak
        while j >= 1 and chance > _LEAST_TERM:
            if step > 0 or j < peak:
                share = add_gamma_cdf(j * shape, x, weight * chance, sums)
                if step > 0 and chance * share < _LEAST_TERM:
                    break
            j += step
            if stride == 1:
                chance *= rate / j if step > 0 else (j + 1) / rate
            else:
                chance = stride * math.exp(j * math.log(rate) - rate - math.lgamma(j + 1))


@helper
def add_gamma_cdf(shape: float, x: float, weight: float, sums: Array) -> float:
    """Add a multiple of a gamma CDF to the first of `sums`, and return that CDF.

    If there are five sums, the rest get its derivatives in log x.
    """
    if not x < np.inf:
        sums[0] += weight
        return 1.0
    # The series is quickest, wherever it is short.
    has_series = x < shape + 15 and shape < 200
    slope = 0.0
    if has_series or sums.size > 1:
        slope = math.exp(shape * math.log(x) - x - math.lgamma(shape))
    if has_series:
        share = term = slope / shape
        n = shape
        while term > 1e-13 * share:
            n += 1
            term *= x / n
            share += term
    else:
        share = 1.0 if x > 30 + 3 * shape else _gammainc(shape, x, 0)
    sums[0] += weight * share
    if sums.size > 1 and slope:
        gap = shape - x
        sums[1] += weight * slope
        sums[2] += weight * slope * gap
        sums[3] += weight * slope * (gap * gap - x)
        sums[4] += weight * slope * (gap * (gap * gap - 3 * x) - x)
    return share
