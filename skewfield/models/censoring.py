"""Which responses are only known to lie beyond a limit: censored values, and exact zeros."""

import warnings

import numpy as np
import pandas as pd

from skewfield.data import columns
from skewfield.data.limits import LEFT, RIGHT, read_bounds, read_flags
from skewfield.errors import InputError, SkewfieldWarning, list_some, name_rows
from skewfield.numerics.jit import Array


class Censoring:
    """Reads a response's limits from any rows.

    Parameters
    ----------
    column, flags : str
        The response's column, and any column that marks its censored rows.
    training : DataFrame
        The fitted rows.
    zeros, is_transformed : bool
        Whether exact zeros are a point mass, and whether the field is a transform of the response.

    Attributes
    ----------
    zero_limit : float or None
        In the column's units, the value below which it is recorded as zero.
    """

    def __init__(
        self,
        column: str,
        flags: str | None,
        training: pd.DataFrame,
        zeros: bool,
        is_transformed: bool,
    ) -> None:
        self.column, self.flags, self.zero_limit = column, flags, None
        values, sides = self.recorded(training)
        if flags and (unknown := read_flags(training[flags])[1]):
            warnings.warn(
                f"Rows where {flags!r} is {list_some(map(repr, unknown), 4)} were taken "
                "as measured. "
                "To mark a limit, write True, 1, 'left' or '<'; or 'right' or '>'.",
                SkewfieldWarning,
                stacklevel=5,
            )
        positive = values[(values > 0) & (sides == 0)]
        if zeros:
            self.zero_limit = float(positive.min()) / 2 if is_transformed and positive.size else 0.0
        if (sides := self.read(training)[1]).any() and (count := np.sum(sides == 0)) < 2:
            raise InputError(
                f"{column!r} has {count} values that are neither censored nor zero, and a model "
                "needs two. Model whether each is beyond the limit, with family='binomial'."
            )

    def recorded(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        """Return each row's value or limit as the table has it, and the side that it lies on."""
        column, sides = read_bounds(columns.select(frame, [self.column])[self.column])
        if self.flags and columns.folded(self.flags) in map(columns.folded, frame.columns):
            flagged = read_flags(columns.select(frame, [self.flags])[self.flags])[0]
            if (torn := flagged * sides < 0).any():
                raise InputError(
                    f"{self.flags!r} and the sign in {self.column!r} disagree in "
                    f"{name_rows(frame.index[torn])}. Correct one of them."
                )
            sides = np.sign(sides + flagged)
        return columns.numbers(column), sides

    def read(self, frame: pd.DataFrame) -> tuple[Array, Array, Array]:
        """Return `recorded` with each zero as a limit, and which rows those are."""
        values, sides = self.recorded(frame)
        if self.zero_limit is None:
            return values, sides, np.zeros(len(values), dtype=bool)
        if (negative := values < 0).any():
            raise InputError(
                f"zeros=True needs a response that is never negative, and {self.column!r} is in "
                f"{name_rows(frame.index[negative])}."
            )
        is_zero = (values == 0) & (sides != RIGHT)
        return (
            np.where(values == 0, self.zero_limit, values),
            np.where(is_zero, LEFT, sides),
            is_zero,
        )

    def describe(self, frame: pd.DataFrame) -> str:
        """Count the rows that are not measurements."""
        _, sides, is_zero = self.read(frame)
        counts = {
            "below a limit": np.sum((sides == LEFT) & ~is_zero),
            "above a limit": np.sum(sides == RIGHT),
            "exactly zero": is_zero.sum(),
        }
        found = [f"{count:,} {what}" for what, count in counts.items() if count]
        return f"{' and '.join(found)}, of {len(sides):,} rows" if found else ""

    def record(self, frame: pd.DataFrame, values: Array) -> dict[str, Array]:
        """Return the columns that simulated values give, where rows with a limit keep it."""
        limits, sides = np.zeros(len(frame)), np.zeros(len(frame), dtype=np.int64)
        if self.zero_limit is not None:
            values = np.where(values <= self.zero_limit, 0.0, values)
        if columns.folded(self.column) in map(columns.folded, frame.columns):
            known = columns.select(frame, [self.column])[self.column].notna().to_numpy()
            limits[known], sides[known] = self.recorded(frame[known])
        sides *= sides * (values - limits) > 0
        values, signs = np.where(sides, limits, values), np.array(["", ">", "<"])[sides]
        if self.flags:
            return {self.column: values, self.flags: signs if RIGHT in sides else sides != 0}
        if sides.any():
            cells = [f"{s}{v!r}" if s else v for s, v in zip(signs, values.tolist(), strict=True)]
            return {self.column: np.array(cells, dtype=object)}
        return {self.column: values}
