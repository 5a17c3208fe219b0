"""What a further field or a group's effect multiplies in each row."""

import pandas as pd

from skewfield.data.levels import TimeColumn
from skewfield.errors import InputError, list_some
from skewfield.formula.design import Design
from skewfield.formula.syntax import Side


def slope_design(side: Side, term: str, training: pd.DataFrame, times: TimeColumn) -> Design:
    """Return the design of a term's one column. Text of two levels is 1 at the second of them."""
    expression, *others = side.expressions.values()
    if expression.is_column and not others:
        (name,) = expression.uses
        column = training[name]
        if (
            not times.holds(column)
            and pd.to_numeric(column.astype(object), errors="coerce").isna().all()
        ):
            levels = times.levels(column).labels
            if len(levels) != 2:
                raise InputError(
                    f"{term} needs numbers, or two levels, and {name!r} has {len(levels):,} "
                    f"({list_some(levels, 4)}). Give a level a term of its own by writing "
                    f"I({name} == {levels[-1]!r}) in place of {name}."
                )
            side = Side.indicator(name, levels[1])
    return Design(side, training, is_response=True, times=times)
