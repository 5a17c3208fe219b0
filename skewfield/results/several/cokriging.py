"""A joint fit's laws at new rows, given its data and whichever responses those rows have."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from skewfield.errors import InputError, SkewfieldWarning, choose, name_rows, suggest, whole_number
from skewfield.latent import Approximation
from skewfield.models.joint_specification import JointSpecification
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.responses import Quantity
from skewfield.results.posterior.system_laws import SystemLaws
from skewfield.results.request import Request
from skewfield.results.several.record import JointRecord, new_responses
from skewfield.runtime import progress_bar, thread_map
from skewfield.space import distinct_rows

_TARGETS = "response", "rate", "link", "field"
_VALUES_AT_ONCE = 1e7
_WILD = 6.0
"""How many of its own sds a new value may lie from its trend, if no fitted one lies so far."""


class JointRequest:
    """What is to be predicted of every response, and what the rows already say of each.

    Attributes
    ----------
    base : Request
        What labels the results. Its `kept` rows are those that have every covariate.
    requests : list of Request
        Each response's own, for those rows.
    known, sides : ndarray, (row, response)
        The values that the rows have, in their own units; and which are only limits.
    """

    def __init__(self, model: JointSpecification, new: Any, target: str | None) -> None:
        self.model = model
        target = choose({k: k for k in _TARGETS}, target or "rate", "target of a joint fit")
        base = Request(model.margins[0], model.observed_frame if new is None else new, "field")
        targets = [target if target in k.targets else "response" for k in model.margins]
        pairs = list(zip(model.margins, targets, strict=True))
        requests = [Request(margin, base.frame, own) for margin, own in pairs]
        kept = np.flatnonzero(
            np.bincount(np.concatenate([k.kept for k in requests])) == len(requests)
        )
        if not kept.size:
            raise InputError(
                "No row has every response's covariates, so there is nothing to predict."
            )
        if len(kept) < len(base.frame):
            with warnings.catch_warnings(action="ignore", category=SkewfieldWarning):
                requests = [Request(margin, base.frame.iloc[kept], own) for margin, own in pairs]
        self.requests = requests
        self.base = base.keeping(
            kept, {k: np.any([each.marks[k] for each in requests], axis=0) for k in base.marks}
        )
        self.base.target = target if any(each != "response" for each in targets) else "response"
        self.known, self.sides = _values_in(model, self.base.rows.frame)
        self.base.rows.warn_if_misplaced(model)

    def thresholds(self, given: Mapping[str, float] | None) -> Array:
        """Return each response's threshold, or NaN."""
        names = self.model.names
        if not isinstance(given, Mapping | None):
            raise InputError(
                f"Each response has its own threshold, as in threshold={{{names[0]!r}: 500}}."
            )
        for name, value in (given or {}).items():
            if name not in names or not np.isfinite(value):
                raise InputError(
                    f"{name!r} is no response, or its threshold is not finite. "
                    f"{suggest(name, names)}"
                )
            self.requests[names.index(name)].check_threshold(value)
        return np.array([(given or {}).get(name, np.nan) for name in names], dtype=float)


def _values_in(model: JointSpecification, frame: pd.DataFrame) -> tuple[Array, Array]:
    """Return each row's responses in their own units, or NaN, and the sides of any limits."""
    known = np.full((len(frame), len(model.margins)), np.nan)
    sides = np.zeros(known.shape)
    for j, margin in enumerate(model.margins):
        if (has := margin.has_response(frame)).any():
            known[has, j] = margin.reader.original(frame[has])
            sides[has, j] = margin.reader.sides(frame[has])
    return known, sides


