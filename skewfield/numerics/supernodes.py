"""A sparse Cholesky factor, held as dense panels so that BLAS does the work.

A supernode is a run of columns that have the same rows below them (Ng and Peyton, 1993). Its panel
has a row for each of its own columns, and then for each of those below. Once factorised, the top
of a panel holds the inverse of its triangle.
"""

import math
from typing import NamedTuple

import numpy as np

from skewfield.numerics.jit import Array, compiled, helper

_WIDEST = 64
_ZEROS = 0.2
"""The share of a panel that may be zeros, to make it wider."""


class Supernodes(NamedTuple):
    """The layout of the panels. Supernode s has the columns from `first[s]` to `first[s + 1]`.

    Attributes
    ----------
    rows, row_starts : ndarray of int
        Each one's rows, its own first; and where they start.
    offsets : ndarray of int
        Where each panel starts, among all their entries.
    owner : ndarray of int
        Each column's supernode.
    """

    first: Array
    rows: Array
    row_starts: Array
    offsets: Array
    owner: Array

    @classmethod
    def of(cls, starts: Array, below: Array) -> "Supernodes":
        """Lay out a factor, given where each column's rows start, and those below the diagonal."""
        first = _runs(starts, below)
        widths = np.diff(first)
        last = first[1:] - 1
        heights = widths + starts[last + 1] - starts[last]
        row_starts = np.append(0, np.cumsum(heights))
        rows = _rows_of_runs(first, row_starts, starts, below)
        offsets = np.append(0, np.cumsum(heights * widths))
        return cls(first, rows, row_starts, offsets, np.repeat(np.arange(len(widths)), widths))


@compiled
def _runs(starts: Array, below: Array) -> Array:
    size = starts.size - 1
    first = np.zeros(size + 1, np.int64)
    count = 0
    filled = 0
    for j in range(size):
        length = starts[j + 1] - starts[j]
        width = j - first[count] + 1
        is_parent = j > 0 and starts[j] > starts[j - 1] and below[starts[j - 1]] == j
        entries = width * length + width * (width - 1) // 2
        is_dense = entries - filled - length <= _ZEROS * entries + 16
        if j and not (is_parent and is_dense and width <= _WIDEST):
            count += 1
            first[count] = j
            filled = 0
        filled += length
    first[count + 1] = size
    return first[: count + 2]


@compiled
def _rows_of_runs(first: Array, row_starts: Array, starts: Array, below: Array) -> Array:
    rows = np.empty(row_starts[-1], np.int64)
    for s in range(first.size - 1):
        width = first[s + 1] - first[s]
        for a in range(row_starts[s + 1] - row_starts[s]):
            own = first[s] + a
            rows[row_starts[s] + a] = (
                own if a < width else below[starts[first[s + 1] - 1] + a - width]
            )
    return rows


@compiled
def places_of(nodes: Supernodes, rows: Array, columns: Array) -> Array:
    """Return where some entries on or below the diagonal are, among the panels'."""
    places = np.empty(rows.size, np.int64)
    for k in range(rows.size):
        s = nodes.owner[columns[k]]
        low = nodes.row_starts[s]
        high = nodes.row_starts[s + 1]
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if nodes.rows[middle] <= rows[k] else (low, middle)
        width = nodes.first[s + 1] - nodes.first[s]
        row = low - nodes.row_starts[s]
        places[k] = nodes.offsets[s] + row * width + columns[k] - nodes.first[s]
    return places


@compiled
def _panel(nodes: Supernodes, entries: Array, s: int) -> tuple[Array, Array, Array]:
    """Return a panel's top, the rest of it, and the rows of the rest."""
    width = nodes.first[s + 1] - nodes.first[s]
    panel = entries[nodes.offsets[s] : nodes.offsets[s + 1]].reshape(-1, width)
    return (
        panel[:width],
        panel[width:],
        nodes.rows[nodes.row_starts[s] + width : nodes.row_starts[s + 1]],
    )


@compiled
def _product(left: Array, right: Array, room: Array) -> Array:
    """Multiply two matrices into the start of some room."""
    shape = left.shape[0], right.shape[1]
    return np.dot(left, right, room[: shape[0] * shape[1]].reshape(shape))


@helper
def _locate(nodes: Supernodes, rows: Array, start: int, places: Array) -> int:
    """Find the rows from `start` in the panel that has the first of them as a column.

    `places` gets the place of each one's entry in the matrix's column 0, were that there. Return
    the end of the rows that are its columns.
    """
    target = nodes.owner[rows[start]]
    width = nodes.first[target + 1] - nodes.first[target]
    origin = nodes.offsets[target] - nodes.first[target] - nodes.row_starts[target] * width
    at = nodes.row_starts[target]
    stop = start
    for a in range(start, rows.size):
        while nodes.rows[at] != rows[a]:
            at += 1
        places[a] = origin + at * width
        stop += rows[a] < nodes.first[target + 1]
    return stop


