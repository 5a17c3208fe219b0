"""A block's Gaussian prior at one value of the parameters, with its derivatives.

A prior is held by its entries: those of its covariance, of its precision's sparse root, or of its
precision. Every part of a gradient is first found in those, and `pull_back` is applied to the sum.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array, diags_array

from skewfield.numerics import sparse_factor
from skewfield.numerics.jit import Array
from skewfield.numerics.sparse_factor import SparseFactor
from skewfield.numerics.sparse_symmetric import SymmetricPattern
from skewfield.solvers import Factorisation

LEAST_NUGGET = 1e-8
"""The share of the variance that stands for none, where a precision would be infinite."""


class BlockValue(NamedTuple):
    """A value u of one block, and K⁻¹u."""

    u: Array
    dual: Array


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

    def pull_back(self, entries_grad: Array) -> Array:
        """Turn a gradient in its entries into one in its parameters."""
        raise NotImplementedError

    def covariance_gradient(self, covariance_grad: Array) -> Array:
        """Turn a symmetric gradient in K into one in its entries."""
        raise NotImplementedError

    def form_gradient(self, left: BlockValue, right: BlockValue) -> Array:
        """Return the gradient in its entries of left.dual' K right.dual, with the duals held."""
        product = np.outer(left.dual, right.dual)
        return self.covariance_gradient((product + product.T) / 2)

    def moves(self, value: BlockValue) -> Array:
        """Return K's derivative in each parameter times a dual, a row each, to scale steps by."""
        raise NotImplementedError

    @cached_property
    def roots(self) -> tuple[Any, Any]:
        """A matrix L with LL' = K, and its inverse."""
        root = _cholesky(self.covariance)
        return root, solve_triangular(root, np.eye(len(root)), lower=True)

    def whitened_determinant_gradient(self, posterior: Array) -> Array:
        """Return the gradient of ½ (log|K⁻¹| - log|H|), given the covariance of L⁻¹u."""
        whitener = self.roots[1]
        explained = whitener.T @ (np.eye(len(posterior)) - posterior) @ whitener
        return -self.covariance_gradient(explained) / 2

    def colour(self, noise: Array) -> Array:
        """Turn standard normals into a draw, which varies smoothly with the parameters."""
        return self.smooth_root @ noise

    def pull_back_colouring(self, noise: Array, draw_grad: Array) -> tuple[Array, Array]:
        """Turn a gradient in that draw into one in the noise, and one in its entries."""
        root = self.smooth_root
        noise_grad = draw_grad @ root
        inner = np.tril(np.outer(noise_grad, noise), -1)
        inner += inner.T + np.diag(noise_grad * noise)
        for _ in range(2):
            inner = solve_triangular(root, inner.T, lower=True, trans=1, check_finite=False)
        return noise_grad, self.covariance_gradient(inner / 2)

    @cached_property
    def smooth_root(self) -> Array:
        """Cholesky's factor of K, with the least nugget in case it is singular."""
        return _cholesky(self.covariance + np.diag(LEAST_NUGGET * np.diag(self.covariance)))


def _cholesky(matrix: Array) -> Array:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError as error:
        raise FloatingPointError("a term's covariance is singular") from error


class DensePrior(BlockPrior):
    """K = s²C. Its parameters are log s, and then C's."""

    def __init__(self, correlation: Factorisation, scale: float, jacobian: Array) -> None:
        self._correlation = correlation
        self._variance = scale**2
        self.jacobian = jacobian
        self.covariance = self._variance * correlation.matrix()

    def pull_back(self, entries_grad: Array) -> Array:
        by_scale = 2 * np.vdot(entries_grad, self.covariance)
        by_correlation = self._variance * self._correlation.pull_back_matrix(entries_grad)
        return np.append(by_scale, by_correlation)

    def covariance_gradient(self, covariance_grad: Array) -> Array:
        return covariance_grad

    def form_gradient(self, left: BlockValue, right: BlockValue) -> Array:
        return np.outer(left.dual, right.dual)

    def moves(self, value: BlockValue) -> Array:
        by_correlation = self._variance * self._correlation.slopes_times(value.dual)
        return np.vstack([2 * value.u, by_correlation])


