"""Predictions at new rows: summaries site by site, and joint draws."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from skewfield.errors import InputError, SkewfieldWarning, whole_number
from skewfield.models.families import CountFamily
from skewfield.models.parameters import ALPHA
from skewfield.models.spatial_model import SpatialModel
from skewfield.numerics.conditional import KNOWN_VARIANCE
from skewfield.numerics.jit import Array
from skewfield.numerics.mixture import Mixture
from skewfield.numerics.roots import semidefinite_factor
from skewfield.numerics.sites import MAX_DENSE_SITES
from skewfield.results.predictor import NewRows, Predictor
from skewfield.results.quantities import (
    NewCount,
    Transformed,
    check_target,
    original_scale,
    rate_of,
    sizes_of,
)
from skewfield.runtime import progress_bar, thread_map

if TYPE_CHECKING:
    from skewfield.results.fit import Fit


_NOTABLE_SHARE = 0.01


class Request:
    """What is to be predicted, and where: checked before any work is done."""

    def __init__(self, model: SpatialModel, new: Any, target: str) -> None:
        self.model, self.target = model, check_target(model, target)
        if new is None:
            new = model.data[~model._is_observed]
            if not len(new):
                raise InputError("Give the rows to predict; no row of the data lacks a response.")
        self.rows = NewRows.read(model, new, field_only=self.target == "field")
        family = model._family
        self.counts = (
            family if isinstance(family, CountFamily) and self.target == "response" else None
        )
        self.sizes = sizes_of(model, self.rows.frame) if self.counts else np.empty(0)
        self.scales = {"": Transformed()}
        """The quantities to report, by the prefix of their variables' names."""
        if isinstance(family, CountFamily) and self.target in ("rate", "response"):
            self.scales[""] = rate_of(family)
        elif self.target == "response" and (original := original_scale(model)):
            self.scales["original_"] = original
        self.reach = getattr(model._reader.original_scale, "reach", (-np.inf, np.inf))
        self.tilt = max(scale.tilt for scale in self.scales.values())

    def check_threshold(self, threshold: float | None) -> None:
        """Refuse a threshold whose units would be in doubt."""
        reader = self.model._reader
        if threshold is None or self.target != "response":
            return
        if not self.counts:
            reader.require_inverse("A threshold")
        elif reader.inverse:
            raise InputError(
                f"A threshold could mean {reader.response_name} or {reader.inverse.column}. "
                "Compute the count as a column, and model that."
            )

    def warn_if_out_of_reach(self, share: float) -> None:
        """Say so if this much of some row's law lies where the transformation never goes."""
        reader = self.model._reader
        if share > _NOTABLE_SHARE:
            warnings.warn(
                f"In some rows {share:.1%} of the predictive law of {reader.response_name} lies "
                f"where no value of {reader.response_columns[0]!r} could put it. The original_ "
                "results place that share at the column's limit. A logarithm has no such gap.",
                SkewfieldWarning,
                stacklevel=4,
            )

    def labelled(self, variables: dict[str, Any], **attrs: Any) -> xr.Dataset:
        """Return results with the rows' index and coordinates attached."""
        model, frame = self.model, self.rows.frame
        raw = model._reader.places.raw(frame)
        coords: dict[str, Any] = {name: ("row", raw[:, k]) for k, name in enumerate(model.coords)}
        if taken := {*coords} & {*variables, "row", "quantile", "draw"}:
            raise InputError(f"Rename the coordinate {taken.pop()!r}: a result has that name.")
        coords["row"] = frame.index.to_flat_index().to_numpy()
        names = {
            "response": model._reader.response_name,
            "field": "field",
            "link": "linear predictor",
        }
        quantity = names.get(self.target) or getattr(model._family, "rate_name", "")
        attrs |= {"target": self.target, "quantity": quantity, "lonlat": int(model.lonlat)}
        if "original_" in self.scales:
            attrs["original_quantity"] = model._reader.response_columns[0]
        return xr.Dataset(variables, coords, attrs | ({"crs": model.crs} if model.crs else {}))


def check_levels(prob: float, quantiles: Sequence[float], threshold: float | None) -> list[float]:
    """Refuse impossible probabilities and thresholds; return the distinct quantiles."""
    levels = np.atleast_1d(np.asarray(quantiles, dtype=float)).tolist()
    if not all(0 < level < 1 for level in (prob, *levels)):
        raise InputError("prob and quantiles must lie between 0 and 1, such as 0.95.")
    if threshold is not None and not np.isfinite(threshold):
        raise InputError(f"threshold must be a finite number, not {threshold}.")
    return list(dict.fromkeys(levels))


