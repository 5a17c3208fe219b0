"""The max-min order of some points, and each one's nearest earlier points (Guinness, 2018).

SciPy's k-d tree can do neither, since both need a summary of each node that changes or prunes.
"""

from typing import NamedTuple

import numpy as np

from skewfield.numerics.jit import Array, compiled, helper
from skewfield.runtime import thread_map

_LEAF = 16


class Tree(NamedTuple):
    """Points in the order of a balanced tree's leaves. Node k has children 2k + 1 and 2k + 2."""

    points: Array
    order: Array
    spans: Array
    boxes: Array


@compiled
def _split(points: Array, nodes: int) -> tuple[Array, Array, Array]:
    order = np.arange(len(points))
    spans = np.zeros((nodes, 2), np.int64)
    boxes = np.empty((nodes, 2, points.shape[1]))
    spans[0, 1] = len(points)
    for k in range(nodes):
        own = order[spans[k, 0] : spans[k, 1]]
        widest = 0
        for axis in range(points.shape[1]):
            low = np.inf
            high = -np.inf
            for i in own:
                low = min(low, points[i, axis])
                high = max(high, points[i, axis])
            boxes[k, 0, axis] = low
            boxes[k, 1, axis] = high
            widest = axis if high - low > boxes[k, 1, widest] - boxes[k, 0, widest] else widest
        if 2 * k + 1 < nodes:
            _select(own, points[:, widest], own.size // 2)
            spans[2 * k + 1, 0], spans[2 * k + 2, 1] = spans[k, 0], spans[k, 1]
            spans[2 * k + 1, 1] = spans[2 * k + 2, 0] = spans[k, 0] + own.size // 2
    return order, spans, boxes


@helper
def _select(own: Array, keys: Array, middle: int) -> None:
    """Put the lower keys before `middle`, by Hoare's method."""
    low = 0
    high = own.size - 1
    while low < high:
        pivot = keys[own[middle]]
        i = low
        j = high
        while i <= j:
            while keys[own[i]] < pivot:
                i += 1
            while keys[own[j]] > pivot:
                j -= 1
            if i <= j:
                own[i], own[j] = own[j], own[i]
                i = i + 1
                j = j - 1
        low = i if j < middle else low
        high = j if middle < i else high


def tree_of(points: Array) -> Tree:
    """Return the tree of some points."""
    order, spans, boxes = _split(points, 2 * 2 ** ((len(points) // _LEAF).bit_length()) - 1)
    return Tree(points[order], order, spans, boxes)


@helper
def _to_box(tree: Tree, i: int, k: int) -> float:
    total = 0.0
    for axis in range(tree.points.shape[1]):
        x = tree.points[i, axis]
        total += max(tree.boxes[k, 0, axis] - x, x - tree.boxes[k, 1, axis], 0.0) ** 2
    return total


@helper
def _to_point(tree: Tree, i: int, j: int) -> float:
    total = 0.0
    for axis in range(tree.points.shape[1]):
        total += (tree.points[i, axis] - tree.points[j, axis]) ** 2
    return total


@compiled
def max_min_order(tree: Tree, first: int) -> Array:
    """Return the points in order, each the furthest from all those before it."""
    n = len(tree.points)
    nodes = len(tree.spans)
    gaps = np.full(n, np.inf)
    furthest = tree.spans[:, 0].copy()
    sequence = np.empty(n, np.int64)
    visited = np.empty(nodes, np.int64)
    chosen = first
    for step in range(n):
        sequence[step] = chosen
        visited[0] = 0
        count = 1
        done = 0
        while done < count:
            k = visited[done]
            done = done + 1
            for child in range(2 * k + 1, min(2 * k + 3, nodes)):
                is_own = tree.spans[child, 0] <= chosen < tree.spans[child, 1]
                if is_own or _to_box(tree, chosen, child) < gaps[furthest[child]]:
                    visited[count], count = child, count + 1
        gaps[chosen] = -1.0
        for k in visited[:count][::-1]:
            if 2 * k + 1 < nodes:
                left = furthest[2 * k + 1]
                right = furthest[2 * k + 2]
                furthest[k] = left if gaps[left] >= gaps[right] else right
                continue
            furthest[k] = tree.spans[k, 0]
            for j in range(tree.spans[k, 0], tree.spans[k, 1]):
                gaps[j] = min(gaps[j], _to_point(tree, chosen, j))
                furthest[k] = j if gaps[j] > gaps[furthest[k]] else furthest[k]
        chosen = furthest[0]
    return sequence


@compiled
def _search(
    tree: Tree, rank: Array, offered: Array, least: Array, found: Array, start: int
) -> None:
    m = found.shape[1]
    nodes = len(tree.spans)
    gaps = np.empty(m)
    stack = np.empty(128, np.int64)
    for i in range(start, start + len(found)):
        near = found[i - start]
        gaps[:] = np.inf
        stack[0] = 0
        depth = 1
        while depth:
            depth -= 1
            k = stack[depth]
            if least[k] >= rank[i] or _to_box(tree, i, k) >= gaps[m - 1]:
                continue
            if 2 * k + 1 < nodes:
                is_left = _to_box(tree, i, 2 * k + 1) <= _to_box(tree, i, 2 * k + 2)
                stack[depth] = 2 * k + 1 + is_left
                stack[depth + 1] = 2 * k + 2 - is_left
                depth += 2
                continue
            for j in range(tree.spans[k, 0], tree.spans[k, 1]):
                gap = _to_point(tree, i, j)
                slot = m - 1
                if offered[j] < rank[i] and gap < gaps[slot]:
                    while slot and gaps[slot - 1] > gap:
                        gaps[slot], near[slot], slot = gaps[slot - 1], near[slot - 1], slot - 1
                    gaps[slot] = gap
                    near[slot] = j


def earlier_neighbours(
    tree: Tree, sequence: Array, count: int, among: Array | None = None
) -> Array:
    """Return each point's nearest among those before it in a sequence; -1 where they run out.

    `among` marks the only points that may be neighbours.
    """
    rank = np.argsort(sequence)
    offered = rank if among is None else np.where(among, rank, len(rank))
    leaves = len(tree.spans) // 2
    levels = [np.minimum.reduceat(offered, tree.spans[leaves:, 0])]
    while len(levels[-1]) > 1:
        levels.append(levels[-1].reshape(-1, 2).min(axis=1))
    least = np.concatenate(levels[::-1])
    found = np.full((len(rank), count), -1, dtype=np.int32)
    thread_map(
        lambda s: _search(tree, rank, offered, least, found[s : s + 4096], s),
        range(0, len(rank), 4096),
    )
    return found