class SparsePrior(BlockPrior):
    """A prior whose precision is B' diag(w) B, on the pattern that its block states.

    Attributes
    ----------
    gram : tuple of ndarray
        B's entries, and w.
    log_determinant : float
        log|K⁻¹|.
    """

    gram: tuple[Array, Array]
    log_determinant: float

    def precision_times(self, columns: Array) -> Array:
        """Return K⁻¹ times a vector, or times each column."""
        raise NotImplementedError

    def determinant_gradient(self, gram_times_posterior: Array) -> Array:
        """Return the gradient of ½ (log|K⁻¹| - log|H|), given B H⁻¹ at B's own entries."""
        raise NotImplementedError

    def preconditioner(self, added: Array) -> SparseFactor:
        """Return a triangular T, with T'T near the precision plus a diagonal."""
        raise NotImplementedError

    def precision_diagonal(self) -> Array:
        """Return the diagonal of K⁻¹."""
        raise NotImplementedError

    def drawn_determinant_gradient(
        self, preconditioner: SparseFactor, draws: list[Array], probes: list[Array]
    ) -> Array:
        """Estimate `determinant_gradient` from blocks of draws, and the noise that made them.

        The same average under the preconditioner alone is known, and has nearly the same error.
        """
        raise NotImplementedError


class RootPrior(SparsePrior):
    """K⁻¹ = R'R, for a sparse triangular root R, whose weights are its entries.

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
        self.gram = root.weights.ravel(), np.ones(len(root.weights))
        self.log_determinant = 2 * float(np.log(root.weights[:, -1]).sum())

    @cached_property
    def root_slopes(self) -> Array:
        """The derivatives of R's weights."""
        return self._root_slopes()

    @cached_property
    def matrix(self) -> csr_array:
        """R, as SciPy has it."""
        return self._with_weights(self.root.weights)

    @cached_property
    def covariance(self) -> Array:  # type: ignore[override]
        inverse = np.linalg.inv(self.matrix.toarray())
        return inverse @ inverse.T

    def pull_back(self, entries_grad: Array) -> Array:
        return np.tensordot(self.root_slopes, entries_grad, 2)

    def covariance_gradient(self, covariance_grad: Array) -> Array:
        root_grad = -2 * self.matrix @ (self.covariance @ covariance_grad @ self.covariance)
        return np.take_along_axis(root_grad, self.root.near, axis=1)

    def form_gradient(self, left: BlockValue, right: BlockValue) -> Array:
        near = self.root.near
        gradient = (self.matrix @ left.u)[:, None] * right.u[near]
        gradient += (self.matrix @ right.u)[:, None] * left.u[near]
        return -gradient

    def moves(self, value: BlockValue) -> Array:
        # dK K⁻¹u = -R⁻¹ (dR u + R'⁻¹ dR' R u)
        slopes = [self._with_weights(weights) for weights in self.root_slopes]
        white = self.matrix @ value.u
        turned = np.column_stack([slope.T @ white for slope in slopes])
        moves = sparse_factor.by_blocks(sparse_factor.solve_transposed, self.root, turned)
        moves += np.column_stack([slope @ value.u for slope in slopes])
        return -sparse_factor.by_blocks(sparse_factor.solve, self.root, moves).T

    def precision_times(self, columns: Array) -> Array:
        if columns.shape[1:] == (sparse_factor.WIDTH,):
            return sparse_factor.gram_times(self.root, np.ascontiguousarray(columns))
        return self.matrix.T @ (self.matrix @ columns)

    def determinant_gradient(self, gram_times_posterior: Array) -> Array:
        gradient = -gram_times_posterior.reshape(self.root.weights.shape)
        gradient[:, -1] += 1 / self.root.weights[:, -1]
        return gradient

    def preconditioner(self, added: Array) -> SparseFactor:
        return sparse_factor.incomplete_factor(self.root, added)

    def precision_diagonal(self) -> Array:
        return np.bincount(self.root.near.ravel(), self.root.weights.ravel() ** 2)

    def drawn_determinant_gradient(
        self, preconditioner: SparseFactor, draws: list[Array], probes: list[Array]
    ) -> Array:
        control = self.root.weights[:, -1:] / preconditioner.weights[:, -1:]
        total = np.zeros(self.root.weights.shape)
        for block, probe in zip(draws, probes, strict=True):
            rough = sparse_factor.solve(preconditioner, probe)
            white = sparse_factor.times(self.root, block)
            sparse_factor.add_products(self.root, white, block, total)
            sparse_factor.add_products(self.root, -control * probe, rough, total)
        total /= len(probes) * sparse_factor.WIDTH
        total[:, -1] += control[:, 0] / preconditioner.weights[:, -1]
        return self.determinant_gradient(total)

    def _with_weights(self, weights: Array) -> csr_array:
        size, width = weights.shape
        starts = width * np.arange(size + 1, dtype=np.int32)
        return csr_array((weights.ravel(), self._columns, starts), (size, size))

    @cached_property
    def _columns(self) -> Array:
        return self.root.near.ravel().astype(np.int32)


