"""PyTensor Ops that call this package's own parts, so that PyMC and `skewfield.fit` share them.

A compiled graph holds only a call back into Python, with a token that names the routine. So a graph
is small, can be cached, serves any data, and never holds a stale copy of our code.
"""

import re
import zlib
from collections.abc import Sequence
from hashlib import sha256
from typing import Any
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

from skewfield.errors import InputError
from skewfield.numerics.code_cache import source_digest
from skewfield.numerics.jit import Array

_ROUTINES = WeakValueDictionary[int, "Routine"]()


class Routine:
    """A function of arrays that a graph can call.

    One that has a gradient returns a scalar and then its gradient in each input, or else has an
    `adjoint`, which takes the inputs and a gradient in the output.

    Parameters
    ----------
    *identity
        Everything that sets it apart from others of its class. Equal routines share their tables.
    """

    signature: str
    """The shapes of its inputs and outputs, as for a NumPy gufunc."""
    adjoint: "Routine | None" = None
    has_shared_token = True
    """If so, its compiled graph serves any data. But a PyMC transform can add only constants."""

    def __init__(self, *identity: Any) -> None:
        digest = sha256(repr([type(self).__name__, *identity]).encode()).digest()
        self.token = int.from_bytes(digest[:7])

    def __call__(self, *arrays: Array) -> Sequence[Any]:
        """Return the outputs."""
        raise NotImplementedError

    def apply(self, *inputs: Any) -> list[TensorVariable]:
        """Return the outputs as tensors, over any leading dimensions of the inputs."""
        op = Call(self, self.signature)
        tensors = [pt.as_tensor(x).astype("float64") for x in inputs]
        is_batched = any(
            x.ndim > len(core) for x, core in zip(tensors, op.cores[0][1:], strict=True)
        )
        token = (pytensor.shared if self.has_shared_token else pt.constant)(np.array(self.token))
        return (Blockwise(op) if is_batched else op)(token, *tensors, return_list=True)


def _run(arrays: tuple[Array, ...]) -> tuple[Array, ...]:
    with np.errstate(all="ignore"):
        results = _ROUTINES[arrays[0].item()](*[np.array(x, order="C") for x in arrays[1:]])
    return tuple([np.array(result, dtype=float, order="C") for result in results])


class Call(Op):
    """Calls the routine whose token is the first input."""

    __props__ = ("gufunc_signature",)

    def __init__(self, routine: Routine, signature: str) -> None:
        self.routine = _ROUTINES.setdefault(routine.token, routine)
        self.gufunc_signature = f"(),{signature}"
        sides = (re.findall(r"\((.*?)\)", side) for side in self.gufunc_signature.split("->"))
        self.cores = [[re.findall(r"\w+", core) for core in side] for side in sides]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.routine, self.gufunc_signature.removeprefix("(),"))

    def make_node(self, *inputs: Any) -> Apply:
        """Type the outputs from the signature."""
        shapes = self.infer_shape(None, [x.type.shape for x in inputs])
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=s) for s in shapes])

    def infer_shape(self, node: Apply | None, shapes: Sequence[Any]) -> list[tuple[Any, ...]]:
        """Read the outputs' shapes from the signature."""
        named = zip(sum(self.cores[0], []), sum(map(tuple, shapes), ()), strict=True)  # noqa: RUF017
        sizes = {name: size for name, size in named if size is not None}
        return [tuple(sizes.get(name) for name in core) for core in self.cores[1]]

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
            return [DisconnectedType()(), *self.routine.adjoint.apply(*inputs[1:], *cotangents)]
        is_first_order = all(isinstance(c.type, DisconnectedType) for c in cotangents[1:])
        if len(outputs) != len(inputs) or not is_first_order:
            raise NotImplementedError(
                "skewfield's distributions have gradients of their log densities only: no second "
                "derivatives, and none of draws or moments. For a Hessian, take finite "
                "differences of model.compile_dlogp()."
            )
        return [DisconnectedType()(), *(cotangents[0] * gradient for gradient in outputs[1:])]


def require_size(size: int, *arrays: Array) -> None:
    """Refuse vectors and matrices whose sides differ, since compiled code checks no bounds."""
    if any(side != size for array in arrays for side in array.shape):
        shapes = " and ".join(str(array.shape) for array in arrays)
        raise InputError(f"Expected one entry for each site or coordinate, {size}, not {shapes}.")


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
