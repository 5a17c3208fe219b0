"""A table's rows as the arrays that the mathematics works on."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from skewfield.covariance import Kernel
from skewfield.data import columns
from skewfield.data.adjacency import Adjacency
from skewfield.data.geography import spelt_like
from skewfield.data.levels import TimeColumn
from skewfield.errors import InputError, SkewfieldWarning
from skewfield.fields import Field
from skewfield.formula.design import Design, check_identifiable
from skewfield.formula.syntax import ParsedFormula
from skewfield.models.censoring import Censoring
from skewfield.models.conventions import Conventions
from skewfield.models.coordinates import Coordinates
from skewfield.models.known_errors import doubtful_rows, training_errors
from skewfield.models.response_scale import Logarithm, ResponseScale, response_scale
from skewfield.models.zero_parts import Inflation
from skewfield.numerics.jit import Array
from skewfield.responses import Response, Rows
from skewfield.responses.zero_inflated import ZeroInflated
from skewfield.responses.zeros import Zeros
from skewfield.space import Sites, distinct_rows
from skewfield.terms import KINDS, OwnEffects, Term, Terms, Training


class RowReader:
    """Reads training rows and new rows alike, with the transformations learnt in training."""

    def __init__(
        self,
        formula: ParsedFormula,
        places: Coordinates,
        family: Response,
        size_column: str | None,
        training: pd.DataFrame,
        censoring: Censoring | None,
        conventions: Conventions,
    ) -> None:
        self.censoring = censoring
        self.inflation: Inflation | None = None
        self.places = places
        self.family = family
        self.size_column = size_column
        self.times = TimeColumn(
            places.time, places.time_format, conventions.merges_times, conventions.is_from_format_3
        )
        self._longitudes = places.raw(training)[:, 0] if places.lonlat else None
        self.design = Design(formula.trend, training, times=self.times)
        offset = formula.offset
        self.covariates = formula.covariates
        self.numeric_covariates = [
            k for k, uses in formula.trend.uses.items() if uses & {"bare", "number"}
        ]
        self._offset = offset and Design(offset, training, is_response=True, times=self.times)
        self._log_size = None
        if offset and family.is_estimated_transform and conventions.scales_by_offset:
            if offset.is_logarithm:
                self._log_size = self._offset
                self._offset = None
            else:
                warnings.warn(
                    "This offset is added to the transformed response, which keeps the response's "
                    "own units. For a response in proportion to an area or an effort, write "
                    "offset(log(area)).",
                    SkewfieldWarning,
                    stacklevel=5,
                )
        self.trend_text = formula.trend_text
        self._response = Design(formula.response, self._numeric(training), is_response=True)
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
        if censoring and (censoring.zero_limit is not None or self.sides(training).any()):
            self.require_inverse("Censoring, or zeros=True,")
        self.original_scale = None if family.has_latent_field else self.inverse
        """The same where results come in both scales, as they do unless the response is a count."""

    def learn_terms(
        self,
        formula: ParsedFormula,
        extra_terms: Sequence[Term],
        rows: pd.DataFrame,
        field: Field | None,
        kernel: Kernel,
        adjacency: Adjacency | None,
    ) -> None:
        """Make the `terms` of a formula and of a user, which stand beside a main field or none."""
        training = Training(rows, self.times, self.places.places, field, kernel, adjacency)
        members = [KINDS[syntax.kind](syntax, training) for syntax in formula.terms]
        members += [OwnEffects(term, training) for term in extra_terms]
        self.terms = Terms(members, len(self.design.names) + bool(self._offset))
        self.columns = {"offset": 1.0} if self._offset else {}
        """The label and the weight of each column of the trend that follows the coefficients'."""
        self.columns |= dict.fromkeys(self.terms.labels, 0.0)
        own = [name for term in extra_terms for name in term.columns]
        self.covariates = list(dict.fromkeys([*self.covariates, *own]))

    def learn_zeros(self, formula: ParsedFormula, rows: pd.DataFrame) -> None:
        """Take on the covariates of a zero part, and any `inflation` with its coefficients."""
        self.covariates = list(dict.fromkeys([*self.covariates, *formula.covariates]))
        if isinstance(self.family, ZeroInflated):
            self.inflation = Inflation(formula, rows, self.times)
            self.family = self.family.with_coefficients(self.inflation.coefficients)

    def zero_design_at(self, frame: pd.DataFrame) -> Array | None:
        """Return each row's covariates of zero inflation, if there is any."""
        return self.inflation.design(frame) if self.inflation else None

    def require_inverse(self, use: str) -> None:
        """Refuse a use of y's own units, where the response has no way back to them."""
        if self.is_transformed and self.inverse is None:
            raise InputError(
                f"{use} needs a response that is one column, or an increasing function of one, "
                f"and {self.response_name} is neither. Compute it as a column, and model that."
            )

    def design_at(self, frame: pd.DataFrame) -> Array:
        """Return each row's covariates and any offset; a longitude is spelt as in training."""
        if self._longitudes is not None:
            frame = columns.select(frame, self.covariates)
            for name in frame:
                if columns.folded(name) == columns.folded(self.places.names[0]):
                    frame[name] = spelt_like(columns.numbers(frame[name]), self._longitudes)
        return self.with_offset(self.design(frame), frame)

    def with_offset(self, covariates: Array, frame: pd.DataFrame) -> Array:
        """Return the covariates' columns, followed by any offset."""
        if not self._offset:
            return covariates
        return np.column_stack([covariates, self._offset(frame).sum(axis=1)])

    def original(self, frame: pd.DataFrame) -> Array:
        """Return the response's first column, in the table's units. A zero is at its limit."""
        frame = self._numeric(frame)
        return columns.numbers(columns.select(frame, self.response_columns).iloc[:, 0])

    def slope_at(self, original: Array) -> Array:
        """Return the slope of the formula's response in its column, which carries errors over."""
        self.require_inverse("errors=")
        if self.inverse is None:
            return np.ones(len(original))
        with np.errstate(all="ignore"):
            slopes = np.exp(self.inverse.log_jacobian(original))
        if not np.isfinite(slopes).all():
            raise InputError(
                f"{self.response_name} has no finite slope in some rows, so their errors have no "
                "size on its scale. Use a logarithm, or transform=."
            )
        return slopes

    def sides(self, frame: pd.DataFrame) -> Array:
        """Return -1 where the response is below the value that `response` gives, 1 above, or 0."""
        return self.censoring.read(frame)[1] if self.censoring else np.zeros(len(frame), dtype=int)

    @property
    def zeros(self) -> Zeros | None:
        """Where the point mass at zero begins, if there is one."""
        if not self.censoring or (limit := self.censoring.zero_limit) is None:
            return None
        if not self.inverse:
            return Zeros(limit, 0.0, limit)
        cut = self.inverse.from_original(limit)
        atom = self.inverse.from_original(0.0)
        return Zeros(cut, atom if np.isfinite(atom) else cut, limit)

    def _numeric(self, frame: pd.DataFrame) -> pd.DataFrame:
        if not self.censoring:
            return frame
        return pd.DataFrame({self.censoring.column: self.censoring.read(frame)[0]}, frame.index)

    def sizes(self, frame: pd.DataFrame) -> Array:
        """Return each row's exposure or trials; 1 if the model has no such column.

        Under an estimated transform, a logarithmic offset is the logarithm of an exposure.
        """
        if self._log_size:
            return np.exp(self._log_size(frame).sum(axis=1))
        if self.size_column is None:
            return np.ones(len(frame))
        sizes = columns.numbers(columns.select(frame, [self.size_column])[self.size_column])
        self.family.check_sizes(sizes, frame.index)
        return sizes

    def effort_in_offset(self, frame: pd.DataFrame) -> Array:
        """Return the effort that an offset multiplies each row's value by, as an exposure would.

        Under a log link that is an offset such as log(area), or a column that holds one. Under a
        logged response it is a logarithm alone.
        """
        has_log_link = self.family.size_name == "exposure"
        is_logged = isinstance(self.original_scale, Logarithm)
        if not self._offset or not (has_log_link or is_logged):
            return np.ones(len(frame))
        is_effort = [
            each.is_logarithm or (has_log_link and each.is_column)
            for each in self._offset.side.expressions.values()
        ]
        growth = self.original_scale.growth if self.original_scale else 1.0
        return np.exp(growth * self._offset(frame)[:, is_effort].sum(axis=1))

    def response(self, frame: pd.DataFrame) -> Array:
        """Return each row's response."""
        y = np.ascontiguousarray(self._response(self._numeric(frame))[:, 0])
        self.family.check_values(y, self.sizes(frame), frame.index)
        return y


