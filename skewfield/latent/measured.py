"""The factorisation for a field that most rows measure exactly, nugget and all.

The field has a value f for each row, and η = f + Zz, where z is the other blocks. In the variables
(z, η) the measured rows' η are known, and drop out. What is left to factorise is z and the η of
the other rows, so the cost is Vecchia's own, however dense the whole precision would become.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from skewfield.latent.factorisation import Factoriser, State, SystemFactor, in_batches
from skewfield.latent.forecasts import Forecaster, SparseForecaster
from skewfield.latent.sparse import FEW_VALUES, BlockStack, StackedSystemFactor, gram_pattern
from skewfield.numerics.jit import Array

_MOST_VALUES = 4e7


class MeasuredFactoriser(Factoriser):
    """Holds the change of variables. The last block is the field, with a `RootPrior`.

    Attributes
    ----------
    to_field : sparse array
        T, from the variables that are left to the field's values. A last, idle variable keeps
        their number above zero.
    gather : sparse array
        From the weights of the field's root R to the entries of RT.
    """

    name = "eliminating the measured rows"

    def __init__(self, blocks: Sequence[Any], is_measured: Array) -> None:
        self.stack = stack = BlockStack(blocks)
        *others, field = blocks
        self.is_measured = is_measured
        self.free = np.flatnonzero(~is_measured)
        self.others = stack.spans[-1].start
        self.size = self.others + len(self.free) + 1
        self.value_of = field.loading.indices
        own = sparse.eye_array(len(is_measured), format="csc")[:, self.free]
        idle = sparse.csr_array((len(is_measured), 1))
        by_row = sparse.hstack([-stack.loading[:, : self.others], own, idle], format="csr")
        self.to_field = by_row[np.argsort(self.value_of)]
        self.gather, self.product = _product_pattern(field.near, self.to_field)
        parts = [
            (*block.pattern, span.start) for block, span in zip(others, stack.spans, strict=False)
        ]
        diagonal = np.arange(len(self.free) + 2), np.arange(len(self.free) + 1), self.others
        self.pattern = gram_pattern([*parts, (*self.product, 0), diagonal], self.size)

    def __call__(self, priors: Sequence[Any], weights: Array) -> SystemFactor:
        return _MeasuredFactor(self, priors, weights)


def _product_pattern(near: Array, right: sparse.csr_array) -> tuple[Any, tuple[Array, Array]]:
    """Return the map from a root's weights to the entries of its product, and their pattern."""
    terms = right[near.ravel()].tocoo()
    keys = (terms.row // near.shape[1]).astype(np.int64) * right.shape[1] + terms.col
    distinct, entry_of = np.unique(keys, return_inverse=True)
    rows, columns = np.divmod(distinct, right.shape[1])
    gather = sparse.csr_array((terms.data, (entry_of, terms.row)), (len(distinct), near.size))
    return gather, (np.searchsorted(rows, np.arange(len(near) + 1)), columns)


class _MeasuredFactor(StackedSystemFactor):
    """It is exact as the measured rows' weights grow without bound."""

    def __init__(self, layout: MeasuredFactoriser, priors: Sequence[Any], weights: Array) -> None:
        super().__init__(layout.stack, priors, weights)
        self._layout = layout
        self._root = priors[-1].matrix
        entries = layout.gather @ priors[-1].gram[0]
        starts, columns = layout.product
        self._product = sparse.csr_array((entries, columns, starts), (len(weights), layout.size))
        grams = [prior.gram for prior in priors[:-1]]
        grams.append((entries, np.ones(len(weights))))
        grams.append((np.ones(len(layout.free) + 1), np.append(weights[layout.free], 1.0)))
        self._factor = layout.pattern.factorise(*map(np.concatenate, zip(*grams, strict=True)))
        self._ends = np.cumsum([len(entries) for entries, _ in grams[:-1]])
        self.log_determinant = self._factor.log_determinant
        self.log_determinant += np.log(weights[layout.is_measured]).sum()
        self.log_determinant -= sum(prior.log_determinant for prior in priors)

    def solve(self, linear: Array, near: State | None = None) -> State:
        layout = self._layout
        variances = layout.is_measured / self.weights
        known = np.empty(linear.shape)
        known[layout.value_of] = (variances * linear.T).T
        right = -self._product.T @ (self._root @ known)
        right[layout.others : -1] += linear[layout.free]
        u = self._to_blocks(self._factor.solve(right))
        u[layout.others :] += known
        state = self.state(u)
        # A measured row's slope is its weight times what it gives way, so that must be kept.
        slopes = state.dual[layout.others :][layout.value_of]
        return state._replace(deviation=state.deviation - (variances * slopes.T).T)

    def _to_blocks(self, variables: Array) -> Array:
        return np.concatenate([variables[: self._layout.others], self._layout.to_field @ variables])

    @cached_property
    def _rows_times_inverse(self) -> list[Array]:
        return np.split(self._factor.rows_times_inverse(), self._ends)

    @cached_property
    def row_variances(self) -> Array:  # type: ignore[override]
        variances = 1 / self.weights
        variances[self._layout.free] = self._rows_times_inverse[-1][:-1]
        return variances

    def determinant_gradients(self) -> list[Array]:
        *products, of_field, _ = self._rows_times_inverse
        products.append(of_field @ self._layout.gather)
        return [
            prior.determinant_gradient(product)
            for prior, product in zip(self.priors, products, strict=True)
        ]

    def left_out_shares(self, variances: Array) -> Array:
        rows = np.arange(len(self.weights))
        return self.working_precisions(rows, rows) / self.weights

    def working_precisions(self, first: Array, second: Array) -> Array:
        layout = self._layout
        by_row = self._root.tocsc()[:, layout.value_of].multiply(layout.is_measured).tocsc()
        own = np.where(layout.is_measured, 0.0, self.weights)
        precisions = by_row[:, first].multiply(by_row[:, second]).sum(axis=0)
        precisions += own[first] * (first == second)
        places = layout.others + np.arange(len(layout.free)), layout.free
        to_own = sparse.csc_array((own[layout.free], places), (layout.size, len(own)))
        coupling = (self._product.T @ by_row - to_own).tocsc()
        is_coupled = np.diff(coupling.indptr) > 0
        coupled = np.flatnonzero(is_coupled[first] & is_coupled[second])
        for rows, pairs, column_of in in_batches(second[coupled], layout.size):
            solved = self._factor.solve(coupling[:, rows].toarray())
            entries = coupling[:, first[coupled[pairs]]].tocoo()
            products = entries.data * solved[entries.row, column_of[entries.col]]
            precisions[coupled[pairs]] -= np.bincount(entries.col, products, len(pairs))
        return precisions

    def covariance_times(self, columns: Array) -> Array:
        layout = self._layout
        right = layout.to_field.T @ columns[layout.others :]
        right[: layout.others] += columns[: layout.others]
        return self._to_blocks(self._factor.solve(right))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal((self._layout.size, count))
        return self._to_blocks(self._factor.colour(noise))

    def forecaster(self, state: State, count: int, rng: np.random.Generator) -> Forecaster:
        size = self._layout.size
        if size > max(count, min(FEW_VALUES, _MOST_VALUES / self.stack.size)):
            return SparseForecaster(state.u, self.draw(count, rng) / count**0.5)
        return SparseForecaster(state.u, self._to_blocks(self._factor.colour(np.eye(size))))
