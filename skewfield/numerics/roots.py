"""Quantiles of many laws at once, from their CDFs."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from skewfield.numerics.jit import Array

_MOST_STEPS = 200


def invert_cdf(cdf: Callable[[Array], Array], level: float, low: Array, high: Array) -> Array:
    """Return the least value between two bounds at which each CDF reaches a level.

    `cdf` takes a value for every law. The steps are the Illinois method's on the CDF's normal
    scores, which are nearly linear, so it needs half the calls of SciPy's general solver.
    """

    def miss(values: Array) -> Array:
        return ndtri(np.clip(cdf(values), 1e-16, 1 - 1e-16)) - ndtri(level)

    low_miss = miss(low)
    high_miss = miss(high)
    found = np.where(low_miss >= 0, low, high)
    is_open = (low_miss < 0) & (high_miss > 0)
    tolerance = 1e-12 * (high - low)
    was_low = was_high = np.zeros(len(found), dtype=bool)
    for _ in range(_MOST_STEPS):
        if not is_open.any():
            return found
        share = low_miss / np.where(is_open, low_miss - high_miss, 1.0)
        found = np.where(is_open, low + share * (high - low), found)
        here = miss(found)
        is_low = here < 0
        # An end that has stayed for two steps has its miss halved, which draws the next step to it.
        low_miss = np.where(is_low, here, low_miss / (1 + was_high))
        high_miss = np.where(is_low, high_miss / (1 + was_low), here)
        low = np.where(is_low, found, low)
        high = np.where(is_low, high, found)
        was_low = is_low
        was_high = ~is_low
        is_open &= (np.abs(here) > 1e-9) & (high - low > tolerance + 1e-15 * np.abs(found))
    raise FloatingPointError("a quantile was not found")


def invert_count_cdf(cdf: Callable[[Array], Array], level: float, low: Array, high: Array) -> Array:
    """Do the same for whole numbers, by bisection."""
    low = low - 1
    while (high - low > 1).any():
        middle = np.ceil((low + high) / 2)
        is_reached = cdf(middle) >= level
        low = np.where(is_reached | (middle == high), low, middle)
        high = np.where(is_reached, middle, high)
    return high
