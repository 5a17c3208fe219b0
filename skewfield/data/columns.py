"""Finding and checking the columns of a user's table."""

import unicodedata
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from skewfield.data.geography import exact_name
from skewfield.errors import InputError, SkewfieldWarning, list_some, name_rows, suggest

# Arabic keyboards and code pages spell two Persian letters differently.
_PERSIAN = str.maketrans("يك", "یک")
_NUMBER_WITH_TRIMMINGS = (
    r"[<>≤≥~$€£(]?\s*[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?\s*(?:[%)*°€]|[a-zµ/]{2,6})?"
)


def as_frame(data: Any) -> pd.DataFrame:
    """Return a pandas DataFrame for any of the kinds of table that we accept."""
    if getattr(data, "active_geometry_name", None):
        return _from_points(data)
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas") and hasattr(data, "columns"):
        return data.to_pandas()
    if isinstance(data, Mapping):
        return pd.DataFrame(data)
    raise InputError(f"Expected a DataFrame, not {type(data).__name__}. read_table opens files.")


def _from_points(layer: Any) -> pd.DataFrame:
    """Turn a GeoDataFrame's points into columns, and note its CRS and which columns that is for."""
    points = layer.geometry
    if (bad := (points.geom_type != "Point") | points.is_empty).any():
        raise InputError(
            f"The geometry is not a point in {name_rows(layer.index[bad])}. Use centroids."
        )
    frame = pd.DataFrame(layer.drop(columns=points.name))
    names = []
    for axis in "xyz" if points.has_z.all() else "xy":
        values = getattr(points, axis)
        name = axis
        if axis in frame and not np.allclose(
            pd.to_numeric(frame[axis], errors="coerce"), values, rtol=1e-9
        ):
            name = f"geometry_{axis}"
            message = f"Column {axis!r} is not the geometry's {axis}, which is in {name!r} instead."
            warnings.warn(message, SkewfieldWarning, stacklevel=4)
        frame[name] = values
        names.append(name)
    frame.attrs = {"crs": layer.crs and exact_name(layer.crs.to_wkt()), "crs_columns": names[:2]}
    return frame


def crs_of(frame: pd.DataFrame, coordinates: NDArray[np.float64]) -> str | None:
    """Return the table's CRS, if these are the coordinates that it describes."""
    names = frame.attrs.get("crs_columns", ())
    if all(name in frame for name in names) and all(
        k < coordinates.shape[1] and np.allclose(frame[name], coordinates[:, k], rtol=1e-7)
        for k, name in enumerate(names)
    ):
        return frame.attrs.get("crs")
    return None


def folded(name: object) -> str:
    """Reduce a column name to what matters in matching it: not its case, spacing or code points."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().translate(_PERSIAN).split())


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


def column(frame: pd.DataFrame, name: str) -> pd.Series:
    """Copy out one column, which is found as `select` finds it."""
    return select(frame, [name])[name]


def has_column(frame: pd.DataFrame, name: str) -> bool:
    """Say whether `select` would find a column."""
    return folded(name) in map(folded, frame.columns)


def spelling(frame: pd.DataFrame, name: str) -> str:
    """Return the table's own spelling of a column, so that a write replaces the old values."""
    alike = [each for each in frame if folded(each) == folded(name)]
    return alike[0] if len(alike) == 1 else name


def numbers(column: pd.Series, *, may_be_factor: bool = False) -> NDArray[np.float64]:
    """Return a column as finite floats, or name the rows that are not."""
    if pd.api.types.is_datetime64_any_dtype(column) or pd.api.types.is_complex_dtype(column):
        raise InputError(f"Column {column.name!r} holds {column.dtype}. Convert it to numbers.")
    source = column if pd.api.types.is_numeric_dtype(column) else column.astype(object)
    values = pd.to_numeric(source, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    missing = column.isna().to_numpy()
    if (text := np.isnan(values) & ~missing).any():
        raise InputError(
            f"Column {column.name!r} is not a number in {name_rows(column.index[text])}: "
            f"{list_some(map(repr, column[text]), 3)}. Replace each with a number, or "
            "remove the row. Only a continuous response can have limits such as '<0.5'."
            + (" For a category, write C(...) around it." if may_be_factor else "")
        )
    if (bad := np.isinf(values) | missing).any():
        raise InputError(
            f"Column {column.name!r} is missing or infinite in {name_rows(column.index[bad])}. "
            "Fill in the values, or remove those rows."
        )
    return values


def is_mostly_numbers(column: pd.Series) -> bool:
    """Say whether a column is numeric, or is text of which half the cells or values nearly are."""
    if isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.is_bool_dtype(column):
        return False
    if not (pd.api.types.is_string_dtype(column.dtype) or column.dtype == object):
        return True
    present = column.dropna().astype(str).str.strip()
    looks_numeric = present.str.fullmatch(_NUMBER_WITH_TRIMMINGS).astype(bool)
    return (
        2 * looks_numeric.sum() >= len(present)
        or 2 * present[looks_numeric].nunique() >= present.nunique()
    )


def labels(column: pd.Series) -> pd.Series:
    """Return a factor's values as text, so that 1, 1.0 and "1" are one level."""
    if (missing := column.isna()).any():
        raise InputError(
            f"Column {column.name!r} is missing in {name_rows(column.index[missing])}. Fill in "
            "the values, or remove those rows."
        )
    return column.astype(object).map(label)


def label(value: object) -> str:
    """Spell one level of a factor."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)
