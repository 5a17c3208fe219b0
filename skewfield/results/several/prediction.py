"""Summaries, joint draws and regional means of several responses."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from skewfield.errors import InputError, whole_number
from skewfield.numerics.jit import Array
from skewfield.numerics.mixture import Mixture
from skewfield.numerics.orthant.probability import sobol_points
from skewfield.results.predict.joint_draws import MOST_VALUES
from skewfield.results.predict.next_sites import Aim, advised_sites, sampling_noise
from skewfield.results.predict.prediction import summaries_of
from skewfield.results.predict.predictive import Predictive, Stacked
from skewfield.results.predict.regional import Tally, efforts_in
from skewfield.results.predict.regions import Regions
from skewfield.results.request import Wanted
from skewfield.results.several.cokriging import Cokriging, JointRequest
from skewfield.results.several.record import JointRecord
from skewfield.runtime import progress_bar, thread_map

_CHUNK = 500
_POINTS = 4096
"""How many quasi-random points, over all the draws, give the chance of passing any threshold."""


def predict(
    cokriging: Cokriging, wanted: Wanted, threshold: Mapping[str, float] | None, progress: bool
) -> xr.Dataset:
    """Do the work of `JointFit.predict`."""
    thresholds = cokriging.request.thresholds(threshold)
    count = len(cokriging.known)

    def summarise(span: slice) -> dict[str, Array]:
        laws = cokriging.moments(span)
        layers = _summaries(cokriging, span, *laws, wanted, thresholds)
        if threshold:
            layers["exceedance_any"] = _any_exceedance(cokriging, span, *laws, thresholds)
        advance(len(layers["mean"]))
        return layers

    with progress_bar("Predicting", count, progress) as advance:
        _ = cokriging.laws.points  # Made once, before any thread asks.
        parts = thread_map(
            summarise, [slice(start, start + _CHUNK) for start in range(0, count, _CHUNK)]
        )
    layers = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    variables = {k: (("row", "response", "quantile")[: v.ndim], v) for k, v in layers.items()}
    result = _labelled(cokriging, variables, prob=wanted.prob, draws=len(cokriging.laws.draws))
    result = result.assign_coords(threshold=("response", thresholds)) if threshold else result
    return result.assign_coords(quantile=wanted.quantiles) if wanted.quantiles else result


def _labelled(cokriging: Cokriging, variables: dict[str, Any], **attrs: Any) -> xr.Dataset:
    result = cokriging.request.base.labelled(variables, **attrs)
    result.attrs["quantity"] = ", ".join(cokriging.model.names)
    return result.assign_coords(response=cokriging.model.names)


def _summaries(
    cokriging: Cokriging,
    span: slice,
    means: Array,
    covariances: Array,
    wanted: Wanted,
    thresholds: Array,
) -> dict[str, Array]:
    known = cokriging.known[span]
    is_measured = ~np.isnan(known) & (cokriging.sides[span] == 0)
    variances = np.diagonal(covariances, axis1=2, axis2=3)
    # A value that was measured has no law, so a typical spread stands in until it is put back.
    typical = cokriging.model.sds(cokriging.laws.draws[0]) ** 2
    sds = np.sqrt(np.where(is_measured, 1e-6 * typical, variances.clip(0)))
    each = []
    for j, threshold in enumerate(thresholds):
        mixture = Mixture.normal(*(np.ascontiguousarray(x[..., j]) for x in (means, sds)))
        law = Stacked([Predictive(cokriging.quantity(j, span), mixture)], np.ones(1))
        own = wanted._replace(threshold=None if np.isnan(threshold) else threshold)
        each.append(
            {"exceedance": np.full(len(known), np.nan)} | summaries_of({"": law}, own, True)
        )
    names = ["mean", "sd", "median", "lower", "upper", *["quantiles"] * bool(wanted.quantiles)]
    names += [] if np.isnan(thresholds).all() else ["exceedance"]
    layers = {name: np.stack([part[name] for part in each], axis=1) for name in names}
    for name in {*names} - {"sd", "exceedance"}:
        by_level = np.moveaxis(layers[name], range(2), (-2, -1))
        layers[name] = np.moveaxis(
            cokriging.within_what_is_known(by_level, span), (-2, -1), range(2)
        )
    layers["sd"][is_measured] = 0.0
    if "exceedance" in layers:
        layers["exceedance"] = np.where(
            is_measured & ~np.isnan(thresholds), known > thresholds, layers["exceedance"]
        )
    return layers


def _any_exceedance(
    cokriging: Cokriging, span: slice, means: Array, covariances: Array, thresholds: Array
) -> Array:
    """Return each row's chance that some response passes its own threshold."""
    count = len(thresholds)
    each = max(1, _POINTS // len(means))
    scores = ndtri(sobol_points(count, _POINTS))
    variances, axes = np.linalg.eigh(covariances)
    roots = axes * np.sqrt(variances.clip(0))[..., None, :]
    chances = []
    for k, (mean, root) in enumerate(zip(means, roots, strict=True)):
        eta = mean[..., None] + root @ np.roll(scores, -k * each, axis=1)[:, :each]
        owners = np.full(each, k)
        rng = np.random.default_rng(k)
        values = [cokriging.quantity(j, span).draw(eta[:, j].T, owners, rng) for j in range(count)]
        settled = cokriging.within_what_is_known(np.stack(values, axis=-1), span)
        chances.append((settled > thresholds).any(axis=-1).mean(axis=0))
    return np.mean(chances, axis=0)


def draw(cokriging: Cokriging, count: int, rng: np.random.Generator, progress: bool) -> xr.Dataset:
    """Do the work of `JointFit.predict_draws`."""
    if whole_number(count, "count") * cokriging.known.size > MOST_VALUES:
        raise InputError("Joint draws hold at most 200 million values. Use predict_regions.")
    values = rng.permutation(np.concatenate(list(cokriging.batches(count, rng, progress))))
    return _labelled(cokriging, {"value": (("draw", "row", "response"), values)})


def regional(
    cokriging: Cokriging,
    by: Any,
    area: float | str | None,
    threshold: Mapping[str, float] | None,
    prob: float,
    count: int,
    rng: np.random.Generator,
    progress: bool,
) -> pd.DataFrame:
    """Do the work of `JointFit.predict_regions`."""
    request = cokriging.request
    thresholds = request.thresholds(threshold)
    regions = Regions(request.base, by, area)
    names = cokriging.model.names
    tallies = [Tally(regions, efforts_in(own.model, own, regions)) for own in request.requests]
    either = Tally(regions)
    for values in cokriging.batches(whole_number(count, "count", least=2), rng, progress):
        is_above = values > thresholds
        for j, tally in enumerate(tallies):
            tally.add(values[..., j].T, None if np.isnan(thresholds[j]) else is_above[..., j].T)
        is_any_above = is_above.any(axis=-1).T
        either.add(is_any_above, is_any_above)
    tables = {
        name: tally.table(prob, None if np.isnan(limit) else limit)
        for name, tally, limit in zip(names, tallies, thresholds, strict=True)
    }
    if threshold:
        tables["any"] = either.table(prob).filter(regex="^share|^cells")
    return pd.concat(tables, names=["response"])


def next_sites(
    fit: JointRecord,
    request: JointRequest,
    count: int,
    threshold: Mapping[str, float] | None,
    rng: np.random.Generator,
    progress: bool,
) -> pd.DataFrame:
    """Do the work of `JointFit.next_sites`."""
    thresholds = request.thresholds(threshold)

    def aims(cells: pd.DataFrame, draws: int) -> list[Aim]:
        some = JointRequest(fit.model, cells, None)
        values = np.concatenate(list(Cokriging(fit, some).batches(draws, rng, progress))).T
        return [
            Aim(own, None if np.isnan(limit) else limit, sampling_noise(margin, each, own))
            for own, limit, margin, each in zip(
                values, thresholds, fit.margins, some.requests, strict=True
            )
            if not (threshold and np.isnan(limit))
        ]

    return advised_sites(request.base, count, aims, rng)