class Observations(Rows):
    """The rows that a fit sees, with their places.

    Attributes
    ----------
    index, coordinates
        Each row's label, and its coordinates as given.
    sites : Sites
        Where the field lives: at each row, or for a latent field at each distinct place, in order
        of first appearance.
    first_row : ndarray of int
        Each site's first row.
    """

    def __init__(
        self, reader: RowReader, frame: pd.DataFrame, errors: str | None, conventions: Conventions
    ) -> None:
        self.index = frame.index
        y = reader.response(frame)
        self.coordinates = reader.places.raw(frame)
        points = reader.places.points(frame)
        site_of = first = np.arange(len(points))
        if reader.family.has_latent_field:
            first, inverse = distinct_rows(points)
            site_of = np.argsort(np.argsort(first))[inverse]
            first = np.sort(first)
        self.first_row = first
        self.sites = Sites(points[first], bool(reader.places.time))
        design = reader.with_offset(reader.design.matrix, frame)
        super().__init__(y, reader.sizes(frame), design, site_of, len(first))
        self.term_count = len(reader.design.names)
        self.loading = reader.terms.loading
        self.zero_design = reader.zero_design_at(frame)
        self.has_offset = "offset" in reader.columns
        self.hidden = np.flatnonzero(sides := reader.sides(frame))
        self.sides = sides[self.hidden]
        if errors:
            stated, original = training_errors(frame, errors), reader.original(frame)
            self.errors = stated * reader.slope_at(original)
            if not conventions.is_from_format_3:
                self.doubtful = doubtful_rows(original, stated)
        check_identifiable(self.covariates, reader.design.names)
        reader.family.learn(self)
        reader.family.check_informative(self, reader.response_name)
        if not (reader.places.is_optional or np.ptp(self.sites.places, axis=0).any()):
            raise InputError(f"Every row has the same {', '.join(reader.places.names)}.")

        if self.sites.has_time and not np.ptp(self.sites.points[:, -1]):
            raise InputError(f"Every row has the same {reader.places.time}. Leave time out.")
