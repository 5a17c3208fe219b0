"""Functions of a large positive definite matrix, from its products with blocks of columns."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import numpy as np
from scipy.linalg import eigh_tridiagonal

from skewfield.numerics.jit import Array, compiled
from skewfield.numerics.sparse_factor import (
    WIDTH,
    SparseFactor,
    add_products,
    blocks_of_columns,
    gram_times,
    solve,
    solve_transposed,
    times,
)

type Operator = Callable[[Array], Array]

_MOST_STEPS, _STORED_BYTES = 4000, 6e8
_LOG_STEP = 0.4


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


def root_times(a: SparseFactor, block: Array, power: float, tolerance: float) -> Array:
    """Return (A'A)^power x for a power of ±½, to about `tolerance` of each column's length.

    With S a multiple of A'A, S^(±½) = (S + 2 + S⁻¹)^(-½) (1 + S^(±1)). If S's spectrum is centred
    on 1, the first matrix has about the square root of its condition number.

    Raises
    ------
    FloatingPointError
        If that is still too large for Lanczos iteration to converge.
    """
    centre = _middle_of_spectrum(a)

    def up(x: Array) -> Array:
        return gram_times(a, x)

    def down(x: Array) -> Array:
        return solve(a, solve_transposed(a, x))

    def folded(x: Array) -> Array:
        _add(found := up(x), _ONES / centre, down(x), _ONES * centre)
        _add(found, _ONES, x, 2 * _ONES)
        return found

    lifted = block + (up(block) / centre if power > 0 else down(block) * centre)
    return centre**power * _power_times(folded, lifted, -0.5, tolerance, 8)[0]


def _middle_of_spectrum(a: SparseFactor) -> float:
    """Return roughly the geometric mean of the extreme eigenvalues of A'A."""
    # A correlation matrix stretches a constant about as much as anything.
    smooth = solve(a, solve_transposed(a, np.ones((len(a.near), WIDTH))))[:, 0]
    least = np.sqrt(len(smooth) / (smooth @ smooth))
    greatest = 2 * a.weights[:, -1].max() ** 2
    return float(np.sqrt(least * greatest))


def inverse_root_and_log_forms(
    operator: Operator, block: Array, tolerance: float
) -> tuple[Array, Array]:
    """Return M^(-1/2) x and x' log(M) x, for an M near the identity."""
    found, entries = _power_times(operator, block, -0.5, tolerance, 4)
    return found, _first_columns(entries, np.log)[0] * _dots(block, block)


def _power_times(
    operator: Operator, block: Array, power: float, tolerance: float, first_check: int
) -> tuple[Array, list[tuple[Array, Array]]]:
    kind = np.float32 if tolerance > 1e-6 else float
    room, entries, stored = _STORED_BYTES / (block.size * np.dtype(kind).itemsize), [], []
    weights, check, lengths = np.zeros((0, WIDTH)), first_check, np.sqrt(_dots(block, block))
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
            check += max(first_check // 2, check // 4)
    else:
        raise FloatingPointError("Lanczos iteration did not converge")
    found = np.zeros(block.shape)
    # Vectors that did not fit in memory are made again.
    again = (step[0] for step in _steps(operator, block))
    for weight, vector in zip(weights, stored if len(stored) == check else again, strict=False):
        _add(found, _ONES, vector, weight)
    return found, entries


def root_gradient(a: SparseFactor, pair: Array, power: float, tolerance: float) -> Array:
    """Return the gradient in A's weights of x' (A'A)^power y, for `pair` = (x, y) and power ±½.

    The root is an integral of resolvents (A'A + t²)⁻¹, whose derivatives are known, and one
    Lanczos basis for each vector gives the resolvent at every node of the trapezoid rule in log t.
    """
    operator = partial(gram_times, a)
    (block,) = blocks_of_columns(pair.T)
    entries = _power_times(operator, block, -0.5, tolerance, 16)[1]
    spectra = [
        eigh_tridiagonal(diagonal, off[:-1])
        for diagonal, off in np.transpose(entries, (2, 1, 0))[:2]
    ]
    ends = np.log(np.concatenate([values for values, _ in spectra])) / 2
    nodes = np.exp(np.arange(ends.min() - 16, ends.max() + 16, _LOG_STEP))
    weights = 2 / np.pi * _LOG_STEP * (nodes**3 if power > 0 else -nodes)
    left, right = (
        vectors @ (vectors[0][:, None] / (values[:, None] + nodes**2))
        for values, vectors in spectra
    )
    # Few combinations of the two bases carry the whole sum over nodes.
    left, sizes, right = np.linalg.svd(left * weights @ right.T)
    kept = sizes > tolerance * sizes[0] / 1e3
    mixes = left[:, kept] * sizes[kept] * np.prod(np.linalg.norm(pair, axis=1)), right[kept].T
    x, y = np.zeros((2, len(block), kept.sum()))
    for step, (vector, _, _) in enumerate(islice(_steps(operator, block), len(entries))):
        x += np.outer(vector[:, 0], mixes[0][step])
        y += np.outer(vector[:, 1], mixes[1][step])
    total = np.zeros(a.weights.shape)
    for first, second in zip(blocks_of_columns(x), blocks_of_columns(y), strict=True):
        add_products(a, times(a, first), second, total)
        add_products(a, times(a, second), first, total)
    return total


def conjugate_gradients(operator: Operator, block: Array, tolerance: float) -> Array:
    """Return M⁻¹ x, to a residual whose length is `tolerance`, or raise FloatingPointError."""
    found, residual, direction = np.zeros(block.shape), block.copy(), block.copy()
    first = size = _dots(block, block)
    for _ in range(_MOST_STEPS):
        if not np.isfinite(size).all():
            break
        if (size <= tolerance**2 + 1e-26 * first).all():
            return found
        product = operator(direction)
        length = size / np.maximum(_dots(direction, product), 1e-300)
        _add(found, _ONES, direction, length)
        _add(residual, _ONES, product, -length)
        before, size = size, _dots(residual, residual)
        _add(direction, size / np.maximum(before, 1e-300), residual, _ONES)
    raise FloatingPointError("conjugate gradients did not converge")
