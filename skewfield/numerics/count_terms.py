"""Calling a count family's log likelihood from compiled code, even one that a user writes."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np

from skewfield.numerics.addresses import address, caller
from skewfield.numerics.jit import Array, compiled, helper

type Likelihood = tuple[int, int, float]
"""The addresses of a family's `terms` and `dispersion_terms`, and its dispersion."""

_FOUR = numba.types.UniTuple(numba.float64, 4)
_TERMS = _FOUR(*_FOUR)
_call = caller(_TERMS)


@cache
def address_of(function: Callable[..., Any]) -> int:
    """Compile a function from four floats to four floats, and return where its code is."""
    is_ours = str(function.__module__).startswith("skewfield.")
    built: Any = helper(function) if is_ours else numba.njit(function, error_model="numpy")
    return address(built, _TERMS)


@helper
def row_terms(likelihood: Likelihood, y: float, size: float, eta: float) -> tuple[float, ...]:
    """Return `CountFamily.terms` for one row."""
    return _call(likelihood[0], (y, size, eta, likelihood[2]))


@helper
def row_dispersion_slope(likelihood: Likelihood, y: float, size: float, eta: float) -> float:
    """Return the derivative of one row's log likelihood in the dispersion."""
    return _call(likelihood[1], (y, size, eta, likelihood[2]))[0]


@compiled
def all_terms(function: int, y: Array, sizes: Array, eta: Array, dispersion: float) -> Array:
    """Return a family's function for every row, a column each."""
    terms = np.empty((4, y.size))
    for i in range(y.size):
        found = _call(function, (y[i], sizes[i], eta[i], dispersion))
        terms[0, i], terms[1, i], terms[2, i], terms[3, i] = found
    return terms


_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_LOG_WEIGHTS = np.log(_WEIGHTS) + _NODES**2 / 2


@compiled
def tilt_by_counts(
    likelihood: Likelihood, y: Array, sizes: Array, cavity: Array, moments: Array
) -> Array:
    """Return rows of `Tilted`, of slopes in the dispersion and of skewness, by Gauss-Hermite."""
    found = np.zeros((5, y.size))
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
                found[3, r] += mass * row_dispersion_slope(
                    likelihood, y[r], sizes[r], centre + sd * t
                )
        mean = first / total
        # Far from the fixed point, all the mass can fall on one node.
        variance = max(second / total - mean**2, 0.1)
        found[0, r] = top + math.log(total * sd)
        found[1, r] = centre + sd * mean
        found[2, r], found[3, r] = variance * sd * sd, found[3, r] / total
        found[4, r] = (third / total - mean * (3 * variance + mean**2)) / variance**1.5
    return found