@helper
def _factorise_and_invert(top: Array) -> float:
    """Replace a lower triangle by its Cholesky factor's inverse; return its log determinant."""
    log_determinant = 0.0
    for i in range(len(top)):
        for j in range(i + 1):
            total = top[i, j]
            for k in range(j):
                total -= top[i, k] * top[j, k]
            top[i, j] = total / top[j, j] if j < i else math.sqrt(total)
        log_determinant += 2 * math.log(top[i, i])
    for i in range(len(top)):
        pivot = top[i, i]
        for j in range(i):
            total = 0.0
            for k in range(j, i):
                total -= top[i, k] * top[k, j]
            top[i, j] = total / pivot
            top[j, i] = 0.0
        top[i, i] = 1 / pivot
    return log_determinant


@compiled
def _tallest(nodes: Supernodes) -> int:
    tallest = 0
    for s in range(nodes.first.size - 1):
        tallest = max(tallest, nodes.row_starts[s + 1] - nodes.row_starts[s])
    return tallest


@compiled
def factorise(nodes: Supernodes, entries: Array) -> float:
    """Replace a matrix's lower triangle by its factor, and return its log determinant.

    That is not finite unless the matrix is positive definite.
    """
    places = np.empty(_tallest(nodes), np.int64)
    room = np.empty(places.size * _WIDEST)
    log_determinant = 0.0
    for s in range(nodes.first.size - 1):
        top, rest, rows = _panel(nodes, entries, s)
        log_determinant += _factorise_and_invert(top)
        if not rows.size:
            continue
        _copy(_product(rest, top.T, room), rest)
        start = 0
        while start < rows.size:
            stop = _locate(nodes, rows, start, places)
            update = _product(rest[start:], rest[start:stop].T, room)
            for a in range(start, rows.size):
                for b in range(start, stop):
                    entries[np.uint64(places[a] + rows[b])] -= update[a - start, b - start]
            start = stop
    return log_determinant


@helper
def _copy(source: Array, target: Array) -> None:
    for a in range(source.shape[0]):
        for b in range(source.shape[1]):
            target[a, b] = source[a, b]


@compiled
def selected_inverse(nodes: Supernodes, factor: Array) -> Array:
    """Return the matrix's inverse at the panels' entries, by Takahashi's recursion."""
    inverse = np.empty(factor.size)
    places = np.empty(_tallest(nodes), np.int64)
    block = np.empty(places.size**2)
    room = np.empty((2, places.size * _WIDEST))
    for s in range(nodes.first.size - 2, -1, -1):
        top, rest, rows = _panel(nodes, factor, s)
        own, shared, _ = _panel(nodes, inverse, s)
        _copy(_product(top.T, top, room[0]), own)
        if not rows.size:
            continue
        known = block[: rows.size**2].reshape(rows.size, rows.size)
        start = 0
        while start < rows.size:
            stop = _locate(nodes, rows, start, places)
            for a in range(start, rows.size):
                for b in range(start, stop):
                    known[a, b] = known[b, a] = -inverse[np.uint64(places[a] + rows[b])]
            start = stop
        weights = _product(rest, top, room[0])
        np.dot(known, weights, shared)
        explained = _product(weights.T, shared, room[1])
        for a in range(len(own)):
            for b in range(len(own)):
                own[a, b] -= explained[a, b]
    return inverse


@compiled
def forward(nodes: Supernodes, factor: Array, columns: Array) -> None:
    """Replace some columns by the factor's inverse times them."""
    room = np.empty(_tallest(nodes) * columns.shape[1])
    for s in range(nodes.first.size - 1):
        top, rest, rows = _panel(nodes, factor, s)
        own = columns[nodes.first[s] : nodes.first[s + 1]]
        _copy(_product(top, own, room), own)
        if rows.size:
            passed = _product(rest, own, room)
            for a in range(rows.size):
                for c in range(columns.shape[1]):
                    columns[rows[a], c] -= passed[a, c]


@compiled
def backward(nodes: Supernodes, factor: Array, columns: Array) -> None:
    """Do the same with the factor's transpose."""
    count = columns.shape[1]
    room = np.empty((2, _tallest(nodes) * count))
    for s in range(nodes.first.size - 2, -1, -1):
        top, rest, rows = _panel(nodes, factor, s)
        own = columns[nodes.first[s] : nodes.first[s + 1]]
        if rows.size:
            known = room[0, : rows.size * count].reshape(rows.size, count)
            for a in range(rows.size):
                for c in range(count):
                    known[a, c] = columns[rows[a], c]
            passed = _product(rest.T, known, room[1])
            for a in range(len(own)):
                for c in range(count):
                    own[a, c] -= passed[a, c]
        _copy(_product(top.T, own, room[0]), own)
