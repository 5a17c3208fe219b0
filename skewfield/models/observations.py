"""A table's rows as the arrays that the mathematics works on."""

from copy import copy
from functools import cached_property

import numpy as np
import pandas as pd

from skewfield.data import columns
from skewfield.data.geography import spelt_like
from skewfield.errors import InputError
from skewfield.models.coordinates import Coordinates
from skewfield.models.default_priors import Scales
from skewfield.models.design import Design, check_identifiable
from skewfield.models.families import Family
from skewfield.models.formula_syntax import ParsedFormula
from skewfield.models.response_scale import ResponseScale, response_scale
from skewfield.numerics.jit import Array
from skewfield.numerics.sites import Sites


class RowReader:
    """Reads training rows and new rows alike, with the transformations learnt in training."""

    def __init__(
        self,
        formula: ParsedFormula,
        places: Coordinates,
        family: Family,
        size_column: str | None,
        training: pd.DataFrame,
    ) -> None:
        self.places, self.family, self.size_column = places, family, size_column
        self._longitudes = places.raw(training)[:, 0] if places.lonlat else None
        self.covariates, self.design = list(formula.trend.uses), Design(formula.trend, training)
        self.trend_text = formula.trend_text
        self._response = Design(formula.response, training, is_response=True)
        if len(self._response.names) != 1:
            raise InputError(f"The response must be one column, not {self._response.names}.")
        self.response_name = self._response.names[0]
        self.response_columns = list(formula.response.uses)
        expression, *others = formula.response.expressions.values()
        self.is_transformed = bool(others) or not expression.is_column
        self.inverse: ResponseScale | None = None
        """The way back to the response's column, if it is an increasing function of one."""
        if self.is_transformed and not others and list(expression.uses.values()) == [{"number"}]:
            self.inverse = response_scale(expression, self.original(training))
        self.original_scale = None if family.is_count else self.inverse
        """The same where results come in both scales, as they do unless the response is a count."""

    def require_inverse(self, use: str) -> None:
        """Refuse a use of y's own units, where the response has no way back to them."""
        if self.is_transformed and self.inverse is None:
            raise InputError(
                f"{use} needs a response that is one column, or an increasing function of one, "
                f"and {self.response_name} is neither. Compute it as a column, and model that."
            )

    def trend(self, frame: pd.DataFrame) -> Array:
        """Return each row's covariates; a longitude among them is spelt as in training."""
        if self._longitudes is not None:
            frame = columns.select(frame, self.covariates)
            for name in frame:
                if columns.folded(name) == columns.folded(self.places.names[0]):
                    frame[name] = spelt_like(columns.numbers(frame[name]), self._longitudes)
        return self.design(frame)

    def original(self, frame: pd.DataFrame) -> Array:
        """Return the response's first column, as the table has it."""
        return columns.numbers(columns.select(frame, self.response_columns).iloc[:, 0])

    def sizes(self, frame: pd.DataFrame) -> Array:
        """Return each row's exposure or trials; 1 if the model has no such column."""
        if self.size_column is None:
            return np.ones(len(frame))
        sizes = columns.numbers(columns.select(frame, [self.size_column])[self.size_column])
        self.family.check_sizes(sizes, frame.index)
        return sizes

    def response(self, frame: pd.DataFrame) -> Array:
        """Return each row's response."""
        y = np.ascontiguousarray(self._response(frame)[:, 0])
        self.family.check_values(y, self.sizes(frame), frame.index)
        return y


class Observations:
    """The rows that a fit sees.

    Attributes
    ----------
    y, sizes, design, coordinates : ndarray
        Each row's response, exposure or trials, covariates, and coordinates as given.
    sites : Sites
        Where the field lives: at each row if the response is continuous, else at each distinct
        place, in order of first appearance.
    site_of : ndarray of int
        Each row's site.
    """

    def __init__(self, reader: RowReader, frame: pd.DataFrame) -> None:
        self._reader, self.index = reader, frame.index
        self.y, self.sizes = reader.response(frame), reader.sizes(frame)
        self.design = reader.design.matrix
        self.coordinates, points = reader.places.raw(frame), reader.places.points(frame)
        self.site_of = first = np.arange(len(points))
        if reader.family.is_count:
            _, first, inverse = np.unique(points, axis=0, return_index=True, return_inverse=True)
            self.site_of, first = np.argsort(np.argsort(first))[inverse], np.sort(first)
        self.first_row = first
        self.sites = Sites(points[first])

    @cached_property
    def scales(self) -> Scales:
        """The sizes that default priors and starting values follow."""
        return self._reader.family.scales(self.y, self.sizes, self.design)

    def with_response(self, y: Array) -> "Observations":
        """Return the same rows with another response."""
        other = copy(self)
        other.y = np.asarray(y, dtype=float)
        return other

    @cached_property
    def rows_by_site(self) -> tuple[Array, Array]:
        """The rows in order of site, and where each site's rows start in that order."""
        order = np.argsort(self.site_of, kind="stable")
        return order, np.searchsorted(self.site_of[order], np.arange(len(self.sites) + 1))

    def by_site(self, values: Array) -> Array:
        """Sum a vector over the rows at each site."""
        return np.bincount(self.site_of, values, len(self.sites))

    def check_informative(self) -> None:
        """Refuse data that cannot tell the coefficients apart, or that say nothing at all."""
        reader = self._reader
        check_identifiable(self.design, reader.design.names)
        reader.family.check_informative(self.y, self.sizes, self.design, reader.response_name)
        if not np.ptp(self.sites.points, axis=0).any():
            raise InputError(f"Every row has the same {', '.join(reader.places.names)}.")
