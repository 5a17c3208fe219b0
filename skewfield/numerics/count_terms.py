"""Calling a count family's log likelihood from compiled code, even one that a user writes."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np

from skewfield.numerics.addresses import address, caller
from skewfield.numerics.jit import Array, compiled, helper

type Likelihood = tuple[int, int, float, int, float]
"""The address of a family's `terms`; then for each of two parameters, the address of its
derivatives and its value. The functions of a family that has both take both."""

_FOUR = numba.types.UniTuple(numba.float64, 4)
_SIGNATURES = {count: _FOUR(*[numba.float64] * count) for count in (4, 5)}
_call_with_one = caller(_SIGNATURES[4])
_call_with_two = caller(_SIGNATURES[5])


@cache
def address_of(function: Callable[..., Any], arguments: int = 4) -> int:
    """Compile a function from some floats to four floats, and return where its code is."""
    is_ours = str(function.__module__).startswith("skewfield.")
    built: Any = helper(function) if is_ours else numba.njit(function, error_model="numpy")
    return address(built, _SIGNATURES[arguments])


@helper
def _call(
    likelihood: Likelihood, function: int, y: float, size: float, eta: float
) -> tuple[float, ...]:
    if likelihood[3]:
        return _call_with_two(function, (y, size, eta, likelihood[2], likelihood[4]))
    return _call_with_one(function, (y, size, eta, likelihood[2]))


@helper
def row_terms(likelihood: Likelihood, y: float, size: float, eta: float) -> tuple[float, ...]:
    """Return `LatentFamily.terms` for one row."""
    return _call(likelihood, likelihood[0], y, size, eta)


@helper
def row_dispersion_slope(likelihood: Likelihood, y: float, size: float, eta: float) -> float:
    """Return the derivative of one row's log likelihood in the dispersion."""
    return _call(likelihood, likelihood[1], y, size, eta)[0]


@helper
def row_second_slope(likelihood: Likelihood, y: float, size: float, eta: float) -> float:
    """Return its derivative in the family's second parameter, or 0 if it has none."""
    return _call(likelihood, likelihood[3], y, size, eta)[0] if likelihood[3] else 0.0


@compiled
def all_terms(likelihood: Likelihood, function: int, y: Array, sizes: Array, eta: Array) -> Array:
    """Return one of a family's functions for every row, a column each."""
    terms = np.empty((4, y.size))
    for i in range(y.size):
        found = _call(likelihood, function, y[i], sizes[i], eta[i])
        terms[0, i], terms[1, i], terms[2, i], terms[3, i] = found
    return terms


_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_LOG_WEIGHTS = np.log(_WEIGHTS) + _NODES**2 / 2


@compiled
def tilt_by_counts(
    likelihood: Likelihood, y: Array, sizes: Array, cavity: Array, moments: Array
) -> Array:
    """Return rows of `Tilted`, of slopes in two parameters and of skewness, by Gauss-Hermite."""
    found = np.zeros((6, y.size))
    logs = np.empty(_NODES.size)
    for r in range(y.size):
        centre = moments[0, r]
        sd = math.sqrt(moments[1, r])
        for g in range(logs.size):
            eta = centre + sd * _NODES[g]
            logs[g] = _LOG_WEIGHTS[g] + eta * (cavity[1, r] - cavity[0, r] * eta / 2)
            logs[g] += row_terms(likelihood, y[r], sizes[r], eta)[0]
        top = logs.max()
        total = 0.0
        first = 0.0
        second = 0.0
        third = 0.0
        for g in range(logs.size):
            t = _NODES[g]
            mass = math.exp(logs[g] - top)
            total = total + mass
            first = first + mass * t
            second = second + mass * t * t
            third = third + mass * t**3
            if likelihood[1] and mass:
                eta = centre + sd * t
                found[3, r] += mass * row_dispersion_slope(likelihood, y[r], sizes[r], eta)
                found[4, r] += mass * row_second_slope(likelihood, y[r], sizes[r], eta)
        mean = first / total
        # Far from the fixed point, all the mass can fall on one node.
        variance = max(second / total - mean**2, 0.1)
        found[0, r] = top + math.log(total * sd)
        found[1, r] = centre + sd * mean
        found[2, r] = variance * sd * sd
        found[3:5, r] /= total
        found[5, r] = (third / total - mean * (3 * variance + mean**2)) / variance**1.5
    return found
