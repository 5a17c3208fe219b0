"""Sharing the machine: cores, BLAS threads and progress bars."""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from importlib.util import find_spec

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn
from threadpoolctl import ThreadpoolController

from skewfield.errors import InputError

type Advance = Callable[[float], None]

_QUIET_SECONDS = 30.0
_POOL = "skewfield"
_is_on_one_core = ContextVar("is_on_one_core", default=False)
_import_lock = threading.Lock()
_blas_lock = threading.Lock()
_blas_users: list[Callable[[], None]] = []


def core_count() -> int:
    """Return how many cores to use: SKEWFIELD_CORES, or all that this process may keep busy."""
    if _is_on_one_core.get():
        return 1
    if limit := os.environ.get("SKEWFIELD_CORES"):
        if not limit.strip().isdigit():
            raise InputError(f"SKEWFIELD_CORES must be a whole number, not {limit!r}.")
        return max(1, int(limit))
    return _available_cores()


@cache
def _available_cores() -> int:
    from joblib import cpu_count  # It allows for the affinity, and for a container's CPU quota.

    return cpu_count()


@contextmanager
def on_one_core() -> Iterator[None]:
    """Keep this thread's work from spreading, because other workers have the other cores."""
    token = _is_on_one_core.set(True)
    try:
        yield
    finally:
        _is_on_one_core.reset(token)


def finish_lazy_imports(*, ahead: bool = False) -> None:
    """Load JAX, if ArviZ has left it as a lazy module, or with `ahead` if it ever might.

    SciPy looks into that module, and before Python 3.12.3 two threads cannot do so at once.
    """
    if sys.version_info >= (3, 12, 3):
        return
    with _import_lock:
        if "jax" in sys.modules or (ahead and find_spec("jax")):
            getattr(import_module("jax"), "Array", None)


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy's BLAS must be loaded to be found)

    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread, so that it cannot fight our own threads or vary its rounding."""
    with _blas_lock:
        # The limit is process-wide, so only the last user to leave may lift it.
        _blas_users.append(
            _blas_users[0]
            if _blas_users
            else _blas().limit(limits=1, user_api="blas").restore_original_limits
        )
    try:
        yield
    finally:
        with _blas_lock:
            restore = _blas_users.pop()
            if not _blas_users:
                restore()


def thread_map[T, R](
    function: Callable[[T], R], items: Iterable[T], threads: int | None = None
) -> list[R]:
    """Map over threads, in order, with BLAS on one thread."""
    items = list(items)
    # Work that is already in one of these threads does not spread further.
    is_nested = threading.current_thread().name.startswith(_POOL)
    threads = 1 if is_nested else min(threads or core_count(), len(items))
    with single_threaded_blas():
        if threads <= 1:
            return [function(item) for item in items]
        finish_lazy_imports()
        pool = ThreadPoolExecutor(threads, _POOL)
        try:
            return list(pool.map(function, items))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def _progress_lines(label: str, total: float) -> Advance:
    """Where no bar can be drawn, as in a log, write a line now and then."""
    began = last = time.monotonic()
    done = 0.0

    def advance(amount: float) -> None:
        nonlocal done, last
        done = done + amount
        now = time.monotonic()
        if 0 < done < 0.99 * total and now - last > _QUIET_SECONDS:
            left = (now - began) * (total / done - 1)
            last = now
            wait = f"{left / 60:.0f} min" if left > 100 else f"{left:.0f} s"
            print(f"{label}: {done / total:.0%}, about {wait} to go", file=sys.stderr, flush=True)

    return advance


@contextmanager
def progress_bar(label: str, total: float | None, show: bool) -> Iterator[Advance]:
    """Show a bar on stderr, and yield the function that advances it."""
    console = Console(stderr=True)
    if not show or not (find_spec("ipywidgets") if console.is_jupyter else console.is_terminal):
        yield _progress_lines(label, total) if show and total else lambda amount: None
        return
    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda amount: bar.advance(task, amount)
