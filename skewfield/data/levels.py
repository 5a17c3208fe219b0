"""The levels of a factor or a group, and which of them each new row has."""

import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from skewfield.data import columns
from skewfield.data.suspects import plain_spelling
from skewfield.data.times import TimeFormat, as_dates, holds_dates
from skewfield.errors import InputError, SkewfieldWarning, list_some


class Levels:
    """Spells any rows' levels as the training rows did.

    A date is one level however it is written. Other text that matches a single level, but for
    its case, spacing or punctuation, is taken for that level with a warning.

    Parameters
    ----------
    training : Series
        The column, in the rows that are fitted.
    time_format : TimeFormat, optional
        Its format, if it is the model's column of times. Two spellings of one time in the
        training rows are then one level.

    Attributes
    ----------
    labels : list of str
        The levels, in the order of their text.
    """

    def __init__(self, training: pd.Series, time_format: TimeFormat | None = None) -> None:
        self.labels = sorted(set(columns.labels(training)))
        self._format = time_format or _format_of_dates(training)
        self._by_time: dict[object, str] = {}
        if self._format:
            times = self._times(pd.Series(self.labels, dtype=object, name=training.name))
            self._by_time = dict(zip(times[::-1], self.labels[::-1], strict=True))
        if time_format:
            self.labels = sorted(self._by_time.values())

    def __call__(self, column: pd.Series) -> pd.Series:
        """Return each row's label: a known level's, its own if it is new, or None if missing."""
        codes, distinct = pd.factorize(column.astype(object))
        cells = pd.Series(distinct, dtype=object, name=column.name)
        found = cells.map(columns.label).astype(object)
        if self._format and not found.isin(self.labels).all():
            with suppress(InputError):  # Text that is not a time is a new level.
                times = self._times(cells)
                own = dict(zip(times, found, strict=True)) | self._by_time
                found = found.where(found.isin(self.labels), [own[time] for time in times])
        found = found.replace(self._near_misses(found, column.name))
        return pd.Series(np.array([*found, None], dtype=object)[codes], column.index, dtype=object)

    def _times(self, cells: pd.Series) -> list[object]:
        assert self._format
        times = self._format.read(cells)
        return (as_dates(times) if self._format.has_dates else times).tolist()

    def _near_misses(self, found: pd.Series, name: object) -> dict[str, str]:
        unknown = set(found) - set(self.labels)
        if not unknown:
            return {}
        alike: dict[str, list[str]] = {}
        for level in self.labels:
            alike.setdefault(plain_spelling(level), []).append(level)
        candidates = {text: alike.get(plain_spelling(text), []) for text in sorted(unknown)}
        matches = {text: levels[0] for text, levels in candidates.items() if len(levels) == 1}
        findings = [
            f"{text!r} was taken for {levels[0]!r}"
            if text in matches
            else f"{text!r} could be {' or '.join(map(repr, levels))}, so it is a new level"
            for text, levels in candidates.items()
            if levels
        ]
        if findings:
            message = f"In column {name!r}, {list_some(findings, 4)}. Spell levels as the data do."
            warnings.warn(message, SkewfieldWarning, stacklevel=6)
        return matches


class TimeColumn(NamedTuple):
    """A model's column of times, which means the same wherever a formula uses it."""

    name: str | None = None
    format: TimeFormat = TimeFormat()
    merges_spellings: bool = True
    text_is_a_factor: bool = False
    """Whether dates in text, unlike other dates, have a level each where a formula names them."""

    def holds(self, column: pd.Series) -> bool:
        """Say whether a column is this one."""
        return self.name is not None and columns.folded(column.name) == columns.folded(self.name)

    def is_numeric(self, column: pd.Series) -> bool:
        """Say whether a column is this one, and enters a formula as days or numbers."""
        is_category = isinstance(column.dtype, pd.CategoricalDtype)
        return self.holds(column) and not (is_category or self.text_is_a_factor)

    def levels(self, training: pd.Series) -> Levels:
        """Return any column's levels, by this format if it is this column."""
        is_merged = self.holds(training) and self.merges_spellings
        return Levels(training, self.format if is_merged else None)


def warn_if_dates(column: pd.Series, count: int) -> None:
    """Say that a column of dates in text became a factor, if one did without being asked to."""
    if count > 2 and not isinstance(column.dtype, pd.CategoricalDtype) and _format_of_dates(column):
        warnings.warn(
            f"Column {column.name!r} holds dates, and each of its {count} got a coefficient. To "
            f"keep that, write C({column.name}). For a trend, give time={column.name!r}, or "
            "compute a column of days.",
            SkewfieldWarning,
            stacklevel=7,
        )


def _format_of_dates(column: pd.Series) -> TimeFormat | None:
    """Return the format of a column that is plainly of dates."""
    with suppress(InputError), warnings.catch_warnings(action="ignore", category=SkewfieldWarning):
        if holds_dates(column):
            return TimeFormat.learn(column)
    return None
