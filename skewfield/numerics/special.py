"""Scalar special functions for compiled code."""

import math

import numpy as np
from scipy import special

from skewfield.numerics.jit import compiled, scipy_special
from skewfield.numerics.spline import polynomial_pieces, read_piece

LOG_2PI = math.log(2 * math.pi)
HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)

_erfcx = scipy_special("erfcx", 1)
_ndtri = scipy_special("ndtri", 1)
_ndtri_exp = scipy_special("ndtri_exp", 1)

_LOWEST = -16.0
_HIGHEST = 9.0
_PIECES_PER_UNIT = 8
_DEGREE = 7


_STARTS = np.arange(_LOWEST * _PIECES_PER_UNIT, _HIGHEST * _PIECES_PER_UNIT + 1) / _PIECES_PER_UNIT
_LOG_CDF = polynomial_pieces(special.log_ndtr, _STARTS, _DEGREE)
_SOFTPLUS = polynomial_pieces(lambda x: np.log1p(np.exp(x)), _STARTS[_STARTS <= 0], _DEGREE)


@compiled
def softplus_below_zero(x: float) -> tuple[float, float]:
    """Return log(1 + exp(x)) and its derivative, for x ≤ 0, to relative errors of 1e-12."""
    if x > _LOWEST:
        return read_piece(_SOFTPLUS, (x - _LOWEST) * _PIECES_PER_UNIT, _PIECES_PER_UNIT)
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
    return read_piece(_LOG_CDF, (x - _LOWEST) * _PIECES_PER_UNIT, _PIECES_PER_UNIT)


@compiled
def normal_above(lower: float, tail: float) -> float:
    """Return the point above which lies the share `tail` of a standard normal cut at `lower`."""
    if lower < 25.0:
        return -_ndtri(tail * math.erfc(lower / math.sqrt(2.0)) / 2, 0)
    return -_ndtri_exp(math.log(tail) + log_cdf(-lower)[0], 0)


@compiled
def normal_quantile_of_log(log_level: float) -> float:
    """Return Φ⁻¹(exp(log_level))."""
    return _ndtri_exp(log_level, 0)


@compiled
def expit(x: float) -> float:
    """Return 1 / (1 + exp(-x))."""
    return 1 / (1 + math.exp(-x))


@compiled
def log_add(a: float, b: float) -> float:
    """Return log(exp(a) + exp(b))."""
    high = max(a, b)
    return high if high == -np.inf else high + math.log1p(math.exp(-abs(a - b)))
