"""The response along one covariate or term, with everything else at a typical value."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from skewfield.data import columns
from skewfield.errors import InputError, suggest, whole_number
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.responses.extra_zeros import Presence
from skewfield.results.new_rows import NewRows
from skewfield.results.posterior.coefficients import coefficient_draws
from skewfield.results.record import FitRecord
from skewfield.results.request import Request, check_levels


def columns_with_effects(model: Specification) -> list[str]:
    """Return the columns that the response has a curve along."""
    parts = [model, model.zero_part] if model.zero_part else [model]
    names = [name for part in parts for name in part.reader.design.side.uses]
    names += [name for part in parts for term in part.terms for name in term.columns]
    names += model.reader.inflation.design.side.uses if model.reader.inflation else []
    return list(dict.fromkeys(names))


def effect_of(fit: FitRecord, name: str, at: Any, prob: float, points: int) -> pd.DataFrame:
    """Do the work of `Fit.effect_of`."""
    check_levels(prob, (), None)
    model = fit.model
    column = _column_of(model, name)
    along = (
        _values_along(model, column, whole_number(points, "points", least=2)) if at is None else at
    )
    along = pd.Series(along, name=column).reset_index(drop=True)
    frame = _typical_row(model).iloc[np.zeros(len(along), dtype=int)].reset_index(drop=True)
    frame[columns.spelling(frame, column)] = along
    request = Request(model, frame, model.response.usual_target)
    rng = np.random.default_rng(0)
    draws = coefficient_draws(fit)
    eta = _predictors(request.rows, column, draws, rng)
    presence = None
    if fit.zero and request.rows.zero:
        log_odds = _predictors(request.rows.zero, column, coefficient_draws(fit.zero), rng)
        presence = Presence.known(expit(-log_odds)[rng.permutation(len(eta)) % len(log_odds)])
    table: dict[str, Array] = {}
    for prefix, quantity in request.quantities(draws, presence=presence).items():
        values = quantity.draw(eta, np.arange(len(eta)), rng)
        lower, upper = np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
        figures = {"mean": values.mean(axis=0), "sd": values.std(axis=0)}
        figures["median"] = np.median(values, axis=0)
        table |= {prefix + k: v for k, v in (figures | {"lower": lower, "upper": upper}).items()}
    if presence:
        table["p_zero"] = 1 - presence.mean.mean(axis=0)
    return pd.DataFrame(table, pd.Index(along))


def _column_of(model: Specification, name: str) -> str:
    known = {each: each for each in columns_with_effects(model)}
    known = {term.name: term.columns[0] for term in model.terms if term.columns} | known
    if name not in known:
        hint = suggest(name, known) if known else "The formula has none."
        raise InputError(
            f"{name!r} is no covariate or term with a curve. {hint} A field is mapped by "
            "predict(target=...)."
        )
    return known[name]


def _is_continuous(model: Specification, name: str) -> bool:
    column = columns.column(model.observed_frame, name)
    parts = [model, model.zero_part] if model.zero_part else [model]
    has_levels = any(name in part.reader.design.factors for part in parts)
    has_levels |= any(name in k.columns and not k.is_continuous for m in parts for k in m.terms)
    return not has_levels and column.dtype.kind in "fiuM" and column.nunique() > 2


def _values_along(model: Specification, name: str, points: int) -> Any:
    column = columns.column(model.observed_frame, name)
    if not _is_continuous(model, name):
        return column.drop_duplicates().sort_values(
            key=lambda each: each.astype(str) if each.dtype == object else each
        )
    if column.dtype.kind == "M":
        return pd.date_range(column.min(), column.max(), periods=points)
    return np.linspace(column.min(), column.max(), points)


def _typical_row(model: Specification) -> pd.DataFrame:
    """Return a row with each continuous covariate at its median, and the rest at their mode."""
    rows = model.observed_frame
    typical = rows.iloc[:1].copy()
    for name in model.reader.covariates:
        column = columns.column(rows, name)
        value = column.median() if _is_continuous(model, name) else column.mode().iloc[0]
        typical[columns.spelling(rows, name)] = value
    return typical


def _predictors(rows: NewRows, column: str, draws: Values, rng: np.random.Generator) -> Array:
    """Return η under each draw, without the fields or the terms that vary along other columns."""
    own = {k: rows.by_term[k] for k in rows.terms.spans if column in rows.terms[k].columns}
    rows = replace(rows, by_term=own)
    unseen = np.sqrt([rows.unseen_variance(values) for values in draws])
    return rng.normal(rows.trends(draws), unseen)
