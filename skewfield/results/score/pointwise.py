"""How each draw predicts rows whose response is known: held-out rows, or each fitted row."""

import math
from typing import Any

import numpy as np
import pandas as pd

from skewfield.errors import InputError, name_rows
from skewfield.fields.site_laws import SiteLaws
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.responses.base import Pointwise, Scoring
from skewfield.results.predict.neighbours import NeighbourPredictor, predictor_of
from skewfield.results.predict.predictor import NewRows
from skewfield.results.predict.system import SystemPredictor
from skewfield.results.record import FitRecord
from skewfield.runtime import progress_bar, thread_map

_REPLICATES = 1000
_MOST_VALUES = 1e7


def _scoring(
    model: Specification,
    y: Array,
    sizes: Array,
    sides: Array | None,
    points: int,
    draws: int,
    total: int,
) -> Scoring:
    """`total` counts the rows of every chunk, whose replicates are all kept."""
    replicates = math.ceil(min(_REPLICATES, _MOST_VALUES / total) / draws)
    return Scoring(y, sizes, points, replicates, model.original, sides, model.reader.zeros)


def _stacked(results: list[Pointwise]) -> Pointwise:
    return Pointwise(*(np.array(part) for part in zip(*results, strict=True)))


def _joined(chunks: list[Pointwise]) -> Pointwise:
    return Pointwise(*(np.concatenate(part, axis=1) for part in zip(*chunks, strict=True)))


def score_held_out(fit: FitRecord, new: Any, draws: int | None) -> tuple[Pointwise, pd.DataFrame]:
    """Score new rows, each by itself; return the results and the rows."""
    model = fit.model
    rows = NewRows.read(model, new)
    y = model.reader.response(rows.frame)
    sizes = model.reader.sizes(rows.frame)
    sides = model.reader.sides(rows.frame)
    rows.warn_if_misplaced(model.sites)
    predictor = predictor_of(fit, draws)

    def score_chunk(span: slice, chunk: NewRows) -> Pointwise:
        scoring = _scoring(
            model,
            y[span],
            sizes[span],
            sides[span],
            predictor.grid_points,
            len(predictor.draws),
            len(y),
        )
        separations = predictor.separations(chunk)

        def score(draw: int) -> Pointwise:
            laws = predictor.site_laws(draw, chunk, separations)
            rng = np.random.default_rng([draw, span.start])
            if not (model.response.has_latent_field or laws.scale.all()):
                raise InputError(
                    "With no nugget the response is known exactly at a fitted site, so it has no "
                    f"density in {name_rows(chunk.frame.index[laws.scale == 0])}. Fit a nugget."
                )
            return model.response.score(laws, scoring, predictor.draws.response[draw], rng)

        return _stacked(thread_map(score, range(len(predictor.draws))))

    return _joined([score_chunk(*chunk) for chunk in predictor.chunks(rows)]), rows.frame


def score_left_out(fit: FitRecord, chosen: Array, progress: bool) -> Pointwise:
    """Score each fitted row given the other rows, and given any latent field at the other sites."""
    if fit.is_pairwise:
        return _score_left_out_locally(NeighbourPredictor(fit))
    model = fit.model
    data = fit.model.data
    draws = fit.draws[chosen]
    repays_a_table = len(np.unique(draws.covariance, axis=0)) > 500 >= len(model.sites)
    solver = model.solver(tolerance=1e-6 if repays_a_table else None)
    scoring = _scoring(
        model,
        data.y,
        data.sizes,
        model.reader.sides(model.observed_frame),
        model.field.grid_points(draws.law),
        len(draws),
        len(data.y),
    )
    scorer = model.response.left_out_scorer(data, scoring)

    def score(draw: int) -> Pointwise:
        values = draws[draw]
        w = fit.standardised_field(chosen[draw])
        laws = model.field.left_out(
            solver.at(values.covariance, with_gradient=False), values.law, w
        )
        advance(1)
        return scorer(laws, w, values, np.random.default_rng(draw))

    with progress_bar("Leaving each row out", len(draws), progress) as advance:
        return _stacked(thread_map(score, range(len(draws))))


def score_by_system(fit: FitRecord, draws: int | None) -> Pointwise:
    """Score each fitted row given the others, with everything latent integrated out."""
    model = fit.model
    data = model.data
    predictor = SystemPredictor(fit, draws)
    count = len(predictor.posterior.points)
    sides = model.reader.sides(model.observed_frame)
    scoring = _scoring(model, data.y, data.sizes, sides, predictor.grid_points, count, len(data.y))

    def score(draw: int) -> Pointwise:
        own = predictor.draws.response[draw]
        rng = np.random.default_rng(draw)
        return model.response.score(predictor.left_out_laws(draw), scoring, own, rng)

    return _stacked(thread_map(score, range(count)))


def score_laws(
    model: Specification, laws: SiteLaws, rows: Any, values: Values, draws: int = 10
) -> Pointwise:
    """Score some of the fitted rows, given the laws of their η under one of so many draws."""
    data = model.data
    sides = model.reader.sides(model.observed_frame)[rows]
    points = model.field.grid_points(values.law[None])
    scoring = _scoring(model, data.y[rows], data.sizes[rows], sides, points, draws, len(sides))
    rng = np.random.default_rng(0)
    return _stacked([model.response.score(laws, scoring, values.response, rng)])


def _score_left_out_locally(predictor: NeighbourPredictor) -> Pointwise:
    model = predictor.model
    data = predictor.model.data
    parts = []
    rows = NewRows(model.observed_frame, model.sites.points[data.site_of], data.design)
    for span, chunk in predictor.chunks(rows):
        laws = predictor.site_laws(0, chunk, chunk.points, np.arange(len(data.y))[span])
        scoring = _scoring(
            model, data.y[span], data.sizes[span], None, predictor.grid_points, 1, len(data.y)
        )
        own = predictor.draws.response[0]
        rng = np.random.default_rng(span.start)
        parts.append(_stacked([model.response.score(laws, scoring, own, rng)]))
    return _joined(parts)
