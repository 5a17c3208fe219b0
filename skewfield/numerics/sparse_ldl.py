"""The sparse factor of H = B' diag(w) B, and the entries of H⁻¹ that a gradient needs.

QDLDL (Stellato and others, 2020) orders and factorises. Takahashi's recursion then gives H⁻¹
wherever the factor is non-zero.
"""

from functools import cached_property
from typing import Any

import numpy as np
import qdldl
from scipy import sparse

from skewfield.numerics.jit import Array, compiled, helper


class GramPattern:
    """What stays the same while the entries of B and the weights change.

    Parameters
    ----------
    starts, columns : ndarray of int
        Where each row of B begins, and each entry's column. A row may repeat a column if all but
        one of those entries are zero.
    size : int
        The number of columns.

    Attributes
    ----------
    operations : float
        Roughly how many multiplications one factorisation takes.
    """

    def __init__(self, starts: Array, columns: Array, size: int) -> None:
        self.starts = starts.astype(np.int64)
        self.columns = columns.astype(np.int64)
        self.upper = _dominant_pattern(self.starts, self.columns, size)
        self._idle = [qdldl.Solver(self.upper, upper=True)]
        lower, _, order = self._idle[0].factors()
        self.order = np.array(order)
        self.factor_starts = lower.indptr.astype(np.int64)
        self.factor_rows = lower.indices.astype(np.int32)
        self.operations = float(np.sum(np.diff(self.factor_starts) ** 2.0)) / 2

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_idle": []}  # QDLDL's solvers cannot be pickled.

    @cached_property
    def pair_places(self) -> Array:
        """Where in H's upper triangle each pair of a row's entries belongs."""
        return _pair_places(self.starts, self.columns, self.upper.indptr, self.upper.indices)

    @cached_property
    def places_in_factor(self) -> Array:
        """Where each entry of H's upper triangle is in the factor; -1 - j for the diagonal's j."""
        rank = np.argsort(self.order)
        entries = self.upper.tocoo()
        ends = np.sort([rank[entries.row], rank[entries.col]], axis=0)
        return _places(self.factor_starts, self.factor_rows, ends[0], ends[1])

    def factorise(self, entries: Array, weights: Array) -> "GramFactor":
        """Return the factor for these entries of B, or raise FloatingPointError."""
        matrix = self.upper.copy()
        matrix.data = _gram(self.starts, entries, weights, self.pair_places, matrix.nnz)
        try:  # A solver holds one factor, so each thread borrows its own.
            solver = self._idle.pop()
        except IndexError:
            solver = qdldl.Solver(self.upper, upper=True)
        solver.update(matrix, upper=True)
        lower, diagonal, _ = solver.factors()
        self._idle.append(solver)
        if not (diagonal.min() > 0 and np.isfinite(diagonal.sum())):
            raise FloatingPointError("the sparse precision matrix is not positive definite")
        return GramFactor(self, entries, lower.data, diagonal)


class GramFactor:
    """H = L D L', in the pattern's order."""

    def __init__(self, pattern: GramPattern, entries: Array, lower: Array, diagonal: Array) -> None:
        self._pattern = pattern
        self._entries = entries
        self._factor = pattern.factor_starts, pattern.factor_rows, lower
        self._diagonal = diagonal
        self.log_determinant = float(np.log(diagonal).sum())

    def solve(self, right: Array) -> Array:
        """Return H⁻¹ times a vector, or times each column of a matrix."""
        columns = np.ascontiguousarray(right.reshape(len(right), -1)[self._pattern.order])
        _forward(*self._factor, columns)
        return self._finish(columns / self._diagonal[:, None]).reshape(right.shape)

    def colour(self, noise: Array) -> Array:
        """Turn columns of standard normals into draws with the covariance H⁻¹."""
        return self._finish(noise / np.sqrt(self._diagonal)[:, None])

    def rows_times_inverse(self) -> Array:
        """Return B H⁻¹ at B's own entries."""
        pattern = self._pattern
        below, diagonal = _selected_inverse(*self._factor, self._diagonal)
        inverse = np.concatenate([below, diagonal[::-1]])[pattern.places_in_factor]
        return _rows_times(pattern.starts, self._entries, pattern.pair_places, inverse)

    def _finish(self, columns: Array) -> Array:
        columns = np.ascontiguousarray(columns)
        _backward(*self._factor, columns)
        found = np.empty(columns.shape)
        found[self._pattern.order] = columns
        return found


def _dominant_pattern(starts: Array, columns: Array, size: int) -> sparse.csc_array:
    """Return the upper triangle of a positive definite matrix that has H's pattern."""
    ones = sparse.csr_array(
        (np.ones(len(columns)), columns.copy(), starts), (len(starts) - 1, size)
    )
    upper = sparse.triu(ones.T @ ones + sparse.eye_array(size), format="csc")
    upper.sort_indices()
    return upper


@helper
def _search(rows: Array, low: int, high: int, wanted: int) -> int:
    while high - low > 1:
        middle = (low + high) // 2
        if rows[middle] <= wanted:
            low = middle
        else:
            high = middle
    return low


