"""A joint fit's laws at new rows, given its data and whichever responses those rows have."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from skewfield.covariance import Covariance, Sites, distinct_rows
from skewfield.errors import InputError, SkewfieldWarning, suggest
from skewfield.joint.measurements import Measurements
from skewfield.joint.model import JointModel
from skewfield.joint.structure import Draw, Structure
from skewfield.latent.blocks import LEAST_NUGGET
from skewfield.models.latent_system import coefficient_term
from skewfield.numerics.jit import Array
from skewfield.numerics.matrices import symmetric_root
from skewfield.parameters import Values
from skewfield.responses import Quantity
from skewfield.results.predict.request import Request
from skewfield.solvers import Graph, VecchiaSolver

_CHUNK = 500
_SIMULATION_NEIGHBOURS = 30


class Cokriging:
    """Some draws of the parameters, and some new rows.

    Attributes
    ----------
    base : Request
        What labels the results. Its `kept` rows are those that have every covariate.
    requests : list of Request
        Each response's own, for those rows.
    known, sides : ndarray, (row, response)
        The values that the rows have, in their own units; and which are only limits.
    """

    def __init__(self, model: JointModel, draws: list[Draw], is_bayesian: bool, new: Any) -> None:
        self.model = model
        models = model.specifications
        self.base, self.requests = _requests(model, model.data if new is None else new)
        frame = self.base.rows.frame
        self.base.rows.warn_if_misplaced(Sites(model.measurements.points))
        own = Measurements.read(models, frame)
        self.known = own.as_table(
            np.concatenate([_own_units(*k, frame) for k in zip(models, own.responses, strict=True)])
        )
        self.sides = own.as_table(own.sides, 0.0)
        # A row that the data already have is not counted twice.
        self._rows = _positions_among(own, model.measurements)
        is_added = (self._rows < 0) & ~np.isnan(self.known).all(axis=1)
        self._rows[is_added] = len(model.data) + np.arange(is_added.sum())
        self._data = model.measurements
        if is_added.any():
            self._data = self._data.followed_by(Measurements.read(models, frame[is_added]))
        self.draws = draws
        roots = None
        if is_bayesian and not model.neighbours:
            self.draws, roots = with_trends_integrated(model, draws)
        self._solver = model.solver(self._data, roots)

    def quantity(self, j: int, span: slice = slice(None)) -> Quantity:
        """Return one response in its own units, at some of the rows."""
        own: list[Values] = [draw.own[j] for draw in self.draws]
        stacked = own[0].like(np.array([each.vector for each in own]))
        return [*self.requests[j].quantities(stacked, span).values()][-1]

    def _kriged(self, draw: Draw, conditional: Any) -> Iterator[tuple[slice, Any, Array, Array]]:
        """Yield runs of rows, with their weights, means and covariances."""
        points = self.base.rows.points
        for span in (slice(start, start + _CHUNK) for start in range(0, len(points), _CHUNK)):
            designs = self._designs(span)
            weights, covariances = conditional.kriging(points[span], self._rows[span], designs)
            trends = np.column_stack(
                [x @ own.beta for x, own in zip(designs, draw.own, strict=True)]
            )
            yield (
                span,
                weights,
                trends + (weights @ conditional.residuals).reshape(trends.shape),
                covariances,
            )

    def _designs(self, span: slice) -> list[Array]:
        return [np.asarray(request.rows.design)[span] for request in self.requests]

    def _conditional(self, draw: Draw) -> Any:
        residuals = self._data.residuals(self.model.specifications, draw.own)
        return self._solver.at(draw.structure, residuals)

    def moments(self, draw: Draw) -> tuple[Array, Array]:
        """Return each row's means and covariance matrix, on the transformed scales."""
        _, _, means, covariances = zip(*self._kriged(draw, self._conditional(draw)), strict=True)
        return np.concatenate(means), np.concatenate(covariances)

    def simulate(self, which: int, count: int, rng: np.random.Generator) -> Array:
        """Return (draw, row, response) values in their own units, under one of `draws`.

        The fields are simulated without the data, and corrected by kriging that simulation.
        """
        draw = self.draws[which]
        conditional = self._conditional(draw)
        data = self._data
        is_new = self._rows < 0
        rows = np.where(is_new, len(data.points) + np.cumsum(is_new) - 1, self._rows)
        points = np.vstack([data.points, self.base.rows.points[is_new]])
        fields = _unconditional(draw.structure, points, count, rng)
        scores = rng.standard_normal((self._solver.trend.shape[1], count))
        old = fields[data.row_of, data.response_of] + self._solver.trend @ scores
        old += np.sqrt(conditional.noise)[:, None] * rng.standard_normal(old.shape)
        eta = fields[rows]
        for span, weights, means, _ in self._kriged(draw, conditional):
            trends = self._solver.trend_columns(self._designs(span)) @ scores
            eta[span] += trends.reshape(-1, len(means), count).swapaxes(0, 1)
            eta[span] += means[..., None] - (weights @ old).reshape(*means.shape, count)
        owners = np.full(count, which)
        values = [self.quantity(j).draw(eta[:, j].T, owners, rng) for j in range(eta.shape[1])]
        return self.within_what_is_known(np.stack(values, axis=-1))

    def within_what_is_known(self, values: Array, span: slice = slice(None)) -> Array:
        """Put in the values that the rows have, and hold the hidden ones to their limits."""
        known = self.known[span]
        sides = self.sides[span]
        is_settled = ~np.isnan(known) & (sides * (values - known) <= 0)
        return np.where(is_settled, known, values)

    def thresholds(self, given: Mapping[str, float] | None) -> Array:
        """Return each response's threshold, or NaN."""
        names = self.model.responses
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
        return np.array([(given or {}).get(name, np.nan) for name in names], dtype=float)


