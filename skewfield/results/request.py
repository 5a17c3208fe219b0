"""What a user asks to have predicted, checked before any work is done."""

import warnings
from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from skewfield.data.columns import as_frame, select
from skewfield.errors import InputError, SkewfieldWarning, choose, list_some
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.responses.extra_zeros import Presence
from skewfield.responses.quantities import Quantity
from skewfield.responses.zeros import WithZeros
from skewfield.results.extrapolation import Coverage
from skewfield.results.new_rows import NewRows

_NOTABLE_SHARE = 0.01


class Request:
    """What is to be predicted, and where: checked before any work is done."""

    def __init__(self, model: Specification, new: Any, target: str) -> None:
        self.model = model
        self.target = choose(model.targets, target, "target")
        if new is None and not len(new := model.frame[~model.is_observed]):
            raise InputError("Give the rows to predict; no row of the data lacks a response.")
        self.frame = as_frame(new)
        self.places = model.reader.places.in_table(self.frame)
        if len(self.frame):
            self.frame = self.places.reprojected(self.frame, model.settings.crs)
        self.kept = np.arange(len(self.frame))
        """Which of the rows have every covariate, and so are among `rows`."""
        only = self.target if model.is_a_term(self.target) else None
        if not only:
            self.kept = self._complete()
        whole = len(self.kept) == len(self.frame)
        self.rows = NewRows.read(
            model,
            self.frame if whole else self.frame.iloc[self.kept],
            only=only,
        )
        self.sizes = np.ones(len(self.rows.points))
        self.original = None
        if self.target == "response":
            self.sizes = self._own_sizes()
            self.original = model.original
        self.reach = getattr(model.reader.original_scale, "reach", (-np.inf, np.inf))
        if model.reader.zeros:  # All that lies below is a zero, as it should be.
            self.reach = -np.inf, self.reach[1]
        self.marks = Coverage(model).marks(self.rows)

    def under(self, model: Specification) -> "Request":
        """Return the same request of another model of the same rows."""
        if model is self.model:
            return self
        with warnings.catch_warnings(action="ignore", category=SkewfieldWarning):
            return Request(model, self.frame, self.target)

    @property
    def has_zero_part(self) -> bool:
        """Whether what is wanted depends on a hurdle's zeros, or on inflated ones."""
        return bool(self.model.zero_formula) and self.target in ("response", "rate", "positive")

    def quantities(
        self, draws: Values, span: slice | Array = slice(None), presence: Presence | None = None
    ) -> dict[str, Quantity]:
        """Return what to report for some of the rows, by the prefix of the variables' names.

        A hurdle needs the rows' `presence`.
        """
        if self.has_zero_part:
            family: Any = self.model.family
            if self.rows.zero_design is not None:
                presence = Presence.known(
                    family.presence(self.rows.zero_design[span], draws.response)
                )
            return {
                "": family.with_presence(self.target, self.sizes[span], draws.response, presence)
            }
        by_prefix = {
            "": self.model.response.quantity(self.target, self.sizes[span], draws.response)
        }
        by_prefix |= {"original_": self.original} if self.original else {}
        if self.target != "response" or not (zeros := self.model.reader.zeros):
            return by_prefix
        limits = zeros.limit / self.sizes[span]
        cut = np.array([self.model.continuous.modelled(limits, own) for own in draws.response])
        ends = {"": (zeros.limit, zeros.atom), "original_": (zeros.original_limit, 0.0)}
        return {
            prefix: WithZeros.of(each, cut, *ends[prefix]) for prefix, each in by_prefix.items()
        }

    def _complete(self) -> Array:
        names = [k for k in self.model.reader.covariates if k not in self.places.names]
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

    @property
    def largest_sample(self) -> float:
        """The largest of what is wanted that the data hold, or NaN if they hold nothing like it."""
        model = self.model
        data = model.data
        if model.has_counts:
            return float(data.per_size.max()) if self.target == "rate" else np.nan
        if self.target != "response" or data.has_offset or model.reader.zeros:
            return np.nan
        with np.errstate(all="ignore"):
            samples = self.original.value(data.y) if self.original else data.y
        return float(samples.max()) if samples.min() > 0 else np.nan

    def warn_if_far_above_the_samples(self, largest_mean: float) -> None:
        """Say so if a predicted mean is more than twice the largest sample."""
        if 2 * self.largest_sample < largest_mean < np.inf:
            warnings.warn(
                f"The predicted mean reaches {largest_mean:,.4g}, far above every sample: the "
                f"largest is {self.largest_sample:,.4g}. A covariate beyond its data or a long "
                "tail does that. See beyond_covariates, and prefer the quantiles in such rows.",
                SkewfieldWarning,
                stacklevel=4,
            )

    def keeping(self, kept: Array, marks: dict[str, Array]) -> "Request":
        """Return the request for only some of the rows, with these marks."""
        other = copy(self)
        other.kept = kept
        other.rows = self.rows[kept]
        other.sizes = self.sizes[kept]
        other.marks = marks
        return other

    def part(self, span: slice) -> "Request":
        """Return the request for some of the rows."""
        other = copy(self)
        other.rows = self.rows[span]
        other.sizes = self.sizes[span]
        other.marks = {name: marks[span] for name, marks in self.marks.items()}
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
        raw = self.places.raw(frame)
        coords: dict[str, Any] = {
            name: ("row", raw[:, k]) for k, name in enumerate(self.places.names)
        }
        if time := (places := self.places).time:
            coords[time], attrs["time"] = ("row", places.spelt(places.times(frame))), time
        for term in model.terms:
            for name, labels in term.labels_at(frame).items():
                coords[name] = "row", labels
                attrs["areas"] = name
        if taken := {*coords} & {*variables, "row", "quantile", "draw"}:
            raise InputError(f"Rename the coordinate {taken.pop()!r}: a result has that name.")
        for name, marks in self.marks.items():
            coords[name] = "row", np.isin(np.arange(len(frame)), self.kept[marks]).astype(np.int8)
        coords["row"] = frame.index.to_flat_index().to_numpy()
        names = {
            "response": model.reader.response_name,
            **{name: name for name in ("field", *model.terms.names)},
            "link": "linear predictor",
            "positive": "mean where it is not zero",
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
