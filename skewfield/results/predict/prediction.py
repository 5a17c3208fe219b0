"""Predictions at new rows: summaries of each one's own law."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from skewfield.errors import SkewfieldWarning
from skewfield.models.plan import Plan
from skewfield.numerics.jit import Array
from skewfield.responses.quantities import Quantity
from skewfield.results.posterior import posterior_of
from skewfield.results.posterior.predictor import Predictor
from skewfield.results.predict.predictive import Predictive, Stacked
from skewfield.results.record import FitRecord
from skewfield.results.request import Request, Wanted
from skewfield.results.stack import Stack
from skewfield.runtime import Advance, progress_bar, thread_map
from skewfield.workers import completed

_TILE = 25_600
_UNNEEDED = "log_likelihood", "loo_predictive", "posterior_predictive", "sample_stats"


type _Light = tuple[dict[str, xr.Dataset], dict[str, Any], Plan]
type _Mixing = tuple[int | None, Array | None]
"""How many draws a fit mixes, and any stand-ins for them."""
type Summaries = tuple[dict[str, Array], float]
"""Each variable, and the most of any row's law that lies beyond the response's reach."""


def tiles(
    stack: Stack, request: Request, wanted: Wanted, progress: bool, scheduler: str | None = None
) -> Iterator[xr.Dataset]:
    """Yield the summaries of the predictive laws, for one run of rows after another."""
    request.rows.warn_if_misplaced(request.model)
    stack = stack.for_target(request.target)
    requests = [request.under(fit.model) for fit in stack.fits]
    mixings = [
        (draws, None if wanted.draws else posterior_of(fit).stand_ins(own))
        for fit, own, draws in zip(stack.fits, requests, stack.draws(wanted.draws), strict=True)
    ]
    predictors = _predictors(stack.fits, requests, mixings)
    endless = dict[str, None]()
    beyond = 0.0
    largest_mean = -np.inf
    count = len(request.kept)
    spans = [slice(start, start + _TILE) for start in range(0, count, _TILE)]
    parts = [[each.part(span) for each in requests] for span in spans]
    attrs: dict[str, Any] = {"prob": wanted.prob, "draws": sum(len(k.draws) for k in predictors)}
    attrs |= {} if wanted.threshold is None else {"threshold": wanted.threshold}
    with progress_bar("Predicting", count, progress) as advance:
        results: Iterable[Summaries] = (
            _tile(predictors, stack.weights, part, wanted, advance) for part in parts
        )
        if scheduler is not None:
            light = [_without_extras(fit) for fit in stack.fits]
            tasks = {
                k: partial(_tile_elsewhere, light, stack.weights, part, wanted, mixings)
                for k, part in enumerate(parts)
            }
            done = {}
            for k, summaries in completed(tasks, scheduler=scheduler):
                done[k] = summaries
                advance(len(parts[k][0].sizes))
            results = (done[k] for k in tasks)
        for part, (layers, share) in zip(parts, results, strict=True):
            beyond = max(beyond, share)
            means = layers.get("original_mean", layers["mean"])
            largest_mean = np.max(means, initial=largest_mean, where=np.isfinite(means))
            for name, values in layers.items():
                if name.endswith(("mean", "sd")) and np.isinf(values).any():
                    endless[name] = None
            variables = {k: (("row", "quantile")[: v.ndim], v) for k, v in layers.items()}
            tile = part[0].labelled(variables, **attrs)
            yield tile.assign_coords(quantile=wanted.quantiles) if wanted.quantiles else tile
    request.warn_if_out_of_reach(beyond)
    request.warn_if_far_above_the_samples(largest_mean)
    if endless:
        warnings.warn(
            f"In some rows the predictive law has so long a tail that there is no finite "
            f"{' or '.join(endless)}. Use the median and the quantiles.",
            SkewfieldWarning,
            stacklevel=4,
        )


def joined(parts: Iterable[xr.Dataset]) -> xr.Dataset:
    """Put tiles end to end."""
    first, *rest = parts
    return xr.concat([first, *rest], "row", data_vars="all", coords="minimal") if rest else first


def _predictors(
    fits: Sequence[FitRecord], requests: list[Request], mixings: list[_Mixing]
) -> list[Predictor]:
    parts = zip(fits, requests, mixings, strict=True)
    return [posterior_of(fit).predictor(request.rows, *mixing) for fit, request, mixing in parts]


def _without_extras(fit: FitRecord) -> _Light:
    return (
        {name: fit.groups[name] for name in fit.groups.keys() - set(_UNNEEDED)},
        fit.info,
        fit.plan,
    )


def _tile_elsewhere(
    light: list[_Light],
    weights: Array,
    requests: list[Request],
    wanted: Wanted,
    mixings: list[_Mixing],
) -> Summaries:
    fits = [FitRecord(own.model, *each) for own, each in zip(requests, light, strict=True)]
    predictors = _predictors(fits, requests, mixings)
    return _tile(predictors, weights, requests, wanted, lambda amount: None)


def _tile(
    predictors: list[Predictor],
    weights: Array,
    requests: list[Request],
    wanted: Wanted,
    advance: Advance,
) -> Summaries:
    first = requests[0]
    size = min(predictor.chunk_size() for predictor in predictors)
    spans = [slice(start, start + size) for start in range(0, len(first.sizes), size)]
    is_bounded = bool(first.original and np.isfinite(first.reach).any())
    may_lack_mean = is_bounded or not all(k.model.field.has_light_tails for k in predictors)

    def summarise(span: slice) -> Summaries:
        laws = dict[str, list[Predictive]]()
        for predictor, request in zip(predictors, requests, strict=True):
            presence = predictor.presence(request.rows[span]) if request.has_zero_part else None
            quantities = request.quantities(predictor.draws, span, presence)
            growth = 2 * max(quantity.growth for quantity in quantities.values())
            mixture = predictor.mixture(request.rows[span], growth)
            for prefix, quantity in quantities.items():
                laws.setdefault(prefix, []).append(Predictive(quantity, mixture))
        stacked = {prefix: Stacked(members, weights) for prefix, members in laws.items()}
        layers = summaries_of(stacked, wanted, may_lack_mean)
        beyond = 0.0
        if is_bounded:
            eta = Stacked([Predictive(Quantity(), each.mixture) for each in laws[""]], weights)
            low, high = first.reach
            beyond = float((1 - eta.exceedance(low) + eta.exceedance(high)).max())
        advance(len(layers["mean"]))
        return layers, beyond

    # The first chunk shares out the draws, which makes each one's decomposition just once.
    parts = [summarise(span) for span in spans[: 1 if len(spans) > 4 else None]]
    parts += thread_map(summarise, spans[len(parts) :])
    layers = {name: np.concatenate([part[0][name] for part in parts]) for name in parts[0][0]}
    return layers, max(part[1] for part in parts)


def summaries_of(laws: dict[str, Stacked], wanted: Wanted, may_lack_mean: bool) -> dict[str, Array]:
    """Return the variables of a prediction, given each law by the prefix of their names."""
    levels = [(1 - wanted.prob) / 2, (1 + wanted.prob) / 2, *wanted.quantiles]
    layers = {}
    for prefix, law in laws.items():
        layers[prefix + "mean"], layers[prefix + "sd"] = law.moments()
        has_median = any(member.quantity.has_median for member in law.members)
        lower, upper, *others = thread_map(law.quantile, [*levels, 0.5] if has_median else levels)
        if has_median:
            layers[prefix + "median"] = others.pop()
        layers[prefix + "lower"] = lower
        layers[prefix + "upper"] = upper
        if others:
            layers[prefix + "quantiles"] = np.column_stack(others)
    # The rest are on the last scale, which is the one that the data were given in.
    if (p_zero := law.p_zero()) is not None:
        layers["p_zero"] = p_zero
    if (positive_mean := law.positive_mean()) is not None:
        layers["positive_mean"] = positive_mean
    if wanted.threshold is not None:
        layers["exceedance"] = law.exceedance(wanted.threshold)
    if may_lack_mean and not has_median:
        layers[prefix + "median"] = law.quantile(0.5)
    return layers
