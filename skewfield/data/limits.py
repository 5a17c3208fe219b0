"""Reading which values are only limits: from cells such as "<0.5", or from a column of flags."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from skewfield.data.cells import Column, is_word, readings, tidy
from skewfield.data.columns import label
from skewfield.data.qualifiers import LEFT, RIGHT, side_of_flag, split_result
from skewfield.errors import InputError, list_some, name_rows

_MARKED = ("true", "t", "yes", "y", "1", "-1", "left", "censored", "<=", "=<")
_UNMARKED = ("false", "f", "no", "n", "0", "", "=", "-", "none", "observed", "measured", "detected")
_FLAGS = dict.fromkeys(_MARKED, LEFT) | dict.fromkeys(("right", ">=", "=>"), RIGHT)
_FLAGS |= dict.fromkeys(_UNMARKED, 0)


class Results(NamedTuple):
    """A column of laboratory results.

    Attributes
    ----------
    values : ndarray
        Each value or limit, and NaN where the cell has no number.
    sides : ndarray of int
        `LEFT` or `RIGHT` where the value lies beyond a limit, and otherwise 0.
    is_qualified : ndarray of bool
        Which cells have a mark of any kind.
    """

    values: NDArray[np.float64]
    sides: NDArray[np.int64]
    is_qualified: NDArray[np.bool_]


def decimal_mark(column: pd.Series) -> str | None:
    """Return the decimal mark that a column's text uses, or None if that is in doubt."""
    if pd.api.types.is_numeric_dtype(column):
        return "."
    numbers = [split_result(tidy(cell)).number for cell in column.dropna().astype(object).unique()]
    marks = {min(found) for found in map(readings, numbers) if len(found) == 1}
    if len(marks) == 1:
        return marks.pop()
    return None if any("," in str(number) for number in numbers) else "."


def read_results(column: pd.Series, decimal: str | None) -> Results:
    """Read numbers and their marks. `decimal` settles cells such as 1,234."""
    if not (pd.api.types.is_string_dtype(column.dtype) or column.dtype in (object, "category")):
        if not pd.api.types.is_any_real_numeric_dtype(column) and column.dtype.kind != "b":
            raise InputError(f"Column {column.name!r} holds {column.dtype}. Convert it to numbers.")
        none = np.zeros(len(column), dtype=np.int64)
        return Results(column.to_numpy(dtype=float, na_value=np.nan), none, none != 0)
    codes, distinct = pd.factorize(column.astype(object), use_na_sentinel=False)
    parts = [split_result("" if pd.isna(cell) else _plain(cell)) for cell in distinct]
    numbers = ["" if part.number is None else part.number for part in parts]
    if (is_text := np.array([is_word(number) for number in numbers])[codes]).any():
        raise InputError(
            f"Column {column.name!r} is not a number in {name_rows(column.index[is_text])}: "
            f"{list_some(map(repr, column[is_text]), 3)}. Write a measurement as a number, and a "
            "limit as '<0.5', '0.5 U', 'ND (0.5)' or '>2000'. Empty a cell that has neither."
        )
    first_rows = column.index[np.unique(codes, return_index=True)[1]]
    values = Column(str(column.name), numbers, list(first_rows)).values(None, decimal)
    return Results(
        np.asarray(values, dtype=float)[codes],
        np.array([part.side for part in parts])[codes],
        np.array([part.is_qualified for part in parts])[codes],
    )


def _plain(cell: object) -> object:
    """Return tidy text, or a number of any type as a float."""
    try:
        return tidy(cell) if isinstance(cell, str) else float(cell)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return str(cell)


def flag_words(column: pd.Series) -> pd.Series:
    """Return each flag as plain lower-case text."""
    words = column.astype(object).map(lambda cell: "" if pd.isna(cell) else label(cell))
    return words.astype(str).str.strip().str.casefold().str.replace("−", "-")


def flag_meanings(column: pd.Series) -> dict[str, int]:
    """Return the side that each known word means. Beside -1, a 1 means above the limit."""
    words = set(flag_words(column))
    found = {word: _FLAGS.get(word, side_of_flag(word)) for word in words}
    if "-1" in words:
        found |= {"1": RIGHT, "+1": RIGHT}
    return {word: side for word, side in sorted(found.items()) if side is not None}


def read_flags(column: pd.Series, meanings: dict[str, int]) -> NDArray[np.int64]:
    """Return each row's side, by the `meanings` of the whole column where they have the word."""
    known = flag_meanings(column) | meanings
    return flag_words(column).map(known).fillna(0).to_numpy(dtype=np.int64)
