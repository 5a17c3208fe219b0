"""Ranking fits of the same rows."""

import math
import warnings
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from skewfield.errors import InputError, SkewfieldWarning
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.results.fit import Fit, record_of, stack_of
from skewfield.results.score.loo import left_out_scores
from skewfield.results.score.scores import Scores, best_scale
from skewfield.tables import Table


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Rank fits of the same rows by leave-one-out log predictive density.

    Every score is on the response's own scale, so ``zinc ~ ...`` and ``log(zinc) ~ ...`` compare
    fairly. A response with no way back to one column compares only with itself.

    Parameters
    ----------
    fits : dict of str to Fit
        The fits, by the names to show. Their rows may be in any order.

    Returns
    -------
    DataFrame
        Best first: ``elpd`` and its ``se``; ``elpd_diff`` from the best and its ``dse``; the other
        `Scores`; and ``unreliable``, the number of rows with a high Pareto k. If only some fits
        have ``zeros=True`` there is no elpd, and the ranking is by CRPS.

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
    records = {name: record_of(fit) for name, fit in fits.items()}
    is_one_response = len({fit.model.reader.response_name for fit in records.values()}) == 1
    scores = {
        name: left_out_scores(
            stack_of(fits[name]), best_scale(fit.model) if is_one_response else "original", True
        )
        for name, fit in records.items()
    }
    first = next(iter(records))
    densities = {}
    for name, fit in records.items():
        observed = [_responses(records[k].model, scores[k]) for k in (first, name)]
        order = _pairing(records[first].model, fit.model, *observed)
        if order is None or fit.model.response.is_whole != records[first].model.response.is_whole:
            raise InputError(
                f"{name!r} and {first!r} do not model the same responses. Fits must share their "
                "rows, in the same order or with the same index or coordinates, have the same "
                "limits, and be all counts or all continuous."
            )
        densities[name] = scores[name].pointwise["log_density"].to_numpy()[order]
    if len({_rows_with_mass(fit.model) for fit in records.values()}) > 1:
        message = (
            "Some of these fits give zeros a probability, and others a density, so their elpds "
            "cannot be compared. They are ranked by CRPS."
        )
        warnings.warn(message, SkewfieldWarning, stacklevel=2)
        densities = {k: v * np.nan for k, v in densities.items()}
    return Table.of(ranking(scores, densities))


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
