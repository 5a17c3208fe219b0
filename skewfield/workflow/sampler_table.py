"""The figures by which samplers are compared, and the verdict that follows from them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skewfield.results.fit import Fit, record_of, stack_of
from skewfield.results.fitted import whole_record_of
from skewfield.results.pymc_fit import PyMCFit
from skewfield.results.score.loo import left_out_scores
from skewfield.results.score.scores import best_scale

_MOST_ERRORS = 4.0
"""The gap between two means, in their Monte Carlo errors, that chance would hardly give."""
_MOST_SDS = 0.15
"""The gap, in posterior sds, that an approximation is allowed."""
_SPREAD = ("ess_per_second", "ess_per_evaluation")


def table_of_runs(fits: Mapping[str, Any]) -> pd.DataFrame:
    """Return a row for each method's run from one seed."""
    first = next(iter(fits.values())).summary()
    rows = {name: _diagnostics(fit) | _gaps(fit.summary(), first) for name, fit in fits.items()}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")


def _diagnostics(fit: Any) -> dict[str, Any]:
    chains = fit.summary().reindex(columns=["r_hat", "ess_bulk", "ess_tail"])
    ess = chains["ess_bulk"].min()
    stats = _sampler_stats(fit)
    evaluations = fit.evaluations if isinstance(fit, PyMCFit) else np.nan
    if "n_steps" in stats:
        evaluations = float(stats["n_steps"].sum())
    return {
        "r_hat": chains["r_hat"].max(),
        "ess_bulk": ess,
        "ess_tail": chains["ess_tail"].min(),
        "divergences": fit.divergences if fit.plan.kind == "mcmc" else np.nan,
        "seconds": fit.info["seconds"],
        "ess_per_second": ess / fit.info["seconds"],
        "evaluations": evaluations,
        "ess_per_evaluation": ess / evaluations,
        "bfmi": _least_bfmi(stats["energy"].to_numpy()) if "energy" in stats else np.nan,
        "converged": fit.converged,
    }


def _sampler_stats(fit: Any) -> Any:
    groups = fit.idata.children if isinstance(fit, PyMCFit) else whole_record_of(fit).groups
    return groups.get("sample_stats", {})


def _least_bfmi(energy: np.ndarray) -> float:
    from arviz_stats.base import array_stats

    return float(np.min(array_stats.bfmi(energy)))


def _gaps(ours: pd.DataFrame, first: pd.DataFrame) -> dict[str, float]:
    """Measure the means against the first method's. An approximation has no Monte Carlo error."""
    ours, first = (each.reindex(columns=["mean", "sd", "mcse_mean"]) for each in (ours, first))
    gaps = (ours["mean"] - first["mean"]).abs()
    errors = np.hypot(ours["mcse_mean"].fillna(0), first["mcse_mean"].fillna(0))
    return {
        "disagreement": (gaps / errors).mask(gaps == 0, 0.0).max(),
        "gap_in_sds": (gaps / first["sd"]).max(),
    }


def over_repeats(runs: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Return each figure's median over the seeds, with the range of the two rates."""
    if len(runs) == 1:
        return runs[0].copy()
    by_method = pd.concat(runs).groupby("method", sort=False)
    table = by_method.median().assign(converged=by_method["converged"].all())
    for name in _SPREAD:
        table[f"{name}_min"] = by_method[name].min()
        table[f"{name}_max"] = by_method[name].max()
    return table


def cross_validated(fits: Mapping[str, Any], progress: bool) -> pd.DataFrame:
    """Return the leave-one-out columns, for the fits that can be scored."""
    rows = {}
    for name, fit in fits.items():
        if isinstance(fit, Fit):
            scores = left_out_scores(stack_of(fit), best_scale(record_of(fit).model), progress)
            rows[name] = {"cv_rmse": scores.rmse, "cv_unreliable": len(scores.unreliable)}
    return pd.DataFrame.from_dict(rows, orient="index")


def verdict_of(table: pd.DataFrame) -> str:
    """Say in a sentence whether the methods agree, and which sampler is the most efficient."""
    first = table.index[0]
    is_approximate = table["ess_bulk"].isna()
    is_excused = (is_approximate | is_approximate[first]) & (table["gap_in_sds"] <= _MOST_SDS)
    differing = table.index[(table["disagreement"] > _MOST_ERRORS) & ~is_excused]
    if len(differing):
        gap = table["gap_in_sds"][differing].max()
        verb = "disagrees" if len(differing) == 1 else "disagree"
        clauses = [f"{_listed(differing)} {verb} with {first}, by up to {gap:.2g} sd"]
    else:
        clauses = [f"{_listed(table.index)} agree"] if len(table) > 1 else []
    if len(failed := table.index[~table["converged"]]):
        clauses.append(f"{_listed(failed)} did not converge")
    rates = table["ess_per_second"][table["converged"]].dropna().sort_values(ascending=False)
    if len(rates):
        clauses.append(_speed(table, rates))
    return "; ".join(clauses or [f"{first} passed its checks"]) + "."


def _speed(table: pd.DataFrame, rates: pd.Series) -> str:
    best = rates.index[0]
    clause = f"{best} gives {rates[best]:,.0f} effective draws a second"
    if len(rates) == 1:
        return clause
    second = rates.index[1]
    clause += f", {rates[best] / rates[second]:.1f} times as many as {second}"
    if "ess_per_second_min" not in table:
        return f"{clause} in this one run"
    is_clear = table["ess_per_second_min"][best] > table["ess_per_second_max"][second]
    return clause if is_clear else f"{clause}, which is within their spread over seeds"


def _listed(names: pd.Index) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