class Cokriging:
    """The system of the data and of any new rows that have a response, at a few draws.

    Attributes
    ----------
    known, sides : ndarray, (row, response)
        As the request has them, but only where a value is the very thing that is predicted.
    """

    def __init__(self, fit: JointRecord, request: JointRequest, draws: int | None = None) -> None:
        self.request = request
        self.laws = fit.laws(None if draws is None else whole_number(draws, "draws"))
        self.model = model = fit.model
        frame = request.base.rows.frame
        # A row that the data already have is not counted twice.
        self._same_row = _positions_among(request, model)
        is_added = (self._same_row < 0) & ~np.isnan(request.known).all(axis=1)
        if is_added.any():
            self._same_row[is_added] = len(model.sites) + np.arange(is_added.sum())
            self.model = model.with_rows(frame[is_added])
            self._warn_of_added_rows(fit, frame[is_added])
            self.laws = SystemLaws(
                self.model, self.laws.draws, fit.plan.integrates, leaves_out=False
            )
        self.draws = [model.values_of(j, self.laws.draws) for j in range(len(model.names))]
        # A value that has a known error only informs the true one, and a rate is never seen.
        is_itself = [
            k.target == "response" and not k.model.settings.errors for k in request.requests
        ]
        self.known = np.where(is_itself, request.known, np.nan)
        self.sides = request.sides * is_itself
        for j, margin in enumerate(model.margins):
            if zeros := margin.reader.zeros:
                is_zero = (self.sides[:, j] < 0) & (self.known[:, j] == zeros.original_limit)
                self.known[is_zero, j] = self.sides[is_zero, j] = 0.0

    def _warn_of_added_rows(self, fit: JointRecord, added: pd.DataFrame) -> None:
        if self.model.plan.neighbours and not fit.plan.neighbours:
            warnings.warn(
                f"With the values that the new rows have, there are {len(self.model.trend):,}, "
                "which is too many for exact cokriging. So these predictions use Vecchia's "
                f"approximation, with {self.model.plan.neighbours} neighbours.",
                SkewfieldWarning,
                stacklevel=4,
            )
        for margin, rows in zip(fit.margins, self.model.rows, strict=True):
            if (is_wild := _wild_values(margin, rows)).any():
                labels = added.index[margin.model.has_response(added)][is_wild]
                warnings.warn(
                    f"{margin.model.reader.response_columns[0]!r} is far from anything that the "
                    f"fit expects in {name_rows(labels)}, and sways every prediction nearby. If "
                    "that is a code for a missing value, leave the cell empty.",
                    SkewfieldWarning,
                    stacklevel=4,
                )

    def quantity(self, j: int, span: slice = slice(None)) -> Quantity:
        """Return one response in its own units, at some of the rows."""
        return [*self.request.requests[j].quantities(self.draws[j], span).values()][-1]

    def _new(self, span: slice) -> Any:
        rows = {j: request.rows[span] for j, request in enumerate(self.request.requests)}
        return new_responses(self.model, rows, self._same_row[span])

    def _trends(self, draw: int, span: slice) -> Array:
        pairs = zip(self.request.requests, self.draws, strict=True)
        return np.column_stack([request.rows[span].trend(own[draw]) for request, own in pairs])

    def moments(self, span: slice) -> tuple[Array, Array]:
        """Return some rows' means and covariances under each draw, on the field's scales."""
        new = self._new(span)
        located = self.laws.locate(new)
        shape = len(new.points), len(self.draws)

        def under(draw: int) -> tuple[Array, Array]:
            means, covariances = self.laws.forecast(draw, located, shape)
            return means + self._trends(draw, span), covariances

        means, covariances = zip(*thread_map(under, range(len(self.laws.draws))), strict=True)
        return np.array(means), np.array(covariances)

    def batches(self, count: int, rng: np.random.Generator, progress: bool) -> Iterator[Array]:
        """Yield joint (draw, row, response) values in their own units, a few draws at a time."""
        laws = self.laws
        simulators = laws.simulators(self._new(slice(None)))
        most = max(1, int(_VALUES_AT_ONCE // (self.known.size + laws.system.stack.size)))
        with progress_bar("Drawing", count, progress) as advance:
            for draw, share in enumerate(np.bincount(np.arange(count) % len(laws.draws)).tolist()):
                law = laws.approximation(draw, None)
                for start in range(0, share, most):
                    size = min(most, share - start)
                    latent = law.mean[:, None] + law.factorisation.draw(size, rng)
                    added = np.reshape(
                        laws.at_new_rows(law, latent, simulators, rng), (len(self.draws), -1, size)
                    )
                    eta = added.T + self._trends(draw, slice(None))
                    self._put_in_own_rows(eta, law, latent, rng)
                    values = [
                        self.quantity(j).draw(eta[..., j], np.full(size, draw), rng)
                        for j in range(len(self.draws))
                    ]
                    yield self.within_what_is_known(np.stack(values, axis=-1))
                    advance(size)

    def _put_in_own_rows(
        self, eta: Array, law: Approximation, latent: Array, rng: np.random.Generator
    ) -> None:
        """Replace the draws of the values that are rows of the system, whose noise it informs."""
        if self.request.base.target == "field":
            return
        stacked = np.where(
            self._same_row[:, None] < 0, -1, self.model.values_by_row[self._same_row]
        )
        rows, responses = np.nonzero(stacked >= 0)
        own = stacked[rows, responses]
        field: Any = law.system.blocks[-1]
        noise = field.left_to_rows(self.model.structures(law.values)[0])[responses]
        moved = (law.system.stack.loading[own] @ latent).T - law.state.deviation[own]
        pull = law.slopes[own] - law.weights[own] * moved
        left = noise * np.maximum(1 - noise * law.weights[own], 0)
        drawn = noise * pull + np.sqrt(left) * rng.standard_normal(moved.shape)
        eta[:, rows, responses] = (law.rows.anchor + law.x)[own] + moved + drawn

    def within_what_is_known(self, values: Array, span: slice = slice(None)) -> Array:
        """Put in the values that the rows have, and hold the hidden ones to their limits."""
        known = self.known[span]
        sides = self.sides[span]
        is_settled = ~np.isnan(known) & (sides * (values - known) <= 0)
        return np.where(is_settled, known, values)


def _wild_values(margin: Any, rows: Any) -> Array:
    """Mark the rows after the fitted ones that lie far further from the trend than those do."""
    model: Specification = margin.model
    values = margin.draws.like(margin.draws.vector.mean(axis=0))
    if model.has_counts:
        eta = model.response.empirical_predictor(rows)
    else:
        eta = model.continuous.modelled(rows.per_size, values.response)
    away = np.abs(eta - rows.design @ values.beta[: rows.design.shape[1]])
    fitted, added = np.split(away, [len(model.data.y)])
    return added > max(_WILD * values.sigma, 2 * fitted.max())


def _positions_among(request: JointRequest, model: JointSpecification) -> Array:
    """Return the fitted row that has each new one's place and values, or -1."""
    if np.isnan(request.known).all():
        return np.full(len(request.known), -1)
    values = np.vstack([_values_in(model, model.observed_frame)[0], request.known])
    points = np.vstack([model.sites.points, request.base.rows.points])
    first, inverse = distinct_rows(
        np.hstack([points, np.nan_to_num(values, nan=np.finfo(float).max / 4)])
    )
    same = first[inverse][len(model.sites) :]
    return np.where(same < len(model.sites), same, -1)
