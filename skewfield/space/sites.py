"""The geometry of a set of sites."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from skewfield.numerics.jit import Array

MAX_DENSE_SITES = 5000
"""The most sites for which an n by n matrix is ever formed."""


def distinct_rows(points: Array) -> tuple[Array, Array]:
    """Return the first of each distinct row, sorted, and which of them each row is."""
    order = np.lexsort(points.T[::-1])  # Several times quicker than np.unique along an axis.
    is_new = np.append(True, np.diff(points[order], axis=0).any(axis=1))[: len(order)]
    inverse = np.empty(len(order), dtype=np.int64)
    inverse[order] = np.cumsum(is_new) - 1
    return order[is_new], inverse


def repeated_rows(points: Array) -> Array:
    """Return the positions of the points that coincide with another."""
    inverse = distinct_rows(points)[1]
    return np.flatnonzero(np.bincount(inverse)[inverse] > 1)


def distances_within(groups: Array) -> Array:
    """Return the distances within each group of a (group, point, axis) array."""
    return np.sqrt(sum((x[:, :, None] - x[:, None]) ** 2 for x in np.moveaxis(groups, 2, 0)))


class Sites:
    """Points in Euclidean space, and perhaps in time. Only `pair_distances` is over O(n log n).

    Attributes
    ----------
    points, places : ndarray
        A row for each site, with any time as its last column; and the same without it.
    """

    def __init__(self, points: Array, has_time: bool = False) -> None:
        self.points = np.ascontiguousarray(points, dtype=float)
        self.has_time = has_time
        self.places = self.points[:, :-1] if has_time else self.points

    def take(self, index: Array) -> "Sites":
        """Return some of the sites."""
        return Sites(self.points[index], self.has_time)

    @cached_property
    def time_scales(self) -> tuple[float, float]:
        """The median gap between distinct times, and the span of them all."""
        times = np.unique(self.points[:, -1]) if self.has_time else np.zeros(1)
        return (
            (float(np.median(np.diff(times))), float(np.ptp(times))) if times.size > 1 else (1, 1)
        )

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def pair_distances(self) -> Array:
        """The distance within each pair, in the order of SciPy's condensed matrices."""
        return pdist(self.places)

    @cached_property
    def tree(self) -> KDTree:
        """A k-d tree of the places."""
        return KDTree(self.places)

    @cached_property
    def extent(self) -> float:
        """The diameter of the ball about the centroid that holds every site (1 for one site)."""
        offsets = self.places - self.places.mean(axis=0)
        return 2 * float(np.linalg.norm(offsets, axis=1).max()) or 1.0

    @cached_property
    def spacing(self) -> float:
        """The median distance from a distinct site to its nearest neighbour."""
        distinct = self.places[distinct_rows(self.places)[0]]
        if len(distinct) < 2:
            return self.extent
        return float(np.median(KDTree(distinct).query(distinct, k=2)[0][:, 1]))
