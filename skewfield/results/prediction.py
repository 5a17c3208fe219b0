"""Predictions at new rows: summaries site by site, and joint draws."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from skewfield.errors import InputError, SkewfieldWarning, choose
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.numerics.mixture import Mixture
from skewfield.parameters import Values
from skewfield.responses.quantities import Quantity, pooled_moments
from skewfield.responses.zeros import WithZeros
from skewfield.results.neighbours import predictor_of
from skewfield.results.predictor import NewRows, Predictor
from skewfield.results.record import FitRecord
from skewfield.runtime import progress_bar, thread_map

_NOTABLE_SHARE = 0.01


class Request:
    """What is to be predicted, and where: checked before any work is done."""

    def __init__(self, model: Specification, new: Any, target: str) -> None:
        self.model, self.target = model, choose(model.response.targets, target, "target")
        if new is None and not len(new := model.frame[~model.is_observed]):
            raise InputError("Give the rows to predict; no row of the data lacks a response.")
        self.rows = NewRows.read(model, new, field_only=self.target == "field")
        self.sizes, self.original = np.ones(len(self.rows.points)), None
        if self.target == "response":
            self.sizes, self.original = self._own_sizes(), model.original
        self.reach = getattr(model.reader.original_scale, "reach", (-np.inf, np.inf))
        if model.reader.zeros:  # All that lies below is a zero, as it should be.
            self.reach = -np.inf, self.reach[1]

    def quantities(self, draws: Values, span: slice = slice(None)) -> dict[str, Quantity]:
        """Return what to report for some of the rows, by the prefix of the variables' names."""
        found = {"": self.model.response.quantity(self.target, self.sizes[span], draws.response)}
        found |= {"original_": self.original} if self.original else {}
        if self.target != "response" or not (zeros := self.model.reader.zeros):
            return found
        cut = np.array(
            [self.model.continuous.modelled(np.array([zeros.limit]), own) for own in draws.response]
        )
        ends = {"": (zeros.limit, zeros.atom), "original_": (zeros.original_limit, 0.0)}
        return {prefix: WithZeros.of(each, cut, *ends[prefix]) for prefix, each in found.items()}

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

    def labelled(self, variables: dict[str, Any], **attrs: Any) -> xr.Dataset:
        """Return results with the rows' index and coordinates attached."""
        model, frame = self.model, self.rows.frame
        raw = model.reader.places.raw(frame)
        coords: dict[str, Any] = {
            name: ("row", raw[:, k]) for k, name in enumerate(model.settings.coords)
        }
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


def predict(
    fit: FitRecord,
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
    request.rows.warn_if_misplaced(fit.model.sites)
    predictor, total = predictor_of(fit, draws), len(request.rows.points)
    levels = [(1 - prob) / 2, (1 + prob) / 2, *quantiles]
    parts, beyond = [], 0.0
    with progress_bar("Predicting", total, progress) as advance:
        for span, rows in predictor.chunks(request.rows):
            quantities = request.quantities(predictor.draws, span)
            mixture = _mixture(predictor, rows, 2 * max(q.growth for q in quantities.values()))
            parts.append(found := _summarise(mixture, quantities, levels, threshold))
            is_bounded = request.original and np.isfinite(request.reach).any()
            if is_bounded:
                low, high = (mixture.cdf(np.array(end)).mean(axis=0) for end in request.reach)
                beyond = max(beyond, float((1 - high + low).max()))
            if is_bounded or not fit.model.field.has_light_tails:  # The mean may not exist.
                prefix, last = [*quantities.items()][-1]
                if not last.has_median:
                    found[prefix + "median"] = last.quantile(mixture, 0.5)
            advance(len(rows.points))
    joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    request.warn_if_out_of_reach(beyond)
    if endless := [
        name for name in joined if name.endswith(("mean", "sd")) and np.isinf(joined[name]).any()
    ]:
        warnings.warn(
            f"In some rows the predictive law has so long a tail that there is no finite "
            f"{' or '.join(endless)}. Use the median and the quantiles.",
            SkewfieldWarning,
            stacklevel=3,
        )
    variables = {name: (("row", "quantile")[: v.ndim], v) for name, v in joined.items()}
    attrs = {"prob": prob, "draws": len(predictor.draws)}
    result = request.labelled(
        variables, **attrs, **({} if threshold is None else {"threshold": threshold})
    )
    return result.assign_coords(quantile=quantiles) if quantiles else result


def _mixture(predictor: Predictor, rows: NewRows, growth: float) -> Mixture:
    separations = predictor.separations(rows)

    def component(draw: int) -> Mixture:
        return predictor.site_laws(draw, rows, separations).integrate(
            predictor.grid_points, growth
        )[0]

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
        found[prefix + "lower"], found[prefix + "upper"] = lower, upper
        if others:
            found[prefix + "quantiles"] = np.column_stack(others)
    if isinstance(quantity, WithZeros):
        found["p_zero"] = quantity.p_zero(mixture)
    if threshold is not None:  # On the last scale, which is the one that the data were given in.
        found["exceedance"] = quantity.exceedance(mixture, threshold)
    return found
