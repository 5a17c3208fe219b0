"""Running independent tasks here, in local processes, or on a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing.connection import wait

from skewfield.errors import InputError, import_extra, whole_number


def completed[K, R](
    tasks: Mapping[K, Callable[[], R]], workers: int = 1, scheduler: str | None = None
) -> Iterator[tuple[K, R]]:
    """Yield each task's key and result as it finishes. Tasks must be picklable to leave here."""
    if scheduler is not None:
        yield from _on_dask(tasks, scheduler)
    elif min(whole_number(workers, "workers"), len(tasks)) <= 1:
        yield from ((key, task()) for key, task in tasks.items())
    else:
        context = multiprocessing.get_context("spawn")
        pool = ProcessPoolExecutor(workers, context, initializer=_start_worker)
        try:
            keys = {pool.submit(task): key for key, task in tasks.items()}
            yield from ((keys[future], future.result()) for future in as_completed(keys))
        finally:
            pool.shutdown(cancel_futures=True)


def _start_worker() -> None:
    os.environ["SKEWFIELD_CORES"] = "1"
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    """End this worker if its parent is killed, which the pool itself would not."""
    if parent := multiprocessing.parent_process():
        wait([parent.sentinel])
        os._exit(1)


def _on_dask[K, R](tasks: Mapping[K, Callable[[], R]], address: str) -> Iterator[tuple[K, R]]:
    distributed = import_extra("distributed", "dask", "A Dask scheduler")
    try:
        client = distributed.Client(address, set_as_default=False, timeout=15)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}. Is one running?") from error
    with client:
        keys = {client.submit(task, pure=False): key for key, task in tasks.items()}
        for future, result in distributed.as_completed(keys, loop=client.loop, with_results=True):
            yield keys.pop(future), result
            future.release()  # Or a worker's death would have it computed again.
