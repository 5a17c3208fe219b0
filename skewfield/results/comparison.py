"""Ranking fits of the same rows."""

import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from skewfield.errors import InputError, SkewfieldWarning
from skewfield.models.spatial_model import specification_of
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.results.fit import record_of, stack_of
from skewfield.results.fitted import FittedModel, whole_record_of
from skewfield.results.score.loo import left_out_scores
from skewfield.results.score.scores import Scores, best_scale
from skewfield.results.several.fit import JointFit
from skewfield.tables import Table


def compare(fits: Mapping[str, Any]) -> pd.DataFrame:
    """Rank fits of the same rows by leave-one-out log predictive density.

    Every score is on the response's own scale, so ``zinc ~ ...`` and ``log(zinc) ~ ...`` compare
    fairly. A response with no way back to one column compares only with itself.

    Parameters
    ----------
    fits : dict of str to Fit
        The fits, by the names to show. Their rows may be in any order. Joint fits of the same
        responses are ranked by the sum of their elpds, with whole rows left out.

    Returns
    -------
    DataFrame
        Best first: ``elpd`` and its ``se``; ``elpd_diff`` from the best and its ``dse``; the other
        `Scores`; and ``unreliable``, the number of rows with a high Pareto k. If only some fits
        have ``zeros=True`` there is no elpd, and the ranking is by CRPS. Joint fits have each
        response's ``elpd``, ``rmse`` and ``crps`` in place of the other scores.

    Raises
    ------
    InputError
        If the fits do not model the same responses, or their rows cannot be paired.

    Examples
    --------
    >>> import skewfield as sf
    >>> meuse = sf.datasets.load("meuse")
    >>> model = sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, field="gaussian")
    >>> fit = sf.fit(model, "ml")
    >>> raw = sf.fit(sf.SpatialModel("zinc ~ sqrt(dist)", meuse, field="gaussian"), "ml")
    >>> list(sf.compare({"raw": raw, "log": fit}).index)
    ['log', 'raw']
    """
    if not isinstance(fits, Mapping) or not fits:
        raise InputError("compare takes a dict of fits, such as {'skew': a, 'gaussian': b}.")
    if others := [name for name, fit in fits.items() if not isinstance(fit, FittedModel)]:
        raise InputError(
            f"compare takes fits, and {others[0]!r} is a {type(fits[others[0]]).__name__}."
        )
    if any(isinstance(fit, JointFit) for fit in fits.values()):
        return Table.of(_joint_ranking(fits))
    models = {name: record_of(fit).model for name, fit in fits.items()}
    is_one_response = len({model.reader.response_name for model in models.values()}) == 1
    scores = {
        name: left_out_scores(
            stack_of(fits[name]), best_scale(model) if is_one_response else "original", True
        )
        for name, model in models.items()
    }
    return Table.of(ranking(scores, _paired_densities(models, scores)))


def _paired_densities(
    models: Mapping[str, Specification], scores: Mapping[str, Scores]
) -> dict[str, Array]:
    """Return each fit's log densities in the first one's order of rows, or else NaN."""
    first = next(iter(models))
    densities = {}
    for name, model in models.items():
        observed = [_responses(models[k], scores[k]) for k in (first, name)]
        order = _pairing(models[first], model, *observed)
        if order is None or model.response.is_whole != models[first].response.is_whole:
            raise InputError(
                f"{name!r} and {first!r} do not model the same responses. Fits must share their "
                "rows, in the same order or with the same index or coordinates, have the same "
                "limits, and be all counts or all continuous."
            )
        densities[name] = scores[name].pointwise["log_density"].to_numpy()[order]
    if len({_rows_with_mass(model) for model in models.values()}) > 1:
        message = (
            "Some of these fits give zeros a probability, and others a density, so their elpds "
            "cannot be compared. They are ranked by CRPS."
        )
        warnings.warn(message, SkewfieldWarning, stacklevel=3)
        return {k: v * np.nan for k, v in densities.items()}
    return densities


