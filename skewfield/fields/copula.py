"""The Gaussian copula of the kriging errors, which joins new sites' own laws in joint draws."""

import numpy as np

from skewfield.numerics.jit import Array
from skewfield.numerics.matrices import semidefinite_factor
from skewfield.solvers import KNOWN_VARIANCE, Factorisation


def copula_factor(factor: Factorisation, cross: Array, within: Array, own: Array) -> Array:
    """Return F with FF' the errors' correlation; pivoting allows for repeated sites.

    `cross` and `own` are as for `Factorisation.krige`. `within` has the new sites' correlations
    with each other, and its diagonal is overwritten.
    """
    half = factor.decorrelate(cross.T)
    np.fill_diagonal(within, own)
    root = semidefinite_factor(within - half.T @ half, KNOWN_VARIANCE / 100)
    return root / np.maximum(np.linalg.norm(root, axis=1, keepdims=True), 1e-300)