@compiled
def _places(starts: Array, rows: Array, first: Array, second: Array) -> Array:
    found = np.empty(first.size, np.int64)
    for k in range(first.size):
        j = first[k]
        found[k] = -1 - j if j == second[k] else _search(rows, starts[j], starts[j + 1], second[k])
    return found


@compiled
def _pair_places(starts: Array, columns: Array, upper_starts: Array, upper_rows: Array) -> Array:
    lengths = starts[1:] - starts[:-1]
    found = np.empty((lengths * (lengths + 1) // 2).sum(), np.int32)
    pair = 0
    for row in range(lengths.size):
        for a in range(starts[row], starts[row + 1]):
            for b in range(starts[row], a + 1):
                i = min(columns[a], columns[b])
                j = max(columns[a], columns[b])
                found[pair] = _search(upper_rows, upper_starts[j], upper_starts[j + 1], i)
                pair += 1
    return found


@compiled
def _gram(starts: Array, entries: Array, weights: Array, places: Array, size: int) -> Array:
    found = np.zeros(size)
    pair = 0
    for row in range(weights.size):
        for a in range(starts[row], starts[row + 1]):
            weighted = weights[row] * entries[a]
            for b in range(starts[row], a + 1):
                found[places[pair]] += weighted * entries[b]
                pair += 1
    return found


@compiled
def _rows_times(starts: Array, entries: Array, places: Array, inverse: Array) -> Array:
    found = np.zeros(entries.size)
    pair = 0
    for row in range(starts.size - 1):
        for a in range(starts[row], starts[row + 1]):
            for b in range(starts[row], a):
                found[a] += entries[b] * inverse[places[pair]]
                found[b] += entries[a] * inverse[places[pair]]
                pair += 1
            found[a] += entries[a] * inverse[places[pair]]
            pair += 1
    return found


@compiled
def _forward(starts: Array, rows: Array, lower: Array, x: Array) -> None:
    flat = x.reshape(-1)
    for j in range(len(x)):
        source = x[j]
        for k in range(starts[j], starts[j + 1]):
            if source.size == 1:
                flat[np.uint64(rows[k])] -= lower[k] * flat[j]
                continue
            target = x[rows[k]]
            for c in range(source.size):
                target[c] -= lower[k] * source[c]


@compiled
def _backward(starts: Array, rows: Array, lower: Array, x: Array) -> None:
    flat = x.reshape(-1)
    total = np.empty(x.shape[1])
    for j in range(len(x) - 1, -1, -1):
        if total.size == 1:
            known = 0.0
            for k in range(starts[j], starts[j + 1]):
                known += lower[k] * flat[np.uint64(rows[k])]
            flat[j] -= known
            continue
        total[:] = 0.0
        for k in range(starts[j], starts[j + 1]):
            source = x[rows[k]]
            weight = lower[k]
            for c in range(total.size):
                total[c] += weight * source[c]
        x[j] -= total


@helper
def _start_of_run(starts: Array, rows: Array, last: int) -> int:
    """Return the first of the columns that each have the next one's rows, and that column too."""
    for j in range(last, 0, -1):
        is_longer = starts[j] - starts[j - 1] == starts[j + 1] - starts[j] + 1
        if not (is_longer and rows[starts[j - 1]] == j):
            return j
    return 0


@compiled
def _selected_inverse(
    starts: Array, rows: Array, lower: Array, diagonal: Array
) -> tuple[Array, Array]:
    """Return H⁻¹ at the factor's entries, and on the diagonal.

    Runs of columns that share their rows are done together, in one dense block.
    """
    below = np.empty(lower.size)
    own = np.empty(diagonal.size)
    lengths = starts[1:] - starts[:-1]
    room = np.empty((lengths.max() + 1) ** 2)
    slot = np.full(diagonal.size, -1)
    last = diagonal.size - 1
    while last >= 0:
        first = _start_of_run(starts, rows, last)
        width = last - first + 1
        shared = rows[starts[last] : starts[last + 1]]
        size = width + shared.size
        block = room[: size * size].reshape(size, size)
        for a in range(shared.size):
            slot[shared[a]] = width + a
        for a in range(shared.size):
            column = shared[a]
            block[width + a, width + a] = own[column]
            for k in range(starts[column], starts[column + 1]):
                place = slot[np.uint64(rows[k])]
                if place >= 0:
                    block[width + a, place] = block[place, width + a] = below[k]
        for a in range(shared.size):
            slot[shared[a]] = -1
        for c in range(width - 1, -1, -1):
            start = starts[first + c]
            weights = lower[start : starts[first + c + 1]]
            variance = 1 / diagonal[first + c]
            for a in range(weights.size):
                known = block[c + 1 + a, c + 1 :]
                total = 0.0
                for b in range(weights.size):
                    total -= known[b] * weights[b]
                below[start + a] = block[c, c + 1 + a] = block[c + 1 + a, c] = total
                variance -= total * weights[a]
            own[first + c] = block[c, c] = variance
        last = first - 1
    return below, own