class PrecisionPrior(SparsePrior):
    """K⁻¹ itself, by its entries on a pattern.

    `slopes` returns their derivatives, a row for each parameter. `inverse` is what
    `SymmetricPattern.invert` would give, if that is at hand.
    """

    def __init__(
        self,
        pattern: SymmetricPattern,
        entries: Array,
        slopes: Callable[[], Array],
        jacobian: Array,
        inverse: tuple[float, Array] | None = None,
    ) -> None:
        self.pattern = pattern
        self.entries = entries
        self._slopes = slopes
        self.jacobian = jacobian
        self.log_determinant, self._inverse = inverse or pattern.invert(entries)

    @cached_property
    def slopes(self) -> Array:
        """The derivatives of its entries."""
        return self._slopes()

    @cached_property
    def gram(self) -> tuple[Array, Array]:  # type: ignore[override]
        return np.ones(len(self.pattern.gram_rows[1])), self.pattern.gram_weights(self.entries)

    @cached_property
    def covariance(self) -> Array:  # type: ignore[override]
        return self.roots[0] @ (self.roots[0].T @ np.eye(self.pattern.size))

    @cached_property
    def roots(self) -> tuple[Any, Any]:
        if self.pattern.is_diagonal:
            return diags_array(self.entries**-0.5), diags_array(self.entries**0.5)
        whitener = _cholesky(self.pattern.matrix(self.entries).toarray()).T
        return solve_triangular(whitener, np.eye(len(whitener))), whitener

    def pull_back(self, entries_grad: Array) -> Array:
        return self.slopes @ entries_grad

    def covariance_gradient(self, covariance_grad: Array) -> Array:
        return -self._at_entries(self.covariance @ covariance_grad @ self.covariance)

    def form_gradient(self, left: BlockValue, right: BlockValue) -> Array:
        return -self.pattern.form_gradient(left.u, right.u)

    def moves(self, value: BlockValue) -> Array:
        changes = [self.pattern.times(slope, value.u) for slope in self.slopes]
        return -self.pattern.solve(self.entries, np.reshape(changes, (-1, len(value.u))).T).T

    def whitened_determinant_gradient(self, posterior: Array) -> Array:
        root = self.roots[0]
        return (self.log_determinant_gradient() - self._at_entries(root @ (root @ posterior).T)) / 2

    @property
    def variances(self) -> Array:
        """The diagonal of K."""
        return self._inverse[: self.pattern.size]

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw one value."""
        return self.pattern.colour(self.entries, rng.standard_normal(self.pattern.size))

    def log_determinant_gradient(self) -> Array:
        """Return the gradient of `log_determinant` in its entries."""
        return self.pattern.trace_gradient(self._inverse)

    def colour(self, noise: Array) -> Array:
        return noise / np.sqrt(self.entries) if self.pattern.is_diagonal else super().colour(noise)

    def pull_back_colouring(self, noise: Array, draw_grad: Array) -> tuple[Array, Array]:
        if not self.pattern.is_diagonal:
            return super().pull_back_colouring(noise, draw_grad)
        noise_grad = draw_grad / np.sqrt(self.entries)
        return noise_grad, -noise_grad * noise / (2 * self.entries)

    def precision_times(self, columns: Array) -> Array:
        return self.pattern.times(self.entries, columns)

    def determinant_gradient(self, gram_times_posterior: Array) -> Array:
        posterior = self.pattern.from_gram(gram_times_posterior)
        return self.pattern.trace_gradient(self._inverse - posterior) / 2

    def preconditioner(self, added: Array) -> SparseFactor:
        own = np.arange(self.pattern.size)
        weights = np.sqrt(self.precision_diagonal() + added)
        return SparseFactor(own[:, None].astype(np.uint32), weights[:, None], own)

    def precision_diagonal(self) -> Array:
        return self.entries[: self.pattern.size]

    def drawn_determinant_gradient(
        self, preconditioner: SparseFactor, draws: list[Array], probes: list[Array]
    ) -> Array:
        drawn = np.hstack(draws)
        rough = np.hstack(probes) / preconditioner.weights
        posterior = self.pattern.form_gradient(drawn, drawn)
        posterior -= self.pattern.form_gradient(rough, rough)
        posterior /= drawn.shape[1]
        posterior[: self.pattern.size] += preconditioner.weights[:, 0] ** -2
        return (self.log_determinant_gradient() - posterior) / 2

    @cached_property
    def smooth_root(self) -> Array:
        return _cholesky(self.covariance)

    def _at_entries(self, matrix: Array) -> Array:
        return self.pattern.trace_gradient(matrix[self.pattern.rows, self.pattern.columns])
