"""Reading a column of times: numbers as they are, and dates as days since 1970.

A column has one format. It is learnt from the whole column, and then reads any part of it.
"""

import warnings
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from skewfield.data import columns
from skewfield.data.date_cells import DateCell, split_date
from skewfield.errors import InputError, SkewfieldWarning, choose, name_rows

_EPOCH = pd.Timestamp("1970-01-01")
_SERIAL_OF_EPOCH = 25569  # The number that a spreadsheet gives 1 January 1970.
_DAY_FIRST = {"day_first": True, "month_first": False, "number": None}


@dataclass(frozen=True)
class TimeFormat:
    """How a column writes its times.

    Attributes
    ----------
    has_dates : bool
        Whether they are dates, and not plain numbers.
    day_first : bool or None
        Whether 01/04/2024 is in April. It is None if the column never showed.
    has_zones, has_serials : bool
        Whether the times come with zones, and whether a spreadsheet's day numbers are among them.
    digits_end_in_year : bool
        Whether dates in digits alone are like 31032024, and not like 20240331.
    is_lenient : bool
        Whether pandas guesses each cell by itself. That serves only to open the fits in format 2
        whose dates were ambiguous.
    """

    has_dates: bool = False
    day_first: bool | None = None
    has_zones: bool = False
    has_serials: bool = False
    digits_end_in_year: bool = False
    is_lenient: bool = False

    @classmethod
    def learn(cls, column: pd.Series, stated: str | None = None) -> "TimeFormat":
        """Find the format of a whole column. `stated` is the user's `time_format`."""
        day_first = None if stated is None else choose(_DAY_FIRST, stated, "time_format")
        if stated == "number" or not holds_dates(column):
            return cls()
        year_last = not _Cells(column).are_all_dates() and _Cells(column, True).are_all_dates()
        cells = _Cells(column, year_last)
        if day_first is None:
            day_first = cells.shown_order()
        found = cls(True, day_first, cells.have_zones(), cells.have_serials(day_first), year_last)
        first_day = time_label(as_dates(found.read(column)[:1])[0])
        if stated is None and not np.isnan(cells.numbers).any():
            _warn(
                f"Column {column.name!r} was read as dates, so {column.iloc[0]} is {first_day}. "
                "If it holds plain numbers, give time_format='number' (--time-format number)."
            )
        if stated is None and (example := cells.with_short_year()):
            day = time_label(as_dates(found.read(pd.Series([example], name=column.name)))[0])
            _warn(
                f"Column {column.name!r} has years of two digits, which were taken to come last "
                f"and to lie from 1950 to 2049, so {example} is {day}. If that is right, "
                "time_format='day_first' or 'month_first' says so. If not, write four digits."
            )
        if found.has_serials:
            _warn(
                f"Column {column.name!r} has numbers among its dates, which were read as a "
                "spreadsheet's count of days: 45384 is 2024-04-02."
            )
        if cells.look_half_converted():
            _warn(
                f"In column {column.name!r}, only the dates with a day above 12 are written year "
                "last. A spreadsheet may have swapped the day and month of the rest. Check them."
            )
        return found

    def read(self, column: pd.Series) -> NDArray[np.float64]:
        """Return each row's time as a number. Times with a zone are taken in UTC."""
        if not self.has_dates:
            if np.isnan(_as_numbers(column.dropna())).any() and holds_dates(column):
                raise InputError(
                    f"The model's {column.name!r} holds numbers, and these rows' dates."
                )
            return columns.numbers(column)
        if self.is_lenient:
            stamps = pd.to_datetime(column.astype(object), format="mixed", utc=True)
            return ((stamps.dt.tz_convert(None) - _EPOCH) / pd.Timedelta(days=1)).to_numpy()
        cells = _Cells(column, self.digits_end_in_year)
        cells.have_zones()
        day_first = cells.shown_order() if self.day_first is None else self.day_first
        days = cells.days(day_first)
        if self.has_serials:
            days = np.where(np.isnan(days), cells.numbers - _SERIAL_OF_EPOCH, days)
        days = np.append(days, np.nan)[cells.codes]
        if np.isnan(days).all() and cells.numbers.size and not np.isnan(cells.numbers).any():
            raise InputError(f"The model's {column.name!r} holds dates, and these rows' numbers.")
        if np.isnan(days).any():
            cells.refuse(np.isnan(days), day_first)
        return days

    def warn_if_zones_differ(self, column: pd.Series) -> None:
        """Warn if new rows have zones and the learnt column had none, or the reverse."""
        if self.has_dates and not self.is_lenient and _Cells(column).have_zones() != self.has_zones:
            lacking = "the new rows" if self.has_zones else "the data"
            _warn(
                f"The times in {column.name!r} have no zone in {lacking}, where they were taken "
                "to be in UTC. If they are local times, give every time a zone."
            )


