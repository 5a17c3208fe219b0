"""Running independent tasks here, in local processes, or on a Dask cluster."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from skewfield.errors import InputError, SkewfieldWarning, import_extra, whole_number
from skewfield.runtime import finish_lazy_imports, on_one_core

_PATIENCE = 5  # Seconds.


def completed[K, R](
    tasks: Mapping[K, Callable[[], R]], workers: int = 1, scheduler: str | None = None
) -> Iterator[tuple[K, R]]:
    """Yield each task's key and result as it finishes."""
    if scheduler is not None:
        yield from _on_dask(tasks, scheduler)
    elif min(whole_number(workers, "workers"), len(tasks)) <= 1:
        yield from ((key, task()) for key, task in tasks.items())
    else:
        from joblib import Parallel, delayed

        pool = Parallel(workers, return_as="generator_unordered", batch_size=1, max_nbytes=None)
        yield from pool(delayed(_on_one_core)(key, task) for key, task in tasks.items())


def _on_one_core[K, R](key: K, task: Callable[[], R]) -> tuple[K, R]:
    with on_one_core():
        return key, task()


def _beside_other_threads[K, R](key: K, task: Callable[[], R]) -> tuple[K, R]:
    finish_lazy_imports(ahead=True)
    return _on_one_core(key, task)


def _wait_for_a_worker(client: Any, address: str) -> None:
    """Say so if the cluster is empty. It may be one that grows only once it has tasks."""
    try:
        client.wait_for_workers(1, timeout=_PATIENCE)
    except TimeoutError:
        message = (
            f"The Dask scheduler at {address} has no worker yet. Waiting for one; Ctrl-C stops."
        )
        warnings.warn(message, SkewfieldWarning, stacklevel=5)


def _on_dask[K, R](tasks: Mapping[K, Callable[[], R]], address: str) -> Iterator[tuple[K, R]]:
    distributed = import_extra("distributed", "dask", "A Dask scheduler")
    try:
        client = distributed.Client(address, set_as_default=False, timeout=15)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}. Is one running?") from error
    with client:
        futures = [
            client.submit(_beside_other_threads, key, task, pure=False)
            for key, task in tasks.items()
        ]
        _wait_for_a_worker(client, address)
        for future in distributed.as_completed(futures, loop=client.loop):
            yield future.result()
            future.release()  # Or a worker's death would have it computed again.
