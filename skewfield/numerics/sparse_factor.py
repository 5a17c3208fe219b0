"""Products and solves with a sparse triangular matrix A, on blocks of four columns.

Memory is the limit, so four columns cost little more than one. Row i of A has `weights[i, -1]` on
its diagonal, and the others in the columns `near[i]`, which all come before i in `sequence`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skewfield.numerics.jit import Array, compiled, helper

WIDTH = 4


class SparseFactor(NamedTuple):
    """A, whose `near` has i itself in its last column and in any that are unused."""

    near: Array
    weights: Array
    sequence: Array


@helper
def _gather(a: SparseFactor, i: int, count: int, x: Array) -> tuple[float, float, float, float]:
    p, q, r, s = 0.0, 0.0, 0.0, 0.0
    for k in range(count):
        weight, j = a.weights[i, k], np.uint64(WIDTH) * np.uint64(a.near[i, k])
        p, q = p + weight * x[j], q + weight * x[j + np.uint64(1)]
        r, s = r + weight * x[j + np.uint64(2)], s + weight * x[j + np.uint64(3)]
    return p, q, r, s


@helper
def _scatter(a: SparseFactor, i: int, count: int, by: tuple, x: Array) -> None:
    for k in range(count):
        weight, j = a.weights[i, k], np.uint64(WIDTH) * np.uint64(a.near[i, k])
        p, q = x[j] + weight * by[0], x[j + np.uint64(1)] + weight * by[1]
        r, s = x[j + np.uint64(2)] + weight * by[2], x[j + np.uint64(3)] + weight * by[3]
        x[j], x[j + np.uint64(1)], x[j + np.uint64(2)], x[j + np.uint64(3)] = p, q, r, s


@compiled
def times(a: SparseFactor, block: Array) -> Array:
    """Return A x."""
    found, x = np.empty(block.shape), block.ravel()
    for i in range(len(block)):
        found[i, 0], found[i, 1], found[i, 2], found[i, 3] = _gather(a, i, a.near.shape[1], x)
    return found


@compiled
def gram_times(a: SparseFactor, block: Array) -> Array:
    """Return A'A x."""
    found, x, count = np.zeros(block.size), block.ravel(), a.near.shape[1]
    for i in range(len(block)):
        _scatter(a, i, count, _gather(a, i, count, x), found)
    return found.reshape(block.shape)


@compiled
def solve(a: SparseFactor, block: Array) -> Array:
    """Return A⁻¹ x."""
    found, last = np.zeros(block.size), a.near.shape[1] - 1
    for i in a.sequence:
        known, scale = _gather(a, i, last, found), 1 / a.weights[i, last]
        for c in range(WIDTH):
            found[WIDTH * i + c] = (block[i, c] - known[c]) * scale
    return found.reshape(block.shape)


@compiled
def solve_transposed(a: SparseFactor, block: Array) -> Array:
    """Return A'⁻¹ x."""
    found, last = block.copy(), a.near.shape[1] - 1
    flat = found.reshape(-1)
    for i in a.sequence[::-1]:
        for c in range(WIDTH):
            found[i, c] /= a.weights[i, last]
        _scatter(a, i, last, (-found[i, 0], -found[i, 1], -found[i, 2], -found[i, 3]), flat)
    return found


@compiled
def solving_order(near: Array) -> Array:
    """Return the rows with each after those in its `near`, and otherwise as they lie in memory."""
    order = np.empty(len(near), np.int64)
    waiting = np.empty(len(near), np.int64)
    is_seen = np.zeros(len(near), np.bool_)
    count = 0
    for start in range(len(near)):
        waiting[0] = start
        depth = 0 if is_seen[start] else 1
        is_seen[start] = True
        while depth:
            for j in near[waiting[depth - 1]]:
                if not is_seen[j]:
                    is_seen[j] = True
                    waiting[depth] = j
                    depth += 1
                    break
            else:
                depth -= 1
                order[count] = waiting[depth]
                count += 1
    return order


