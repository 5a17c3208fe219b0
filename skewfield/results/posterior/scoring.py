"""Scoring rows whose response is known, given the laws of their η."""

import math
from typing import Any

import numpy as np

from skewfield.fields.site_laws import SiteLaws
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.responses.base import Pointwise, Scoring

_REPLICATES = 1000
_MOST_VALUES = 1e7


def scoring_of(
    model: Specification,
    y: Array,
    sizes: Array,
    sides: Array | None,
    draws: Values,
    total: int,
    zero_design: Array | None = None,
) -> Scoring:
    """Return how to score some rows. `total` counts the rows of every chunk."""
    replicates = math.ceil(min(_REPLICATES, _MOST_VALUES / total) / len(draws))
    points = model.field.grid_points(draws.law)
    return Scoring(
        y, sizes, points, replicates, model.original, sides, model.reader.zeros, zero_design
    )


def own_scoring(model: Specification, draws: Values, rows: Any = slice(None)) -> Scoring:
    """Return how to score the fitted rows, or some of them, under some draws."""
    data = model.data
    sides = model.reader.sides(model.observed_frame)[rows]
    zero_design = None if data.zero_design is None else data.zero_design[rows]
    return scoring_of(model, data.y[rows], data.sizes[rows], sides, draws, len(sides), zero_design)


def by_draw(results: list[Pointwise]) -> Pointwise:
    """Stack each draw's results."""
    return Pointwise(*(np.array(part) for part in zip(*results, strict=True)))


def by_chunk(chunks: list[Pointwise]) -> Pointwise:
    """Put the results for each chunk of the rows end to end."""
    return Pointwise(*(np.concatenate(part, axis=1) for part in zip(*chunks, strict=True)))


def score_laws(
    model: Specification, laws: SiteLaws, rows: Any, values: Values, draws: int = 10
) -> Pointwise:
    """Score some of the fitted rows, given the laws of their η under one of so many draws."""
    scoring = own_scoring(model, values.like(np.tile(values.vector, (draws, 1))), rows)
    return by_draw([model.response.score(laws, scoring, values.response, np.random.default_rng(0))])
