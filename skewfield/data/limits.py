"""Reading which values are only limits: from cells such as "<0.5", or from a column of flags."""

import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from skewfield.data.cells import Column, is_word, readings, tidy
from skewfield.data.columns import label
from skewfield.data.qualifiers import LEFT, RIGHT, side_of_flag, split_result
from skewfield.errors import InputError, SkewfieldWarning, list_some, name_rows

_YES = ("true", "t", "yes", "y", "1")
_NO = ("false", "f", "no", "n", "0")
_MARKED = (*_YES, "-1", "left", "censored", "<=", "=<")
_UNMARKED = (*_NO, "", "=", "-", "none", "observed", "measured", "detected")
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


def learn_flags(column: pd.Series, results: pd.Series) -> dict[str, int]:
    """Return `flag_meanings`, turned round if the column says which rows were detected.

    Its name must say so, and the results must not contradict that.
    """
    meanings = flag_meanings(column)
    words = flag_words(column)
    values = pd.Series(read_results(results, decimal_mark(results)).values, words.index)
    yes, no = (values[words.isin(answers)] for answers in (_YES, _NO))
    if yes.empty or "-1" in meanings:
        return meanings
    yes, no = yes.dropna(), no.dropna()
    has_both = len(yes) > 0 and len(no) > 0
    are_higher = yes.median() > no.median() if has_both else yes.nunique() > 1
    if _names_detection(str(column.name)) and are_higher:
        _warn(
            f"Column {column.name!r} was read as saying which rows were detected, so those where "
            "it is false or 'N' are limits. If it marks the limits, name it 'censored'."
        )
        turned = dict.fromkeys(_YES, 0) | dict.fromkeys(_NO, LEFT)
        return meanings | turned
    if has_both and are_higher and 2 * no.nunique() <= len(no) and 2 * yes.nunique() > len(yes):
        _warn(
            f"The rows that {column.name!r} marks were taken as below a limit, yet their values "
            "are the higher and the more varied. If it marks the detected rows, name it "
            "'detected'. If it marks values above a limit, write '>' in it."
        )
    return meanings


def _names_detection(name: str) -> bool:
    """Say whether a name is like detect_flag or IsQuantified, and not like non_detect."""
    words = " ".join(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    is_negated = re.search(r"\b(non|not|no\b|un|nd\b|below|under|less|lt\b|censor)", words)
    return (
        bool(re.search(r"detect|quantif|\b(det|hit|measured|observed)\b", words)) and not is_negated
    )


def _warn(message: str) -> None:
    warnings.warn(message, SkewfieldWarning, stacklevel=7)


def read_flags(column: pd.Series, meanings: dict[str, int]) -> NDArray[np.int64]:
    """Return each row's side, by the `meanings` of the whole column where they have the word."""
    known = flag_meanings(column) | meanings
    return flag_words(column).map(known).fillna(0).to_numpy(dtype=np.int64)
