"""Predictions at new rows: summaries site by site, and joint draws."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.stats import skew

from skewfield.covariance import MAX_DENSE_SITES
from skewfield.data.columns import as_frame, select
from skewfield.errors import InputError, SkewfieldWarning, choose, list_some
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.numerics.mixture import Mixture
from skewfield.parameters import Values
from skewfield.responses.quantities import Quantity, pooled_moments
from skewfield.responses.zeros import WithZeros
from skewfield.results.predict.neighbours import predictor_of
from skewfield.results.predict.predictor import NewRows, Predictor, sigma_point_count
from skewfield.results.record import FitRecord
from skewfield.results.thinning import evenly
from skewfield.runtime import Advance, progress_bar, thread_map
from skewfield.workers import completed

_NOTABLE_SHARE = 0.01
_TILE = 25_600
_MANY_ROWS = 10_000
_TRIAL_ROWS = 100
_AGREEMENT = 0.015
_UNNEEDED = "log_likelihood", "posterior_predictive", "sample_stats"


class Request:
    """What is to be predicted, and where: checked before any work is done."""

    def __init__(self, model: Specification, new: Any, target: str) -> None:
        self.model = model
        self.target = choose(model.response.targets, target, "target")
        if new is None and not len(new := model.frame[~model.is_observed]):
            raise InputError("Give the rows to predict; no row of the data lacks a response.")
        self.frame = as_frame(new)
        if len(self.frame):
            self.frame = model.reader.places.reprojected(self.frame, model.settings.crs)
        self.kept = np.arange(len(self.frame))
        """Which of the rows have every covariate, and so are among `rows`."""
        if self.target != "field":
            self.kept = self._complete()
        whole = len(self.kept) == len(self.frame)
        self.rows = NewRows.read(
            model,
            self.frame if whole else self.frame.iloc[self.kept],
            field_only=self.target == "field",
        )
        self.sizes = np.ones(len(self.rows.points))
        self.original = None
        if self.target == "response":
            self.sizes = self._own_sizes()
            self.original = model.original
        self.reach = getattr(model.reader.original_scale, "reach", (-np.inf, np.inf))
        if model.reader.zeros:  # All that lies below is a zero, as it should be.
            self.reach = -np.inf, self.reach[1]

    def quantities(self, draws: Values, span: slice | Array = slice(None)) -> dict[str, Quantity]:
        """Return what to report for some of the rows, by the prefix of the variables' names."""
        found = {"": self.model.response.quantity(self.target, self.sizes[span], draws.response)}
        found |= {"original_": self.original} if self.original else {}
        if self.target != "response" or not (zeros := self.model.reader.zeros):
            return found
        limits = zeros.limit / self.sizes[span]
        cut = np.array([self.model.continuous.modelled(limits, own) for own in draws.response])
        ends = {"": (zeros.limit, zeros.atom), "original_": (zeros.original_limit, 0.0)}
        return {prefix: WithZeros.of(each, cut, *ends[prefix]) for prefix, each in found.items()}

    def _complete(self) -> Array:
        names = [k for k in self.model.reader.covariates if k not in self.model.settings.coords]
        is_missing = select(self.frame, names).isna()
        if (gaps := is_missing.any(axis=1).to_numpy()).any():
            finding = f"{list_some(is_missing.columns[is_missing.any()])} is missing in"
            if gaps.all():
                raise InputError(f"{finding} every row, so there is nothing to predict.")
            message = (
                f"{finding} {gaps.sum():,} of the {len(gaps):,} rows, which get no prediction."
            )
            warnings.warn(message, SkewfieldWarning, stacklevel=4)
        return np.flatnonzero(~gaps)

    def _own_sizes(self) -> Array:
        try:
            return self.model.reader.sizes(self.rows.frame)
        except InputError as error:
            raise InputError(
                f"New counts need each new row's own {self.model.response.size_name}. {error} To "
                "map without it, use target='rate'."
            ) from error

    def check_threshold(self, threshold: float | None) -> None:
        """Refuse a threshold whose units would be in doubt."""
        reader = self.model.reader
        if threshold is None or self.target != "response":
            return
        if not self.model.response.has_latent_field:
            reader.require_inverse("A threshold")
        elif reader.inverse:
            raise InputError(
                f"A threshold could mean {reader.response_name} or {reader.inverse.column}. "
                "Compute the count as a column, and model that."
            )

    def warn_if_out_of_reach(self, share: float) -> None:
        """Say so if this much of some row's law lies where the transformation never goes."""
        reader = self.model.reader
        if share > _NOTABLE_SHARE:
            warnings.warn(
                f"In some rows {share:.1%} of the predictive law of {reader.response_name} lies "
                f"where no value of {reader.response_columns[0]!r} could put it. The original_ "
                "results place that share at the column's limit. A logarithm has no such gap.",
                SkewfieldWarning,
                stacklevel=4,
            )

    def part(self, span: slice) -> "Request":
        """Return the request for some of the rows."""
        other = copy(self)
        other.rows = self.rows[span]
        other.sizes = self.sizes[span]
        edges = np.concatenate([[0], self.kept[1:], [len(self.frame)]])
        first = edges[span.start]
        last = edges[min(span.stop, len(self.kept))]
        other.frame = self.frame.iloc[first:last]
        other.kept = self.kept[span] - first
        return other

    def labelled(self, variables: dict[str, Any], **attrs: Any) -> xr.Dataset:
        """Return results with the rows' index and coordinates attached."""
        model = self.model
        frame = self.frame
        for name, (dims, values) in variables.items() if len(self.kept) < len(frame) else ():
            spread = np.full(
                (len(frame), *np.delete(values.shape, axis := dims.index("row"))), np.nan
            )
            spread[self.kept] = np.moveaxis(values, axis, 0)
            variables[name] = dims, np.moveaxis(spread, 0, axis)
        raw = model.reader.places.raw(frame)
        coords: dict[str, Any] = {
            name: ("row", raw[:, k]) for k, name in enumerate(model.settings.coords)
        }
        if time := (places := model.reader.places).time:
            coords[time], attrs["time"] = ("row", places.spelt(places.times(frame))), time
        if taken := {*coords} & {*variables, "row", "quantile", "draw"}:
            raise InputError(f"Rename the coordinate {taken.pop()!r}: a result has that name.")
        coords["row"] = frame.index.to_flat_index().to_numpy()
        names = {
            "response": model.reader.response_name,
            "field": "field",
            "link": "linear predictor",
        }
        quantity = names.get(self.target) or getattr(model.response, "rate_name", "")
        attrs |= {"target": self.target, "quantity": quantity, "lonlat": int(model.settings.lonlat)}
        if self.original:
            attrs["original_quantity"] = model.reader.response_columns[0]
        crs = model.settings.crs
        return xr.Dataset(variables, coords, attrs | ({"crs": crs} if crs else {}))