def blocks_of_columns(columns: Array) -> list[Array]:
    """Split a matrix into blocks, the last of them padded with zeros."""
    padded = np.zeros((-(-columns.shape[1] // WIDTH) * WIDTH, len(columns)))
    padded[: columns.shape[1]] = columns.T
    return [np.ascontiguousarray(part.T) for part in padded.reshape(-1, WIDTH, len(columns))]


def by_blocks(function: Callable[..., Array], a: SparseFactor, columns: Array) -> Array:
    """Apply a function of A and a block to any number of columns."""
    found = np.hstack([function(a, block) for block in blocks_of_columns(columns)])
    return found[:, : columns.shape[1]]


@compiled
def add_products(a: SparseFactor, left: Array, right: Array, total: Array) -> None:
    """Add the entries of left right' that lie on A's pattern to `total`."""
    for i in range(len(left)):
        for k in range(a.near.shape[1]):
            j = a.near[i, k]
            product = left[i, 0] * right[j, 0] + left[i, 1] * right[j, 1]
            total[i, k] += product + left[i, 2] * right[j, 2] + left[i, 3] * right[j, 3]


def incomplete_factor(a: SparseFactor, diagonal: Array) -> SparseFactor:
    """Return T, on A's pattern, with T'T close to A'A plus a diagonal, and equal if that is 0."""
    return a._replace(weights=_incomplete_weights(a, diagonal))


@compiled
def _incomplete_weights(a: SparseFactor, diagonal: Array) -> Array:
    last = a.near.shape[1] - 1
    found = np.zeros(a.weights.shape)  # Until a row is reached, what it has beyond A'A's part.
    found[:, last] = diagonal
    slot = np.full(len(found), -1)
    for i in a.sequence[::-1]:
        own = a.weights[i, last]
        pivot = np.sqrt(own * own + max(found[i, last], 0.0))
        found[i, last] = pivot
        for k in range(last):
            found[i, k] = (own * a.weights[i, k] + found[i, k]) / pivot
            slot[a.near[i, k]] = k
        slot[i] = -1
        for k in range(last):
            j = a.near[i, k]
            for place in range(last + 1 if j != i else 0):
                other = slot[a.near[j, place]]
                if other >= 0 and (place == last or other != k):
                    found[j, place] += a.weights[i, k] * a.weights[i, other]
                    found[j, place] -= found[i, k] * found[i, other]
        for k in range(last):
            slot[a.near[i, k]] = -1
    return found


@compiled
def regress_last(pairs: Array, own: Array, size: int) -> Array:
    """Krige the last of `size` points from the others, in many groups at once.

    `pairs` has a row for each pair below the diagonal, row by row, and a column for each group; it
    is overwritten. `own` is the last point's variance. Returns rows of weights, and then of the
    variance that is left.
    """
    groups, last = pairs.shape[1], size - 1
    inverse, found, total = np.empty((size, groups)), np.empty((size, groups)), np.empty(groups)
    for i in range(size):
        row, left = i * (i - 1) // 2, found[last]
        for g in range(groups):
            left[g] = own[g] if i == last else 1.0
        for j in range(i):
            other, entry = j * (j - 1) // 2, pairs[row + j]
            total[:] = 0.0
            for k in range(0, j - 1, 2):
                a, b, c, d = (
                    pairs[row + k],
                    pairs[other + k],
                    pairs[row + k + 1],
                    pairs[other + k + 1],
                )
                for g in range(groups):
                    total[g] += a[g] * b[g] + c[g] * d[g]
            a, b, odd, scale = pairs[row + j - 1], pairs[other + j - 1], j % 2, inverse[j]
            for g in range(groups):
                total[g] = (entry[g] - total[g] - odd * a[g] * b[g]) * scale[g]
            for g in range(groups):
                entry[g] = total[g]
                left[g] -= total[g] * total[g]
        for g in range(groups):  # A point that the others determine is passed over.
            inverse[i, g] = 1 / np.sqrt(left[g]) if left[g] > 1e-13 else 0.0
    for j in range(last - 1, -1, -1):
        own_row = found[j]
        for g in range(groups):
            total[g] = pairs[last * (last - 1) // 2 + j, g]
        for k in range(j + 1, last):
            a, b = pairs[k * (k - 1) // 2 + j], found[k]
            for g in range(groups):
                total[g] -= a[g] * b[g]
        for g in range(groups):
            own_row[g] = total[g] * inverse[j, g]
    return found


@compiled
def regression_slopes(factor: Array, found: Array, pair_slopes: Array) -> Array:
    """Differentiate `regress_last`, given the `pairs` that it left, and their first slopes."""
    size, groups = found.shape
    last = size - 1
    weights = -found
    weights[last] = 1.0
    slopes, inverse = np.zeros((size, groups)), np.ones((size, groups))
    for i in range(size):
        for j in range(i):
            pair, entry = pair_slopes[i * (i - 1) // 2 + j], factor[i * (i - 1) // 2 + j]
            for g in range(groups):
                slopes[i, g] += pair[g] * weights[j, g]
            for g in range(groups):
                slopes[j, g] += pair[g] * weights[i, g]
            for g in range(groups):
                inverse[i, g] -= entry[g] * entry[g]
    variance_slope = (slopes * weights).sum(axis=0)
    for i in range(last):
        for g in range(groups):
            inverse[i, g] = 1 / np.sqrt(inverse[i, g]) if inverse[i, g] > 1e-13 else 0.0
        own = slopes[i]
        for j in range(i):
            entry, known = factor[i * (i - 1) // 2 + j], slopes[j]
            for g in range(groups):
                own[g] -= entry[g] * known[g]
        own *= inverse[i]
    for j in range(last - 1, -1, -1):
        own = slopes[j]
        for i in range(j + 1, last):
            entry, known = factor[i * (i - 1) // 2 + j], slopes[i]
            for g in range(groups):
                own[g] -= entry[g] * known[g]
        own *= inverse[j]
    slopes[last] = variance_slope
    return slopes


@compiled
def pair_differences(groups: Array) -> Array:
    """Return the gaps within an (axis, point, group) array, paired as `regress_last` has them."""
    axes, size, count = groups.shape
    found = np.empty((axes, size * (size - 1) // 2, count))
    for axis in range(axes):
        for i in range(size):
            for j in range(i):
                gap, a, b = found[axis, i * (i - 1) // 2 + j], groups[axis, i], groups[axis, j]
                for g in range(count):
                    gap[g] = a[g] - b[g]
    return found


@compiled
def pair_distances(points: Array, near: Array) -> Array:
    """Return the lengths of `pair_differences`, for the group of points that each row names."""
    (count, size), axes = near.shape, points.shape[1]
    groups, found = np.empty((axes, size, count)), np.zeros((size * (size - 1) // 2, count))
    for g in range(count):
        for i in range(size):
            for axis in range(axes):
                groups[axis, i, g] = points[near[g, i], axis]
    for i in range(size):
        for j in range(i):
            total = found[i * (i - 1) // 2 + j]
            for axis in range(axes):
                a, b = groups[axis, i], groups[axis, j]
                for g in range(count):
                    total[g] += (a[g] - b[g]) ** 2
            for g in range(count):
                total[g] = np.sqrt(total[g])
    return found
