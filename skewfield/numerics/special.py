"""Scalar special functions for compiled code."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev, polynomial
from scipy import special

from skewfield.numerics.jit import Array, compiled, helper, scipy_special

LOG_2PI = math.log(2 * math.pi)
HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)

_erfcx = scipy_special("erfcx", 1)
_ndtri = scipy_special("ndtri", 1)
_ndtri_exp = scipy_special("ndtri_exp", 1)

_LOWEST, _HIGHEST, _PIECES_PER_UNIT, _DEGREE = -16.0, 9.0, 8, 7


def _pieces(function: Callable[[Array], Array], lowest: float, highest: float) -> Array:
    """Fit a polynomial to each short piece of a function."""
    nodes = (chebyshev.chebpts1(_DEGREE + 1) + 1) / 2
    starts = np.arange(lowest, highest + 1 / _PIECES_PER_UNIT, 1 / _PIECES_PER_UNIT)
    values = function(starts + nodes[:, None] / _PIECES_PER_UNIT)
    pieces = polynomial.polyfit(nodes, values - values[0], _DEGREE)
    pieces[0] += values[0]
    return np.ascontiguousarray(pieces.T)


_LOG_CDF = _pieces(special.log_ndtr, _LOWEST, _HIGHEST)
_SOFTPLUS = _pieces(lambda x: np.log1p(np.exp(x)), _LOWEST, 0.0)


@helper
def _read(pieces: Array, x: float) -> tuple[float, float]:
    position = (x - _LOWEST) * _PIECES_PER_UNIT
    piece = np.uint64(position)
    t = position - piece
    value, slope = pieces[piece, _DEGREE], 0.0
    for power in range(_DEGREE - 1, -1, -1):
        slope = slope * t + value
        value = value * t + pieces[piece, power]
    return value, slope * _PIECES_PER_UNIT


@compiled
def softplus_below_zero(x: float) -> tuple[float, float]:
    """Return log(1 + exp(x)) and its derivative, for x ≤ 0, to relative errors of 1e-12."""
    if x > _LOWEST:
        return _read(_SOFTPLUS, x)
    small = math.exp(x)
    return small * (1 - small / 2), small / (1 + small)


@compiled
def log_cdf(x: float) -> tuple[float, float]:
    """Return log Φ(x) and its derivative φ(x)/Φ(x), to absolute errors of 1e-12 and 1e-10.

    Every skew density spends its time here, and a piecewise polynomial beats erfc, log and exp.
    """
    if x >= _HIGHEST:
        return 0.0, 0.0
    if not x > _LOWEST:
        scaled = _erfcx(-x / math.sqrt(2.0), 0)
        return math.log(scaled / 2) - x * x / 2, HALF_NORMAL_MEAN / scaled
    return _read(_LOG_CDF, x)


@compiled
def normal_above(lower: float, tail: float) -> float:
    """Return the point above which lies the share `tail` of a standard normal cut at `lower`."""
    if lower < 25.0:
        return -_ndtri(tail * math.erfc(lower / math.sqrt(2.0)) / 2, 0)
    return -_ndtri_exp(math.log(tail) + log_cdf(-lower)[0], 0)


@compiled
def expit(x: float) -> float:
    """Return 1 / (1 + exp(-x))."""
    return 1 / (1 + math.exp(-x))


@compiled
def log_add(a: float, b: float) -> float:
    """Return log(exp(a) + exp(b))."""
    high = max(a, b)
    return high if high == -np.inf else high + math.log1p(math.exp(-abs(a - b)))
