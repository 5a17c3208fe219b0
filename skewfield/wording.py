"""Numbers as people write them."""

import math
import re

import numpy as np

_EXPONENT = re.compile(r"(?<![\w.])\d(\.\d+)?e[-+]\d\d+\b")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LOWERED = {raised: plain for plain, raised in _RAISED.items()}
_POWER = re.compile(" × 10([⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+)")


def plain_number(value: float, figures: int = 4) -> str:
    """Write a number as people do: 16,000 and 0.00002, with a power of ten only at the extremes."""
    if not math.isfinite(value):
        return "–" if math.isnan(value) else "∞" if value > 0 else "-∞"
    if value and not 1e-6 <= abs(value) < 1e15:
        digits, power = f"{value:.1e}".split("e")
        return f"{digits} × 10{str(int(power)).translate(_RAISED)}"
    if abs(value) >= 10 ** (figures - 1):
        return f"{value:,.0f}"
    return np.format_float_positional(value, figures, fractional=False, trim="-")


def with_plain_numbers(text: str) -> str:
    """Rewrite the numbers in a sentence that have exponents."""
    return _EXPONENT.sub(lambda found: plain_number(float(found[0])), str(text))


def in_ascii(text: str) -> str:
    """Respell `plain_number`'s symbols for printing, since many consoles and logs lack them."""
    text = _POWER.sub(lambda found: f"e{int(found[1].translate(_LOWERED))}", text)
    return text.replace("∞", "inf").replace("–", "-")


def printed_number(value: float, figures: int = 4) -> str:
    """Write a `plain_number` for a table that is printed."""
    return in_ascii(plain_number(value, figures))
