"""Bringing a fit that was saved in an earlier format up to date."""

import re
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from skewfield.data.limits import decimal_mark, flag_meanings, flag_words, learn_flags
from skewfield.data.qualifiers import LEFT, RIGHT
from skewfield.data.times import TimeFormat
from skewfield.errors import InputError, SkewfieldWarning
from skewfield.formula.syntax import parse_formula
from skewfield.models.base import Model
from skewfield.models.conventions import Conventions
from skewfield.models.plan import Neighbourhood, Plan
from skewfield.models.specification import Specification
from skewfield.results.imported import plan_of_imported_draws
from skewfield.results.score.scores import own_scale_jacobian


def migrate_format_1(
    model: Specification, groups: dict[str, xr.Dataset], info: dict[str, Any]
) -> None:
    """Mend what format 1's release got wrong, in place, and record what only a refit can mend."""
    if info["kind"] == "likelihood":
        _uncap_intervals(groups["estimates"])
    renamed = {"log_likelihood": "log_likelihood", "loo_predictive": "posterior_predictive"}
    for name, earlier in renamed.items():
        if name in groups and groups[name].sizes["draw"] != groups["posterior"].sizes["draw"]:
            groups[f"thinned_{earlier}"] = groups.pop(name)
    doubts = []
    if model.reader.places.is_swapped:
        doubts.append("with the latitude taken as the longitude")
    quoted = set(
        re.findall("`([^`]+)`", " ".join(t for t in model.coefficients if _LEARNT.search(t)))
    )
    if len({re.sub(r"\W", "_", name) for name in quoted}) < len(quoted):
        doubts.append("with a transform that confused two columns whose names are alike")
    _ask_for_a_refit(info, doubts)


def migrate_format_2(model: Specification, groups: dict[str, xr.Dataset]) -> None:
    """Put the pointwise log likelihood in the response's own units, in place."""
    if "log_likelihood" in groups:
        group = groups["log_likelihood"]
        groups["log_likelihood"] = group.assign(y=group["y"] + own_scale_jacobian(model))


def rename_left_out_draws(groups: dict[str, xr.Dataset]) -> None:
    """Give its own name to what formats 1 to 3 called posterior_predictive, in place."""
    for path in [path for path in groups if path.split("/")[-1] == "posterior_predictive"]:
        groups[path.replace("posterior_predictive", "loo_predictive")] = groups.pop(path)


def migrate_format_3(model: Specification, info: dict[str, Any]) -> None:
    """Record in `info` what format 3's release got wrong, which only a refit can mend."""
    doubts = []
    data = model.data
    if (flags := model.settings.censored) and data.hidden.size:
        results = model.frame[model.reader.response_columns[0]]
        with warnings.catch_warnings(action="ignore", category=SkewfieldWarning):
            if learn_flags(model.frame[flags], results) != flag_meanings(model.frame[flags]):
                doubts.append(f"with the detected rows in {flags!r} taken as limits")
    has_free_power = any(model.parameters.is_free(p.name) for p in model.response.parameters)
    if data.errors is not None and has_free_power and np.quantile(data.errors / data.y, 0.9) > 0.1:
        doubts.append("with errors so large that they may have swayed the transform's power")
    _ask_for_a_refit(info, doubts)


def earlier_plan(model: Specification, info: dict[str, Any]) -> Plan:
    """Return the plan by which formats 1 to 3 were fitted and used, which they did not record."""
    if "chains" not in info and info["kind"] == "mcmc":
        return plan_of_imported_draws(model)
    plan = replace(model.plan, kind=info["kind"])
    plan = replace(plan, draws_to_mix=info.get("draws_to_mix", plan.draws_to_mix))
    if "neighbours" in info:
        nearest = Neighbourhood(info["neighbours"], info["field_mean"], info["field_sd"])
        return replace(
            plan, neighbours=None, density="dense", posterior="pairwise", neighbourhood=nearest
        )
    is_laplace = info["method"] in ("laplace", "aemg") or info.get("approximation") == "laplace"
    plan = replace(plan, approximation="laplace" if is_laplace else "ep")
    if "approximation" in info or not plan.density:
        integrates: Any = "coefficients" if plan.is_bayesian else "effects"
        return earlier_system(model, replace(plan, integrates=integrates))
    is_one_field = model.has_counts and not (model.effect_count or plan.neighbours)
    return (
        replace(plan, posterior="plug-in") if plan.kind == "likelihood" and is_one_field else plan
    )


