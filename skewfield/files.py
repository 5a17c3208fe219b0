"""Writing files so that a full disk, Ctrl-C or a second run loses nothing that was saved."""

import io
import os
import secrets
import signal
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from skewfield.errors import InputError

_LOCK = ".skewfield.lock"


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C back until the block ends, for steps that must not be left half done."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is None:
        yield
        return
    held = []
    handler = signal.signal(signal.SIGINT, lambda number, frame: held.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            signal.raise_signal(signal.SIGINT)


def variable_name(label: str) -> str:
    """Return a label as netCDF and ArviZ can hold it. To them a "/" means a group."""
    return label.replace("/", "_per_")


def with_variable_names(groups: Mapping[str, Any]) -> dict[str, Any]:
    """Return xarray Datasets whose variables and dimensions all have such names."""
    return {
        path: group.rename(
            {k: variable_name(k) for k in [*group.variables, *group.dims] if "/" in k}
        )
        for path, group in groups.items()
    }


def netcdf_bytes(data: Any, encoding: Mapping[str, Any]) -> bytes:
    """Return an xarray Dataset or DataTree as the content of a netCDF file."""
    # HDF5 crashes the process if a write fails or is interrupted, so it writes only to memory.
    buffer = io.BytesIO()
    with uninterrupted():
        data.to_netcdf(buffer, engine="h5netcdf", encoding=encoding)
    return buffer.getvalue()


def write_file(path: str | os.PathLike[str], content: bytes) -> None:
    """Write a file whole, or raise an OSError that says why and leave the old one as it was."""
    write_together({Path(path): [content]})


def write_together(files: Mapping[Path, Iterable[bytes]], obsolete: Iterable[Path] = ()) -> None:
    """Write each file from its pieces. Only when all are whole do they replace the old ones.

    The `obsolete` files are removed at that same moment.
    """
    drafts = {path: path.with_name(f".{path.name}-{secrets.token_hex(4)}") for path in files}
    try:
        for path, pieces in files.items():
            _write_draft(drafts[path], pieces, path)
        with uninterrupted():
            for path, draft in drafts.items():
                with _failure_named(path):
                    draft.replace(path)
            for path in set(obsolete) - set(files):
                path.unlink(missing_ok=True)
    finally:
        for draft in drafts.values():
            with suppress(OSError):  # It may never have been made, for the reason being raised.
                draft.unlink()


def _write_draft(draft: Path, pieces: Iterable[bytes], path: Path) -> None:
    with _failure_named(path):
        file = draft.open("wb", buffering=0)
    with file:
        # Pieces may be computed as they are asked for, and their errors are not the disk's.
        for piece in pieces:
            unwritten = memoryview(piece)
            while unwritten:
                with _failure_named(path):
                    unwritten = unwritten[file.write(unwritten) :]
        with _failure_named(path):
            os.fsync(file.fileno())  # A network disk may say only now that it is full.


@contextmanager
def _failure_named(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = error.strerror or error
        message = f"Cannot write {path}: {cause}. Whatever was saved there is unchanged."
        raise OSError(error.errno, message) from error


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Create a folder, and keep other runs out of it. A run that is killed lets go of it."""
    from filelock import FileLock, Timeout

    with ExitStack() as held:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            held.enter_context(FileLock(folder / _LOCK, timeout=0))
        except Timeout:
            raise InputError(
                f"Another run is writing to {folder}. Wait for it, or choose another folder."
            ) from None
        except OSError as error:
            raise InputError(
                f"Cannot write to {folder}: {error.strerror}. Choose another folder (--out)."
            ) from error
        try:
            yield
        finally:
            with suppress(OSError):  # Windows removes it on release instead.
                (folder / _LOCK).unlink()


def unused(path: Path) -> Path:
    """Return the path if nothing is there, or else the first of path-2, path-3 and so on."""
    choices = (path if k == 1 else path.with_name(f"{path.name}-{k}") for k in count(1))
    return next(choice for choice in choices if not os.path.lexists(choice))
