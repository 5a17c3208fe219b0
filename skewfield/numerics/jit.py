"""How this package uses Numba."""

from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba.extending import get_cython_function_address
from numpy.typing import NDArray

from skewfield.numerics.code_cache import keep_on_disk

type Array = NDArray[Any]

EPS = float(np.finfo(float).eps)

# Reordered sums vectorise. The flags that assume finite values stay off: we rely on -inf.
# Reordering can still fold isfinite(a + b) to true, so compiled code compares with inf instead.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}


def compiled[F: Callable[..., Any]](function: F) -> F:
    """Compile a function on first use, and keep the machine code on disk."""
    options = {"nogil": True, "no_cfunc_wrapper": True, "_nrt": True}
    return keep_on_disk(numba.njit(function, **options, **_OPTIONS))


def brief[F: Callable[..., Any]](function: F) -> F:
    """Compile a function that ends sooner than another thread could take over from it."""
    return keep_on_disk(numba.njit(function, no_cfunc_wrapper=True, _nrt=True, **_OPTIONS))


def helper[F: Callable[..., Any]](function: F) -> F:
    """Compile a hot function that allocates nothing, and so need not count references."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return keep_on_disk(numba.njit(function, forceinline=True, **options, **_OPTIONS))


def scipy_special(name: str, arguments: int) -> Callable[..., float]:
    """Make a real function of scipy.special callable from compiled code, and cacheable.

    Calling by symbol name rather than by address keeps the machine code valid in other processes.
    """
    import scipy.special.cython_special as exported

    wanted = f'"double ({"double, " * arguments}int __pyx_skip_dispatch)"'
    (key,) = (
        key
        for key, capsule in exported.__pyx_capi__.items()
        if key.removeprefix("__pyx_fuse_").lstrip("0123456789_") == name and wanted in repr(capsule)
    )
    symbol = f"skewfield_{name}"
    llvmlite.binding.add_symbol(symbol, get_cython_function_address(exported.__name__, key))
    signature = numba.float64(*[numba.float64] * arguments, numba.intc)
    return numba.types.ExternalFunction(symbol, signature)
