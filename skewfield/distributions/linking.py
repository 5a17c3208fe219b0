"""Calling a compiled function from a compiled graph without copying it into the graph.

Numba links a callee's code into its caller and optimises it all again. PyTensor nests each Op
five or six callers deep, which took minutes for Ops that hold linear algebra. Called by symbol,
a function is compiled once for all graphs, and a cached graph can never hold a stale copy of it.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic


@cache
def call_by_symbol(function: Any, inputs: tuple[tuple[str, int], ...]) -> Callable[..., Any]:
    """Wrap a Numba function of C-ordered arrays, given each one's dtype and number of axes."""
    wanted = tuple(numba.types.Array(numba.from_dtype(np.dtype(t)), n, "C") for t, n in inputs)
    function.compile(wanted)
    built = function.overloads[wanted]
    returned = built.signature.return_type
    symbol = f"{function.__module__}.{function.__name__}".replace(".", "_")
    address = built.library.get_pointer_to_function(built.fndesc.llvm_func_name)
    llvmlite.binding.add_symbol(symbol, address)

    @intrinsic
    def invoke(typing_context: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            values, copies = cgutils.unpack_tuple(builder, packed[0]), []
            for i, given in enumerate(arguments):
                if given.layout != "C" and given.ndim:
                    ordered = given.copy(layout="C")
                    values[i] = context.compile_internal(
                        builder, lambda a: np.ascontiguousarray(a), ordered(given), [values[i]]
                    )
                    copies.append((ordered, values[i]))
            kind = context.call_conv.get_function_type(returned, wanted)
            callee = cgutils.get_or_insert_function(builder.module, kind, symbol)
            status, result = context.call_conv.call_function(
                builder, callee, returned, wanted, values
            )
            for copy in copies:
                context.nrt.decref(builder, *copy)
            with cgutils.if_unlikely(builder, status.is_error):
                context.call_conv.return_status_propagate(builder, status)
            return result

        return returned(arguments), generate

    def call(*arrays: Any) -> Any:
        return invoke(arrays)

    return numba.njit(call, no_cpython_wrapper=True)
