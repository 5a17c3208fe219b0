"""Fitting a hurdle, whose two parts share no parameter and so can be fitted one by one."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any

from skewfield.inference.mcmc.driver import MOST_DRAWS
from skewfield.models.base import Model
from skewfield.results.outcome import Interrupted, Result
from skewfield.results.record import ZERO_GROUP

type Run = Callable[[Model, int, dict[str, Any]], Result]
"""Fits a model from a seed, with some options."""


def fit_both_parts(model: Model, run: Run, seed: int, options: dict[str, Any]) -> Result:
    """Return the positive part's result, with the zero part's inside it."""
    positive_part = copy(model)
    positive_part.zero_part = None
    zero_seed = seed + 2**31
    try:
        zeros = run(model.zero_part, zero_seed, options)
    except Interrupted:
        raise KeyboardInterrupt from None  # There are no draws of the other part yet.
    try:
        positives = run(positive_part, seed, _at_least_as_long(zeros, options))
    except Interrupted as stopped:
        raise Interrupted(_together(stopped.result, zeros)) from None
    if positives[1].get("draws", 0) > zeros[1].get("draws", 0):  # ArviZ needs chains of one length.
        longer = {"draws": positives[1]["draws"], "target_accept": zeros[1]["target_accept"]}
        zeros = run(model.zero_part, zero_seed, options | longer | {"max_draws": None})
    return _together(positives, zeros)


def _at_least_as_long(zeros: Result, options: dict[str, Any]) -> dict[str, Any]:
    _, info, _ = zeros
    if info.get("runs", 1) == 1:
        return options
    return options | {"draws": info["draws"], "max_draws": options.get("max_draws") or MOST_DRAWS}


def _together(positives: Result, zeros: Result) -> Result:
    groups, info, plan = positives
    zero_groups, zero_info, zero_plan = zeros
    groups = groups | {f"{ZERO_GROUP}/{name}": group for name, group in zero_groups.items()}
    info = info | {"zero_part": zero_info}
    for total in {"loglik", "aic", "log_marginal_likelihood", "seconds"} & {*info} & {*zero_info}:
        info[total] += zero_info[total]
    for kind in ("failures", "cautions"):
        said = [f"In the zero part: {each}" for each in zero_info.get(kind, ())]
        info[kind] = [*info.get(kind, ()), *said]
    return groups, info, replace(plan, zero_part=zero_plan)
