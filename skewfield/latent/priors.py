"""A block's Gaussian prior at one value of the parameters, with its derivatives."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array, diags_array

from skewfield.numerics import sparse_factor
from skewfield.numerics.jit import Array
from skewfield.numerics.sparse_factor import SparseFactor
from skewfield.solvers import Factorisation


class BlockPrior:
    """u ~ N(0, K), where K has a few parameters of its own.

    Attributes
    ----------
    jacobian : ndarray
        The derivatives of those, a row each, in the model's parameter vector.
    covariance : ndarray
        K, which only a dense factorisation asks for.
    """

    jacobian: Array
    covariance: Array

    def covariance_slopes_times(self, u: Array, dual: Array) -> Array:
        """Return K's derivative in each parameter times `dual`, which is K⁻¹u, a row each."""
        raise NotImplementedError

    def pull_back_covariance(self, covariance_grad: Array) -> Array:
        """Turn a symmetric gradient in K's entries into one in its parameters."""
        raise NotImplementedError

    @cached_property
    def roots(self) -> tuple[Any, Any]:
        """A matrix L with LL' = K, and its inverse."""
        try:
            root = np.linalg.cholesky(self.covariance)
        except np.linalg.LinAlgError as error:
            raise FloatingPointError("a field's covariance is singular") from error
        return root, solve_triangular(root, np.eye(len(root)), lower=True)

    def whitened_determinant_gradient(self, posterior: Array) -> Array:
        """Return the gradient of ½ (log|K⁻¹| - log|H|), given the covariance of L⁻¹u."""
        whitener = self.roots[1]
        explained = whitener.T @ (np.eye(len(posterior)) - posterior) @ whitener
        return -self.pull_back_covariance(explained) / 2


class DensePrior(BlockPrior):
    """K = s²C. Its parameters are log s, and then C's."""

    def __init__(self, correlation: Factorisation, scale: float, jacobian: Array) -> None:
        self._correlation = correlation
        self._variance = scale**2
        self.jacobian = jacobian
        self.covariance = self._variance * correlation.matrix()

    def covariance_slopes_times(self, u: Array, dual: Array) -> Array:
        return np.vstack([2 * u, self._variance * self._correlation.slopes_times(dual)])

    def pull_back_covariance(self, covariance_grad: Array) -> Array:
        by_scale = 2 * np.vdot(covariance_grad, self.covariance)
        by_correlation = self._variance * self._correlation.pull_back_matrix(covariance_grad)
        return np.append(by_scale, by_correlation)


class SparsePrior(BlockPrior):
    """K⁻¹ = R'R, for a sparse triangular root R.

    Parameters
    ----------
    root : SparseFactor
        R.
    root_slopes : callable
        Returns the derivatives of R's weights, stacked by parameter.
    jacobian : ndarray
        As for `BlockPrior`.
    """

    def __init__(
        self, root: SparseFactor, root_slopes: Callable[[], Array], jacobian: Array
    ) -> None:
        self.root = root
        self._root_slopes = root_slopes
        self.jacobian = jacobian

    @cached_property
    def root_slopes(self) -> Array:
        """The derivatives of R's weights."""
        return self._root_slopes()

    @cached_property
    def matrix(self) -> csr_array:
        """R, as SciPy has it."""
        return self._with_weights(self.root.weights)

    @property
    def log_determinant(self) -> float:
        """log|K⁻¹|."""
        return 2 * float(np.log(self.root.weights[:, -1]).sum())

    @cached_property
    def covariance(self) -> Array:  # type: ignore[override]
        inverse = np.linalg.inv(self.matrix.toarray())
        return inverse @ inverse.T

    @cached_property
    def roots(self) -> tuple[Any, Any]:
        if self.root.near.shape[1] > 1:
            return np.linalg.inv(self.matrix.toarray()), self.matrix
        return diags_array(1 / self.root.weights[:, 0]), self.matrix

    def whitened_determinant_gradient(self, posterior: Array) -> Array:
        root_times_posterior = (self.roots[0] @ posterior).T
        return self.determinant_gradient(
            np.take_along_axis(root_times_posterior, self.root.near, 1)
        )

    def covariance_slopes_times(self, u: Array, dual: Array) -> Array:
        # dK K⁻¹u = -R⁻¹ (dR u + R'⁻¹ dR' R u)
        slopes = [self._with_weights(weights) for weights in self.root_slopes]
        if not slopes:
            return np.empty((0, len(u)))
        white = self.matrix @ u
        turned = np.column_stack([slope.T @ white for slope in slopes])
        moves = sparse_factor.by_blocks(sparse_factor.solve_transposed, self.root, turned)
        moves += np.column_stack([slope @ u for slope in slopes])
        return -sparse_factor.by_blocks(sparse_factor.solve, self.root, moves).T

    def pull_back_covariance(self, covariance_grad: Array) -> Array:
        root_grad = -2 * self.matrix @ (self.covariance @ covariance_grad @ self.covariance)
        return self.pull_back_root(np.take_along_axis(root_grad, self.root.near, axis=1))

    def pull_back_root(self, weights_grad: Array) -> Array:
        """Turn a gradient in R's weights into one in the parameters."""
        return np.tensordot(self.root_slopes, weights_grad, 2)

    def determinant_gradient(self, root_times_posterior: Array) -> Array:
        """Return the gradient of ½ (log|K⁻¹| - log|H|), given R H⁻¹ at R's own entries."""
        weights_grad = -root_times_posterior
        weights_grad[:, -1] += 1 / self.root.weights[:, -1]
        return self.pull_back_root(weights_grad)

    def _with_weights(self, weights: Array) -> csr_array:
        size, width = weights.shape
        starts = width * np.arange(size + 1, dtype=np.int32)
        return csr_array((weights.ravel(), self._columns, starts), (size, size))

    @cached_property
    def _columns(self) -> Array:
        return self.root.near.ravel().astype(np.int32)
