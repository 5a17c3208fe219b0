"""A table of any column types as netCDF variables, and back."""

import json
from collections.abc import Callable
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

# For each type that JSON lacks: its class, how to spell a value, and how to read that.
_TYPES: dict[str, tuple[type, Callable[[Any], Any], Callable[..., Any]]] = {
    "tuple": (tuple, list, lambda *parts: parts),
    "bytes": (bytes, lambda v: [v.hex()], bytes.fromhex),
    "decimal": (Decimal, lambda v: [str(v)], Decimal),
    "fraction": (Fraction, lambda v: [str(v)], lambda text: Fraction(*map(int, text.split("/")))),
    "datetime": (datetime, lambda v: [v.isoformat()], pd.Timestamp),
    "date": (date, lambda v: [v.isoformat()], date.fromisoformat),
    "time": (time, lambda v: [v.isoformat()], time.fromisoformat),
    "duration": (pd.Timedelta, lambda v: [str(v)], pd.Timedelta),
    "timedelta": (timedelta, lambda v: [v.days, v.seconds, v.microseconds], timedelta),
    "period": (pd.Period, lambda v: [str(v), v.freqstr], pd.Period),
    "interval": (pd.Interval, lambda v: [v.left, v.right, v.closed], pd.Interval),
}


def encode_table(frame: pd.DataFrame) -> xr.Dataset:
    """Store columns by position, since netCDF restricts names; text becomes codes and levels."""
    variables = {}
    index = pd.Series(frame.index.to_flat_index(), name=None)
    for position, column in enumerate([index, *(frame[name] for name in frame)]):
        attrs = {"column": str(column.name), "pandas_type": str(column.dtype)}
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
            values = column.to_numpy(dtype=float if column.dtype.kind == "f" else None)
        elif pd.api.types.is_float_dtype(column):
            values = column.to_numpy(dtype=float, na_value=np.nan)
        elif isinstance(column.dtype, pd.CategoricalDtype):
            values = column.cat.codes.to_numpy()
            attrs["categories"] = json.dumps([_spell(level) for level in column.cat.categories])
        else:
            values, levels = pd.factorize(column.astype(object))
            attrs["levels"] = json.dumps([_spell(level) for level in levels])
        variables[f"column_{position}"] = ("table_row", values, attrs)
    return xr.Dataset(variables)


def decode_table(stored: xr.Dataset) -> pd.DataFrame:
    """Undo `encode_table`."""
    columns = []
    for position in range(len(stored)):
        variable = stored[f"column_{position}"]
        values: Any = variable.to_numpy()
        attrs = variable.attrs
        if "categories" in attrs:
            levels = pd.Index(_read(json.loads(attrs["categories"])), tupleize_cols=False)
            column = pd.Series(pd.Categorical.from_codes(values, levels))
        else:
            if "levels" in attrs:
                levels = [*_read(json.loads(attrs["levels"])), None]
                values = [levels[code] for code in values]
            column = pd.Series(values)
            if kind := attrs.get("pandas_type"):
                with suppress(TypeError, ValueError, NotImplementedError):  # It has no name.
                    column = pd.Series(values, dtype=object).astype(kind)
        columns.append((attrs["column"], column))
    return pd.DataFrame(dict(columns[1:])).set_axis(pd.Index(columns[0][1]))


def _spell(value: Any) -> Any:
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if isinstance(value, str | int | float | None):
        return value
    for name, (kind, spell, _) in _TYPES.items():
        if isinstance(value, kind) and value is not pd.NaT:
            return {name: [_spell(part) for part in spell(value)]}
    return str(value)


def _read(spelt: Any) -> Any:
    if isinstance(spelt, list):
        return [tuple(v) if isinstance(v, list) else _read(v) for v in spelt]
    if not isinstance(spelt, dict):
        return spelt
    ((name, parts),) = spelt.items()
    return _TYPES[name][2](*_read(parts))
