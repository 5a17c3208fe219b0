"""Calling a count family's log likelihood from compiled code.

A family's functions are passed by address. So the algorithms are compiled once, and serve every
family, including one that a user writes.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from skewfield.numerics.jit import Array, compiled, helper

type Likelihood = tuple[int, int, float]
"""The addresses of a family's `terms` and `dispersion_terms`, and its dispersion."""

_FOUR = numba.types.UniTuple(numba.float64, 4)


@cache
def address_of(function: Callable[..., Any]) -> int:
    """Compile a function from four floats to four floats, and return where its code is."""
    is_ours = str(function.__module__).startswith("skewfield.")
    built: Any = helper(function) if is_ours else numba.njit(function, error_model="numpy")
    built.compile(_FOUR(*_FOUR))
    _KEPT.append(code := built.overloads[tuple(_FOUR)])
    return code.library.get_pointer_to_function(code.fndesc.llvm_func_name)


_KEPT: list[Any] = []  # An address is valid only while its code is alive.


@intrinsic
def _call(typing: Any, address: Any, y: Any, size: Any, eta: Any, dispersion: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention, kinds = context.call_conv, tuple(_FOUR)
        kind = convention.get_function_type(_FOUR, kinds).as_pointer()
        callee = builder.inttoptr(values[0], kind)
        status, result = convention.call_function(builder, callee, _FOUR, kinds, values[1:])
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    return _FOUR(numba.int64, *_FOUR), generate


@helper
def row_terms(likelihood: Likelihood, y: float, size: float, eta: float) -> tuple[float, ...]:
    """Return `CountFamily.terms` for one row."""
    return _call(likelihood[0], y, size, eta, likelihood[2])


@helper
def row_dispersion_slope(likelihood: Likelihood, y: float, size: float, eta: float) -> float:
    """Return the derivative of one row's log likelihood in the dispersion."""
    return _call(likelihood[1], y, size, eta, likelihood[2])[0]


@compiled
def all_terms(address: int, y: Array, sizes: Array, eta: Array, dispersion: float) -> Array:
    """Return a family's function for every row, a column each."""
    terms = np.empty((4, y.size))
    for i in range(y.size):
        found = _call(address, y[i], sizes[i], eta[i], dispersion)
        terms[0, i], terms[1, i], terms[2, i], terms[3, i] = found
    return terms
