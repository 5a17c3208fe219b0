"""Running a study's replicates, or the ones that a killed run left undone."""

import os
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import pandas as pd

from skewfield.errors import whole_number
from skewfield.numerics.reuse import forget
from skewfield.runtime import core_count, progress_bar
from skewfield.studies.catalogue import get
from skewfield.studies.ledger import open_ledger
from skewfield.studies.results import StudyResult
from skewfield.studies.study import COLUMNS, Study, replicate
from skewfield.workers import completed


def run(
    study: Study | str,
    out: str | os.PathLike[str] | None = None,
    *,
    replicates: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> StudyResult:
    """Run a study. Each replicate has its own seed, so the workers used change no result.

    Parameters
    ----------
    study : Study or str
        A study, or a name that `get` knows.
    out : path-like, optional
        A folder in which each replicate is saved as it finishes. Running again resumes or extends
        the study there, and is refused if its seed or definition has changed.
    replicates : int, optional
        How many in all; by default the study's own number.
    seed : int
        From which every replicate's seed derives.
    workers : int, optional
        Local processes; by default one for each core.
    scheduler : str, optional
        The address of a Dask scheduler, to use instead.
    overwrite : bool
        Whether to discard the replicates already in `out`, once this run has finished.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    StudyResult
        Every replicate's ``rows``, and a ``table`` that summarises them.

    Raises
    ------
    InputError
        If `out` cannot be written, or holds another study, or another run is using it.

    Examples
    --------
    >>> run("sbc_regression", replicates=2, workers=1).rows["replicate"].nunique()
    2
    """
    study = get(study) if isinstance(study, str) else study
    count = whole_number(study.replicates if replicates is None else replicates, "replicates")
    seed = whole_number(seed, "seed", least=0)
    saving = nullcontext() if out is None else open_ledger(Path(out), study, seed, overwrite)
    with saving as ledger:
        finished = ledger.finished() if ledger else {}
        tasks = {k: partial(replicate, study, seed, k) for k in range(count) if k not in finished}
        try:
            with progress_bar(study.name, len(tasks), progress) as advance:
                for index, rows in completed(
                    tasks, core_count() if workers is None else workers, scheduler
                ):
                    finished[index] = rows
                    if ledger:
                        ledger.save(index, rows)
                    advance(1)
        finally:
            forget()
    return StudyResult(
        study,
        seed,
        pd.DataFrame([row for k in range(count) for row in finished[k]], columns=COLUMNS),
    )
