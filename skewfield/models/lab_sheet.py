"""Reading a response from a laboratory's columns: results, flags and detection limits."""

import warnings
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from skewfield.data import columns
from skewfield.data.cells import is_blank
from skewfield.data.limits import decimal_mark, flag_words, read_flags, read_results
from skewfield.data.qualifiers import LEFT
from skewfield.errors import InputError, SkewfieldWarning, list_some, name_rows
from skewfield.models.conventions import Conventions
from skewfield.numerics.jit import Array


class LabSheet(NamedTuple):
    """Where a table keeps a response's results, and how it writes them.

    Attributes
    ----------
    column, flags : str
        The response's column, and any column that marks its censored rows.
    detection_limit : str, float or None
        A column of each row's limit, or one limit for all.
    """

    column: str
    flags: str | None
    detection_limit: str | float | None
    conventions: Conventions

    def has_result(self, frame: pd.DataFrame) -> Array:
        """Mark the rows that have a value, or a flag and a limit in place of one."""
        is_filled = ~is_blank(columns.column(frame, self.column))
        return is_filled | ((self._flagged(frame) == LEFT) & ~np.isnan(self.limits(frame)))

    def read(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        """Return each row's value or limit, and the side of it that the value lies on."""
        cells = columns.column(frame, self.column)
        values, marked, _ = read_results(cells, self.conventions.decimal)
        flagged = self._flagged(frame)
        if (torn := flagged * marked < 0).any():
            raise InputError(
                f"{self.flags!r} and the sign in {self.column!r} disagree in "
                f"{name_rows(frame.index[torn])}. Correct one of them."
            )
        sides = np.where(self.under_limit(frame), LEFT, np.sign(marked + flagged))
        limits = self.limits(frame)
        has_own_limit = (marked != 0) & ~np.isnan(values)
        values = np.where((sides == LEFT) & ~has_own_limit & ~np.isnan(limits), limits, values)
        if (bare := np.isnan(values) & (marked != 0)).any():
            raise InputError(
                f"Column {self.column!r} has {list_some(map(repr, cells[bare].unique()), 3)} with "
                f"no limit, in {name_rows(frame.index[bare])}. Write the laboratory's limit in the "
                "cell, as in '<0.5', or give detection_limit (--detection-limit) a column or a "
                "number. With the limit as the value, censored= can name a column of flags."
            )
        return columns.numbers(pd.Series(values, frame.index, name=self.column)), sides

    def under_limit(self, frame: pd.DataFrame) -> Array:
        """Mark the plain numbers under their limit, in a table with no flags to explain them."""
        if self.flags or self.detection_limit is None:
            return np.zeros(len(frame), dtype=bool)
        results = read_results(columns.column(frame, self.column), self.conventions.decimal)
        return ~results.is_qualified & (results.values < self.limits(frame))

    def warn_of_doubts(self, training: pd.DataFrame) -> None:
        """Say where a row was taken for a measurement or a limit without saying so itself."""
        if (under := self.under_limit(training)).any():
            warnings.warn(
                f"{self.column!r} is under its detection limit in "
                f"{name_rows(training.index[under])}, so it was taken as undetected there. To keep "
                "such a value as measured, write it as '0.3 J', or give flags with censored=.",
                SkewfieldWarning,
                stacklevel=6,
            )
        words = set(flag_words(training[self.flags])) if self.flags else set()
        if unknown := sorted(words - self.conventions.flags.keys()):
            warnings.warn(
                f"Rows where {self.flags!r} is {list_some(map(repr, unknown), 4)} were taken as "
                "measured. To mark a limit, write True, 1, 'U', 'left' or '<'; or 'right' or '>'. "
                "For a column of the limits themselves, use detection_limit=.",
                SkewfieldWarning,
                stacklevel=6,
            )

    def _flagged(self, frame: pd.DataFrame) -> Array:
        if not (self.flags and columns.has_column(frame, self.flags)):
            return np.zeros(len(frame), dtype=np.int64)
        return read_flags(columns.column(frame, self.flags), self.conventions.flags)

    def limits(self, frame: pd.DataFrame) -> Array:
        """Return each row's detection limit, or NaN."""
        limit = self.detection_limit
        if isinstance(limit, str) and columns.has_column(frame, limit):
            cells = columns.column(frame, limit)
            return read_results(cells, decimal_mark(cells)).values
        return np.full(len(frame), float(limit) if isinstance(limit, Real) else np.nan)
