"""A table's rows as the arrays that the mathematics works on."""

from copy import copy
from functools import cached_property

import numpy as np
import pandas as pd

from skewfield.data import columns
from skewfield.errors import InputError
from skewfield.models.coordinates import Coordinates
from skewfield.models.default_priors import Scales
from skewfield.models.design import Design, check_identifiable
from skewfield.models.families import Family
from skewfield.models.formula_syntax import ParsedFormula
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
        self.trend = Design(formula.trend, training)
        self._response = Design(formula.response, training, is_response=True)
        if len(self._response.names) != 1:
            raise InputError(f"The response must be one column, not {self._response.names}.")
        self.response_name = self._response.names[0]
        self.response_columns = list(formula.response.uses)
        self.log_response = None if family.is_count else formula.log_response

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
        self.design = reader.trend.matrix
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
        check_identifiable(self.design, reader.trend.names)
        reader.family.check_informative(self.y, self.sizes, self.design, reader.response_name)
        if not np.ptp(self.sites.points, axis=0).any():
            raise InputError(f"Every row has the same {', '.join(reader.places.names)}.")
