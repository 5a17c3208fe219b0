"""The bivariate normal CDF, accurate in the log far into its tails."""

import math

import numpy as np

from skewfield.numerics.jit import compiled
from skewfield.numerics.special import LOG_2PI, log_add, log_cdf

# The tanh-sinh rule on (0, 1), whose nodes crowd towards a peak at either end.
_STEP = 1 / 24
_T = np.arange(-76, 77) * _STEP
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_T)))
_LOG_WEIGHTS = np.log(_STEP * np.pi * np.cosh(_T) * _NODES * _NODES[::-1])


_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(10)


@compiled
def _log_central(a: float, b: float, rho: float) -> float:
    """Integrate from rho = 0 by Gauss-Legendre, which is enough away from the tails."""
    end = math.asin(rho)
    total = 0.0
    for k in range(_GAUSS_NODES.size):
        sine = math.sin(end * (1 + _GAUSS_NODES[k]) / 2)
        total += _GAUSS_WEIGHTS[k] * math.exp((a * b * sine - (a * a + b * b) / 2) / (1 - sine**2))
    return math.log(math.exp(log_cdf(a)[0] + log_cdf(b)[0]) + total * end / (4 * math.pi))


@compiled
def _log_integral(a: float, b: float, low: float, high: float) -> float:
    """Integrate the density at (a, b) over correlations -cos(θ), for θ from low to high."""
    if not high > low:
        return -np.inf
    terms = np.empty(_NODES.size)
    peak = -np.inf
    for k in range(_NODES.size):
        half = (low + (high - low) * _NODES[k]) / 2
        exponent = ((a + b) / math.sin(half)) ** 2 + ((a - b) / math.cos(half)) ** 2
        terms[k] = _LOG_WEIGHTS[k] - exponent / 8
        peak = max(peak, terms[k])
    total = 0.0
    for term in terms:
        total += math.exp(term - peak)
    return peak + math.log(total * (high - low)) - LOG_2PI


@compiled
def _log_anywhere(a: float, b: float, rho: float) -> float:
    """Return the log CDF.

    The CDF's derivative in rho is the density (Plackett's identity). Integrating it upwards, from
    rho = 0 or from rho = -1, adds only positive terms, so nothing cancels.
    """
    low = min(a, b)
    high = max(a, b)
    if rho >= 0:
        start = math.pi / 2
        value = log_cdf(a)[0] + log_cdf(b)[0]
    elif a + b > 0:
        upper = log_cdf(low)[0]
        start = 0.0
        value = upper + math.log(max(0.0, -math.expm1(log_cdf(-high)[0] - upper)))
    else:
        start = 0.0
        value = -np.inf
    end = math.acos(-rho)
    peak = min(max(2 * math.atan2(math.sqrt(abs(a + b)), math.sqrt(abs(a - b))), start), end)
    value = log_add(value, _log_integral(a, b, start, peak))
    value = log_add(value, _log_integral(a, b, peak, end))
    return value


@compiled
def log_bivariate_cdf(a: float, b: float, rho: float) -> tuple[float, float, float, float]:
    """Return log P(X < a, Y < b) for standard normals, and its derivatives in a, b and rho."""
    is_central = -0.6 < rho < 0.7 and min(a, b) > (-3 if rho >= 0 else -1)
    value = _log_central(a, b, rho) if is_central else _log_anywhere(a, b, rho)
    sd = math.sqrt(1 - rho * rho)
    given_a = (b - rho * a) / sd
    given_b = (a - rho * b) / sd
    return (
        value,
        math.exp(log_cdf(given_a)[0] - (a * a + LOG_2PI) / 2 - value),
        math.exp(log_cdf(given_b)[0] - (b * b + LOG_2PI) / 2 - value),
        math.exp(-(a * a + given_a * given_a) / 2 - LOG_2PI - value) / sd,
    )
