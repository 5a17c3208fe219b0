"""Finding the table among rows of cells: its header, its body and its columns."""

import warnings
from itertools import zip_longest

import numpy as np
import pandas as pd

from skewfield.data.cells import Column, is_word, readings, tidy
from skewfield.data.qualifiers import split_result
from skewfield.data.suspects import summary_rows
from skewfield.data.text import Row
from skewfield.errors import InputError, SkewfieldWarning, list_some

_SENTINELS = (-999, -9999, -99999, -999999)


def to_frame(
    rows: list[Row], header_line: int | None, decimal: str | None, delimiter: str | None
) -> pd.DataFrame:
    """Return the table, indexed by line number. `delimiter` is None for a spreadsheet."""
    rows = [(line, [tidy(cell) for cell in cells]) for line, cells in rows]
    rows = [(line, cells) for line, cells in rows if any(cell != "" for cell in cells)]
    at = _find_header(rows, header_line)
    names = [str(name) for name in rows[at][1]]
    # Files that were joined end to end repeat their header.
    body = [row for row in rows[at + 1 :] if row[1] != rows[at][1]]
    if not body:
        raise InputError("The file has a header but no rows.")
    if all(len(cells) == len(names) + 1 for _, cells in body) and any(
        cells[-1] != "" for _, cells in body
    ):
        names = _with_row_names(names, body)
    if delimiter:
        _check_widths(names, body)
    if _is_units_row(body):
        _leave_out(f"Line {body.pop(0)[0]} has words above columns of numbers, like a row of units")
    frame, columns = _typed(names, body, decimal, delimiter)
    if (is_summary := np.logical_and(*summary_rows(frame))).any():
        _leave_out(
            f"Line {list_some(frame.index[is_summary])} is a total or an average of the other rows"
        )
        body = [row for row, skip in zip(body, is_summary, strict=True) if not skip]
        frame, columns = _typed(names, body, decimal, delimiter)
    for k, column in enumerate(columns):
        _report(column, frame.iloc[:, k])
    return frame


def _is_units_row(body: list[Row]) -> bool:
    """Say whether the first row has no number, but words atop two or more columns of numbers."""
    first = body[0][1]
    rest = [cells for _, cells in body[1:200]]
    words = 0
    for cell, below in zip(first, zip_longest(*rest, fillvalue=""), strict=False):
        if 2 * sum(bool(readings(each)) for each in below) > len(below):
            words += is_word(cell)
            if readings(cell):
                return False
    return words >= 2 or (words == 1 and sum(cell != "" for cell in first) == 1)


def _leave_out(reason: str) -> None:
    warnings.warn(f"{reason}, so it was left out.", SkewfieldWarning, stacklevel=5)


def _typed(
    names: list[str], body: list[Row], decimal: str | None, delimiter: str | None
) -> tuple[pd.DataFrame, list[Column]]:
    """Return the body as numbers and text, and the columns that it was read from."""
    lines = [line for line, _ in body]
    columns = []
    for k, cells in enumerate(zip_longest(*(cells for _, cells in body), fillvalue="")):
        name = names[k] if k < len(names) else ""
        is_row_names = k == 0 and len(set(cells)) == len(cells)
        if name or not (is_row_names or set(cells) == {""}):
            columns.append(Column(name or f"column_{k + 1}", cells, lines))
    marks = {mark for column in columns for mark in column.marks}
    # With no evidence, 1.234 is a decimal unless semicolons suggest a country that writes 1,234.
    has_commas = any(
        "," in str(cell) for column in columns if column.is_numeric for cell in set(column.cells)
    )
    usual = min(marks) if len(marks) == 1 else None if has_commas or delimiter == ";" else "."
    frame = pd.DataFrame({k: column.values(decimal, usual) for k, column in enumerate(columns)})
    return frame.set_axis([column.name for column in columns], axis=1).set_axis(lines), columns


def _find_header(rows: list[Row], header_line: int | None) -> int:
    """Take the fullest row above the first that looks like data; titles and notes are shorter."""
    if not rows:
        raise InputError("The file is empty.")
    if header_line is not None:
        if header_line not in (lines := [line for line, _ in rows]):
            raise InputError(f"Line {header_line} is empty or beyond the end, so it is no header.")
        return lines.index(header_line)
    numbers = [sum(bool(readings(cell)) for cell in cells) for _, cells in rows[:200]]
    usual = sorted(numbers)[len(numbers) * 3 // 4]
    first_data = next((k for k, count in enumerate(numbers) if count >= usual > 0), len(numbers))
    if first_data == 0:
        raise InputError(
            "The first row holds numbers, not column names. Add a header, or if those are the "
            "names, set header (--header 1)."
        )
    return max(
        range(first_data),
        key=lambda k: (
            sum(cell != "" for cell in rows[k][1])
            - numbers[k] / 2
            + (k == 0 and numbers[k] == 0) * 0.25
        ),
    )


def _with_row_names(names: list[str], body: list[Row]) -> list[str]:
    """R writes one cell fewer in the header; anything else that does would shift the columns."""
    if len({cells[0] for _, cells in body}) < len(body):
        raise InputError("Every row has one more cell than the header. Name the extra column.")
    message = "The header is one cell short, so the first column was taken for R's row names."
    warnings.warn(message, SkewfieldWarning, stacklevel=5)
    return ["", *names]


def _check_widths(names: list[str], body: list[Row]) -> None:
    if long := [line for line, cells in body if any(cell != "" for cell in cells[len(names) :])]:
        raise InputError(
            f"Line {list_some(long)} has more cells than the header's {len(names)}. Quote cells "
            "that hold the delimiter, or set delimiter (--delimiter) or header (--header)."
        )
    named = max(k for k, name in enumerate(names) if name) + 1
    if short := [line for line, cells in body if len(cells) < named]:
        message = (
            f"Line {list_some(short)} has fewer cells than the header; the rest count as missing."
        )
        warnings.warn(message, SkewfieldWarning, stacklevel=5)


def _report(column: Column, values: pd.Series) -> None:
    # A laboratory's marks stay as text, for a model to read in its response.
    results = {i: split_result(column.cells[i]) for i in column.faults}
    if faults := [i for i, r in results.items() if not r.is_qualified or r.number is None]:
        found = list_some((f"{column.cells[i]!r} on line {column.lines[i]}" for i in faults), 3)
        message = f"Column {column.name!r} holds numbers, and also {found}. A model will refuse it"
        lack_limits = all(results[i].is_qualified for i in faults)
        message += " unless it is given the detection_limit." if lack_limits else "."
    elif (
        column.is_numeric
        and (odd := values.isin(_SENTINELS)).any()
        and (values[~odd].dropna() > -99).all()
    ):
        message = (
            f"Column {column.name!r} has {values[odd].iloc[0]:g} on line "
            f"{list_some(values.index[odd])}, which was read as a number. If it means missing, "
            "empty those cells."
        )
    else:
        return
    warnings.warn(message, SkewfieldWarning, stacklevel=5)
