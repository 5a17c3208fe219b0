"""The marks that laboratories put beside a result, such as "0.5 U", "ND (0.5)" and "<0.5 J"."""

import re
from typing import Any, NamedTuple

from skewfield.data.cells import readings, split_bound

LEFT = -1
RIGHT = 1

_UNDETECTED = (
    r"n[./]?d\.?|b\.?[dqr]\.?l\.?|b?(?:lod|loq|mdl|pql)|[dr]l|no[nt][- ]?detect(?:ed)?|undetected"
    r"|below[a-z. ]*|uj?"
)
# These qualify a number that was measured: estimated, found in a blank, diluted, or out of range.
_MEASURED = r"[jbde]{1,3}[-+]?"
_BEFORE = re.compile(rf"(?:<\s*)?(?:{_UNDETECTED})\s*[:=@]?\s*[(\[]?\s*(.*?)\s*[)\]]?", re.I)
_AFTER = re.compile(rf"(.*?[\d.])\s*[(\[]?(?:({_UNDETECTED})|{_MEASURED})[)\]]?", re.I)
_NO_NUMBER = re.compile(rf"[<≤]\s*[a-z. ]*|{_UNDETECTED}|([>≥]\s*[a-z. ]*)", re.I)


class Result(NamedTuple):
    """A cell taken apart.

    Attributes
    ----------
    number : object
        The value or the limit as it is written, or None if the cell gives no limit.
    side : int
        `LEFT` or `RIGHT` if the value lies beyond that limit, and otherwise 0.
    is_qualified : bool
        Whether the cell has any mark.
    """

    number: Any
    side: int = 0
    is_qualified: bool = False


def split_result(cell: object) -> Result:
    """Separate a tidy cell's number from its marks. Other text comes back as it is."""
    if not isinstance(cell, str) or readings(cell):
        return Result(cell)
    if bare := _NO_NUMBER.fullmatch(cell):
        return Result(None, RIGHT if bare[1] else LEFT, True)
    text = cell
    side = 0
    if before := _BEFORE.fullmatch(text):
        text = before[1]
        side = LEFT
    elif after := _AFTER.fullmatch(text):
        text = after[1]
        side = LEFT if after[2] else 0
    sign, number = split_bound(text)
    if not readings(number):
        return Result(cell)
    return Result(number, {"<": LEFT, ">": RIGHT}.get(sign, side), True)


def side_of_flag(word: str) -> int | None:
    """Return the side that a laboratory's mark means by itself, or None if it is no such mark."""
    if re.fullmatch(_MEASURED, word, re.I):
        return 0
    return split_result(word).side if _NO_NUMBER.fullmatch(word) else None
