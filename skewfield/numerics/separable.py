"""Basis functions that are a function of the first axis times one of the others."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skewfield.numerics.jit import Array, compiled

_STRIP = 512
_NEGLIGIBLE = 1e-13


def row_products(left: Array, right: Array) -> Array:
    """Return, row by row, the product of each of one matrix's entries with each of another's."""
    return (left[:, :, None] * right[:, None]).reshape(len(left), -1)


class _Strips(NamedTuple):
    """The rows in order along the first axis. Each strip's factor is `scores` @ its `axes`."""

    order: Array
    scores: Array
    axes: Array
    rest: Array


class SeparableBasis:
    """Such functions at some places, which lie at `along` on the first axis.

    No matrix of places by functions is ever held whole. Within a narrow strip, the functions of
    the first axis span only a few directions, so products take a few times less arithmetic.
    """

    def __init__(self, first: Array, rest: Array, along: Array) -> None:
        self.first = first
        self.rest = rest
        self._along = along

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        """Yield a few of the places at a time, and every function's values there."""
        for start in range(0, len(self.first), 2 * _STRIP):
            rows = slice(start, start + 2 * _STRIP)
            yield rows, row_products(self.first[rows], self.rest[rows])

    @cached_property
    def _strips(self) -> _Strips:
        order = np.argsort(self._along)
        filled = np.pad(self.first[order], ((0, -len(order) % _STRIP), (0, 0)))
        left, sizes, axes = np.linalg.svd(filled.reshape(-1, _STRIP, filled.shape[1]), False)
        rank = (sizes > _NEGLIGIBLE * sizes[:, :1]).sum(axis=1).max()
        scores = (left * sizes[:, None])[..., :rank].reshape(-1, rank)
        return _Strips(order, np.ascontiguousarray(scores), axes[:, :rank], self.rest[order])

    def times(self, weights: Array) -> Array:
        """Return the weighted sum of the functions at each place."""
        order, scores, axes, rest = self._strips
        return _times(order, scores, rest, axes @ weights.reshape(self.first.shape[1], -1))

    def transposed_times(self, values: Array) -> Array:
        """Return each function's inner product with a value at each place."""
        order, scores, axes, rest = self._strips
        tables = _transposed_times(order, scores, rest, np.ascontiguousarray(values))
        return np.tensordot(axes, tables, ((0, 1), (0, 1))).ravel()


@compiled
def _times(order: Array, scores: Array, rest: Array, tables: Array) -> Array:
    sums = np.empty(len(order))
    for strip in range(len(tables)):
        first = strip * _STRIP
        mixed = rest[first : first + _STRIP] @ tables[strip].T
        for row in range(len(mixed)):
            total = 0.0
            for k in range(scores.shape[1]):
                total += mixed[row, k] * scores[first + row, k]
            sums[order[first + row]] = total
    return sums


@compiled
def _transposed_times(order: Array, scores: Array, rest: Array, values: Array) -> Array:
    tables = np.empty((len(scores) // _STRIP, scores.shape[1], rest.shape[1]))
    scaled = np.empty((_STRIP, scores.shape[1]))
    for strip in range(len(tables)):
        first = strip * _STRIP
        count = min(_STRIP, len(order) - first)
        for row in range(count):
            value = values[order[first + row]]
            for k in range(scores.shape[1]):
                scaled[row, k] = value * scores[first + row, k]
        tables[strip] = scaled[:count].T @ rest[first : first + count]
    return tables
