"""PyTensor Ops that call this package's own parts, so that PyMC and `skewfield.fit` share them.

A compiled graph holds only a call back into Python, with a token that names the routine. So a graph
is small, can be cached, serves any data, and never holds a stale copy of our code.
"""

import zlib
from collections.abc import Sequence
from typing import Any
from uuid import uuid4
from weakref import WeakValueDictionary

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key
from pytensor.tensor import TensorVariable
from pytensor.tensor.blockwise import Blockwise
from wrapt import register_post_import_hook

from skewfield.distributions.routine import Routine, Signature
from skewfield.numerics.code_cache import source_digest
from skewfield.numerics.jit import Array

_ROUTINES = WeakValueDictionary[int, Routine]()


def apply(routine: Routine, *inputs: Any) -> list[TensorVariable]:
    """Return a routine's outputs as tensors of PyTensor's `floatX`, over any leading dimensions."""
    op = Call(routine, routine.signature)
    tensors = [pt.as_tensor(x).astype("float64") for x in inputs]
    cores = op.shapes.inputs[1:]
    is_batched = any(x.ndim > len(core) for x, core in zip(tensors, cores, strict=True))
    outputs = (Blockwise(op) if is_batched else op)(_token_of(routine), *tensors, return_list=True)
    return [output.astype(pytensor.config.floatX) for output in outputs]


def _token_of(routine: Routine) -> TensorVariable:
    token = np.array(routine.token)
    if not routine.has_shared_token:
        return pt.constant(token)
    # nutpie's JAX backend passes shared variables by name, so each needs one of its own.
    return pytensor.shared(token, name=f"skewfield_{uuid4().hex}")


def _run(arrays: tuple[Array, ...]) -> tuple[Array, ...]:
    return _ROUTINES[arrays[0].item()].run(*arrays[1:])


class Call(Op):
    """Calls the routine whose token is the first input."""

    __props__ = ("gufunc_signature",)

    def __init__(self, routine: Routine, signature: str) -> None:
        self.routine = _ROUTINES.setdefault(routine.token, routine)
        self.gufunc_signature = f"(),{signature}"
        self.shapes = Signature(self.gufunc_signature)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.routine, self.gufunc_signature.removeprefix("(),"))

    def make_node(self, *inputs: Any) -> Apply:
        """Type the outputs from the signature."""
        shapes = self.infer_shape(None, [x.type.shape for x in inputs])
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=s) for s in shapes])

    def infer_shape(self, node: Apply | None, shapes: Sequence[Any]) -> list[tuple[Any, ...]]:
        """Read the outputs' shapes from the signature."""
        return self.shapes.output_shapes(shapes)

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[Any]) -> None:
        """Call the routine, under the backends other than Numba."""
        for cell, result in zip(outputs, _run(tuple(inputs)), strict=True):
            cell[0] = result

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Mark the token as having no gradient."""
        return [[i > 0] * len(node.outputs) for i in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[TensorVariable]:
        """Call the adjoint, or scale the gradients that came with the value."""
        if self.routine.adjoint:
            return [DisconnectedType()(), *apply(self.routine.adjoint, *inputs[1:], *cotangents)]
        is_first_order = all(isinstance(c.type, DisconnectedType) for c in cotangents[1:])
        if len(outputs) != len(inputs) or not is_first_order:
            raise NotImplementedError(
                "skewfield's distributions have gradients of their log densities only: no second "
                "derivatives, and none of draws or moments. For a Hessian, take finite "
                "differences of model.compile_dlogp()."
            )
        return [DisconnectedType()(), *(cotangents[0] * gradient for gradient in outputs[1:])]


@register_funcify_default_op_cache_key(Call)
def _funcify(op: Call, node: Apply, **kwargs: Any) -> tuple[Any, int]:
    kinds = numba.types.Tuple([numba.types.Array(numba.float64, x.ndim, "C") for x in node.outputs])

    @numba.njit(no_cpython_wrapper=True)
    def call(*arrays: Any) -> Any:
        with numba.objmode(results=kinds):
            results = _run(arrays)
        return results

    @numba.njit(no_cpython_wrapper=True)
    def only(*arrays: Any) -> Any:
        return call(*arrays)[0]

    # PyTensor's own key does not cover this file.
    return call if len(node.outputs) > 1 else only, zlib.crc32(source_digest(__name__).encode())


def _register_with_jax(dispatch: Any) -> None:
    @dispatch.jax_funcify.register(Call)
    def funcify(op: Call, **kwargs: Any) -> Any:
        from skewfield.distributions.jax_backend import jax_function

        return jax_function(op.routine, op.gufunc_signature.removeprefix("(),"))


# JAX is optional and slow to import, so this waits until PyTensor loads its own conversions.
register_post_import_hook(_register_with_jax, "pytensor.link.jax.dispatch.basic")
