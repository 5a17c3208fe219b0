"""Which responses are only known to lie beyond a limit: censored values, and exact zeros."""

import numpy as np
import pandas as pd

from skewfield.data import columns
from skewfield.data.qualifiers import LEFT, RIGHT
from skewfield.errors import InputError, name_rows
from skewfield.models.lab_sheet import LabSheet
from skewfield.numerics.jit import Array


class Censoring:
    """Reads a response's limits and zeros from any rows.

    Parameters
    ----------
    sheet : LabSheet
        Where the table keeps them.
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
        self, sheet: LabSheet, training: pd.DataFrame, zeros: bool, is_transformed: bool
    ) -> None:
        self.sheet = sheet
        self.column = sheet.column
        self.zero_limit: float | None = None
        values, sides = sheet.read(training)
        sheet.warn_of_doubts(training)
        self._has_limits = bool(sides.any() or sheet.flags or zeros)
        positive = values[(values > 0) & (sides == 0)]
        if zeros:
            self.zero_limit = float(positive.min()) / 2 if is_transformed and positive.size else 0.0
        if (sides := self.read(training)[1]).any() and (count := np.sum(sides == 0)) < 2:
            raise InputError(
                f"{self.column!r} has {count} values that are neither censored nor zero, and a "
                "model needs two. Model whether each is beyond the limit, with family='binomial'."
            )

    def read(self, frame: pd.DataFrame) -> tuple[Array, Array, Array]:
        """Return `LabSheet.read` with each zero as a limit, and which rows those are."""
        values, sides = self.sheet.read(frame)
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
        limits = np.zeros(len(frame))
        sides = np.zeros(len(frame), dtype=np.int64)
        if self.zero_limit is not None:
            values = np.where(values <= self.zero_limit, 0.0, values)
        if self._has_limits and columns.has_column(frame, self.column):
            known = self.sheet.has_result(frame)
            limits[known], sides[known] = self.sheet.read(frame[known])
        # With a detection limit of its own, any row can come out undetected.
        own_limits = self.sheet.limits(frame)
        takes_own = (sides == 0) & ~np.isnan(own_limits)
        limits[takes_own] = own_limits[takes_own]
        sides[takes_own] = LEFT
        sides *= sides * (values - limits) > 0
        values = np.where(sides, limits, values)
        signs = np.array(["", ">", "<"])[sides]
        if flags := self.sheet.flags:
            return {self.column: values, flags: signs if RIGHT in sides else sides != 0}
        if sides.any():
            cells = [f"{s}{v!r}" if s else v for s, v in zip(signs, values.tolist(), strict=True)]
            return {self.column: np.array(cells, dtype=object)}
        return {self.column: values}
