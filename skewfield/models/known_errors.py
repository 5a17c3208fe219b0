"""A known sd for each row, in the response's own units."""

import warnings

import numpy as np
import pandas as pd

from skewfield.data import columns
from skewfield.data.cells import is_blank
from skewfield.errors import InputError, SkewfieldWarning, name_rows
from skewfield.numerics.jit import Array

_DWARFS = 10
_FEWEST_TRUSTED = 5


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


def doubtful_rows(values: Array, errors: Array) -> Array:
    """Return the rows whose errors dwarf both the other rows' errors and their range of values."""
    order = np.argsort(errors, kind="stable")
    ranges = np.maximum.accumulate(values[order]) - np.minimum.accumulate(values[order])
    is_gap = errors[order][1:] > _DWARFS * np.maximum(ranges, errors[order])[:-1]
    is_gap[: max(_FEWEST_TRUSTED, len(values) // 10) - 1] = False
    if not (is_gap & (ranges[:-1] > 0)).any():
        return order[:0]
    trusted, rest = np.split(order, [1 + (is_gap & (ranges[:-1] > 0)).argmax()])
    # A hot spot with an error in proportion still says that it is a hot spot.
    return np.sort(rest[np.abs(values[rest] - np.median(values[trusted])) < 3 * errors[rest]])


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
