"""What a model learns about how its table is written, so that every part of it is read alike."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import pandas as pd

from skewfield.data.limits import decimal_mark, learn_flags
from skewfield.data.times import TimeFormat


@dataclass(frozen=True)
class Conventions:
    """They are learnt from the whole table, kept for its folds and new rows, and saved with a fit.

    Attributes
    ----------
    time : TimeFormat or None
        The format of the column of times.
    flags : dict of str to int
        The side that each word in the `censored` column means.
    decimal : str or None
        The response's decimal mark.
    merges_times, scales_by_offset : bool
        Whether two spellings of a time are one level, and whether a logarithmic offset divides
        the response before a transform. They are False only in fits from format 2.
    is_from_format_3 : bool
        Whether the fit was saved in format 3 or before. Its dates in text are then a factor, its
        field(a + b) is one field, and its known errors follow the estimated powers.
    """

    time: TimeFormat | None = None
    flags: dict[str, int] = field(default_factory=dict)
    decimal: str | None = "."
    merges_times: bool = True
    scales_by_offset: bool = True
    is_from_format_3: bool = False

    def to_json(self) -> dict[str, Any]:
        """Return them as plain data."""
        return asdict(self)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Conventions":
        """Undo `to_json`."""
        time = stored["time"] and TimeFormat(**stored["time"])
        stored = {"is_from_format_3": True} | stored  # That format had no such entry.
        return replace(cls(**stored), time=time)


def learn_conventions(
    frame: pd.DataFrame,
    results: str | None,
    flags: str | None,
    time: str | None,
    time_format: str | None,
) -> Conventions:
    """Learn them from whichever of these columns a model has."""
    return Conventions(
        TimeFormat.learn(frame[time], time_format) if time else None,
        learn_flags(frame[flags], frame[results]) if flags and results else {},
        decimal_mark(frame[results]) if results else ".",
    )
