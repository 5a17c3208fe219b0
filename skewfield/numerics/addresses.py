"""Calling one compiled function from another by its address.

So an algorithm is compiled once, and serves every family or field that brings such a function.
"""

from collections.abc import Callable
from typing import Any

from numba.core import cgutils
from numba.extending import intrinsic

_KEPT: list[Any] = []  # An address is valid only while its code is alive.


def address(dispatcher: Any, signature: Any) -> int:
    """Compile a Numba function for a signature's arguments, and return where its code is."""
    dispatcher.compile(signature)
    _KEPT.append(code := dispatcher.overloads[signature.args])
    return code.library.get_pointer_to_function(code.fndesc.llvm_func_name)


def caller(signature: Any) -> Callable[..., Any]:
    """Return `call(address, arguments)` for compiled code, where the arguments are a tuple."""
    result_type = signature.return_type
    kinds = signature.args

    def generate(context: Any, builder: Any, own: Any, values: Any) -> Any:
        convention = context.call_conv
        callee = builder.inttoptr(
            values[0], convention.get_function_type(result_type, kinds).as_pointer()
        )
        given = zip(cgutils.unpack_tuple(builder, values[1]), own.args[1], kinds, strict=True)
        arguments = [context.cast(builder, *each) for each in given]
        status, result = convention.call_function(builder, callee, result_type, kinds, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    @intrinsic
    def call(typing: Any, address: Any, arguments: Any) -> Any:
        return result_type(address, arguments), generate

    return call
