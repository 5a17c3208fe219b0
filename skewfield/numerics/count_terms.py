"""Calling a count family's log likelihood from compiled code, even one that a user writes."""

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
