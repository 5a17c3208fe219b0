"""Keeping tables from one fit to the next: a study's replicates, or a choice's candidates."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

_MOST_TRANSIENT = 4
_kept: dict[Hashable, Any] = {}
_transient: dict[Hashable, Any] = {}
_users: list[object] = []
_owner: list[Hashable] = [None]


@contextmanager
def reusing() -> Iterator[None]:
    """Let `reused` keep things. They outlive the block, for the next one, until `forget`."""
    _users.append(token := object())
    try:
        yield
    finally:
        _users.remove(token)


def forget() -> None:
    """Drop everything that was kept, unless some block is still using it."""
    if not _users:
        _kept.clear()
        _transient.clear()


def reused[T](points: Any, key: Hashable, build: Callable[[], T], is_transient: bool = False) -> T:
    """Build a thing, or within `reusing` return the one built before.

    One set of sites is kept. Of transient things, which depend on the response too, only a few are.
    """
    if not _users:
        return build()
    owner = points.shape, points.tobytes()
    if owner != _owner[0]:
        _owner[0] = owner
        _kept.clear()
    store = _transient if is_transient else _kept
    # The sites are in the key too, in case another thread changes them meanwhile.
    if (found := store.get((hash(owner), key))) is None:
        found = store[hash(owner), key] = build()
        for old in list(_transient)[:-_MOST_TRANSIENT]:
            _transient.pop(old, None)
    return found