def check_levels(prob: float, quantiles: Sequence[float], threshold: float | None) -> list[float]:
    """Refuse impossible probabilities and thresholds; return the distinct quantiles."""
    levels = np.atleast_1d(np.asarray(quantiles, dtype=float)).tolist()
    if not all(0 < level < 1 for level in (prob, *levels)):
        raise InputError("prob and quantiles must lie between 0 and 1, such as 0.95.")
    if threshold is not None and not np.isfinite(threshold):
        raise InputError(f"threshold must be a finite number, not {threshold}.")
    return list(dict.fromkeys(levels))


class Wanted(NamedTuple):
    """Which summaries to give, and from how many draws."""

    prob: float
    quantiles: list[float]
    threshold: float | None
    draws: int | None

    @classmethod
    def of(
        cls,
        request: Request,
        prob: float,
        quantiles: Sequence[float],
        threshold: float | None,
        draws: int | None,
    ) -> "Wanted":
        """Check what a user gave."""
        levels = check_levels(prob, quantiles, threshold)
        request.check_threshold(threshold)
        return cls(prob, levels, threshold, draws)


type Summaries = tuple[dict[str, Array], float]
"""Each variable, and the most of any row's law that lies beyond the response's reach."""


def tiles(
    fit: FitRecord, request: Request, wanted: Wanted, progress: bool, scheduler: str | None = None
) -> Iterator[xr.Dataset]:
    """Yield the summaries of the predictive laws, for one run of rows after another."""
    request.rows.warn_if_misplaced(fit.model.sites)
    condense = wanted.draws is None and may_condense(fit, request)
    predictor = predictor_of(fit, wanted.draws, condense)
    endless = dict[str, None]()
    beyond = 0.0
    count = len(request.kept)
    parts = [request.part(slice(start, start + _TILE)) for start in range(0, count, _TILE)]
    attrs: dict[str, Any] = {"prob": wanted.prob, "draws": len(predictor.draws)}
    attrs |= {} if wanted.threshold is None else {"threshold": wanted.threshold}
    with progress_bar("Predicting", count, progress) as advance:
        results: Iterable[Summaries] = (_tile(predictor, part, wanted, advance) for part in parts)
        if scheduler is not None:
            light = {name: fit.groups[name] for name in fit.groups.keys() - set(_UNNEEDED)}
            tasks = {
                k: partial(_tile_elsewhere, light, fit.info, part, wanted, condense)
                for k, part in enumerate(parts)
            }
            done = {}
            for k, found in completed(tasks, scheduler=scheduler):
                done[k] = found
                advance(len(parts[k].sizes))
            results = (done[k] for k in tasks)
        for part, (layers, share) in zip(parts, results, strict=True):
            beyond = max(beyond, share)
            endless |= {
                k: None
                for k, v in layers.items()
                if k.endswith(("mean", "sd")) and np.isinf(v).any()
            }
            tile = part.labelled(
                {k: (("row", "quantile")[: v.ndim], v) for k, v in layers.items()}, **attrs
            )
            yield tile.assign_coords(quantile=wanted.quantiles) if wanted.quantiles else tile
    request.warn_if_out_of_reach(beyond)
    if endless:
        warnings.warn(
            f"In some rows the predictive law has so long a tail that there is no finite "
            f"{' or '.join(endless)}. Use the median and the quantiles.",
            SkewfieldWarning,
            stacklevel=4,
        )


