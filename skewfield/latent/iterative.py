"""The iterative stand-in for a factorisation, where a sparse factor would be too large.

An incomplete Cholesky factor T, on the pattern of the prior's own root, brings H close to the
identity (Schäfer, Katzfuss and Owhadi, 2021). Conjugate gradients then solve with T'⁻¹ H T⁻¹, and
Lanczos iteration turns fixed random probes into draws and an estimate of its determinant.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from skewfield.latent.blocks import Block
from skewfield.latent.factorisation import Factoriser, State, SystemFactor
from skewfield.latent.priors import SparsePrior
from skewfield.latent.sparse import BlockStack, StackedSystemFactor
from skewfield.numerics import sparse_factor
from skewfield.numerics.jit import Array
from skewfield.numerics.lanczos import conjugate_gradients, inverse_root_and_log_forms
from skewfield.numerics.sparse_factor import WIDTH, blocks_of_columns
from skewfield.runtime import thread_map

PROBES = 32
_RESIDUAL = 1e-4  # In posterior sds, over the whole latent vector.
_DRAW_ERROR = 3e-3


class IterativeFactoriser(Factoriser):
    """Holds the probes, which are fixed so that the likelihood is smooth and repeatable."""

    name = f"iteration, with {PROBES} probes"
    is_exact = False

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.stack = BlockStack(blocks)
        self.squares = self.stack.transposed.power(2)
        self.probes = np.random.default_rng(0).choice([-1.0, 1.0], (self.stack.size, PROBES))
        # Given everything else, the largest block's value explains the most of a row's variance.
        self.main = int(np.argmax([block.size for block in blocks]))
        self.main_loading = blocks[self.main].loading

    def __call__(self, priors: Sequence[Any], weights: Array) -> SystemFactor:
        return _IterativeSystemFactor(self, priors, weights)


class _IterativeSystemFactor(StackedSystemFactor):
    least_cavity = 0.05
    reuses = 0

    def __init__(
        self, layout: IterativeFactoriser, priors: Sequence[SparsePrior], weights: Array
    ) -> None:
        super().__init__(layout.stack, priors, weights)
        self._layout = layout
        self._added = layout.squares @ weights
        self._incomplete = [
            prior.preconditioner(self._added[span])
            for prior, span in zip(priors, self.stack.spans, strict=True)
        ]

    def solve(self, linear: Array, near: State | None = None) -> State:
        if near is None:
            return self.state(self.covariance_times(self.stack.transposed @ linear))
        residual = self.stack.transposed @ (linear - self.weights * near.deviation) - near.dual
        return self.state(near.u + self.covariance_times(residual))

    def covariance_times(self, columns: Array) -> Array:
        def solve(block: Array) -> Array:
            right = self._each(sparse_factor.solve_transposed, block)
            return self._unwhiten(conjugate_gradients(self._preconditioned, right, _RESIDUAL))

        matrix = columns.reshape(len(columns), -1)
        solved = np.hstack(thread_map(solve, blocks_of_columns(matrix)))
        return solved[:, : matrix.shape[1]].reshape(columns.shape)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal((self.stack.size, count))
        return np.hstack([draws for draws, _ in self._coloured(noise)])[:, :count]

    @cached_property
    def _probed(self) -> tuple[list[Array], Array]:
        """The probes as blocks of draws, and each one's estimate of log|T'⁻¹ H T⁻¹|."""
        draws, log_forms = zip(*self._coloured(self._layout.probes), strict=True)
        return list(draws), np.concatenate(log_forms)

    @cached_property
    def log_determinant(self) -> float:  # type: ignore[override]
        rough = sum(2 * np.log(factor.weights[:, -1]).sum() for factor in self._incomplete)
        return rough + self._probed[1].mean() - sum(prior.log_determinant for prior in self.priors)

    @property
    def determinant_error(self) -> float:  # type: ignore[override]
        return float(self._probed[1].std(ddof=1)) / PROBES**0.5

    @cached_property
    def row_variances(self) -> Array:  # type: ignore[override]
        # The variance that is left given all the other values is known, so only the rest is drawn.
        layout = self._layout
        span = self.stack.spans[layout.main]
        diagonal = self.priors[layout.main].precision_diagonal() + self._added[span]

        def squares(draws: Array) -> Array:
            own = self._times_precision(draws)[span] / diagonal[:, None]
            return ((self.stack.loading @ draws - layout.main_loading @ own) ** 2).sum(axis=1)

        drawn = np.sum(thread_map(squares, self._probed[0]), axis=0) / PROBES
        return layout.main_loading.power(2) @ (1 / diagonal) + drawn

    def determinant_gradients(self) -> list[Array]:
        probes = blocks_of_columns(self._layout.probes)
        parts = zip(self.priors, self._incomplete, self.stack.spans, strict=True)
        return [
            prior.drawn_determinant_gradient(
                factor,
                [block[span] for block in self._probed[0]],
                [block[span] for block in probes],
            )
            for prior, factor, span in parts
        ]

    def _coloured(self, noise: Array) -> list[tuple[Array, Array]]:
        def colour(block: Array) -> tuple[Array, Array]:
            white, forms = inverse_root_and_log_forms(self._preconditioned, block, _DRAW_ERROR)
            return self._unwhiten(white), forms

        return thread_map(colour, blocks_of_columns(noise))

    def _each(self, function: Callable[..., Array], block: Array) -> Array:
        """Apply a function of a preconditioner to each part of a block of columns."""
        result = np.empty((len(block), WIDTH))
        for factor, span in zip(self._incomplete, self.stack.spans, strict=True):
            result[span] = function(factor, block[span])
        return result

    def _unwhiten(self, block: Array) -> Array:
        return self._each(sparse_factor.solve, block)

    def _times_precision(self, block: Array) -> Array:
        product = self.stack.transposed @ (self.weights[:, None] * (self.stack.loading @ block))
        for prior, span in zip(self.priors, self.stack.spans, strict=True):
            product[span] += prior.precision_times(block[span])
        return product

    def _preconditioned(self, block: Array) -> Array:
        product = self._times_precision(self._unwhiten(block))
        return self._each(sparse_factor.solve_transposed, product)
