"""Cross-validation by refitting."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skewfield.data import columns
from skewfield.errors import InputError, SkewfieldWarning, list_some, whole_number
from skewfield.inference.methods import check_method, resolve_seed, run_method
from skewfield.models.spatial_model import SpatialModel, specification_of
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.results.check.checks import failures
from skewfield.results.record import FitRecord
from skewfield.results.score.pointwise import score_held_out
from skewfield.results.score.scores import Scores, is_original, score_table
from skewfield.runtime import progress_bar
from skewfield.workers import completed


def cross_validate(
    model: SpatialModel,
    method: str = "nuts",
    *,
    folds: Any = 5,
    block_size: float | None = None,
    scale: str = "model",
    seed: int | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = True,
    **options: Any,
) -> Scores:
    """Refit without each fold in turn, and score the rows left out.

    Parameters
    ----------
    model : SpatialModel
        Default priors and transformations are learnt afresh from each training set.
    method : str
        As for `fit`.
    folds : int, str or array_like
        The number of random folds, the name of a column of fold labels, or the labels themselves.
        A Series is matched to the rows by its index. Random folds keep
        the rows at one place together, at all times.
    block_size : float, optional
        Assign square blocks of this side to the random folds, not single sites. That tests
        prediction across gaps of about that size. It is in the units of phi.
    scale : {"model", "original"}
        For a transformed response such as ``log(y)``, whether to score that or y.
    seed : int, optional
        For the folds and the fits.
    workers : int
        How many local processes to use.
    scheduler : str, optional
        The address of a Dask scheduler, to use instead.
    progress : bool
        Whether to show a progress bar.
    **options
        Passed to the method.

    Returns
    -------
    Scores
        As from `Fit.loo`, with each row's ``fold``.

    Raises
    ------
    InputError
        If the folds cannot be formed, or one holds every row of some level.

    References
    ----------
    Roberts and others (2017), Cross-validation strategies for data with temporal, spatial,
    hierarchical, or phylogenetic structure.

    Examples
    --------
    >>> import skewfield as sf
    >>> meuse = sf.datasets.load("meuse")
    >>> model = sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, field="gaussian")
    >>> sf.cross_validate(model, "ml", folds=3, seed=1).pointwise["fold"].nunique()
    3
    """
    check_method(model, method, options)
    is_original(whole := specification_of(model), scale)
    rng = np.random.default_rng(resolve_seed(seed))
    rows = whole.observed_frame
    labels = _fold_labels(whole, folds, block_size, rng)
    tasks = {}
    for label in dict.fromkeys(labels.tolist()):
        test = rows[labels == label]
        try:  # Find every fold's faults before any is fitted.
            training = whole.on(rows[labels != label])
            training.reader.design.extend_splines()
            training.reader.trend(test)
        except InputError as error:
            raise InputError(f"Fold {label} cannot be held out. {error}") from error
        fold_seed = int(rng.integers(2**31))
        tasks[label] = partial(_score_fold, training, test, method, fold_seed, scale, options)
    tables = []
    doubtful = []
    with progress_bar("Cross-validating", len(tasks), progress) as advance:
        for label, (table, converged) in completed(tasks, workers, scheduler):
            tables.append(table.set_axis(np.flatnonzero(labels == label)))
            doubtful += [] if converged else [label]
            advance(1)
    if doubtful:
        message = f"The fit did not converge without fold {list_some(doubtful)}. Run it for longer."
        warnings.warn(message, SkewfieldWarning, stacklevel=2)
    return Scores(pd.concat(tables).sort_index().assign(fold=labels).set_axis(rows.index))


def _score_fold(
    model: Specification,
    test: pd.DataFrame,
    method: str,
    seed: int,
    scale: str,
    options: dict[str, Any],
) -> tuple[pd.DataFrame, bool]:
    fit = FitRecord(model, *run_method(model, method, seed, False, options))
    with warnings.catch_warnings():  # A far or tiny fold is the user's own choice.
        warnings.filterwarnings("ignore", "The new sites", SkewfieldWarning)
        scores = score_held_out(fit, test, None)
    return score_table(model, *scores, None, scale), not failures(fit)


def _by_row(folds: Any, rows: pd.Index) -> pd.Series:
    """Return labels in the rows' order. A Series goes by its index, if it has one of its own."""
    if isinstance(folds, pd.Series) and not folds.index.equals(rows):
        if folds.index.is_unique and rows.isin(folds.index).all():
            folds = folds.loc[rows]
        elif not folds.index.equals(pd.RangeIndex(len(rows))):
            raise InputError(
                "The index of folds does not identify the data's rows. Give it the data's index, "
                "or pass folds.to_numpy() to match by position."
            )
    return pd.Series(folds, name="folds")


def _fold_labels(
    model: Specification, folds: Any, block_size: float | None, rng: np.random.Generator
) -> Array:
    """Return the fold of each row that has a response."""
    if isinstance(folds, str) or np.ndim(folds):
        if block_size is not None:
            raise InputError("block_size goes with a number of folds, not with your own labels.")
        given = (
            columns.select(model.table, [folds])[folds]
            if isinstance(folds, str)
            else _by_row(folds, model.frame.index)
        )
        if len(given) != len(model.frame):
            raise InputError(f"folds has {len(given)} labels for {len(model.frame)} rows.")
        columns.labels(given := given[model.is_observed])
        if model.reader.times.holds(given):
            same_time = model.reader.times.levels(given)(given)
            given = given.groupby(same_time.to_numpy()).transform("first")
        if given.nunique() < 2:
            raise InputError("Cross-validation needs at least two folds.")
        return given.to_numpy()
    data = model.data
    points = data.sites.places[data.site_of]
    if block_size is not None:
        if not block_size > 0:
            raise InputError(f"block_size must be positive, not {block_size}.")
        points = np.floor((points - points.min(axis=0)) / block_size)
    _, unit, sizes = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    if whole_number(folds, "folds", least=2) > len(sizes):
        kind = "sites" if block_size is None else "blocks"
        raise InputError(
            f"{len(sizes)} {kind} cannot fill {folds} folds. Use fewer, or smaller blocks."
        )
    fold_of = np.empty(len(sizes), dtype=int)
    filled = np.zeros(folds)
    for chosen in rng.permutation(len(sizes)):
        fold_of[chosen] = filled.argmin()
        filled[fold_of[chosen]] += sizes[chosen]
    return fold_of[unit]