def earlier_system(model: Model, plan: Plan) -> Plan:
    """Return such a plan for a fit that predicts from the latent system."""
    size = model.system_size + len(model.parameters.normal_coefficients) * plan.is_bayesian
    return replace(
        plan,
        posterior="system",
        factorisation=model.usual_factorisation(),
        laws_to_mix=12 if size > 400 else 64,
    )


def _ask_for_a_refit(info: dict[str, Any], doubts: list[str]) -> None:
    if doubts:
        findings = [f"This fit was made {doubt}. Fit it again." for doubt in doubts]
        info["failures"] = [*info.get("failures", ()), *findings]


_LEARNT = re.compile(r"\b(scale|center|standardize|poly|bs|cr|cc)\(")


def _uncap_intervals(table: xr.Dataset) -> None:
    """Recompute the coefficients' intervals, whose half-widths stopped at 196."""
    is_beta = np.char.startswith(table["parameter"].to_numpy().astype(str), "beta[")
    is_capped = (table["se"] > 100) & is_beta
    for end, level in (("lower", 0.025), ("upper", 0.975)):
        table[end] = table[end].where(~is_capped, table["estimate"] + ndtri(level) * table["se"])


_FORMAT_2_FLAGS = dict.fromkeys(("true", "1", "left", "<", "≤", "<="), LEFT)
_FORMAT_2_FLAGS |= dict.fromkeys(("right", ">", "≥", ">="), RIGHT)
_FORMAT_2_YEAR_LAST = re.compile(r"\d{1,2}[-/. ]\d{1,2}[-/. ]\d{4}(?!\d)")


def earlier_conventions(
    described: dict[str, Any], table: pd.DataFrame, info: dict[str, Any]
) -> Conventions:
    """Return how formats 1 and 2 read a table, and note in `info` where that was wrong."""
    settings = described["settings"]
    formula = parse_formula(settings["formula"], splits_fields=False)
    doubts = []
    flags = {}
    if settings.get("censored"):
        column = table[settings["censored"]]
        flags = {word: _FORMAT_2_FLAGS.get(word, 0) for word in set(flag_words(column))}
        if any(flags.get(word, side) != side for word, side in flag_meanings(column).items()):
            doubts.append(f"with some of the flags in {column.name!r} misread")
    time_format = None
    if settings.get("time"):
        time_format, is_misread = _earlier_time_format(table[settings["time"]])
        if is_misread:
            doubts.append(f"with some of the dates in {settings['time']!r} misread")
    if settings.get("transform") and formula.offset and formula.offset.is_logarithm:
        doubts.append("with its offset all but ignored, because of the transform")
    _ask_for_a_refit(info, doubts)
    decimal = decimal_mark(table[next(iter(formula.response.uses))])
    return Conventions(
        time_format,
        flags,
        decimal,
        merges_times=False,
        scales_by_offset=False,
        is_from_format_3=True,
    )


def _earlier_time_format(column: pd.Series) -> tuple[TimeFormat, bool]:
    """Return a format that reads a column, and whether format 2's release read it otherwise."""
    with warnings.catch_warnings(action="ignore", category=SkewfieldWarning):
        try:
            found = TimeFormat.learn(column)
        except InputError:  # That release guessed where this one would ask.
            return TimeFormat(has_dates=True, is_lenient=True), True
    if not found.has_dates:
        return found, False
    if pd.to_numeric(column.astype(object).map(str), errors="coerce").notna().all():
        return TimeFormat(), True
    cells = pd.Series(column.astype(object).unique(), dtype=object)
    is_misread = found.has_serials
    for cell, day in zip(cells, found.read(cells), strict=True):
        if isinstance(cell, str) and not _FORMAT_2_YEAR_LAST.match(cell.strip()):
            with suppress(ValueError):
                is_misread |= abs(pd.Timestamp(cell).timestamp() / 86400 - day) > 1e-6
    return found, is_misread