def _joint_ranking(fits: Mapping[str, Any]) -> pd.DataFrame:
    responses = getattr(next(iter(fits.values())).model, "responses", None)
    if not all(
        isinstance(fit, JointFit) and {*fit.model.responses} == {*(responses or ())}
        for fit in fits.values()
    ):
        raise InputError(
            "A joint fit compares with joint fits of the same responses. To weigh it against a fit "
            "of one of them, set that fit's loo() beside its own."
        )
    first = next(iter(fits.values()))
    by_row = np.zeros((len(first.model.data), len(fits)))
    own_scores = {}
    for response, rows in zip(
        first.model.responses, whole_record_of(first).model.rows_of, strict=True
    ):
        models = {
            name: specification_of(fit.model.marginals[response]) for name, fit in fits.items()
        }
        scores = {name: fit.left_out[response, "row"] for name, fit in fits.items()}
        by_row[rows] += np.transpose(list(_paired_densities(models, scores).values()))
        for figure in ("elpd", "rmse", "crps"):
            own_scores[f"{figure}[{response}]"] = [
                getattr(each, figure) for each in scores.values()
            ]
    table = pd.DataFrame(own_scores, list(fits))
    crps = table.filter(regex="^crps").pipe(lambda each: each / each.min()).mean(axis=1)
    order = np.lexsort([crps, -np.nan_to_num(by_row.sum(axis=0))])
    gaps = by_row - by_row[:, order[:1]]
    totals = {"elpd": by_row.sum(axis=0), "se": by_row.std(axis=0) * len(by_row) ** 0.5}
    totals |= {"elpd_diff": gaps.sum(axis=0), "dse": gaps.std(axis=0) * len(gaps) ** 0.5}
    table = pd.DataFrame(totals, list(fits)).join(table).iloc[order]
    table.insert(0, "rank", range(len(table)))
    return table


def ranking(scores: Mapping[str, Scores], densities: Mapping[str, Array]) -> pd.DataFrame:
    """Return the table that `compare` describes, given log densities whose rows are paired."""
    table = pd.DataFrame({name: score.summary() for name, score in scores.items()}).T
    if any(np.isnan(each).all() for each in densities.values()):
        table[["elpd", "se"]] = np.nan
    table = table.sort_values(["elpd", "crps"], ascending=[False, True], kind="stable")
    gaps = pd.DataFrame(densities).sub(densities[table.index[0]], axis=0)
    table.insert(0, "rank", range(len(table)))
    table.insert(3, "elpd_diff", gaps.sum(skipna=False))
    table.insert(4, "dse", gaps.std(ddof=0) * len(gaps) ** 0.5)
    table["unreliable"] = pd.Series({name: len(score.unreliable) for name, score in scores.items()})
    return table


def _rows_with_mass(model: Specification) -> int:
    """Return how many rows of a continuous response have a probability, and not a density."""
    return model.data.hidden.size + model.response.has_mass_at_zero * int(np.sum(model.data.y == 0))


def _responses(model: Specification, scores: Scores) -> Array:
    """Return the scored responses, with a number for each limit that only an equal limit has."""
    observed = scores.pointwise["observed"].to_numpy()
    if not model.reader.censoring or not np.isnan(observed).any():
        return observed
    limits, sides = model.reader.censoring.sheet.read(model.observed_frame)
    return np.where(
        np.isnan(observed), limits + sides * math.pi * np.nanmax(np.abs(observed)), observed
    )


def _pairing(
    first: Specification, second: Specification, ours: Array, theirs: Array
) -> Array | None:
    """Return the second model's rows in the first's order, if their responses can be paired."""
    if len(ours) != len(theirs):
        return None
    # A column that has the same values in both tables must agree row by row.
    tables = [model.table[model.is_observed] for model in (first, second)]
    keys = {}
    for name in dict.fromkeys([*first.frame, *second.frame]):
        if all(list(table.columns).count(name) == 1 for table in tables):
            codes = pd.factorize(pd.concat([table[name] for table in tables]))[0].reshape(2, -1)
            if np.array_equal(*np.sort(codes)):
                keys[name] = codes

    def orders() -> Iterator[Array]:
        labels, others = (table.index for table in tables)
        if labels.is_unique and others.is_unique and labels.isin(others).all():
            yield others.get_indexer(labels)
        yield np.arange(len(ours))
        columns = [
            np.array([y, *(k[i] for k in keys.values())]) for i, y in enumerate((ours, theirs))
        ]
        if set(first.settings.coords) <= set(keys) or np.unique(columns[0], axis=1).shape[1] == len(
            ours
        ):
            yield np.lexsort(columns[1])[np.argsort(np.lexsort(columns[0]))]

    for order in orders():
        is_equal = np.allclose(ours, theirs[order], rtol=1e-12, atol=1e-9 * np.ptp(ours))
        if is_equal and all(np.array_equal(a, b[order]) for a, b in keys.values()):
            return order
    return None
