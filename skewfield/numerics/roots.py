"""Symmetric roots of correlation matrices, and their derivatives, computed directly."""

import numpy as np
from scipy.linalg import lapack

from skewfield.numerics.jit import EPS, Array, compiled, jitable
from skewfield.numerics.kernels import matern


@jitable
def is_singular(eigenvalues: Array) -> bool:
    """Say whether rounding has swamped the smallest of these ascending eigenvalues."""
    return not eigenvalues[0] > 16 * EPS * eigenvalues[-1]


@jitable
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
def dot(a: Array, b: Array) -> float:
    """Return the sum of products over the length of `a`, without a call into BLAS."""
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@jitable
def root_entries(left: Array, vectors: Array, basis: Array) -> Array:
    """Lay out the symmetric matrix `left @ vectors.T` as tables store it.

    That is its product with each row of `basis`, end to end, or with no rows its packed triangle.
    """
    if len(basis):
        return ((basis @ vectors) @ left.T).ravel()
    return pack(left @ vectors.T)


@jitable
def direct_root(
    distances: Array, basis: Array, nu: float, power: float, phi: float, nugget: float
) -> Array:
    """Compute C^power for C = (1 - nugget) R(phi) + nugget I from one eigendecomposition.

    Returns
    -------
    ndarray
        Three rows: the value, and its derivatives in log(phi) and in the nugget. Each holds
        `root_entries`, then the mean log eigenvalue. All NaN if C is numerically singular.
    """
    n = len(distances)
    rows = np.full((3, 1 + (basis.size if len(basis) else n * (n + 1) // 2)), np.nan)
    correlation, slope = matern(distances, phi, nu)
    if not np.isfinite(correlation.sum() + slope.sum()):
        return rows
    spatial, vectors = np.linalg.eigh(correlation)
    values = (1 - nugget) * spatial + nugget
    if is_singular(values):
        return rows
    vectors = np.ascontiguousarray(vectors)
    change = (1 - nugget) * (vectors.T @ slope @ vectors)
    by_nugget = (1 - spatial) / values
    by_range = vectors @ (change * root_differences(values, power))
    powered = values**power
    lefts = (vectors * powered, by_range, vectors * (power * powered * by_nugget))
    for row in range(3):
        entries = root_entries(lefts[row], vectors, basis)
        for i in range(entries.size):
            rows[row, i] = entries[i]
    rows[0, -1] = np.log(values).mean()
    rows[1, -1] = (np.diag(change) / values).mean()
    rows[2, -1] = by_nugget.mean()
    return rows


def semidefinite_factor(cov: Array, tolerance: float = -1.0) -> Array:
    """Return F with FF' = cov, by a pivoted Cholesky that stops at rounding or `tolerance`."""
    lower, pivots, rank, _ = lapack.dpstrf(cov, lower=1, tol=tolerance)
    return np.tril(lower[:, :rank])[np.argsort(pivots)]
