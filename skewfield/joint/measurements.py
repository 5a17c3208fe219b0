"""Every response's values in a table, end to end."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from skewfield.data import columns
from skewfield.data.cells import is_blank
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.responses import Rows


class Measurements(NamedTuple):
    """The rows' places, and for each response the rows that have it.

    Attributes
    ----------
    points : ndarray
        Each row's place.
    responses : list of Rows
        Each response's values. Their `site_of` is their row among `points`.
    """

    points: Array
    responses: list[Rows]

    @classmethod
    def read(cls, models: Sequence[Specification], frame: pd.DataFrame) -> "Measurements":
        """Read whichever of the responses a table has."""
        return cls(models[0].reader.places.points(frame), [_rows(each, frame) for each in models])

    def followed_by(self, other: "Measurements") -> "Measurements":
        """Return these rows, and then some others."""
        points = np.vstack([self.points, other.points])
        joined = []
        for ours, theirs in zip(self.responses, other.responses, strict=True):
            arrays = [
                np.concatenate([getattr(ours, name), getattr(theirs, name)])
                for name in ("y", "sizes", "design")
            ]
            site_of = np.append(ours.site_of, theirs.site_of + len(self.points))
            hidden = np.append(ours.hidden, theirs.hidden + len(ours.y))
            sides = np.append(ours.sides, theirs.sides)
            joined.append(
                Rows(arrays[0], arrays[1], arrays[2], site_of, len(points), hidden, sides)
            )
        return Measurements(points, joined)

    @property
    def row_of(self) -> Array:
        """Each value's row."""
        return np.concatenate([rows.site_of for rows in self.responses])

    @property
    def response_of(self) -> Array:
        """Each value's response."""
        return np.repeat(np.arange(len(self.responses)), [len(rows.y) for rows in self.responses])

    @property
    def sides(self) -> Array:
        """For each value, -1 or 1 if it is only a limit, and otherwise 0."""
        found = [np.zeros(len(rows.y)) for rows in self.responses]
        for sides, rows in zip(found, self.responses, strict=True):
            sides[rows.hidden] = rows.sides
        return np.concatenate(found)

    def as_table(self, values: Array, fill: float = np.nan) -> Array:
        """Lay out an array over the values as (row, response)."""
        table = np.full((len(self.points), len(self.responses)), fill)
        table[self.row_of, self.response_of] = values
        return table

    def residuals(self, models: Sequence[Specification], own: Sequence[Values]) -> Array:
        """Return each value on its transformed scale, less its trend."""
        parts = zip(models, self.responses, own, strict=True)
        return np.concatenate(
            [
                model.continuous.modelled(rows.per_size, values.response)
                - rows.design @ values.beta
                if len(rows.y)
                else rows.y
                for model, rows, values in parts
            ]
        )


def has_response(model: Specification, frame: pd.DataFrame) -> Array:
    """Mark the rows of a table that have a model's response, or a limit for it."""
    reader = model.reader
    if not columns.has_column(frame, reader.response_columns[0]):
        return np.zeros(len(frame), dtype=bool)
    if reader.censoring:
        return np.asarray(reader.censoring.sheet.has_result(frame))
    return ~np.asarray(is_blank(columns.column(frame, reader.response_columns[0])))


def _rows(model: Specification, frame: pd.DataFrame) -> Rows:
    reader = model.reader
    at = np.flatnonzero(has_response(model, frame))
    if not at.size:
        return Rows(np.empty(0), np.empty(0), model.data.design[:0], at, len(frame))
    own = frame.iloc[at]
    sides = reader.sides(own)
    hidden = np.flatnonzero(sides)
    arrays = reader.response(own), reader.sizes(own), reader.trend(own)
    return Rows(*arrays, at, len(frame), hidden, sides[hidden])