def with_trends_integrated(model: JointModel, draws: list[Draw]) -> tuple[list[Draw], list[Array]]:
    """Put the coefficients with Normal priors at their prior means; return those priors' roots."""
    roots = []
    centred = [Draw([values.copy() for values in draw.own], draw.structure) for draw in draws]
    for j, each in enumerate(model.specifications):
        term, means = coefficient_term(each)
        roots.append(np.zeros((each.data.design.shape[1], term.size)))
        roots[-1][term.positions] = term.axes
        for draw in centred:
            draw.own[j].vector[term.positions] = list(means.values())
    return centred, roots


def _requests(model: JointModel, new: Any) -> tuple[Request, list[Request]]:
    base = Request(model.specifications[0], new, "field")
    requests = [Request(each, base.frame, "response") for each in model.specifications]
    kept = np.flatnonzero(np.bincount(np.concatenate([k.kept for k in requests])) == len(requests))
    if not kept.size:
        raise InputError("No row has every response's covariates, so there is nothing to predict.")
    if len(kept) < len(base.frame):
        with warnings.catch_warnings(action="ignore", category=SkewfieldWarning):
            requests = [Request(k, base.frame.iloc[kept], "response") for k in model.specifications]
    marks = {k: np.any([each.marks[k] for each in requests], axis=0) for k in base.marks}
    return base.keeping(kept, marks), requests


def _own_units(model: Any, rows: Any, frame: pd.DataFrame) -> Array:
    return model.reader.original(frame.iloc[rows.site_of]) if len(rows.y) else rows.y


def _positions_among(new: Measurements, old: Measurements) -> Array:
    """Return the old row that has each new one's place and values, or -1."""

    def keys(data: Measurements) -> Array:
        values = np.concatenate([rows.y for rows in data.responses])
        return np.hstack([data.points, data.as_table(values, np.finfo(float).max / 4)])

    first, inverse = distinct_rows(np.vstack([keys(old), keys(new)]))
    found = first[inverse][len(old.points) :]
    return np.where(found < len(old.points), found, -1)


def _unconditional(
    structure: Structure, points: Array, count: int, rng: np.random.Generator
) -> Array:
    """Return (row, response, draw) fields, each range's by Vecchia's approximation."""
    size = len(structure.total)
    first, place_of = distinct_rows(points)
    graph = Graph(
        Sites(points[first]), Covariance(structure.kernel), _SIMULATION_NEIGHBOURS, np.ones(2)
    )
    found = symmetric_root(structure.matrices[-1]) @ rng.standard_normal((len(points), size, count))
    for phi, matrix in zip(structure.ranges, structure.matrices, strict=False):
        factor = VecchiaSolver(graph).at(np.array([phi, LEAST_NUGGET]), False)
        fields = factor.colour_rows(rng.standard_normal((size * count, len(first))), any_root=True)
        found += symmetric_root(matrix) @ fields.T[place_of].reshape(-1, size, count)
    return found
