"""A known sd for each row, in the response's own units."""

import warnings

import numpy as np
import pandas as pd

from skewfield.data import columns
from skewfield.data.cells import is_blank
from skewfield.errors import InputError, SkewfieldWarning, name_rows
from skewfield.numerics.jit import Array


def training_errors(frame: pd.DataFrame, name: str) -> Array:
    """Return each fitted row's error, which every one must have."""
    if (is_missing := np.asarray(is_blank(columns.column(frame, name)))).any():
        raise InputError(
            f"{name!r} gives no error in {name_rows(frame.index[is_missing])}. Fill in a typical "
            "one, or a large one if those rows are in doubt."
        )
    errors = new_errors(frame, name)
    if (is_zero := errors == 0).any():
        warnings.warn(
            f"{name!r} is zero in {name_rows(frame.index[is_zero])}, so only the nugget allows "
            "for an error there. If zero means unknown, fill in a typical error.",
            SkewfieldWarning,
            stacklevel=5,
        )
    return errors


def new_errors(frame: pd.DataFrame, name: str | None) -> Array:
    """Return each row's error, which is 0 where it gives none."""
    errors = np.zeros(len(frame))
    if name is None or not columns.has_column(frame, name):
        return errors
    column = columns.column(frame, name)
    is_given = ~np.asarray(is_blank(column))
    errors[is_given] = columns.numbers(column[is_given])
    if (is_negative := errors < 0).any():
        raise InputError(
            f"An error is an sd, and {name!r} is negative in {name_rows(frame.index[is_negative])}."
        )
    return errors
