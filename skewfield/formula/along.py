"""The number that a term runs along, such as a depth or a date."""

import pandas as pd

from skewfield.data import columns
from skewfield.data.levels import TimeColumn
from skewfield.data.times import TimeFormat, holds_dates
from skewfield.errors import InputError
from skewfield.formula.design import Design
from skewfield.formula.syntax import CallSyntax
from skewfield.numerics.jit import Array


class Along:
    """Reads a call's argument from any rows. Dates are read as days."""

    def __init__(self, syntax: CallSyntax, training: pd.DataFrame, times: TimeColumn) -> None:
        self.has_dates = False
        if syntax.argument.is_column:
            (name,) = syntax.argument.uses
            column = columns.column(training, name)
            if not times.holds(column) and holds_dates(column):
                times = TimeColumn(name, TimeFormat.learn(column))
            self.has_dates = times.holds(column) and times.format.has_dates
        self._design = Design(syntax.slope, training, is_response=True, times=times)
        if len(self._design.names) != 1:
            raise InputError(f"{syntax.name} needs one column of numbers.")
        self.fitted = self._design.matrix[:, 0]

    def __call__(self, rows: pd.DataFrame) -> Array:
        """Return each row's value."""
        return self._design(rows)[:, 0]