def may_condense(fit: FitRecord, request: Request) -> bool:
    """Say whether a large job can mix sigma points for draws, by trying both on some rows."""
    count = len(request.kept)
    is_large = count > _MANY_ROWS or len(fit.model.sites) > MAX_DENSE_SITES
    usual = min(fit.draws_to_mix, len(fit.draws))
    if not is_large or fit.kind == "likelihood" or fit.latent is not None:
        return False
    if 2 * sigma_point_count(fit) > usual:
        return False
    if len(fit.model.sites) > MAX_DENSE_SITES and _is_normal(fit):
        return True
    some = evenly(count, _TRIAL_ROWS)
    moments = []
    for condense in (False, True):
        predictor = Predictor(fit, None, condense)
        quantity = [*request.quantities(predictor.draws, some).values()][-1]
        mixture = _mixture(predictor, request.rows[some], 2 * quantity.growth)
        moments.append(np.array(pooled_moments(*quantity.moments(mixture))))
    with np.errstate(invalid="ignore"):
        return bool((np.abs(moments[1] - moments[0]) <= _AGREEMENT * moments[0][1]).all())


def _is_normal(fit: FitRecord) -> bool:
    """Say whether the posterior is too tight to be skewed, which spares a slow trial."""
    draws = fit.draws.vector[:, np.ptp(fit.draws.vector, axis=0) > 0]
    return bool((np.abs(skew(draws, axis=0)) < 1).all())


def joined(parts: Iterable[xr.Dataset]) -> xr.Dataset:
    """Put tiles end to end."""
    first, *rest = parts
    return xr.concat([first, *rest], "row", data_vars="all", coords="minimal") if rest else first


def _tile_elsewhere(
    groups: dict[str, xr.Dataset],
    info: dict[str, Any],
    request: Request,
    wanted: Wanted,
    condense: bool,
) -> Summaries:
    predictor = predictor_of(FitRecord(request.model, groups, info), wanted.draws, condense)
    return _tile(predictor, request, wanted, lambda amount: None)


def _tile(predictor: Predictor, request: Request, wanted: Wanted, advance: Advance) -> Summaries:
    chunks = list(predictor.chunks(request.rows))
    levels = [(1 - wanted.prob) / 2, (1 + wanted.prob) / 2, *wanted.quantiles]
    is_bounded = request.original and np.isfinite(request.reach).any()

    def summarise(chunk: tuple[slice, NewRows]) -> Summaries:
        quantities = request.quantities(predictor.draws, chunk[0])
        beyond = 0.0
        mixture = _mixture(predictor, chunk[1], 2 * max(q.growth for q in quantities.values()))
        found = _summarise(mixture, quantities, levels, wanted.threshold)
        if is_bounded:
            low, high = (mixture.cdf(np.array(end)).mean(axis=0) for end in request.reach)
            beyond = float((1 - high + low).max())
        if is_bounded or not predictor.model.field.has_light_tails:  # The mean may not exist.
            prefix, last = [*quantities.items()][-1]
            if not last.has_median:
                found[prefix + "median"] = last.quantile(mixture, 0.5)
        advance(len(chunk[1].points))
        return found, beyond

    # The first chunk shares out the draws, which makes each one's decomposition just once.
    parts = [summarise(chunk) for chunk in chunks[: 1 if len(chunks) > 4 else None]]
    parts += thread_map(summarise, chunks[len(parts) :])
    layers = {name: np.concatenate([part[0][name] for part in parts]) for name in parts[0][0]}
    return layers, max(part[1] for part in parts)


def _mixture(predictor: Predictor, rows: NewRows, growth: float) -> Mixture:
    separations = predictor.separations(rows)

    def component(draw: int) -> Mixture:
        laws = predictor.site_laws(draw, rows, separations)
        return laws.integrate(predictor.grid_points, growth)[0]

    return Mixture.of(thread_map(component, range(len(predictor.draws))))


def _summarise(
    mixture: Mixture, quantities: dict[str, Quantity], levels: list[float], threshold: float | None
) -> dict[str, Array]:
    found = {}
    for prefix, quantity in quantities.items():
        found[prefix + "mean"], found[prefix + "sd"] = pooled_moments(*quantity.moments(mixture))
        wanted = [*levels, 0.5] if quantity.has_median else levels
        lower, upper, *others = thread_map(partial(quantity.quantile, mixture), wanted)
        if quantity.has_median:
            found[prefix + "median"] = others.pop()
        found[prefix + "lower"] = lower
        found[prefix + "upper"] = upper
        if others:
            found[prefix + "quantiles"] = np.column_stack(others)
    if isinstance(quantity, WithZeros):
        found["p_zero"] = quantity.p_zero(mixture)
    if threshold is not None:  # On the last scale, which is the one that the data were given in.
        found["exceedance"] = quantity.exceedance(mixture, threshold)
    return found
