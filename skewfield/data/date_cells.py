"""One cell of a column of dates, split into its parts. The column decides what they mean."""

import re
from contextlib import suppress
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from skewfield.data.cells import tidy

_GAP = r"(?:\s*[-/.]\s*|\s+)"
_YEAR_FIRST = re.compile(rf"(?<![\d:])(\d{{4}}){_GAP}(\d{{1,2}}){_GAP}(\d{{1,2}})(?![\d:])\.?")
_YEAR_LAST = re.compile(
    rf"(?<![\d:])(\d{{1,2}}){_GAP}(\d{{1,2}}){_GAP}(\d{{4}}|\d{{2}})(?![\d:])\.?"
)
_WEEKDAY = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b\.?|\bat\b|,", re.IGNORECASE)
_MONTH = re.compile(r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)
_NAMED_MONTH_SHORT_YEAR = re.compile(
    rf"(\d{{1,2}}[-/. ]*(?:{_MONTH.pattern})[a-z]*|(?:{_MONTH.pattern})[a-z]*[-/. ]+\d{{1,2}}\b)"
    r"[-/. ']*(\d{2})",
    re.IGNORECASE,
)
_CLOCK = re.compile(
    r"T?(?P<clock>\d{1,2}:\d{2}(?::\d{2}(?:\.\d+)?)?(?:\s*[ap]m\b)?)\s*"
    r"(?P<zone>(?:UTC|GMT|Z)?\s*(?P<sign>[-+−])(?P<hours>\d{1,2}):?(?P<minutes>\d{2})?(?![-/.\d])"
    r"|(?:UTC|GMT|Z)\b)?",
    re.IGNORECASE,
)
_ZONE_NAME = re.compile(r"\d:\d\d.*?\b(?!AM|PM|UTC|GMT)([A-Z]{1,3}[SDE]?T|MSK)\b")
_PACKED = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


class DateCell(NamedTuple):
    """What a cell says by itself.

    Attributes
    ----------
    day_first, month_first : Timestamp or None
        The instant under each order of day and month, in UTC if the cell has a zone. They are
        equal where the order does not matter, and None where the order gives no date.
    has_zone, is_year_last : bool
        Whether it gives a zone or an offset, and whether it is written like 31/03/2024.
    fault : str
        Why it cannot be read, where there is more to say than that it is not a date.
    has_short_year : bool
        Whether its last two digits were taken as the year.
    """

    day_first: pd.Timestamp | None = None
    month_first: pd.Timestamp | None = None
    has_zone: bool = False
    is_year_last: bool = False
    fault: str = ""
    has_short_year: bool = False

    @property
    def is_date(self) -> bool:
        """Whether either order gives a date."""
        return self.day_first is not None or self.month_first is not None


def split_date(cell: object, digits_end_in_year: bool = False) -> DateCell:
    """Read a date object, a date in words or figures, or digits such as 20240331 or 31032024."""
    if isinstance(cell, pd.Period):
        cell = cell.to_timestamp()
    if isinstance(cell, date | np.datetime64):
        return _from_timestamp(pd.Timestamp(cell))
    text = tidy(str(cell))
    if digits := re.fullmatch(r"(\d+)(\.0*)?", text):
        return (_from_digits_year_last if digits_end_in_year else _from_digits)(digits[1])
    if named := _ZONE_NAME.search(text):
        return DateCell(fault=f"whose zone {named[1]} is ambiguous. Give an offset such as +01:00")
    try:
        return _from_text(text)
    except (ValueError, OverflowError):
        return DateCell()


def _from_timestamp(stamp: pd.Timestamp) -> DateCell:
    has_zone = stamp.tz is not None
    if has_zone:
        stamp = stamp.tz_convert(None)
    return DateCell(stamp, stamp, has_zone)


def _from_digits(digits: str) -> DateCell:
    pattern = _PACKED.get(len(digits))
    if pattern and 1800 <= int(digits[:4]) < 2200:
        with suppress(ValueError):
            stamp = pd.to_datetime(digits, format=pattern)
            if stamp.strftime(pattern) == digits:
                return _from_timestamp(stamp)
    return DateCell()


def _from_digits_year_last(digits: str) -> DateCell:
    if len(digits) in (7, 8) and 1900 <= int(digits[-4:]) < 2100:
        padded = digits.zfill(8)
        return _from_text(f"{padded[:2]}/{padded[2:4]}/{padded[4:]}")
    return DateCell()


def _from_text(text: str) -> DateCell:
    clock = _CLOCK.search(text)
    calendar = _WEEKDAY.sub(" ", _CLOCK.sub(" ", text, count=1)).strip()
    since_midnight = _since_midnight(clock) if clock else pd.Timedelta(0)
    has_zone = bool(clock and clock["zone"])

    def instant(year: str, month: str, day: str) -> pd.Timestamp | None:
        with suppress(ValueError):
            return pd.Timestamp(int(year), int(month), int(day)) + since_midnight
        return None

    if parts := _YEAR_FIRST.fullmatch(calendar):
        stamp = instant(*parts.groups())
        return DateCell(stamp, stamp, has_zone)
    if parts := _YEAR_LAST.fullmatch(calendar):
        first, second, year = parts.groups()
        full = _in_full(year)
        orders = instant(full, second, first), instant(full, first, second)
        return DateCell(*orders, has_zone, True, has_short_year=len(year) == 2)
    if parts := _NAMED_MONTH_SHORT_YEAR.fullmatch(calendar):
        stamp = pd.Timestamp(f"{parts[1]} {_in_full(parts[2])}") + since_midnight
        return DateCell(stamp, stamp, has_zone, has_short_year=True)
    # pandas would guess an order for anything else, so it gets only the forms that have none.
    has_one_reading = _MONTH.search(calendar) or re.fullmatch(
        r"\d{4}([-/]\d\d?|-?Q[1-4]|-?\d\d-?\d\d(T[\d:+Z-]+)?)|\d\d?/\d{4}", calendar
    )
    if not has_one_reading:
        return DateCell()
    if not re.search(r"\d{4}", calendar):
        has_figures = re.search(r"\d", calendar)
        return DateCell(
            fault="whose year is not clear. Write dates as 2024-03-31" * bool(has_figures)
        )
    found = _from_timestamp(pd.Timestamp(calendar) + since_midnight)
    return found._replace(has_zone=has_zone or found.has_zone)


def _in_full(year: str) -> str:
    """Return a year of two digits as one from 1950 to 2049, so that a saved fit never changes."""
    return year if len(year) == 4 else f"{19 if int(year) >= 50 else 20}{year}"


def _since_midnight(clock: re.Match[str]) -> pd.Timedelta:
    """Return the time of day, less any offset from UTC."""
    midnight = pd.Timestamp("2000-01-01")
    elapsed = pd.Timestamp(f"2000-01-01 {clock['clock']}") - midnight
    if not clock["sign"]:
        return elapsed
    offset = pd.Timedelta(hours=int(clock["hours"]), minutes=int(clock["minutes"] or 0))
    return elapsed - offset if clock["sign"] == "+" else elapsed + offset
