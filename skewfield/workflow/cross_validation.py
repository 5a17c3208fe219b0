"""Cross-validation by refitting."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skewfield.errors import InputError, SkewfieldWarning, list_some, whole_number
from skewfield.inference.methods import check_method, resolve_seed, run_method
from skewfield.models.base import Model
from skewfield.models.joint_model import JointModel, model_of
from skewfield.models.joint_specification import JointSpecification
from skewfield.models.spatial_model import SpatialModel
from skewfield.models.specification import Specification
from skewfield.results.check.checks import failures
from skewfield.results.record import FitRecord, Record
from skewfield.results.score.loo import left_out_scores
from skewfield.results.score.pointwise import score_held_out
from skewfield.results.score.scores import Scores, best_scale, forecasts, is_original
from skewfield.results.several import scores as joint_scores
from skewfield.results.several.record import JointRecord
from skewfield.results.stack import Stack
from skewfield.runtime import progress_bar
from skewfield.tables import Table
from skewfield.workers import completed
from skewfield.workflow import folds as splitting


def cross_validate(
    model: SpatialModel | JointModel,
    method: str = "nuts",
    *,
    folds: Any = 5,
    block_size: float | None = None,
    grid: Any = None,
    scale: str = "model",
    seed: int | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = True,
    **options: Any,
) -> Any:
    """Refit without each fold in turn, and score the rows left out.

    Parameters
    ----------
    model : SpatialModel or JointModel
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
    grid : DataFrame, optional
        Where the map is wanted. The folds are then as far from their training rows as its cells
        are from the data. If that is no further than the rows are from each other, one fit is
        enough, and each row is left out by itself.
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
        As from `Fit.loo`, with each row's ``fold``. For a joint model, whole rows are held out,
        and the result is a table like that of its ``loo``, with each response in its own units.

    Raises
    ------
    InputError
        If the folds cannot be formed, or one holds every row of some level.

    References
    ----------
    Roberts and others (2017), Cross-validation strategies for data with temporal, spatial,
    hierarchical, or phylogenetic structure.
    Linnenbrink and others (2024), kNNDM CV: k-fold nearest-neighbour distance matching
    cross-validation for map accuracy estimation.

    Examples
    --------
    >>> import skewfield as sf
    >>> meuse = sf.datasets.load("meuse")
    >>> model = sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, field="gaussian")
    >>> sf.cross_validate(model, "ml", folds=3, seed=1).pointwise["fold"].nunique()
    3
    """
    check_method(model, method, options)
    whole = model_of(model)
    if isinstance(whole, Specification):
        is_original(whole, scale)
    rng = np.random.default_rng(resolve_seed(seed))
    rows = whole.observed_frame
    if grid is None:
        labels = splitting.labels_of(whole, folds, block_size, rng)
    elif block_size is not None or isinstance(folds, str) or np.ndim(folds):
        raise InputError("grid chooses the folds, so it goes with neither block_size nor labels.")
    elif splitting.is_near(whole, distances := splitting.distances_to_data(whole, grid)):
        return _row_by_row(_fitted(whole, method, seed, progress, options), scale, progress)
    else:
        labels = splitting.matched(whole, distances, whole_number(folds, "folds", 2), rng).labels
    tasks = {}
    for label, training in splitting.training_sets(whole, labels).items():
        test = rows[labels == label].set_axis(np.flatnonzero(labels == label))
        fold_seed = int(rng.integers(2**31))
        tasks[label] = partial(_score_fold, training, test, method, fold_seed, scale, options)
    by_fold = []
    doubtful = []
    with progress_bar("Cross-validating", len(tasks), progress) as advance:
        for label, (tables, converged) in completed(tasks, workers, scheduler):
            by_fold.append(tables)
            doubtful += [] if converged else [label]
            advance(1)
    if doubtful:
        message = f"The fit did not converge without fold {list_some(doubtful)}. Run it for longer."
        warnings.warn(message, SkewfieldWarning, stacklevel=2)
    joined = [pd.concat(each).sort_index() for each in zip(*by_fold, strict=True)]
    scores = [Scores(k.assign(fold=labels[k.index]).set_axis(rows.index[k.index])) for k in joined]
    return _by_response(whole, scores) if isinstance(whole, JointSpecification) else scores[0]


def _fitted(
    model: Model, method: str, seed: int | None, progress: bool, options: dict[str, Any]
) -> Record:
    kind: Any = JointRecord if isinstance(model, JointSpecification) else FitRecord
    return kind(model, *run_method(model, method, seed, progress, options))


def _by_response(model: JointSpecification, scores: list[Scores]) -> pd.DataFrame:
    return Table.of(
        joint_scores.as_table(dict(zip(model.names, scores, strict=True)), ["response"])
    )


def _row_by_row(fit: Record, scale: str, progress: bool) -> Any:
    if failures(fit):
        warnings.warn(
            "The fit did not converge. Run it for longer.", SkewfieldWarning, stacklevel=3
        )
    if isinstance(fit, JointRecord):
        return _by_response(
            fit.model, [joint_scores.left_out(fit)[k, "row"] for k in fit.model.names]
        )
    scores = left_out_scores(Stack.of(fit.margins[0]), scale, progress)
    return Scores(scores.pointwise.assign(fold=np.arange(len(scores.pointwise))), scores.psis)


def _score_fold(
    model: Model, test: pd.DataFrame, method: str, seed: int, scale: str, options: dict[str, Any]
) -> tuple[list[pd.DataFrame | None], bool]:
    """Return each response's table, by the test rows' labels; None if no such row has it."""
    fit = _fitted(model, method, seed, False, options)
    tables: list[pd.DataFrame | None] = []
    for margin in fit.margins:
        is_alone = margin is fit
        own = test if is_alone else test[margin.model.has_response(test)]
        with warnings.catch_warnings():  # A far or tiny fold is the user's own choice.
            warnings.filterwarnings("ignore", "The new sites", SkewfieldWarning)
            results = score_held_out(margin, own, None) if len(own) else None
        own_scale = scale if is_alone else best_scale(margin.model)
        tables.append(
            results
            and forecasts(margin.model, *results, scale=own_scale).table().set_axis(own.index)
        )
    return tables, not failures(fit)
