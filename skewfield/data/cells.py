"""From a column of cells, as people type them, to numbers or text."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from skewfield.errors import InputError

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "null", "\\n", "missing"}
# In a column of text these could be real labels.
_MISSING_NUMBER = {"none", "nil", "-", "--", "–", "—", ".", "..", "?"}
_TRUTH = {"true": True, "false": False}
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u202a\u202b\u202c\u061c"))
_SIGNS = str.maketrans(
    {"−": "-", "–": "-", "٫": ".", "٬": " ", "’": " ", "'": " ", "．": ".", "－": "-"}
)
_FORMS = {
    mark: re.compile(
        rf"[-+]?((?:\d+|[1-9]\d{{0,2}}(?:[{other} ]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"([eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}


_BOUND = re.compile(r"(<=?|=<|[≤＜⩽≦])\s*(.+)|(?:>=?|=>|[≥＞⩾≧])\s*(.+)")


def split_bound(cell: object) -> tuple[str, Any]:
    """Return "<", ">" or "", and the rest of a cell such as "≤ 0,5"."""
    if isinstance(cell, str) and (found := _BOUND.fullmatch(cell)):
        return "<" if found[1] else ">", found[2] or found[3]
    return "", cell


def tidy(cell: object) -> Any:
    """Return a cell without stray spaces or invisible marks; "" if it is empty."""
    if isinstance(cell, str):
        return (
            cell.strip()
            if cell.isascii()
            else unicodedata.normalize("NFC", cell.translate(_INVISIBLE).strip())
        )
    return "" if cell is None else cell


def readings(cell: object) -> dict[str, float]:
    """Return a cell's value under each decimal mark that can read it."""
    if not isinstance(cell, str):
        is_number = isinstance(cell, int | float) and not isinstance(cell, bool)
        return dict.fromkeys(".,", float(cell)) if is_number else {}  # type: ignore[arg-type]
    marks = "." if "٫" in cell else ".,"
    if not cell.isascii():
        cell = "".join(" " if c.isspace() else str(unicodedata.decimal(c, c)) for c in cell)
    cell = cell.removeprefix("'").translate(_SIGNS)
    return {
        mark: float(cell.replace(" ", "").replace(".,".replace(mark, ""), "").replace(",", "."))
        for mark in marks
        if _FORMS[mark].fullmatch(cell)
    }


class Column:
    """A column's cells, with each distinct one read once."""

    def __init__(self, name: str, cells: Sequence[Any], lines: Sequence[int]) -> None:
        self.name = name
        self.cells = cells
        self.lines = lines
        self._readings = {cell: readings(split_bound(cell)[1]) for cell in dict.fromkeys(cells)}
        self._words = {c for c, found in self._readings.items() if not found and not _is_missing(c)}
        numbers = sum(map(bool, self._readings.values()))
        words = {cell for cell in self._words if str(cell).casefold() not in _MISSING_NUMBER}
        # Classes such as "<5", "5-10" and ">10" are labels.
        bounds = sum(bool(split_bound(c)[0] and found) for c, found in self._readings.items())
        self.is_numeric = not words or (numbers >= len(words) and numbers > bounds)
        self.marks = {
            next(iter(r)) for r in self._readings.values() if len(r) == 1 and self.is_numeric
        }
        """The decimal marks that some cell can only be using."""
        self.faults = (
            [i for i, cell in enumerate(cells) if cell in words]
            if self.is_numeric and words
            else []
        )
        """The positions of the cells that are not numbers, in a column of numbers."""

    def values(self, decimal: str | None, usual: str | None) -> Any:
        """Return the column. Cells such as 1,234 follow `decimal`, the column, or else `usual`.

        A bound stays text, in the form "<0.5".
        """
        if not self.is_numeric:
            is_truth = all(str(cell).casefold() in _TRUTH for cell in self._readings)
            if is_truth:
                return [_TRUTH[str(cell).casefold()] for cell in self.cells]
            return pd.Series([None if _is_missing(cell) else str(cell) for cell in self.cells])
        mark = decimal or (
            min(self.marks) if len(self.marks) == 1 else None if self.marks else usual
        )
        known: dict[Any, Any] = {}
        for cell, found in self._readings.items():
            if len(set(found.values())) == 2 and mark is None:
                raise InputError(
                    f"{cell!r} in column {self.name!r}, line "
                    f"{self.lines[self.cells.index(cell)]}, could be a decimal or have a "
                    "thousands separator. Set decimal (--decimal . or ,)."
                )
            known[cell] = found.get(mark or ".", next(iter(found.values()), math.nan))
        known |= {self.cells[i]: str(self.cells[i]) for i in self.faults}
        bounds = {
            c: sign for c, found in self._readings.items() if found and (sign := split_bound(c)[0])
        }
        known |= {cell: f"{sign}{known[cell]:.15g}" for cell, sign in bounds.items()}
        if self.faults or bounds:
            return pd.Series([known[cell] for cell in self.cells], dtype=object)
        values = np.array([known[cell] for cell in self.cells])
        is_whole = (np.abs(values) < 2**53).all() and not (values % 1).any()
        return values.astype(np.int64) if is_whole else values


def is_word(cell: object) -> bool:
    """Say whether a cell is text that is neither a number, a bound on one, nor a missing value."""
    if not isinstance(cell, str) or readings(split_bound(cell)[1]):
        return False
    return not _is_missing(cell) and cell.casefold() not in _MISSING_NUMBER


def _is_missing(cell: object) -> bool:
    return isinstance(cell, str) and cell.casefold() in _MISSING


def is_blank(column: pd.Series) -> Any:
    """Mark the cells that a column of numbers leaves empty, as it does with NaN, "" and "-"."""
    if pd.api.types.is_numeric_dtype(column):
        return column.isna().to_numpy()
    codes, distinct = pd.factorize(column.astype(object))
    blanks = _MISSING | _MISSING_NUMBER
    found = [isinstance(cell, str) and tidy(cell).casefold() in blanks for cell in distinct]
    return np.array([*found, True])[codes]
