"""The law of η at new sites, with the whole latent vector integrated out.

Where several responses are wanted, a block's arrays have each one's rows in turn, but for
variances that tie the responses together, which are a matrix for each site.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from skewfield.latent.blocks import Block
from skewfield.latent.curvature import Curvature
from skewfield.numerics.jit import Array
from skewfield.parameters import Values


class Forecaster:
    """What is kept of an approximation, for predictions."""

    def __call__(
        self,
        blocks: Sequence[Block],
        values: Values,
        located: Sequence[Any],
        shape: tuple[int, int],
    ) -> tuple[Array, Array]:
        """Return each site's means and covariance matrix, for the sum of the located blocks.

        `shape` has the numbers of sites and of responses.
        """
        raise NotImplementedError


def _inner_products(columns: Array, shape: tuple[int, int]) -> Array:
    """Return those of the columns that belong to each site."""
    by_response = columns.reshape(len(columns), shape[1], shape[0])
    return np.einsum("kis,kjs->sij", by_response, by_response)


def _as_matrices(variances: Array, shape: tuple[int, int]) -> Array:
    if variances.ndim == 3:
        return variances
    return variances.reshape(shape[::-1]).T[..., None] * np.eye(shape[1])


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
        self._b_factor = curvature.b_factor
        self._duals = duals
        self._spreads = spreads
        self._whiteners = whiteners

    def __call__(
        self,
        blocks: Sequence[Block],
        values: Values,
        located: Sequence[Any],
        shape: tuple[int, int],
    ) -> tuple[Array, Array]:
        count = shape[0] * shape[1]
        mean = np.zeros(count)
        covariance = np.zeros((*shape, shape[1]))
        with_sites = np.zeros((len(self._factor), count))
        with_b = [np.empty((0, count))]
        for k, (block, where) in enumerate(zip(blocks, located, strict=True)):
            cross = np.zeros((count, block.size))
            if where is not None:
                cross, own = block.new_covariances(values, where)
                covariance += _as_matrices(own, shape)
            mean += cross @ self._duals[k]
            if k in self._spreads:
                with_sites += self._spreads[k](cross.T)
            else:
                with_b.append(self._whiteners[k] @ cross.T)
        loadings = np.vstack(with_b)
        if loadings.size:
            left = _whitened(self._b_factor, loadings - self._design_duals.T @ with_sites)
            covariance += _inner_products(left, shape) - _inner_products(loadings, shape)
        explained = _whitened(self._factor, self._root_weights[:, None] * with_sites)
        return mean.reshape(shape[::-1]).T, covariance - _inner_products(explained, shape)


def _whitened(factor: Array, columns: Array) -> Array:
    return solve_triangular(factor, columns, lower=True, check_finite=False)


class SparseForecaster(Forecaster):
    """Kriges each block from its neighbours. `root` times its transpose stands for H⁻¹."""

    def __init__(self, mean: Array, root: Array) -> None:
        self._mean = mean
        self._root = root

    def __call__(
        self,
        blocks: Sequence[Block],
        values: Values,
        located: Sequence[Any],
        shape: tuple[int, int],
    ) -> tuple[Array, Array]:
        covariance = np.zeros((*shape, shape[1]))
        parts = []
        for block, where in zip(blocks, located, strict=True):
            own_weights = sparse.csr_array((shape[0] * shape[1], block.size))
            if where is not None:
                own_weights, left = block.new_weights(values, where)
                covariance += _as_matrices(left, shape)
            parts.append(own_weights)
        weights = sparse.hstack(parts, format="csr")
        covariance += _inner_products((weights @ self._root).T, shape)
        return (weights @ self._mean).reshape(shape[::-1]).T, covariance
