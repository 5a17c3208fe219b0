"""Keeping compiled code on disk, and never running it once its source has changed.

Numba checks only a function's own file, although it compiles in the functions and constants of
every file that the function reaches.
"""

import re
import warnings
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba

from skewfield.errors import SkewfieldWarning

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from (skewfield[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _source(module: str) -> bytes:
    stem = _ROOT.joinpath(*module.split("."))
    files = (stem.with_suffix(".py"), stem / "__init__.py")
    return next((file.read_bytes() for file in files if file.is_file()), b"")


@cache
def source_digest(module: str) -> str:
    """Return a digest of a module's source, and of every module of ours that it imports."""
    reached = set()
    pending = [module, "skewfield"]
    while pending:
        if (name := pending.pop()) not in reached and _source(name):
            reached.add(name)
            for origin, names in _IMPORT.findall(_source(name)):
                pending.append(origin.decode())
                pending += [f"{origin.decode()}.{n}" for n in re.findall(r"\w+", names.decode())]
    return sha256(b"\0".join(_source(name) for name in sorted(reached))).hexdigest()


def keep_on_disk(dispatcher: Any) -> Any:
    """Turn on a Numba function's disk cache, valid for today's source alone."""
    try:
        dispatcher.enable_caching()
    except RuntimeError:
        _warn_of_no_folder()
    else:
        # Numba compares this before it unpickles an index, whose types may no longer exist.
        version = numba.__version__, source_digest(dispatcher.py_func.__module__)
        dispatcher._cache._cache_file._version = version  # noqa: SLF001
    return dispatcher


@cache
def _warn_of_no_folder() -> None:
    warnings.warn(
        "No folder is writable for compiled code, so each run compiles it again. Set "
        "NUMBA_CACHE_DIR to a writable folder.",
        SkewfieldWarning,
        stacklevel=2,
    )
