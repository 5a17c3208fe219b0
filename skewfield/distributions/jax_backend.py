"""The distributions under JAX, for NumPyro, BlackJAX and nutpie's JAX backend.

JAX calls back into the same routines as the other backends do, and is told their gradients.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from skewfield.distributions.routine import Routine, Signature


def jax_function(routine: Routine, signature: str) -> Callable[..., Any]:
    """Return a differentiable JAX function that takes a `Call`'s inputs."""

    @jax.custom_vjp
    def call(*arrays: Any) -> Any:
        return _call_back(routine, signature, arrays)

    def forward(*arrays: Any) -> Any:
        outputs = _call_back(routine, signature, arrays)
        return outputs, (arrays, outputs)

    def backward(kept: Any, cotangents: Any) -> tuple[Any, ...]:
        arrays, outputs = kept
        if adjoint := routine.adjoint:
            return _call_back(adjoint, adjoint.signature, (*arrays, *cotangents))
        if len(outputs) != len(arrays) + 1:
            raise NotImplementedError("skewfield's draws and moments have no gradients.")
        return tuple(cotangents[0] * gradient for gradient in outputs[1:])

    call.defvjp(forward, backward)

    def with_token(token: Any, *arrays: Any) -> Any:
        outputs = call(*arrays)
        return tuple(outputs) if len(outputs) > 1 else outputs[0]

    return with_token


def _call_back(routine: Routine, signature: str, arrays: tuple[Any, ...]) -> tuple[Any, ...]:
    dtype = jax.dtypes.canonicalize_dtype(np.float64)
    shapes = Signature(signature).output_shapes([np.shape(array) for array in arrays])
    results = tuple(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)

    def run(*given: Any) -> tuple[Any, ...]:
        inputs = [np.asarray(x, dtype=float if x.dtype.kind == "f" else None) for x in given]
        return tuple(output.astype(dtype) for output in routine.run(*inputs))

    return jax.pure_callback(run, results, *arrays, vmap_method="sequential")
