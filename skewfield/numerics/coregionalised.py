"""Small regressions within groups of values, whose covariance is Σₛ Bₛ[j, k] Cₛ[a, b].

A group has a few places, and each of its slots is a response j at a place a, or is unused if the
place is -1. `pairs` has each Cₛ between the places, as `pair_differences` orders them, in a column
for each group. The last of the `matrices` is the nugget's, whose C is the identity. The last slots
are the group's own: each is regressed on the slots before it.
"""

import numpy as np

from skewfield.numerics.jit import Array, compiled, helper


@helper
def _unpack(pairs: Array, group: int, diagonal: Array, parts: Array) -> None:
    for s in range(len(pairs)):
        for a in range(parts.shape[1]):
            parts[s, a, a] = diagonal[s]
            for b in range(a):
                parts[s, a, b] = parts[s, b, a] = pairs[s, a * (a - 1) // 2 + b, group]


@helper
def _assemble(
    parts: Array, matrices: Array, places: Array, responses: Array, used: Array, matrix: Array
) -> int:
    """List the used slots, fill in their covariance's lower triangle, and count them."""
    count = 0
    for slot in range(places.size):
        if places[slot] >= 0:
            used[count] = slot
            count += 1
    for row in range(count):
        a, j = places[used[row]], responses[used[row]]
        for column in range(row + 1):
            b, k = places[used[column]], responses[used[column]]
            total = matrices[-1, j, k] if a == b else 0.0
            for s in range(len(matrices) - 1):
                total += matrices[s, j, k] * parts[s, a, b]
            matrix[row, column] = total
    return count


@helper
def _factorise(matrix: Array, count: int, pivots: int) -> bool:
    """Put Cholesky's factor in the first columns, and what they leave in the rest."""
    for i in range(count):
        own = matrix[i]
        whole = own[i]
        for j in range(i + 1):
            other = matrix[j]
            total = 0.0
            for k in range(min(j, pivots)):
                total += own[k] * other[k]
            own[j] -= total
            if j < min(i, pivots):
                own[j] /= other[j]
        if i < pivots:
            if not own[i] > 1e-13 * whole:
                return False
            own[i] = np.sqrt(own[i])
    return True


@helper
def _solve_transposed(factor: Array, count: int, x: Array) -> None:
    for i in range(count - 1, -1, -1):
        x[i] /= factor[i, i]
        known, row = x[i], factor[i]
        for k in range(i):
            x[k] -= row[k] * known


@compiled
def _places_in(pairs: Array) -> int:
    return (1 + round(np.sqrt(1 + 8 * pairs.shape[1]))) // 2


@compiled
def root_rows(pairs: Array, matrices: Array, places: Array, responses: Array) -> Array:
    """Return the precision's root at each group's own slots, or NaN if it is singular."""
    groups, width = places.shape
    own = matrices.shape[1]
    size = _places_in(pairs)
    rows = np.zeros((groups, own, width))
    parts, matrix = np.empty((len(pairs), size, size)), np.empty((width, width))
    used, row, ones = np.empty(width, np.int64), np.empty(width), np.ones(len(pairs))
    for g in range(groups):
        _unpack(pairs, g, ones, parts)
        count = _assemble(parts, matrices, places[g], responses, used, matrix)
        if not _factorise(matrix, count, count):
            rows[g] = np.nan
            continue
        for t in range(count):
            if used[t] >= width - own:
                row[:t] = 0.0
                row[t] = 1.0
                _solve_transposed(matrix, t + 1, row)
                for k in range(t + 1):
                    rows[g, used[t] - width + own, used[k]] = row[k]
    return rows


@compiled
def root_row_slopes(
    pairs: Array, matrices: Array, places: Array, responses: Array, rows_grad: Array
) -> Array:
    """Differentiate each of the `root_rows` times its `rows_grad`.

    Beyond the correlations, `pairs` has any of their derivatives. The result has a matrix for each
    of `pairs` and then for the identity: the gradient in a B that would multiply it.
    """
    groups, width = places.shape
    own = matrices.shape[1]
    size = _places_in(pairs)
    slopes = np.zeros((groups, own, len(pairs) + 1, own, own))
    parts, matrix = np.empty((len(pairs), size, size)), np.empty((width, width))
    used, row, turned = np.empty(width, np.int64), np.empty(width), np.empty(width)
    left, right = np.empty((own, size)), np.empty((own, size))
    diagonal = np.zeros(len(pairs))
    diagonal[: len(matrices) - 1] = 1.0
    for g in range(groups):
        _unpack(pairs, g, diagonal, parts)
        count = _assemble(parts, matrices, places[g], responses, used, matrix)
        _factorise(matrix, count, count)
        for t in range(count):
            j = used[t] - width + own
            if j < 0:
                continue
            # With K = LL' and r a row of L⁻¹, g·dr = -r' dK v, for the v in `turned`.
            for i in range(t + 1):
                total = rows_grad[g, j, used[i]]
                for k in range(i):
                    total -= matrix[i, k] * turned[k]
                turned[i] = total / matrix[i, i]
            turned[t] /= 2
            row[:t] = 0.0
            row[t] = 1.0
            _solve_transposed(matrix, t + 1, row)
            _solve_transposed(matrix, t + 1, turned)
            left[:] = 0.0
            right[:] = 0.0
            for i in range(t + 1):
                left[responses[used[i]], places[g, used[i]]] = row[i]
                right[responses[used[i]], places[g, used[i]]] = turned[i]
            _subtract_forms(left, parts, right, slopes[g, j])
    return slopes


@helper
def _subtract_forms(left: Array, parts: Array, right: Array, forms: Array) -> None:
    for k in range(len(right)):
        for a in range(right.shape[1]):
            for s in range(len(parts) + 1):
                moved = right[k, a]
                if s < len(parts):
                    moved = 0.0
                    for b in range(right.shape[1]):
                        moved += parts[s, a, b] * right[k, b]
                for j in range(len(left)):
                    forms[s, j, k] -= left[j, a] * moved


@compiled
def kriging_rows(
    pairs: Array, matrices: Array, places: Array, responses: Array, own: int
) -> tuple[Array, Array]:
    """Return the weights that predict the last slots from the others, and the covariance left."""
    groups, width = places.shape
    size = _places_in(pairs)
    weights, left = np.zeros((groups, own, width - own)), np.empty((groups, own, own))
    parts, matrix = np.empty((len(pairs), size, size)), np.empty((width, width))
    used, ones = np.empty(width, np.int64), np.ones(len(pairs))
    for g in range(groups):
        _unpack(pairs, g, ones, parts)
        known = _assemble(parts, matrices, places[g], responses, used, matrix) - own
        if not _factorise(matrix, known + own, known):
            left[g] = np.nan
            continue
        for j in range(own):
            row = matrix[known + j]
            _solve_transposed(matrix, known, row)
            for k in range(known):
                weights[g, j, used[k]] = row[k]
            for k in range(j + 1):
                left[g, j, k] = left[g, k, j] = row[known + k]
    return weights, left
