"""Reading a table from a file."""

import gzip
import os
import warnings
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from skewfield.data import layout, text
from skewfield.data.columns import as_frame
from skewfield.data.layers import (
    MAX_BYTES,
    check_size,
    damage_reported,
    pick,
    read_layer,
    split_source,
)
from skewfield.errors import InputError, SkewfieldWarning, import_extra, list_some

MAX_CELLS = 100_000_000


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    r"""Read CSV, TSV, xlsx, Parquet, or points from a shapefile, GeoJSON or GeoPackage.

    The options are needed only where a file is ambiguous, and then the error names them. A cell
    that is not a number, in a column of numbers, is kept as text and reported.

    Parameters
    ----------
    path : path-like
        The file. A sheet or a layer may follow it, as in "survey.gpkg:samples".
    encoding : str, optional
        Such as "cp1256".
    delimiter : str, optional
        One character, "tab" or "space".
    decimal : {".", ","}, optional
        The decimal mark.
    header : int, optional
        The line that has the column names, counting from 1.
    sheet : str, optional
        The workbook's sheet, or the layer of a GeoPackage or a zip of shapefiles.

    Returns
    -------
    DataFrame
        A point layer gets the columns ``x`` and ``y``, and its CRS in ``attrs["crs"]``.

    Raises
    ------
    InputError
        If the file is missing, damaged or ambiguous. The message names the line and the cure.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> _ = (path := pathlib.Path(folder.name, "soil.csv")).write_text("x;zinc\n1;2,5\n")
    >>> read_table(path)["zinc"].tolist()
    [2.5]
    >>> folder.cleanup()
    """
    return read_numbered(path, encoding, delimiter, decimal, header, sheet).reset_index(drop=True)


def read_numbered(
    path: str | os.PathLike[str],
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Do the work of `read_table`, labelling rows as the user's own editor numbers them."""
    path, named = split_source(path)
    if named and sheet not in (None, named):
        raise InputError(f"The path names {named!r}, and sheet names {sheet!r}. Drop one.")
    sheet = named or sheet
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal is '.' or ',', not {decimal!r}.")
    check_size(path, path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(16)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path} is an old or password-protected workbook. Save it as xlsx or CSV."
        )
    with damage_reported(path, "a table"):
        if (layer := read_layer(path, sheet, "Point")) is not None:
            frame = as_frame(layer)
        elif start.startswith(b"PK\x03\x04"):
            return layout.to_frame(_workbook_rows(path, sheet), header, decimal, None)
        elif start.startswith(b"PAR1"):
            frame = _parquet(path)
        else:
            rows, delimiter = text.split(text.decode(_bytes(path), encoding), delimiter)
            return layout.to_frame(rows, header, decimal, delimiter)
    return frame.rename(columns=lambda name: str(name).strip()).set_axis(range(1, len(frame) + 1))


def _bytes(path: Path) -> bytes:
    if not (content := path.read_bytes()).startswith(b"\x1f\x8b"):
        return content
    with gzip.open(path) as file:
        check_size(path, len(content := file.read(MAX_BYTES + 1)))
    return content


def _workbook_rows(path: Path, sheet: str | None) -> list[text.Row]:
    with zipfile.ZipFile(path) as archive:
        check_size(path, sum(member.file_size for member in archive.infolist()))
    openpyxl = import_extra("openpyxl", "excel", "Reading xlsx")
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles, which we do not read.
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {page.title: page for page in book.worksheets}
        for page in sheets.values():
            page.reset_dimensions()  # Some programs write wrong ones.
        tables = [
            name
            for name, page in sheets.items()
            if sheet
            or any(
                sum(v is not None for v in row) > 1
                for row in page.iter_rows(max_row=100, values_only=True)
            )
        ]
        rows = []
        cells = 0
        blanks = set()
        page = sheets[pick(tables, sheet, "sheet")]
        for line, row in enumerate(page.iter_rows(), 1):
            rows.append((line, [cell.value for cell in row]))
            # A formula whose result is empty text has been computed, and is typed as text.
            written = (cell for cell in row if cell.value is None and hasattr(cell, "coordinate"))
            blanks |= {cell.coordinate for cell in written if cell.data_type == "n"}
            if (cells := cells + len(row)) > MAX_CELLS:
                raise InputError(f"{path} is over the limit of {MAX_CELLS:,} cells.")
        if blanks:
            _warn_of_uncomputed(openpyxl.load_workbook(file, read_only=True)[page.title], blanks)
    width = max(len(row) for _, row in rows)
    return [(line, row + [None] * (width - len(row))) for line, row in rows if row]


def _warn_of_uncomputed(page: Any, blanks: set[str]) -> None:
    page.reset_dimensions()
    formulas = (
        cell.coordinate for row in page.iter_rows() for cell in row if cell.data_type == "f"
    )
    if uncomputed := [name for name in formulas if name in blanks]:
        warnings.warn(
            f"Cell {list_some(uncomputed)} holds a formula that was never computed, so it counts "
            "as missing. Open the workbook in a spreadsheet program, and save it.",
            SkewfieldWarning,
            stacklevel=5,
        )


def _parquet(path: Path) -> pd.DataFrame:
    from pyarrow import parquet

    described = parquet.read_metadata(path)
    if described.num_rows * described.num_columns > MAX_CELLS:
        raise InputError(f"{path} is over the limit of {MAX_CELLS:,} cells.")
    frame = pd.read_parquet(path)
    named = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(named) if named else frame
