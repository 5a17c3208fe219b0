"""Shapes and types of the distributions' parameters."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from skewfield.errors import InputError
from skewfield.numerics.jit import Array


def as_floats(*values: Any) -> list[TensorVariable]:
    """Convert parameters to float64 tensors."""
    return [pt.as_tensor_variable(value, dtype="float64").astype("float64") for value in values]


def mean_and_covariance(mu: Any, cov: Any) -> tuple[TensorVariable, TensorVariable]:
    """Check a covariance's shape, and give the mean its length."""
    if cov is None:
        raise InputError("cov is required.")
    mu, cov = as_floats(mu, cov)
    if cov.ndim < 2 or len({*cov.type.shape[-2:]} - {None}) > 1:
        raise InputError(f"cov must be a square matrix, but has shape {cov.type.shape}.")
    return with_length(mu, cov.type.shape[-1] or cov.shape[-1], "mu"), cov


def with_length(vector: TensorVariable, length: Any, name: str) -> TensorVariable:
    """Broadcast a scalar to a vector, and check a vector's length where that is known."""
    given = vector.type.shape[-1] if vector.ndim else 1
    if given == 1:
        return vector + pt.zeros(length)
    if isinstance(length, int) and given not in (None, length):
        raise InputError(f"{name} has length {given}, where {length} is needed.")
    return vector


def fixed_value(variable: TensorVariable) -> Array | None:
    """Return a variable's value if nothing can ever change it."""
    if isinstance(variable, Constant):
        return np.asarray(variable.data)
    roots = [v for v in ancestors([variable]) if v.owner is None]
    if any(isinstance(v, SharedVariable) or not isinstance(v, Constant) for v in roots):
        return None
    return np.asarray(variable.eval(mode="FAST_COMPILE"))
