"""Symmetric matrices that share one pattern, held as vectors of their entries."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from skewfield.numerics.jit import Array
from skewfield.numerics.sparse_gram import GramFactor, GramPattern


class SymmetricPattern:
    """Where some matrices are not zero. Their entries are the diagonal, then the upper triangle.

    Attributes
    ----------
    rows, columns : ndarray of int
        Each entry's place.
    """

    def __init__(self, examples: Sequence[Any]) -> None:
        self.size = examples[0].shape[0]
        is_used = sum((abs(sparse.csr_array(each)) for each in examples[1:]), abs(examples[0]))
        upper = sparse.triu(sparse.csr_array(is_used), 1, format="coo")
        upper.eliminate_zeros()
        self.rows = np.concatenate([np.arange(self.size), upper.row])
        self.columns = np.concatenate([np.arange(self.size), upper.col])
        self.is_diagonal = not upper.nnz
        self._copies = np.where(self.rows == self.columns, 1.0, 2.0)

    def entries_of(self, matrix: Any) -> Array | None:
        """Return a matrix's entries, or None if it has others than these."""
        entries = np.asarray(matrix[self.rows, self.columns], dtype=float).ravel()
        is_whole = np.abs(entries) @ self._copies >= (1 - 1e-10) * abs(matrix).sum()
        return entries if is_whole or not np.isfinite(entries.sum()) else None

    def matrix(self, entries: Array) -> sparse.csr_array:
        """Return the matrix that has these entries."""
        layout = self._layout
        parts = entries[layout.data], layout.indices, layout.indptr
        return sparse.csr_array(parts, layout.shape)

    def times(self, entries: Array, columns: Array) -> Array:
        """Return that matrix times a vector, or times each column."""
        return (entries * columns.T).T if self.is_diagonal else self.matrix(entries) @ columns

    def form_gradient(self, left: Array, right: Array) -> Array:
        """Return the gradient of left' M right in M's entries; for columns, that of their sum."""
        both = left[self.rows] * right[self.columns] + left[self.columns] * right[self.rows]
        return both.reshape(len(both), -1).sum(axis=1) * self._copies / 2

    def trace_gradient(self, entries: Array) -> Array:
        """Return the gradient of tr(MS) in M's entries, given those of S."""
        return entries * self._copies

    @cached_property
    def gram_rows(self) -> tuple[Array, Array]:
        """The starts and columns of a matrix B of ones, such that M = B' diag(w) B."""
        pairs = np.column_stack([self.rows, self.columns])[self.size :]
        lengths = np.repeat([0, 1, 2], [1, self.size, len(pairs)])
        return np.cumsum(lengths), np.append(np.arange(self.size), pairs)

    def gram_weights(self, entries: Array) -> Array:
        """Return that w, which may be negative."""
        beside = entries[self.size :]
        weights = entries.copy()
        for ends in (self.rows, self.columns):
            weights[: self.size] -= np.bincount(ends[self.size :], beside, self.size)
        return weights

    def from_gram(self, products: Array) -> Array:
        """Return the entries of a symmetric S, given BS at B's own."""
        diagonal = products[: self.size]
        return np.append(diagonal, products[self.size :: 2] - diagonal[self.rows[self.size :]])

    def invert(self, entries: Array) -> tuple[float, Array]:
        """Return log|M| and the entries of M⁻¹, or raise FloatingPointError."""
        if self.is_diagonal:
            if not (entries.min() > 0 and entries.max() < np.inf):
                raise FloatingPointError("a term's precision is not positive definite")
            return float(np.log(entries).sum()), 1 / entries
        factor = self._factor(entries)
        return factor.log_determinant, self.from_gram(factor.rows_times_inverse())

    def solve(self, entries: Array, columns: Array) -> Array:
        """Return M⁻¹ times each column."""
        if self.is_diagonal or not columns.size:
            return columns / entries[: self.size, None]
        return self._factor(entries).solve(columns)

    def colour(self, entries: Array, noise: Array) -> Array:
        """Turn standard normals into a draw whose precision is M."""
        if self.is_diagonal:
            return noise / np.sqrt(entries)
        return self._factor(entries).colour(noise[:, None])[:, 0]

    def _factor(self, entries: Array) -> GramFactor:
        return self._gram.factorise(np.ones(len(self.gram_rows[1])), self.gram_weights(entries))

    @cached_property
    def _gram(self) -> GramPattern:
        return GramPattern(*self.gram_rows, self.size)

    @cached_property
    def _layout(self) -> sparse.csr_array:
        """A matrix that holds each entry's position."""
        beside = slice(self.size, None)
        positions = np.arange(len(self.rows))
        places = (
            np.append(self.rows, self.columns[beside]),
            np.append(self.columns, self.rows[beside]),
        )
        return sparse.csr_array((np.append(positions, positions[beside]), places))
