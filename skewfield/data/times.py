"""Reading a column of times: numbers as they are, and dates as days since 1970."""

import re
from contextlib import suppress
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from skewfield.data import columns
from skewfield.errors import InputError, name_rows

_EPOCH, _DAY = pd.Timestamp("1970-01-01"), pd.Timedelta(days=1)
_YEAR_LAST = re.compile(r"(\d{1,2})[-/. ](\d{1,2})[-/. ](\d{4}|\d{2})(?!\d)(.*)")


def holds_dates(column: pd.Series) -> bool:
    """Say whether a column is of dates, as opposed to numbers."""
    if pd.api.types.is_datetime64_any_dtype(column) or isinstance(column.dtype, pd.PeriodDtype):
        return True
    cells = column.dropna().astype(object)
    return any(isinstance(cell, date) for cell in cells[:1]) or (
        pd.to_numeric(cells.astype(str), errors="coerce").isna().mean() > 0.5
    )


def read_times(column: pd.Series) -> NDArray[np.float64]:
    """Return each row's time as a number. Times with a zone are taken in UTC."""
    if pd.api.types.is_numeric_dtype(column) or not holds_dates(column):
        return columns.numbers(column)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    codes, cells = pd.factorize(column.astype(object))
    days = np.array([*map(_days, _year_first(list(cells), column.name)), np.nan])[codes]
    if (bad := np.isnan(days)).any():
        raise InputError(
            f"Column {column.name!r} is not a date in {name_rows(column.index[bad])}: "
            f"{column[bad].iloc[0]!r}. Write dates as 2024-03-31."
        )
    return days


def as_dates(days: NDArray[Any]) -> NDArray[Any]:
    """Undo `read_times` for dates, to the nearest millisecond."""
    return np.rint(days * 864e5).astype("datetime64[ms]")


def _days(cell: Any) -> float:
    with suppress(ValueError, TypeError):
        if not isinstance(cell, str) or re.search(r"\d{4}", cell):
            stamp = pd.Timestamp(cell)
            return ((stamp.tz_convert(None) if stamp.tz else stamp) - _EPOCH) / _DAY
    return np.nan


def _year_first(cells: list[Any], name: object) -> list[Any]:
    """Respell dates such as 31/03/2024, if some cell shows which part is the day."""
    found = {c: m for c in cells if isinstance(c, str) and (m := _YEAR_LAST.fullmatch(c.strip()))}
    if short := [cell for cell, parts in found.items() if len(parts[3]) < 4]:
        raise InputError(
            f"Column {name!r} has {short[0]!r}, whose year is ambiguous. Write dates as 2024-03-31."
        )
    is_day = [any(int(parts[k]) > 12 for parts in found.values()) for k in (1, 2)]
    if is_day[0] == is_day[1] and (
        differing := [c for c, m in found.items() if int(m[1]) != int(m[2])]
    ):
        raise InputError(
            f"Column {name!r} has dates such as {differing[0]!r}, whose day and month are "
            "ambiguous. Write dates as 2024-03-31."
        )
    day, month = (1, 2) if is_day[0] else (2, 1)
    spelt = {c: f"{m[3]}-{m[month]:0>2}-{m[day]:0>2}{m[4]}" for c, m in found.items()}
    return [spelt.get(cell, cell) for cell in cells]