def predict(
    fit: "Fit",
    request: Request,
    prob: float,
    quantiles: Sequence[float],
    threshold: float | None,
    draws: int | None,
    progress: bool,
) -> xr.Dataset:
    """Summarise the predictive law at each row."""
    quantiles = check_levels(prob, quantiles, threshold)
    request.check_threshold(threshold)
    request.rows.warn_if_misplaced(fit.model._observed.sites)
    predictor, total = fit._predictor(draws), len(request.rows.points)
    levels = [(1 - prob) / 2, (1 + prob) / 2, *quantiles]
    parts, beyond = [], 0.0
    with progress_bar("Predicting", total, progress) as advance:
        for span, rows in predictor.chunks(request.rows):
            scales: dict[str, Any] = request.scales
            if request.counts:
                scales = {
                    "": NewCount(request.counts, request.sizes[span], predictor.theta[:, ALPHA])
                }
            mixture = _mixture(predictor, rows, request.tilt)
            parts.append(_summarise(mixture, scales, levels, threshold))
            if "original_" in scales and np.isfinite(request.reach).any():
                low, high = (mixture.cdf(np.array(end)).mean(axis=0) for end in request.reach)
                beyond = max(beyond, float((1 - high + low).max()))
                parts[-1]["original_median"] = scales["original_"].quantile(mixture, 0.5)
            advance(len(rows.points))
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    request.warn_if_out_of_reach(beyond)
    if np.isinf(joined.get("original_mean", 0)).any():
        warnings.warn(
            f"Under {fit.model._reader.response_name} the original response has no finite mean "
            "in some rows. Use original_median and the quantiles.",
            SkewfieldWarning,
            stacklevel=3,
        )
    variables = {name: (("row", "quantile")[: v.ndim], v) for name, v in joined.items()}
    attrs = {"prob": prob, "draws": len(predictor.theta)}
    result = request.labelled(
        variables, **attrs, **({} if threshold is None else {"threshold": threshold})
    )
    return result.assign_coords(quantile=quantiles) if quantiles else result


def _mixture(predictor: Predictor, rows: NewRows, tilt: float) -> Mixture:
    distances = predictor.distances(rows)

    def component(draw: int) -> Mixture:
        return predictor.conditional(draw, rows, distances).resolve(predictor.points, tilt)[0]

    return Mixture.of(thread_map(component, range(len(predictor.theta))))


def _summarise(
    mixture: Mixture, scales: dict[str, Any], levels: list[float], threshold: float | None
) -> dict[str, Array]:
    found = {}
    for prefix, scale in scales.items():
        mean, variance = scale.moments(mixture)
        lower, upper, *others = (scale.quantile(mixture, level) for level in levels)
        found[prefix + "mean"] = mean.mean(axis=0)
        spread = np.where(np.isfinite(mean), mean, 0).var(axis=0)
        found[prefix + "sd"] = np.sqrt(variance.mean(axis=0) + spread)
        found[prefix + "lower"], found[prefix + "upper"] = lower, upper
        if others:
            found[prefix + "quantiles"] = np.column_stack(others)
    if threshold is not None:  # On the last scale, which is the one that the data were given in.
        found["exceedance"] = scale.exceedance(mixture, threshold)
    return found


def joint_draws(
    fit: "Fit", request: Request, count: int, rng: np.random.Generator, progress: bool
) -> xr.Dataset:
    """Draw all rows together: each site's own law, joined by the kriging errors' copula."""
    rows, count = request.rows, whole_number(count, "count")
    if len(rows.points) > MAX_DENSE_SITES:
        raise InputError(f"Joint draws take at most {MAX_DENSE_SITES:,} rows. Use a coarser grid.")
    if "neighbours" in fit.info:
        raise InputError(
            "A pairwise fit has no joint draws. Fit by laplace or a sampler for those."
        )
    rows.warn_if_misplaced(fit.model._observed.sites)
    predictor = Predictor(fit, min(count, 500 if fit.model._family.is_count else 64))
    distances, between = predictor.distances(rows), cdist(rows.points, rows.points)
    owners = rng.permutation(np.arange(count) % len(predictor.theta))
    eta = np.empty((count, len(rows.points)))
    with progress_bar("Drawing", count, progress) as advance:
        for draw in range(len(predictor.theta)):
            mine = owners == draw
            factor = _copula_factor(predictor, draw, rows, distances, between)
            levels = ndtr(factor @ rng.standard_normal((factor.shape[1], mine.sum())))
            law = predictor.conditional(draw, rows, distances).resolve(predictor.points)[0]
            eta[mine] = law.invert(levels[None])[0].T
            advance(mine.sum())
    values = {prefix + "value": scale.value(eta) for prefix, scale in request.scales.items()}
    if "original_" in request.scales:
        beyond = (eta < request.reach[0]) | (eta > request.reach[1])
        request.warn_if_out_of_reach(float(beyond.mean(axis=0).max()))
    if request.counts:
        alpha = predictor.theta[owners, ALPHA, None]
        values["value"] = request.counts.draw(request.sizes, values["value"], alpha, rng)
    return request.labelled({name: (("draw", "row"), v) for name, v in values.items()})


def _copula_factor(
    predictor: Predictor, draw: int, rows: NewRows, distances: Array, between: Array
) -> Array:
    """Return F with FF' the kriging errors' correlation; pivoting allows for repeated sites."""
    values, vectors = predictor.spectrum(draw)
    half = predictor.correlations(draw, rows, distances)[0] @ (vectors / np.sqrt(values))
    cov, own = predictor.correlations(draw, rows, between)
    np.fill_diagonal(cov, own)
    cov -= half @ half.T
    factor = semidefinite_factor(cov, KNOWN_VARIANCE / 100)
    return factor / np.maximum(np.linalg.norm(factor, axis=1, keepdims=True), 1e-300)
