"""Reading which values are only limits: from cells such as "<0.5", or from a column of flags."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from skewfield.data.cells import Column, readings, split_bound, tidy
from skewfield.data.columns import label
from skewfield.errors import InputError, list_some, name_rows

LEFT, RIGHT = -1, 1
_FLAGS = dict.fromkeys(("true", "1", "left", "<", "≤", "<="), LEFT)
_FLAGS |= dict.fromkeys(("right", ">", "≥", ">="), RIGHT)
_MEASURED = {"false", "0", "", "=", "none", "no", "n", "observed", "measured", "detected"}
_NO_NUMBER = re.compile(
    r"[<>≤≥]\s*[a-z. ]*|n[./]?d\.?|b\.?[dq]\.?l\.?|b?(lod|loq|mdl)|no[nt][- ]?detect(ed)?|below.*",
    re.IGNORECASE,
)


def read_bounds(column: pd.Series) -> tuple[pd.Series, NDArray[np.int64]]:
    """Return a column with each bound as its number, and each row's side: `LEFT`, `RIGHT` or 0."""
    sides = np.zeros(len(column), dtype=np.int64)
    if pd.api.types.is_numeric_dtype(column):
        return column, sides
    cells = ["" if pd.isna(cell) else tidy(cell) for cell in column.astype(object)]
    bare = np.array([isinstance(cell, str) and bool(_NO_NUMBER.fullmatch(cell)) for cell in cells])
    if bare.any():
        raise InputError(
            f"Column {column.name!r} has {list_some(map(repr, column[bare].unique()), 3)} with no "
            f"limit, in {name_rows(column.index[bare])}. Write the laboratory's limit in the cell, "
            "as in '<0.5', or put the limit there and mark the row in a column named by censored=."
        )
    signs = [sign if readings(rest) else "" for sign, rest in map(split_bound, cells)]
    if not any(signs):
        return column, sides
    read = Column(
        str(column.name),
        [split_bound(c)[1] if s else c for c, s in zip(cells, signs, strict=True)],
        list(column.index),
    )
    has_commas = any("," in str(cell) for cell in cells)
    values = np.asarray(read.values(None, None if has_commas else "."))
    sides[:] = [_FLAGS.get(sign, 0) for sign in signs]
    return pd.Series(values, column.index, name=column.name), sides


def read_flags(column: pd.Series) -> tuple[NDArray[np.int64], list[str]]:
    """Return each row's side, and any words that were taken for a measurement without saying so."""
    words = column.astype(object).map(lambda cell: "" if pd.isna(cell) else label(cell))
    words = words.astype(str).str.strip().str.casefold()
    sides = words.map(_FLAGS).fillna(0).to_numpy(dtype=np.int64)
    return sides, sorted(set(words) - _FLAGS.keys() - _MEASURED)
