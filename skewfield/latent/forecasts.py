"""The law of η at new sites, with the whole latent vector integrated out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from skewfield.latent.blocks import Block, Located
from skewfield.latent.curvature import Curvature
from skewfield.numerics.jit import Array
from skewfield.parameters import Values


class Forecaster:
    """What is kept of an approximation, for predictions."""

    def __call__(
        self, blocks: Sequence[Block], values: Values, located: Sequence[Located | None]
    ) -> tuple[Array, Array]:
        """Return the mean and variance of the sum of the blocks that were located."""
        raise NotImplementedError


class DenseForecaster(Forecaster):
    """Kriges from covariances, so that no block's is ever inverted.

    Parameters
    ----------
    duals : list of ndarray
        Each block's precision times its mean.
    spreads : dict
        For each block that is part of the curvature's field, its map to the sites.
    whiteners : dict
        For each of the others, the inverse of its prior's root.
    """

    def __init__(
        self,
        curvature: Curvature,
        duals: list[Array],
        spreads: dict[int, Any],
        whiteners: dict[int, Any],
    ) -> None:
        self._factor = curvature.factor
        self._root_weights = np.sqrt(curvature.weight)
        self._design_duals = curvature.design_duals
        self._b_factor = np.linalg.cholesky(curvature.b_precision)
        self._duals = duals
        self._spreads = spreads
        self._whiteners = whiteners

    def __call__(
        self, blocks: Sequence[Block], values: Values, located: Sequence[Located | None]
    ) -> tuple[Array, Array]:
        count = next(len(each.multipliers) for each in located if each)
        mean, variance = np.zeros((2, count))
        with_sites = np.zeros((len(self._factor), count))
        with_b = [np.empty((0, count))]
        for k, (block, where) in enumerate(zip(blocks, located, strict=True)):
            cross = np.zeros((count, block.size))
            own = np.zeros(count)
            if where:
                cross, own = block.new_covariances(values, where)
            mean += cross @ self._duals[k]
            variance += own
            if k in self._spreads:
                with_sites += self._spreads[k](cross.T)
            else:
                with_b.append(self._whiteners[k] @ cross.T)
        loadings = np.vstack(with_b)
        if loadings.size:
            left = loadings - self._design_duals.T @ with_sites
            variance += _squares(self._b_factor, left) - (loadings**2).sum(axis=0)
        variance -= _squares(self._factor, self._root_weights[:, None] * with_sites)
        return mean, np.maximum(variance, 0)


def _squares(factor: Array, columns: Array) -> Array:
    solved = solve_triangular(factor, columns, lower=True, check_finite=False)
    return np.einsum("ij,ij->j", solved, solved)


class SparseForecaster(Forecaster):
    """Kriges each block from its neighbours. `root` times its transpose stands for H⁻¹."""

    def __init__(self, mean: Array, root: Array) -> None:
        self._mean = mean
        self._root = root

    def __call__(
        self, blocks: Sequence[Block], values: Values, located: Sequence[Located | None]
    ) -> tuple[Array, Array]:
        count = next(len(each.multipliers) for each in located if each)
        parts = [
            block.new_weights(values, where)
            if where
            else (sparse.csr_array((count, block.size)), 0)
            for block, where in zip(blocks, located, strict=True)
        ]
        weights = sparse.hstack([each for each, _ in parts], format="csr")
        spread = weights @ self._root
        variance = np.einsum("ij,ij->i", spread, spread) + sum(left for _, left in parts)
        return weights @ self._mean, variance
