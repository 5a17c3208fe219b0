"""The sparse factorisation, for blocks whose priors are all sparse.

Stack the priors' matrices B above the loading A. Then H is that stack's weighted Gram matrix, and
every gradient and variance needs only the stack times H⁻¹, at its own entries.
"""

from collections.abc import Sequence
from functools import cached_property
from hashlib import sha256
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from skewfield.latent.blocks import Block
from skewfield.latent.factorisation import Factoriser, State, SystemFactor
from skewfield.latent.forecasts import Forecaster, SparseForecaster
from skewfield.latent.priors import BlockValue, SparsePrior
from skewfield.numerics.jit import Array
from skewfield.numerics.matrices import semidefinite_factor
from skewfield.numerics.sparse_gram import GramPattern
from skewfield.solvers import Graph

_STEEPEST_GROWTH = 2.2
_LAST_PATTERN: dict[tuple[int, bytes], GramPattern] = {}
_FIRST_PATCH = 1500
FEW_VALUES = 1000
_PATCH_COSTS = WeakKeyDictionary[Graph, dict[int, float]]()


class BlockStack:
    """Terms end to end.

    Attributes
    ----------
    spans : list of slice
        Where each block is in u.
    loading, transposed : sparse array
        A and A'.
    """

    def __init__(self, blocks: Sequence[Block]) -> None:
        ends = np.cumsum([block.size for block in blocks]).tolist()
        self.spans = [slice(end - block.size, end) for end, block in zip(ends, blocks, strict=True)]
        self.size = ends[-1]
        self.loading = sparse.hstack([block.loading for block in blocks], format="csr")
        self.transposed = self.loading.T.tocsr()


class StackedSystemFactor(SystemFactor):
    """A factorisation whose coordinates are the blocks' own values."""

    priors: Sequence[SparsePrior]

    def __init__(self, stack: BlockStack, priors: Sequence[SparsePrior], weights: Array) -> None:
        self.stack = stack
        self.priors = priors
        self.weights = weights

    def state(self, u: Array) -> State:
        """Return a value of the latent vector, with its products."""
        parts = zip(self.priors, self.stack.spans, strict=True)
        dual = np.concatenate([prior.precision_times(u[span]) for prior, span in parts])
        return State(u, dual, self.stack.loading @ u)

    def by_block(self, state: State) -> list[BlockValue]:
        return [BlockValue(state.u[span], state.dual[span]) for span in self.stack.spans]

    def forecaster(self, state: State, count: int, rng: np.random.Generator) -> Forecaster:
        size = self.stack.size
        if size > FEW_VALUES:
            return SparseForecaster(state.u, self.draw(count, rng) / count**0.5)
        return SparseForecaster(
            state.u, semidefinite_factor(self.covariance_times(np.eye(size)), 0)
        )


def gram_pattern(parts: Sequence[tuple[Array, Array, int]], size: int) -> GramPattern:
    """Return the pattern of stacked matrices, given each one's starts, columns and shift."""
    lengths = np.concatenate([[0], *(np.diff(starts) for starts, _, _ in parts)])
    columns = np.concatenate([own.astype(np.int64) + shift for _, own, shift in parts])
    starts = np.cumsum(lengths)
    # A fit and its predictions have the same pattern, whose ordering costs several factorisations.
    key = size, sha256(starts.tobytes() + columns.tobytes()).digest()
    if (pattern := _LAST_PATTERN.get(key)) is None:
        _LAST_PATTERN.clear()
        pattern = _LAST_PATTERN[key] = GramPattern(starts, columns, size)
    return pattern


class SparseFactoriser(Factoriser):
    """Orders H once, and factorises it exactly."""

    name = "a sparse factor"

    def __init__(self, blocks: Sequence[Any]) -> None:
        self._stack = stack = BlockStack(blocks)
        parts = [
            (*block.pattern, span.start) for block, span in zip(blocks, stack.spans, strict=True)
        ]
        self._pattern = gram_pattern(
            [*parts, (stack.loading.indptr, stack.loading.indices, 0)], stack.size
        )

    def __call__(self, priors: Sequence[Any], weights: Array) -> SystemFactor:
        return _SparseSystemFactor(self._stack, self._pattern, priors, weights)


class _SparseSystemFactor(StackedSystemFactor):
    def __init__(
        self, stack: BlockStack, pattern: GramPattern, priors: Sequence[SparsePrior], weights: Array
    ) -> None:
        super().__init__(stack, priors, weights)
        grams = [*(prior.gram for prior in priors), (stack.loading.data, weights)]
        self._factor = pattern.factorise(*map(np.concatenate, zip(*grams, strict=True)))
        self.log_determinant = self._factor.log_determinant - sum(p.log_determinant for p in priors)

    def solve(self, linear: Array, near: State | None = None) -> State:
        return self.state(self._factor.solve(self.stack.transposed @ linear))

    @cached_property
    def _rows_times_inverse(self) -> list[Array]:
        """B H⁻¹ at B's entries, for each prior, and then the same for A."""
        ends = np.cumsum([prior.gram[0].size for prior in self.priors])
        return np.split(self._factor.rows_times_inverse(), ends)

    @cached_property
    def row_variances(self) -> Array:  # type: ignore[override]
        products = self.stack.loading.copy()
        products.data *= self._rows_times_inverse[-1]
        return products.sum(axis=1)

    def determinant_gradients(self) -> list[Array]:
        return [
            prior.determinant_gradient(product)
            for prior, product in zip(self.priors, self._rows_times_inverse, strict=False)
        ]

    def covariance_times(self, columns: Array) -> Array:
        return self._factor.solve(columns)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self._factor.colour(rng.standard_normal((self.stack.size, count)))


def has_cheap_factor(graph: Graph, operations: float, always_cheap: float = 2e8) -> bool:
    """Say whether a graph's precision factorises within so many multiplications, or `always_cheap`.

    Finding out costs a factorisation, so ever larger patches of the sites are tried. They stop
    once the cost, which grows at least in step with the sites, is sure to be too high or not.
    """
    operations = max(operations, always_cheap)
    near = graph.near
    size = len(near)
    costs = _PATCH_COSTS.setdefault(graph, {})
    count = min(size, _FIRST_PATCH)
    while True:
        if count not in costs:
            patch = np.where(near[:count] < count, near[:count], np.arange(count)[:, None])
            starts = patch.shape[1] * np.arange(count + 1)
            costs[count] = GramPattern(starts, patch.ravel(), count).operations
        if costs[count] * size / count > operations:
            return False
        if costs[count] * (size / count) ** _STEEPEST_GROWTH <= operations:
            return True
        count = min(size, 3 * count)
