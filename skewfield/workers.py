"""Running independent tasks here, in local processes, or on a Dask cluster."""

import os
from collections.abc import Callable, Iterator, Mapping

from skewfield.errors import InputError, import_extra, whole_number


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
    os.environ["SKEWFIELD_CORES"] = "1"
    return key, task()


def _on_dask[K, R](tasks: Mapping[K, Callable[[], R]], address: str) -> Iterator[tuple[K, R]]:
    distributed = import_extra("distributed", "dask", "A Dask scheduler")
    try:
        client = distributed.Client(address, set_as_default=False, timeout=15)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}. Is one running?") from error
    with client:
        futures = [
            client.submit(_on_one_core, key, task, pure=False) for key, task in tasks.items()
        ]
        for future in distributed.as_completed(futures, loop=client.loop):
            yield future.result()
            future.release()  # Or a worker's death would have it computed again.
