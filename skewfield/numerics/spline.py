"""Piecewise polynomials, for compiled code to read quickly."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from skewfield.numerics.jit import Array, helper


def polynomial_pieces(function: Callable[[Array], Array], starts: Array, degree: int) -> Array:
    """Return a row of coefficients for each of some even pieces, in powers of the share passed."""
    nodes = (chebyshev.chebpts1(degree + 1) + 1) / 2
    values = function(starts + nodes[:, None] * (starts[1] - starts[0]))
    pieces = np.linalg.solve(polynomial.polyvander(nodes, degree), values - values[0])
    pieces[0] += values[0]
    return np.ascontiguousarray(pieces.T)


@helper
def read_piece(pieces: Array, position: float, per_unit: float) -> tuple[float, float]:
    """Return the value and slope of pieces of degree 7, at a position counted in pieces."""
    piece = np.uint64(position)
    t = position - piece
    value = pieces[piece, 7]
    slope = 0.0
    for power in range(6, -1, -1):
        slope = slope * t + value
        value = value * t + pieces[piece, power]
    return value, slope * per_unit
