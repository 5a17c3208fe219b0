"""Functions of a large positive definite matrix, from its products with blocks of columns."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
from scipy.linalg import eigh_tridiagonal

from skewfield.numerics.jit import Array, compiled
from skewfield.numerics.sparse_factor import WIDTH

type Operator = Callable[[Array], Array]

_MOST_STEPS, _STORED_BYTES = 4000, 6e8


@compiled
def _dots(a: Array, b: Array) -> Array:
    p, q, r, s, x, y = 0.0, 0.0, 0.0, 0.0, a.ravel(), b.ravel()
    for i in range(0, x.size, WIDTH):
        p, q = p + x[i] * y[i], q + x[i + 1] * y[i + 1]
        r, s = r + x[i + 2] * y[i + 2], s + x[i + 3] * y[i + 3]
    return np.array([p, q, r, s])


@compiled
def _add(into: Array, keep: Array, block: Array, weights: Array) -> None:
    """Scale each column of `into`, and add a multiple of the block's."""
    x, y, (a, b, c, d), (p, q, r, s) = into.reshape(-1), block.ravel(), keep, weights
    for i in range(0, x.size, WIDTH):
        found = a * x[i] + p * y[i], b * x[i + 1] + q * y[i + 1], c * x[i + 2] + r * y[i + 2]
        x[i + 3] = d * x[i + 3] + s * y[i + 3]
        x[i], x[i + 1], x[i + 2] = found


_ONES, _ZEROS = np.ones(WIDTH), np.zeros(WIDTH)


def _steps(operator: Operator, block: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Yield each column's Lanczos vector, and its diagonal and next off-diagonal entry."""
    vector, before, off = block / np.maximum(np.sqrt(_dots(block, block)), 1e-300), block, _ZEROS
    while True:
        _add(following := operator(vector), _ONES, before, -off)
        diagonal = _dots(following, vector)
        _add(following, _ONES, vector, -diagonal)
        off = np.sqrt(_dots(following, following))
        off[off <= 1e-12 * diagonal] = 0.0  # That column's space is complete.
        yield vector, np.where(diagonal > 0, diagonal, 1.0), off
        _add(following, (off > 0) / np.maximum(off, 1e-300), vector, _ZEROS)
        vector, before = following, vector


def _first_columns(entries: list[tuple[Array, Array]], function: Operator) -> Array:
    """Return function(T) e₁ for each column's tridiagonal matrix T."""
    found = []
    for diagonal, off in np.transpose(entries, (2, 1, 0)):
        values, vectors = eigh_tridiagonal(diagonal, off[:-1], check_finite=False)
        found.append(vectors @ (function(np.maximum(values, 1e-300)) * vectors[0]))
    return np.ascontiguousarray(np.transpose(found))


def power_times(operator: Operator, block: Array, power: float, tolerance: float) -> Array:
    """Return M^power x, once further steps change each column by under `tolerance` of its length.

    Raises
    ------
    FloatingPointError
        If M is too ill-conditioned for that.
    """
    kind = np.float32 if tolerance > 1e-6 else float
    room, entries, stored = _STORED_BYTES / (block.size * np.dtype(kind).itemsize), [], []
    weights, check, lengths = np.zeros((0, WIDTH)), 16, np.sqrt(_dots(block, block))
    for vector, *entry in islice(_steps(operator, block), _MOST_STEPS):
        entries.append((entry[0], entry[1]))
        stored += [vector.astype(kind)] if len(entries) < room else []
        if len(entries) == check:
            before, weights = weights, _first_columns(entries, lambda x: x**power) * lengths
            change = weights - np.pad(before, ((0, check - len(before)), (0, 0)))
            if (
                np.linalg.norm(change, axis=0) <= tolerance * np.linalg.norm(weights, axis=0)
            ).all():
                break
            check += max(8, check // 4)
    else:
        raise FloatingPointError("Lanczos iteration did not converge")
    found = np.zeros(block.shape)
    # Vectors that did not fit in memory are made again.
    again = (step[0] for step in _steps(operator, block))
    for weight, vector in zip(weights, stored if len(stored) == check else again, strict=False):
        _add(found, _ONES, vector, weight)
    return found


def log_forms(operator: Operator, block: Array, steps: int) -> Array:
    """Return x' log(M) x for each column, by Gauss quadrature."""
    entries = [(step[1], step[2]) for step in islice(_steps(operator, block), steps)]
    return _first_columns(entries, np.log)[0] * _dots(block, block)


def conjugate_gradients(operator: Operator, block: Array, tolerance: float) -> tuple[Array, int]:
    """Return M⁻¹ x and the steps taken, or raise FloatingPointError."""
    found, residual, direction = np.zeros(block.shape), block.copy(), block.copy()
    first = size = _dots(block, block)
    for step in range(_MOST_STEPS):
        if not np.isfinite(size).all():
            break
        if (size <= tolerance**2 * first).all():
            return found, step
        product = operator(direction)
        length = size / np.maximum(_dots(direction, product), 1e-300)
        _add(found, _ONES, direction, length)
        _add(residual, _ONES, product, -length)
        before, size = size, _dots(residual, residual)
        _add(direction, size / np.maximum(before, 1e-300), residual, _ONES)
    raise FloatingPointError("conjugate gradients did not converge")
