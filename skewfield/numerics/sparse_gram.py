"""The sparse factor of H = B' diag(w) B, and the entries of H⁻¹ that a gradient needs.

QDLDL (Stellato and others, 2020) orders H and finds its factor's pattern. `supernodes` does the
arithmetic, since QDLDL's takes ten times as long where the factor has dense parts.
"""

from functools import cached_property

import numpy as np
import qdldl
from scipy import sparse

from skewfield.numerics import supernodes
from skewfield.numerics.jit import Array, compiled, helper
from skewfield.numerics.supernodes import Supernodes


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
        lower, _, order = qdldl.Solver(self.upper, upper=True).factors()
        self.order = np.array(order)
        self.operations = float(np.sum(np.diff(lower.indptr) ** 2.0)) / 2
        self.nodes = Supernodes.of(lower.indptr.astype(np.int64), lower.indices.astype(np.int32))

    @cached_property
    def pair_places(self) -> Array:
        """Where in H's upper triangle each pair of a row's entries belongs."""
        return _pair_places(self.starts, self.columns, self.upper.indptr, self.upper.indices)

    @cached_property
    def places_in_factor(self) -> Array:
        """Where each entry of H's upper triangle is in the factor."""
        rank = np.argsort(self.order)
        entries = self.upper.tocoo()
        columns, rows = np.sort([rank[entries.row], rank[entries.col]], axis=0)
        return supernodes.places_of(self.nodes, rows, columns)

    def factorise(self, entries: Array, weights: Array) -> "GramFactor":
        """Return the factor for these entries of B, or raise FloatingPointError."""
        return GramFactor(self, entries, weights)


class GramFactor:
    """H = L L', in the pattern's order."""

    def __init__(self, pattern: GramPattern, entries: Array, weights: Array) -> None:
        self._pattern = pattern
        self._entries = entries
        self._panels = np.zeros(pattern.nodes.offsets[-1])
        self._panels[pattern.places_in_factor] = _gram(
            pattern.starts, entries, weights, pattern.pair_places, pattern.upper.nnz
        )
        self.log_determinant = supernodes.factorise(pattern.nodes, self._panels)
        if not np.isfinite(self.log_determinant):
            raise FloatingPointError("the sparse precision matrix is not positive definite")

    def solve(self, right: Array) -> Array:
        """Return H⁻¹ times a vector, or times each column of a matrix."""
        columns = np.ascontiguousarray(right.reshape(len(right), -1)[self._pattern.order], float)
        supernodes.forward(self._pattern.nodes, self._panels, columns)
        return self._finish(columns).reshape(right.shape)

    def colour(self, noise: Array) -> Array:
        """Turn columns of standard normals into draws with the covariance H⁻¹."""
        return self._finish(np.array(noise, order="C"))

    def _finish(self, columns: Array) -> Array:
        supernodes.backward(self._pattern.nodes, self._panels, columns)
        draws = np.empty(columns.shape)
        draws[self._pattern.order] = columns
        return draws

    def rows_times_inverse(self) -> Array:
        """Return B H⁻¹ at B's own entries."""
        pattern = self._pattern
        inverse = supernodes.selected_inverse(pattern.nodes, self._panels)[pattern.places_in_factor]
        return _rows_times(pattern.starts, self._entries, pattern.pair_places, inverse)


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
