"""Checks that stop a draw at parameters where the density is zero."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from skewfield.distributions.ops import CompiledOp, require_shape
from skewfield.numerics.jit import Array, compiled
from skewfield.numerics.orthant import is_covariance


@compiled
def _is_covariance(matrix: Array) -> Array:
    require_shape(matrix, len(matrix))
    return np.array(1.0 if is_covariance(matrix) else 0.0)


class IsCovariance(CompiledOp):
    """1 for a matrix that is finite, symmetric and positive definite, and otherwise 0."""

    gufunc_signature = "(n,n)->()"

    def function(self) -> Callable[..., Any]:
        """Return the Numba function."""
        return _is_covariance


def require(value: TensorVariable, holds: TensorVariable, message: str) -> TensorVariable:
    """Return `value`, in a graph that raises ValueError unless the condition holds throughout."""
    # PyMC's own check_parameters would be rewritten to -inf when the draw is compiled.
    return CheckAndRaise(ValueError, message)(value, pt.all(holds))


def require_covariance(matrix: TensorVariable, name: str) -> TensorVariable:
    """Return a matrix, in a graph that raises ValueError unless it is a covariance."""
    holds = IsCovariance().batched(matrix) > 0
    return require(matrix, holds, f"{name} must be symmetric and positive definite.")
