"""Quantiles of a mixture of Tweedie or gamma laws. Here p = 2 stands for the gamma law.

Each law is a sum of gamma CDFs, which are dear, but whose derivatives in log y are nearly free. So
a rough solution is finished by Taylor's series, from one or two evaluations.
"""

import math

import numpy as np

from skewfield.numerics.jit import Array, compiled, helper
from skewfield.numerics.tweedie import add_cdf, add_gamma_cdf

_ERROR = 1e-8
"""The most, in log y, that the series' last term may be worth."""
_MOST_STEPS = 200


@compiled
def quantiles(means: Array, dispersions: Array, ps: Array, weights: Array, level: float) -> Array:
    """Return a quantile for each row of (site, component) arrays."""
    result = np.zeros(len(means))
    rough = np.empty((3, weights.size))
    series = np.empty(5)
    for s in range(len(means)):
        at_zero = _match_gammas(means[s], dispersions[s], ps[s], weights, rough)
        if at_zero >= level:
            continue
        # By Markov's inequality, no quantile lies above the mean over 1 - level.
        high = math.log((means[s] * weights).sum() / (1 - level))
        low = -740.0
        t = _rough_log_quantile(rough, level - at_zero, high)
        for _ in range(_MOST_STEPS):
            series[:] = 0.0
            for b in range(weights.size):
                if ps[s, b] == 2:
                    shape = 1 / dispersions[s, b]
                    add_gamma_cdf(shape, math.exp(t) * shape / means[s, b], weights[b], series)
                else:
                    add_cdf(
                        math.exp(t), means[s, b], dispersions[s, b], ps[s, b], weights[b], series
                    )
            series[0] -= level
            low, high = (t, high) if series[0] < 0 else (low, t)
            step, is_final = _root_of_series(series)
            t = t + step if low <= t + step <= high else max((low + high) / 2, high - 20)
            if is_final or high - low < _ERROR:
                break
        result[s] = math.exp(t)
    return result


@helper
def _match_gammas(
    means: Array, dispersions: Array, ps: Array, weights: Array, rough: Array
) -> float:
    """Match a gamma law to each one's positive part, and return the mixture's mass at zero.

    `rough` gets each one's weight, and the line in the cube root of y that is its normal score
    (Wilson and Hilferty, 1931).
    """
    at_zero = 0.0
    for b in range(weights.size):
        relative_variance = dispersions[b] * means[b] ** (ps[b] - 2)
        positive = -math.expm1(-1 / (relative_variance * (2 - ps[b])))
        at_zero += weights[b] * (1 - positive)
        spread = max(positive * (1 + relative_variance) - 1, 1e-12) / 9
        rough[0, b] = weights[b] * positive if positive > 1e-100 else 0.0
        rough[1, b] = (positive / means[b]) ** (1 / 3) / math.sqrt(spread)
        rough[2, b] = (1 - spread) / math.sqrt(spread)
    return at_zero


@helper
def _rough_log_quantile(rough: Array, mass: float, high: float) -> float:
    low = high - 30
    t = high - 3
    for _ in range(30):
        root = math.exp(t / 3)
        miss = -mass
        slope = 0.0
        for b in range(rough.shape[1]):
            z = rough[1, b] * root - rough[2, b]
            if rough[0, b] and z > 5:
                miss += rough[0, b]
            elif rough[0, b] and z > -5:
                miss += rough[0, b] * math.erfc(-z / math.sqrt(2)) / 2
                slope += rough[0, b] * math.exp(-z * z / 2) * rough[1, b] * root
        low, high = (t, high) if miss < 0 else (low, t)
        step = -miss / (slope / (3 * math.sqrt(2 * math.pi)))
        t = t + step if low < t + step < high else (low + high) / 2
        if abs(step) < 0.02:
            break
    return t


@helper
def _root_of_series(series: Array) -> tuple[float, bool]:
    """Return the step to a function's zero, given four derivatives, and whether it is exact."""
    newton = step = -series[0] / series[1]
    if not abs(newton * series[2]) < series[1] / 2:
        return newton, False
    for _ in range(5):
        bend = series[2] / 2 + step * (series[3] / 6 + step * series[4] / 24)
        slope = series[1] + step * (series[2] + step * (series[3] / 2 + step * series[4] / 6))
        step -= (series[0] + step * (series[1] + step * bend)) / slope
    last_terms = abs(step) ** 4 * (abs(series[4]) + abs(series[3]) + series[1]) / 24
    return step, last_terms < _ERROR * series[1]
