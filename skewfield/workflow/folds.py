"""Splitting rows into folds: by a user's labels, at random, in blocks, or to match a grid."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.stats import wasserstein_distance

from skewfield.data import columns
from skewfield.errors import InputError, SkewfieldWarning, whole_number
from skewfield.models.base import Model
from skewfield.numerics.jit import Array

_NEAR = 1.5
"""How many times the rows' own mean spacing a grid may lie away, for leave-one-out to serve."""
_BLOCK_SIZES = 16
_PROBES = 5000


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


def labels_of(
    model: Model, folds: Any, block_size: float | None, rng: np.random.Generator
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
        if model.times.holds(given):
            same_time = model.times.levels(given)(given)
            given = given.groupby(same_time.to_numpy()).transform("first")
        if given.nunique() < 2:
            raise InputError("Cross-validation needs at least two folds.")
        return given.to_numpy()
    points = model.row_places
    if block_size is not None:
        model.places.require("block_size")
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


def training_sets(model: Model, labels: Array) -> dict[Any, Any]:
    """Return the model without each fold, or say which fold cannot be held out."""
    models = {}
    for label in dict.fromkeys(labels.tolist()):
        try:
            models[label] = model.without(labels == label)
        except InputError as error:
            raise InputError(f"Fold {label} cannot be held out. {error}") from error
    return models


def distances_to_data(model: Model, grid: Any) -> Array:
    """Return how far each cell of a grid lies from the nearest site."""
    places = model.places
    places.require("Judging by a grid")
    frame = places.reprojected(columns.as_frame(grid), model.crs)
    if not len(frame):
        raise InputError("The grid has no rows.")
    return model.sites.tree.query(places.places(frame))[0]


def is_near(model: Model, distances: Array) -> bool:
    """Say whether cells lie about as near the data as a row that is left out does, or nearer."""
    places = model.row_places
    return bool(distances.mean() <= _NEAR * KDTree(places).query(places, k=2)[0][:, 1].mean())


class Matched(NamedTuple):
    """Each row's fold, and the mean distance from a held-out row to the nearest of the rest."""

    labels: Array
    distance: float


def matched(model: Model, distances: Array, count: int, rng: np.random.Generator) -> Matched:
    """Return the folds whose distances to their training rows are most like a grid's.

    Random folds and blocks of many sizes are tried, and compared by the Wasserstein distance, after
    Linnenbrink and others (2024). The gap in their means is added, as it matters most.
    """
    places = model.row_places
    extent = model.sites.extent
    sizes = np.geomspace(min(distances.mean(), extent / 8), extent / 2, _BLOCK_SIZES)
    probes = rng.permutation(len(places))[:_PROBES]
    trials = []
    for size in (None, *sizes):
        if size and len(np.unique((places - places.min(axis=0)) // size, axis=0)) < count:
            continue
        labels = labels_of(model, count, size, rng)
        gaps = np.concatenate(
            [
                KDTree(places[labels != k]).query(places[probes[labels[probes] == k]])[0]
                for k in range(count)
            ]
        )
        mismatch = wasserstein_distance(gaps, distances) + abs(gaps.mean() - distances.mean())
        trials.append((mismatch, Matched(labels, float(gaps.mean()))))
    best = min(trials, key=lambda trial: trial[0])[1]
    if best.distance < distances.mean() / 2:
        warnings.warn(
            f"The grid lies {distances.mean():.3g} from the data on average, and no folds can be "
            f"held out further than {best.distance:.3g}. The map may be worse than is stated.",
            SkewfieldWarning,
            stacklevel=3,
        )
    return best