def holds_dates(column: pd.Series) -> bool:
    """Say whether a column is of dates. Numbers are dates only if all are like 20240331."""
    if pd.api.types.is_datetime64_any_dtype(column):
        return True
    distinct = pd.Series(column.dropna().astype(object).unique(), dtype=object)
    words = distinct[np.isnan(_as_numbers(distinct))]
    if len(words):
        return 2 * len(words) > len(distinct) or any(split_date(cell).is_date for cell in words)
    lengths = {(len(columns.label(cell)) + 1) // 2 for cell in distinct}
    return len(lengths) == 1 and any(
        all(split_date(cell, year_last).is_date for cell in distinct) for year_last in (False, True)
    )


def as_dates(days: NDArray[Any]) -> NDArray[Any]:
    """Turn days since 1970 into dates, to the nearest millisecond."""
    return np.rint(days * 864e5).astype("datetime64[ms]")


def time_label(time: Any) -> str:
    """Write a time as briefly as it allows."""
    if isinstance(time, np.datetime64):
        return np.datetime_as_string(time, "auto")
    return f"{time:.10g}"


class _Cells:
    """The distinct cells of a column, each split once."""

    def __init__(self, column: pd.Series, digits_end_in_year: bool = False) -> None:
        self._column = column
        self.codes, distinct = pd.factorize(column)
        self._distinct = distinct.astype(object)
        self._parts = [split_date(cell, digits_end_in_year) for cell in self._distinct]
        self.numbers = _as_numbers(pd.Series(self._distinct, dtype=object))

    def are_all_dates(self) -> bool:
        """Say whether every cell is a date in some order."""
        return all(part.is_date for part in self._parts)

    def with_short_year(self) -> str | None:
        """Return a cell whose year has two digits, if there is one."""
        pairs = zip(self._distinct, self._parts, strict=True)
        return next((cell for cell, part in pairs if part.has_short_year and part.is_date), None)

    def shown_order(self) -> bool | None:
        """Return whether the day is first, or None if no cell depends on that."""
        by_day = self.days(True)
        by_month = self.days(False)
        needs_day_first = np.isnan(by_month) & ~np.isnan(by_day)
        needs_month_first = np.isnan(by_day) & ~np.isnan(by_month)
        depends = np.abs(by_day - by_month) > 0
        if needs_day_first.any() and needs_month_first.any():
            raise InputError(
                f"Column {self._column.name!r} has {self._distinct[needs_day_first][0]!r} and "
                f"{self._distinct[needs_month_first][0]!r}, so the order of day and month is "
                "ambiguous. Write dates as 2024-03-31."
            )
        if needs_day_first.any() or needs_month_first.any():
            return bool(needs_day_first.any())
        if depends.any():
            raise InputError(
                f"Column {self._column.name!r} has dates such as {self._distinct[depends][0]!r}, "
                "whose day and month are ambiguous. Write dates as 2024-03-31, or give the model "
                "time_format='day_first' or 'month_first' (--time-format)."
            )
        return None

    def have_zones(self) -> bool:
        """Say whether the dates have zones, and refuse a column in which only some do."""
        examples = {
            part.has_zone: cell
            for cell, part in zip(self._distinct, self._parts, strict=True)
            if part.is_date
        }
        if len(examples) > 1:
            raise InputError(
                f"Column {self._column.name!r} has times with a zone, such as {examples[True]!r}, "
                f"and without, such as {examples[False]!r}. Give every time a zone, or none."
            )
        return True in examples

    def have_serials(self, day_first: bool | None) -> bool:
        """Say whether the other numbers are a spreadsheet's, which fall near the dates."""
        days = self.days(day_first)
        serials = self.numbers[np.isnan(days) & ~np.isnan(self.numbers)] - _SERIAL_OF_EPOCH
        if not serials.size or np.isnan(days).all():
            return False
        # Some workbooks count from 1904, which would put these four years out.
        beyond = np.maximum(np.nanmin(days) - serials, serials - np.nanmax(days))
        return bool(beyond.max() < 1000)

    def look_half_converted(self) -> bool:
        """Say whether a spreadsheet seems to have converted just the dates that it could swap."""
        left = [part for part in self._parts if part.is_year_last]
        converted = [p.day_first for p in self._parts if p.day_first and not p.is_year_last]
        return (
            bool(left)
            and not any(part.day_first and part.month_first for part in left)
            and all(stamp.day <= 12 for stamp in converted)
            and len({stamp.month for stamp in converted}) > len({s.day for s in converted})
        )

    def days(self, day_first: bool | None) -> NDArray[np.float64]:
        """Return each cell's days since 1970 under one order, or NaN."""
        stamps = (part.day_first if day_first else part.month_first for part in self._parts)
        day = pd.Timedelta(days=1)
        return np.array([np.nan if stamp is None else (stamp - _EPOCH) / day for stamp in stamps])

    def refuse(self, is_bad: NDArray[np.bool_], day_first: bool | None) -> NoReturn:
        """Name the rows that could not be read, and why."""
        column = self._column
        code = self.codes[is_bad][0]
        part = self._parts[code] if code >= 0 else DateCell()
        advice = ". Write dates as 2024-03-31"
        if part.fault:
            advice = f", {part.fault}"
        elif part.is_date:
            advice = f", where the {'day' if day_first else 'month'} comes first{advice}"
        raise InputError(
            f"Column {column.name!r} is not a date in {name_rows(column.index[is_bad])}: "
            f"{column[is_bad].iloc[0]!r}{advice}."
        )


def _as_numbers(cells: pd.Series) -> NDArray[np.float64]:
    if not pd.api.types.is_numeric_dtype(cells):
        cells = pd.to_numeric(cells.astype(object).map(str), errors="coerce")
    return cells.to_numpy(dtype=float, na_value=np.nan)


def _warn(message: str) -> None:
    warnings.warn(message, SkewfieldWarning, stacklevel=6)
