"""PyTensor Ops around this package's compiled functions."""

import zlib
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key
from pytensor.tensor import TensorVariable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.utils import _parse_gufunc_signature

from skewfield.distributions.linking import call_by_symbol
from skewfield.numerics.code_cache import source_digest
from skewfield.numerics.jit import Array, compiled


@compiled
def require_shape(matrix: Array, size: int) -> None:
    """Refuse a vector and a matrix that disagree, since compiled code checks no bounds."""
    if matrix.shape[0] != size or matrix.shape[1] != size:
        raise ValueError("A value or mean does not have one entry for each site or coordinate.")


class CompiledOp(Op):
    """An Op defined by a gufunc signature and one function that Numba can compile.

    The function takes C-ordered arrays, 0-d for scalars, and returns a tuple of them. If
    `gradients` is not zero, the first output is a scalar, and the rest are its gradients in that
    many first inputs.
    """

    __props__: tuple[str, ...] = ()
    gufunc_signature: str
    gradients: ClassVar[int] = 0

    def function(self) -> Callable[..., Any]:
        """Return the Numba function."""
        raise NotImplementedError

    def make_node(self, *inputs: Any) -> Apply:
        """Type the outputs from the signature."""
        inputs = tuple(pt.as_tensor_variable(x) for x in inputs)
        shapes = self._output_shapes([x.type.shape for x in inputs])
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=s) for s in shapes])

    def infer_shape(self, node: Apply, shapes: Sequence[Any]) -> list[tuple[Any, ...]]:
        """Read the outputs' shapes from the signature."""
        return self._output_shapes(shapes)

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[Any]) -> None:
        """Run the same compiled function under the other backends."""
        results = self.function()(*(np.require(x, requirements=["C", "W"]) for x in inputs))
        for cell, result in zip(outputs, results if len(outputs) > 1 else [results], strict=True):
            cell[0] = result

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Mark tables and other fixed inputs as having no gradient."""
        count = self.gradients or len(node.inputs)
        return [[i < count] * len(node.outputs) for i in range(len(node.inputs))]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[TensorVariable]:
        """Scale the gradients that came with the value."""
        first_order = all(isinstance(c.type, DisconnectedType) for c in cotangents[1:])
        if not (self.gradients and first_order):
            raise NotImplementedError(
                "skewfield's distributions have gradients of their log densities only: no second "
                "derivatives, and none of draws or moments. For a Hessian, take finite "
                "differences of model.compile_dlogp()."
            )
        found = [cotangents[0] * gradient for gradient in outputs[1:]]
        return found + [DisconnectedType()() for _ in inputs[len(found) :]]

    def batched(self, *inputs: Any) -> Any:
        """Apply the Op over any leading dimensions."""
        tensors = [pt.as_tensor_variable(x) for x in inputs]
        tensors[: self.gradients] = [x.astype("float64") for x in tensors[: self.gradients]]
        cores = _parse_gufunc_signature(self.gufunc_signature)[0]
        if all(x.ndim == len(core) for x, core in zip(tensors, cores, strict=True)):
            return self(*tensors)
        return Blockwise(self)(*tensors)

    def _output_shapes(self, shapes: Sequence[Any]) -> list[tuple[Any, ...]]:
        ins, outs = _parse_gufunc_signature(self.gufunc_signature)
        sizes: dict[str, Any] = {}
        for names, shape in zip(ins, shapes, strict=True):
            for name, size in zip(names, shape, strict=True):
                if sizes.get(name) is None:
                    sizes[name] = size
        return [tuple(sizes[name] for name in names) for names in outs]


@register_funcify_default_op_cache_key(CompiledOp)
def _funcify(op: CompiledOp, node: Apply, **kwargs: Any) -> tuple[Any, int]:
    function = op.function()
    call = call_by_symbol(function, tuple((x.type.dtype, x.type.ndim) for x in node.inputs))
    # PyTensor's own key does not cover our source, which sets the types that the call returns.
    interface = f"{function.__name__} {op.gufunc_signature} {source_digest(function.__module__)}"
    return call, zlib.crc32(interface.encode())
