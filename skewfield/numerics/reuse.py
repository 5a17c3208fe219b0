"""Keeping what depends only on the sites and the kernel, from one replicate to the next."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

_kept: dict[Hashable, Any] = {}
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
    """Drop everything that was kept."""
    _kept.clear()


def reused[T](points: Any, key: Hashable, build: Callable[[], T]) -> T:
    """Build a thing, or within `reusing` return the one built before. One set of sites is kept."""
    if not _users:
        return build()
    owner = points.shape, points.tobytes()
    if owner != _owner[0]:
        _owner[0] = owner
        forget()
    # The sites are in the key too, in case another thread changes them meanwhile.
    if (found := _kept.get((hash(owner), key))) is None:
        found = _kept[hash(owner), key] = build()
    return found
