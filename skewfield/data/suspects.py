"""What spreadsheets hold besides data: rows of totals, and one level typed in several ways."""

import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from skewfield.errors import SkewfieldWarning, list_some

_SUMMARY = re.compile(r"((grand |sub-? ?)?totals?|sum|mean|average|avg)\W*", re.IGNORECASE)


def summary_rows(frame: pd.DataFrame) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Mark the rows that are labelled as a total or a mean, and those whose numbers are one."""
    is_labelled = np.zeros(len(frame), dtype=bool)
    numeric = []
    for _, column in frame.items():
        if not pd.api.types.is_numeric_dtype(column):
            if not pd.api.types.is_string_dtype(column.dtype):
                continue
            codes, words = pd.factorize(column)
            named = np.isin(codes, [k for k, w in enumerate(words) if _SUMMARY.fullmatch(str(w))])
            # In many rows, such a word is a level of its own.
            is_labelled |= named & (named.sum() <= max(2, len(frame) / 10))
            if not named.any():
                continue
            column = pd.to_numeric(column.map(str), errors="coerce")
        if not pd.api.types.is_complex_dtype(column):
            numeric.append(column.to_numpy(dtype=float, na_value=np.nan))
    is_total, is_mean = np.zeros((2, len(frame)), dtype=int)
    for values in numeric:
        plain = np.isfinite(values) & ~is_labelled
        if len(np.unique(values[plain])) > 3:
            total = values[plain].sum()
            is_total += np.isclose(values, np.where(plain, total - values, total), 1e-3, 0)
            is_mean += np.abs(values - total / plain.sum()) < 0.02 * values[plain].std()
    is_unmistakable = is_total >= (2 if len(frame) > 9 else 3)
    return is_labelled, (is_labelled & (is_total + is_mean > 0)) | is_unmistakable


def plain_spelling(level: str) -> str:
    """Reduce a level to what tells it from others: not its case, spacing or punctuation."""
    text = unicodedata.normalize("NFKC", level).casefold()
    # Marks next to a digit, as in 1.5 or -2, and signs, as in A+ or <5, do tell levels apart.
    return re.sub(r"[\s_]|[^\w\s+<>=≤≥](?!\d)", "", text) or level


def warn_of_similar_levels(column: str, levels: Iterable[str]) -> None:
    """Warn of levels that differ only by case, spacing or punctuation."""
    spellings = defaultdict(list)
    for level in levels:
        spellings[plain_spelling(level)].append(level)
    if alike := [" and ".join(map(repr, each)) for each in spellings.values() if len(each) > 1]:
        warnings.warn(
            f"Column {column!r} has levels that differ only by case, spacing or punctuation: "
            f"{list_some(alike, 4)}. Each gets its own coefficient. If they are one level, spell "
            "them alike.",
            SkewfieldWarning,
            stacklevel=5,
        )
