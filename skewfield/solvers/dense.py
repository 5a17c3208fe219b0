"""The solver interface, and the dense solver that defines its answers.

A solver holds what is fixed: the sites and the covariance. At given parameters it returns a
`Factorisation`, which does everything that needs the matrix C. Another solver overrides the parts
that it can do faster.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.spatial.distance import squareform

from skewfield.covariance import Covariance, from_pairs
from skewfield.numerics.jit import Array
from skewfield.numerics.matrices import (
    inverse_from_factor,
    is_singular,
    pack,
    root_differences,
    symmetric_root,
)
from skewfield.space import Sites

KNOWN_VARIANCE = 1e-11
"""A kriging variance under this is rounding error, at a site whose value is known."""

# C^(-1/2) = (2/π) ∫ (C + t²)⁻¹ dt, by the trapezoid rule in log t. Below the first node the
# integrand is flat, so its weight takes in the whole geometric tail.
_STEP = 0.5
_NODES = np.exp(np.arange(-16.5, 9.6, _STEP))
_WEIGHTS = 2 / math.pi * _STEP * _NODES
_WEIGHTS[0] /= 1 - math.exp(-_STEP)


def _quadrature(least: float) -> tuple[Array, Array]:
    """Return t² and the weights, with the nodes merged that lie far below a least variance."""
    first = np.searchsorted(_NODES**2, 1e-8 * least)
    return _NODES[first:] ** 2, np.append(_WEIGHTS[: first + 1].sum(), _WEIGHTS[first + 1 :])


class SingularError(FloatingPointError):
    """Rounding has swamped the correlation matrix, so the density is taken to be zero."""


class Solver:
    """Computes with C directly, at O(n³) for each value of its parameters.

    Parameters
    ----------
    sites, covariance
        What defines C.
    basis : ndarray, optional
        Rows that span every vector to be whitened. Those vectors are then given as weights on the
        rows, which lets a solver keep much less.
    """

    is_exact = True
    is_dense = True
    """Whether every site is tied to every other, so that a factorisation holds n² numbers."""

    def __init__(self, sites: Sites, covariance: Covariance, basis: Array | None = None) -> None:
        self.sites = sites
        self.covariance = covariance
        self.basis = basis
        self._recent: list[tuple[Any, Factorisation]] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_recent": []}

    def at(self, values: Array, with_gradient: bool = True) -> "Factorisation":
        """Return C at the covariance's parameters. Without a gradient it adds to none."""
        key = (values.tobytes(), with_gradient)
        recent = self._recent
        if (found := dict(recent).get(key)) is None:
            found = self.factorise(values.copy(), with_gradient)
            self._recent = [*recent[-1:], (key, found)]
        return found

    def factorise(self, values: Array, with_gradient: bool) -> "Factorisation":
        """Do the work of `at`, which keeps the last two."""
        return Factorisation(self, values, with_gradient)

    def locate(self, points: Array) -> Any:
        """Return what `cross_covariance` needs to know of new sites, whatever the parameters."""
        return self.covariance.separations(points, self.sites.points)

    def footprint(self) -> tuple[int, int]:
        """Return about how many numbers a factorisation keeps, and a new site's kriging needs."""
        return len(self.sites) ** 2, 10 * len(self.sites)

    def describe(self) -> str:
        """Say how C has been computed with so far."""
        return "dense"


