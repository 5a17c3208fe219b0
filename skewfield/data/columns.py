"""Finding and checking the columns of a user's table."""

import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from skewfield.errors import InputError, list_some, name_rows, suggest


def as_frame(data: Any) -> pd.DataFrame:
    """Return a pandas DataFrame for any of the kinds of table that we accept."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        return pd.DataFrame(data)
    raise InputError(f"Expected a DataFrame, not {type(data).__name__}. read_table opens files.")


def folded(name: object) -> str:
    """Reduce a column name to what matters in matching it: not its case, spacing or code points."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def select(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Copy out the named columns. An exact name wins; else case and stray spaces are ignored."""
    columns = {}
    for name in names:
        matches = [i for i, column in enumerate(frame.columns) if column == name] or [
            i for i, column in enumerate(frame.columns) if folded(column) == folded(name)
        ]
        if not matches:
            raise InputError(f"The data have no column {name!r}. {suggest(name, frame.columns)}")
        if len(matches) > 1:
            found = list_some(repr(frame.columns[i]) for i in matches)
            raise InputError(f"{name!r} matches more than one column ({found}). Rename one.")
        columns[name] = frame.iloc[:, matches[0]].array.copy()
    return pd.DataFrame(columns, index=frame.index)


def numbers(column: pd.Series, *, allow_missing: bool = False) -> NDArray[np.float64]:
    """Return a column as finite floats, or name the rows that are not."""
    if pd.api.types.is_datetime64_any_dtype(column) or pd.api.types.is_complex_dtype(column):
        raise InputError(f"Column {column.name!r} holds {column.dtype}. Convert it to numbers.")
    source = column if pd.api.types.is_numeric_dtype(column) else column.astype(object)
    values = pd.to_numeric(source, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    missing = column.isna().to_numpy()
    if (text := np.isnan(values) & ~missing).any():
        raise InputError(
            f"Column {column.name!r} is not a number in {name_rows(column.index[text])}: "
            f"{list_some(map(repr, column[text]), 3)}. Replace each with a number (for a detection "
            "limit, one that you can defend), or remove the row."
        )
    if (bad := np.isinf(values) | (missing & (not allow_missing))).any():
        raise InputError(
            f"Column {column.name!r} is missing or infinite in {name_rows(column.index[bad])}. "
            "Fill in the values, or remove those rows."
        )
    return values


def is_mostly_numbers(column: pd.Series) -> bool:
    """Say whether a column is numeric, or is text of which half the cells are numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.is_bool_dtype(column):
        return False
    if not (pd.api.types.is_string_dtype(column.dtype) or column.dtype == object):
        return True
    present = column.dropna().astype(str).str.lstrip("<>≤≥ ")
    return bool(2 * pd.to_numeric(present, errors="coerce").notna().sum() >= len(present))


def labels(column: pd.Series) -> pd.Series:
    """Return a factor's values as text, so that 1, 1.0 and "1" are one level."""
    if (missing := column.isna()).any():
        raise InputError(
            f"Column {column.name!r} is missing in {name_rows(column.index[missing])}. "
            "Fill in the values, or remove those rows."
        )
    return column.astype(object).map(label)


def label(value: object) -> str:
    """Spell one level of a factor."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
