"""Keeping compiled code on disk, and never running it once its source has changed.

Numba checks only a function's own file, although it compiles in the functions and constants of
every file that the function reaches.
"""

import glob
import pickle
import re
import secrets
import warnings
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import IndexDataCacheFile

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


class _CacheFile(IndexDataCacheFile):
    """A function's cache, whose index names only code that was written whole for this source.

    Numba's own lists an entry before it writes it, under a number that the last version used too.
    """

    def __init__(self, numbas: IndexDataCacheFile, digest: str) -> None:
        self.__dict__.update(numbas.__dict__)
        # Numba compares this before it unpickles an index, whose types may no longer exist.
        self._version = numba.__version__, digest
        self._prefix = self._index_name.removesuffix("nbi")
        self._tag = digest[:12]

    def save(self, key: Any, data: Any) -> None:
        """Write the code and then list it, or warn if the disk will not take it."""
        name = f"{self._prefix}{self._tag}-{secrets.token_hex(4)}.nbc"
        try:
            self._save_data(name, data)
            self._save_index(self._load_index() | {key: name})
        except OSError as error:
            _warn_of_failed_write(error.strerror)
            return
        for file in Path(self._cache_path).glob(f"{glob.escape(self._prefix)}*.nbc"):
            if self._tag not in file.name:
                with suppress(OSError):
                    file.unlink()

    def load(self, key: Any) -> Any:
        """Return the code, or None if it must be compiled again, as after a power cut."""
        with suppress(EOFError, pickle.UnpicklingError):
            return super().load(key)
        return None

    def _load_index(self) -> dict[Any, str]:
        with suppress(EOFError, pickle.UnpicklingError):
            return super()._load_index()
        return {}


def keep_on_disk(dispatcher: Any) -> Any:
    """Turn on a Numba function's disk cache, valid for today's source alone."""
    try:
        dispatcher.enable_caching()
    except RuntimeError:
        _warn_of_no_folder()
    else:
        kept = dispatcher._cache  # noqa: SLF001
        digest = source_digest(dispatcher.py_func.__module__)
        kept._cache_file = _CacheFile(kept._cache_file, digest)  # noqa: SLF001
    return dispatcher


@cache
def _warn_of_failed_write(cause: str) -> None:
    warnings.warn(
        f"Compiled code could not be kept ({cause}), so the next run compiles it again. Free some "
        "space, or set NUMBA_CACHE_DIR to another folder.",
        SkewfieldWarning,
        stacklevel=2,
    )


@cache
def _warn_of_no_folder() -> None:
    warnings.warn(
        "No folder is writable for compiled code, so each run compiles it again. Set "
        "NUMBA_CACHE_DIR to a writable folder.",
        SkewfieldWarning,
        stacklevel=2,
    )
