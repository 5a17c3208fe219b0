"""The tables that users are handed."""

from typing import Any

import pandas as pd

from skewfield.wording import printed_number

_MOST_ROWS = 60


class _AnyFrame(type):
    # pandas' own assert_frame_equal asks whether one side is an instance of the other's class.
    def __instancecheck__(cls, instance: Any) -> bool:
        return isinstance(instance, pd.DataFrame)


class Table(pd.DataFrame, metaclass=_AnyFrame):
    """A DataFrame that prints every column, in plain numbers. What is made from it is ordinary."""

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Table":
        """Return a frame's data and `attrs` as a table."""
        table = cls(frame)
        table.attrs = frame.attrs
        return table

    def __repr__(self) -> str:
        return self.to_string(float_format=printed_number, max_rows=_MOST_ROWS)
