"""The package's exception and warning, and helpers that word them."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from importlib import import_module
from numbers import Integral
from typing import Any


class InputError(ValueError):
    """The data, formula or settings cannot be used. The message names the cause and the cure."""


class SkewfieldWarning(UserWarning):
    """A result was produced, but something about it needs the user's attention."""


def list_some(items: Iterable[object], most: int = 8) -> str:
    """Join items with commas, counting those beyond the first few."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def name_rows(labels: Iterable[object]) -> str:
    """Name rows by their index labels, as in "rows 3, 17"."""
    labels = list(labels)
    return f"{'row' if len(labels) == 1 else 'rows'} {list_some(labels)}"


def suggest(name: object, known: Iterable[object]) -> str:
    """Offer the closest known name, or list them."""
    folded = {str(item).casefold(): str(item) for item in known}
    close = get_close_matches(str(name).casefold(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    return f"Choose from: {list_some(folded.values(), 20)}."


def choose[T](table: Mapping[str, T], name: object, what: str) -> T:
    """Look a name up in a table, or raise an error that lists the table."""
    if isinstance(name, str) and name in table:
        return table[name]
    raise InputError(f"Unknown {what} {name!r}. Choose from: {', '.join(table)}.")


def whole_number(value: object, name: str, least: int = 1) -> int:
    """Return a setting that must be an integer of at least `least`."""
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def import_extra(module: str, extra: str, feature: str) -> Any:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{feature} needs the {extra!r} extra. In skewfield's folder: pip install '.[{extra}]'"
        ) from error