class Factorisation:
    """C at one value of its parameters. Each decomposition is made when first needed.

    A `gradient` argument is an array over the covariance's parameters, which is added to.
    """

    def __init__(self, solver: Solver, values: Array, with_gradient: bool = True) -> None:
        self.sites = solver.sites
        self.covariance = solver.covariance
        self.basis = solver.basis
        self.values = values
        self.with_gradient = with_gradient
        self.is_exact = solver.is_exact

    def matrix(self) -> Array:
        """Return C."""
        if self.with_gradient:
            return from_pairs(self._pairs[0])
        return self.covariance.matrix(self.sites, self.values)

    @cached_property
    def _pairs(self) -> tuple[Array, list[Array]]:
        return self.covariance.pairs_with_slopes(self.sites, self.values)

    def slopes_times(self, vector: Array) -> Array:
        """Return C's derivative in each parameter, times a vector, a row each."""
        return np.array([from_pairs(slope, 0.0) @ vector for slope in self._pairs[1]])

    def pull_back_matrix(self, matrix_grad: Array) -> Array:
        """Turn a gradient in the entries of C into one in its parameters."""
        pairs = squareform(matrix_grad + matrix_grad.T, checks=False)
        return np.array([pairs @ slope for slope in self._pairs[1]])

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors."""
        matrix = self.matrix()
        if not np.isfinite(matrix.sum()) or is_singular((found := np.linalg.eigh(matrix))[0]):
            raise SingularError
        return found

    @cached_property
    def cholesky(self) -> Array:
        """The lower Cholesky factor, which serves a Gaussian field."""
        factor, failed = lapack.dpotrf(self.matrix().T, lower=1, overwrite_a=1)
        if failed or not np.diag(factor).min() > 1e-7:
            raise SingularError
        return factor

    @cached_property
    def precision(self) -> Array:
        """C⁻¹."""
        return inverse_from_factor(self.cholesky)

    @property
    def log_determinant(self) -> float:
        """log|C|."""
        if "cholesky" in vars(self):
            return 2 * np.log(np.diag(self.cholesky)).sum()
        return np.log(self.spectrum[0]).sum()

    def inverse_root(self) -> Array:
        """Return the symmetric C^(-1/2)."""
        values, vectors = self.spectrum
        return (vectors / np.sqrt(values)) @ vectors.T

    def packed_inverse_root(self) -> Array:
        """Return its lower triangle, as `pack` stores it."""
        return pack(self.inverse_root())

    def root(self) -> Array:
        """Return the symmetric C^(1/2), even of a singular C."""
        try:
            values, vectors = self.spectrum
        except SingularError:
            return symmetric_root(self.matrix())
        return (vectors * np.sqrt(values)) @ vectors.T

    def expand(self, weights: Array) -> Array:
        """Return the vector that some weights on the solver's basis stand for."""
        return weights if self.basis is None else weights @ self.basis

    def contract(self, vector_grad: Array) -> Array:
        """Turn a gradient in a vector into one in its weights."""
        return vector_grad if self.basis is None else self.basis @ vector_grad

    def whiten(self, w: Array) -> Array:
        """Return z = C^(-1/2) w."""
        return self._times(self.expand(w), -0.5)

    def pull_back_whitening(self, w: Array, z_grad: Array, gradient: Array) -> Array:
        """Differentiate z_grad·z - ½ log|C|: add to `gradient`, and return the gradient in w."""
        return self.contract(self._pull_back(self.expand(w), z_grad, -0.5, gradient))

    def prepare_to_whiten_many(self) -> None:
        """Do whatever repays whitening many of the basis's vectors, without C's gradient."""

    def colour(self, z: Array) -> Array:
        """Return w = C^(1/2) z."""
        return self._times(z, 0.5)

    def colour_rows(self, z: Array, any_root: bool = False) -> Array:
        """Colour each row; by whichever root is quickest, if `any_root` will do."""
        return z @ self.root()

    def whitened_basis(self, any_root: bool = False) -> Array:
        """Return the whitened rows of the basis; or just a matrix with the same inner products."""
        assert self.basis is not None
        if any_root:
            white = self.decorrelate(self.basis.T)
            try:
                return np.linalg.cholesky(white.T @ white)
            except np.linalg.LinAlgError as error:
                raise SingularError from error
        values, vectors = self.spectrum
        return (self.basis @ vectors / np.sqrt(values)) @ vectors.T

    def pull_back_colouring(self, z: Array, w_grad: Array, gradient: Array) -> Array:
        """Differentiate w_grad·w: add to `gradient`, and return the gradient in z."""
        return self._pull_back(z, w_grad, 0.5, gradient)

    def pull_back_root(self, root_grad: Array) -> Array:
        """Turn a gradient in the entries of C^(1/2) into one in its parameters."""
        values, vectors = self.spectrum
        inner = vectors.T @ root_grad @ vectors * root_differences(values, 0.5)
        return self.pull_back_matrix(vectors @ inner @ vectors.T)

    def gaussian_kernel(self, w: Array, gradient: Array | None) -> tuple[float, Array]:
        """Return -½ (w'C⁻¹w + log|C|) and its gradient in w, by whichever root is quickest."""
        vector = self.expand(w)
        dual = lapack.dpotrs(self.cholesky, vector, lower=1)[0]
        if gradient is not None and self.with_gradient:
            gradient += self.pull_back_matrix(np.outer(dual, dual) - self.precision) / 2
        return -dual @ vector / 2 - np.log(np.diag(self.cholesky)).sum(), -self.contract(dual)

    def decorrelate(self, columns: Array) -> Array:
        """Multiply by any A with A'A = C⁻¹, as generalised least squares needs."""
        return solve_triangular(self.cholesky, columns, lower=True, check_finite=False)

    def innovations(self, w: Array, any_root: bool) -> Array:
        """Return a whitened value for each site; by a quicker root, if any will do."""
        return self.whiten(w)

    def some_sites(self, most: int) -> tuple["Factorisation", Array | slice]:
        """Return C for leaving out only some of very many sites, and which those are."""
        return self, slice(None)

    def krige_left_out(self, w: Array) -> tuple[Array, Array]:
        """Return the Gaussian mean and variance of each wᵢ given the rest."""
        variance = 1 / np.diag(self.precision)
        return w - self.precision @ w * variance, variance

    def conditionals_left_out(self, w: Array) -> tuple[Array, Array, Array]:
        """Return rows of at, z and direction: as wᵢ moves, z + direction (wᵢ - at) is whitened."""
        root = self.inverse_root()
        return w, np.broadcast_to(root @ w, root.shape), root

    def cross_covariance(
        self, located: Any, has_nugget: bool, shares_nugget: bool
    ) -> tuple[Any, Array]:
        """Return new sites' `cross` and `own`, as `krige` takes them.

        Without `has_nugget` they are the smooth field's. With `shares_nugget`, a new site that
        coincides with an old one has its nugget too.
        """
        cross = self.covariance.between(located, self.values)
        nugget = self.covariance.nugget(self.values)
        if has_nugget and shares_nugget and nugget:
            cross[self.covariance.coincide(located)] = 1.0
        return cross, np.full(len(cross), 1.0 if has_nugget else 1 - nugget)

    def kriging_weights(self, cross: Any, own: Array) -> tuple[Any, Array]:
        """Return the matrix that kriges new sites from the old, and its errors' variances."""
        weights = cross @ self.precision
        return weights, own - np.einsum("ij,ij->i", weights, cross)

    def krige(self, w: Array, cross: Array, own: Array) -> tuple[Array, Array]:
        """Return the Gaussian mean and variance at new sites.

        `cross` has a row of correlations with the sites for each new one, and `own` its variance.
        """
        explained = self.decorrelate(cross.T)
        variance = own - np.einsum("ij,ij->j", explained, explained)
        return self.decorrelate(w) @ explained, np.where(variance < KNOWN_VARIANCE, 0, variance)

    def border(self, w: Array, cross: Array, own: Array) -> tuple[Array, Array, Array, Array]:
        """Whiten the field on the sites plus one new site, for each new site, as `krige` has them.

        Returns
        -------
        mean, variance, z, direction
            The kriging results, and the n + 1 whitened values as z + direction (w₀ - mean).
        """
        values, vectors = self.spectrum
        rotated = cross @ vectors
        w_rotated = w @ vectors
        mean, variance = self._krige(w_rotated, rotated, own)
        # The bordered matrix's inverse root, from its Schur complement at each node.
        squares, weights = _quadrature(variance.min(initial=values[0]))
        resolvent = 1 / (values[:, None] + squares)
        total = own[:, None] + squares
        explained = (rotated * rotated) @ resolvent
        explained[variance == 0] = 0
        weights = weights / (total - explained)
        smoothed = rotated @ (resolvent * w_rotated[:, None])
        z, direction = np.empty((2, len(own), len(w) + 1))
        change = ((smoothed - mean[:, None]) * weights) @ resolvent.T
        change *= rotated
        change += w_rotated / np.sqrt(values)
        z[:, :-1] = change @ vectors.T
        direction[:, :-1] = (rotated * (weights @ resolvent.T)) @ -vectors.T
        direction[:, -1] = own**-0.5 + (weights * explained / total).sum(axis=1)
        z[:, -1] = direction[:, -1] * mean - (weights * smoothed).sum(axis=1)
        return mean, variance, z, direction

    def _krige(self, w_rotated: Array, rotated: Array, own: Array) -> tuple[Array, Array]:
        values = self.spectrum[0]
        variance = own - (rotated * rotated) @ (1 / values)
        return rotated @ (w_rotated / values), np.where(variance < KNOWN_VARIANCE, 0, variance)

    def _times(self, vector: Array, power: float) -> Array:
        values, vectors = self.spectrum
        return vectors @ (vector @ vectors * values**power)

    def _pull_back(self, vector: Array, result_grad: Array, power: float, gradient: Array) -> Array:
        if self.with_gradient:
            values, vectors = self.spectrum
            inner = np.outer(result_grad @ vectors, vector @ vectors)
            inner *= root_differences(values, power)
            inner.flat[:: len(values) + 1] -= (power < 0) / (2 * values)
            gradient += self.pull_back_matrix(vectors @ inner @ vectors.T)
        return self._times(result_grad, power)


def kernel_by_whitening(
    factor: Factorisation, w: Array, gradient: Array | None
) -> tuple[float, Array]:
    """Return `Factorisation.gaussian_kernel`, for a table in which whitening is quickest."""
    z = factor.whiten(w)
    w_grad = w if gradient is None else factor.pull_back_whitening(w, -z, gradient)
    return -(z.dot(z) + factor.log_determinant) / 2, w_grad
