"""Symmetric matrices: their roots, factors and packed storage."""

import numpy as np
from scipy.linalg import lapack

from skewfield.numerics.jit import EPS, Array, compiled


def is_singular(eigenvalues: Array) -> bool:
    """Say whether rounding has swamped the smallest of these ascending eigenvalues."""
    return not eigenvalues[0] > 16 * EPS * eigenvalues[-1]


def root_differences(eigenvalues: Array, power: float) -> Array:
    """Return the divided differences of s ↦ s^power, for a power of ±1/2.

    With E = U'dC U, the derivative of C^power is U (differences ∘ E) U'. No gap between
    eigenvalues appears, so this holds on regular grids, where they repeat.
    """
    root = np.sqrt(eigenvalues)
    column = root.reshape(-1, 1)
    if power > 0:
        return 1 / (column + root)
    return -1 / (column * root * (column + root))


@compiled
def pack(matrix: Array) -> Array:
    """Return a symmetric matrix's lower triangle, row by row."""
    n = len(matrix)
    packed = np.empty(n * (n + 1) // 2)
    for i in range(n):
        for j in range(i + 1):
            packed[i * (i + 1) // 2 + j] = matrix[i, j]
    return packed


@compiled
def unpack(packed: Array, n: int) -> Array:
    """Return the symmetric matrix that `pack` stored."""
    matrix = np.empty((n, n))
    for i in range(n):
        for j in range(i + 1):
            matrix[i, j] = matrix[j, i] = packed[i * (i + 1) // 2 + j]
    return matrix


@compiled
def mirror(matrix: Array) -> Array:
    """Copy the upper triangle onto the lower, in place."""
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j] = matrix[j, i]
    return matrix


@compiled
def packed_times(packed: Array, vector: Array) -> Array:
    """Multiply a packed symmetric matrix by a vector."""
    product = np.zeros(vector.size)
    for i in range(vector.size):
        row = packed[i * (i + 1) // 2 :]
        own = vector[i]
        total = row[i] * own
        for j in range(i):
            total += row[j] * vector[j]
            product[j] += row[j] * own
        product[i] += total
    return product


@compiled
def packed_form(packed: Array, left: Array, right: Array) -> float:
    """Return left' M right for a packed symmetric matrix M."""
    total = 0.0
    for i in range(left.size):
        row = packed[i * (i + 1) // 2 :]
        by_right = row[i] * right[i]
        by_left = 0.0
        for j in range(i):
            by_right += row[j] * right[j]
            by_left += row[j] * left[j]
        total += left[i] * by_right + right[i] * by_left
    return total


@compiled
def dot(a: Array, b: Array) -> float:
    """Return the sum of products over the length of `a`, without a call into BLAS."""
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


def symmetric_root(matrix: Array) -> Array:
    """Return the symmetric root of a matrix that is positive semi-definite but for rounding."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def inverse_from_factor(factor: Array) -> Array:
    """Return the inverse of a matrix from its lower Cholesky factor."""
    return mirror(lapack.dpotri(factor, lower=1)[0].T)


def least_squares(design: Array, response: Array) -> Array:
    """Solve least squares, whatever the columns' units."""
    norms = np.linalg.norm(design, axis=0)
    norms[norms == 0] = 1.0
    return np.linalg.lstsq(design / norms, response)[0] / norms


def semidefinite_factor(cov: Array, tolerance: float = -1.0) -> Array:
    """Return F with FF' = cov, by a pivoted Cholesky that stops at rounding or `tolerance`."""
    lower, pivots, rank, _ = lapack.dpstrf(cov, lower=1, tol=tolerance)
    return np.tril(lower[:, :rank])[np.argsort(pivots)]


def matched_normals(pairs: int, size: int, rng: np.random.Generator) -> Array:
    """Draw rows of standard normals that, with their negatives, have exactly unit covariance.

    With fewer rows than columns that is impossible, and only each column's variance is exact.
    """
    noise = rng.standard_normal((pairs, size))
    if pairs >= size:
        left, _, right = np.linalg.svd(noise, full_matrices=False)
        noise = left @ right
    return noise / np.sqrt(np.mean(noise**2, axis=0))
