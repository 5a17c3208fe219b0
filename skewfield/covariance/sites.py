"""The geometry of a set of sites."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from skewfield.numerics.jit import Array

EARTH_RADIUS_KM = 6371.0088
MAX_DENSE_SITES = 5000
"""The most sites for which an n by n matrix is ever formed."""


def on_sphere(lonlat: Array) -> Array:
    """Turn degrees into 3-D kilometres, where straight-line distance is the chord."""
    # One spelling for each point, so that 180° and -180°, or a pole, count as one site.
    # Rounding, to a hundredth of a millimetre, removes what adding 360 does to the last digits.
    wrapped = np.round((lonlat[:, 0] + 180) % 360 - 180, 10)
    lon = np.radians(np.where(np.abs(lonlat[:, 1]) == 90, 0.0, wrapped))
    lat = np.radians(lonlat[:, 1])
    return EARTH_RADIUS_KM * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )


def repeated_rows(points: Array) -> Array:
    """Return the positions of the points that coincide with another."""
    _, inverse, counts = np.unique(points, axis=0, return_inverse=True, return_counts=True)
    return np.flatnonzero(counts[inverse] > 1)


def distances_within(groups: Array) -> Array:
    """Return the distances within each group of a (group, point, axis) array."""
    return np.sqrt(sum((x[:, :, None] - x[:, None]) ** 2 for x in np.moveaxis(groups, 2, 0)))


class Sites:
    """Points in Euclidean space. Only `pair_distances` costs more than O(n log n)."""

    def __init__(self, points: Array) -> None:
        self.points = np.ascontiguousarray(points, dtype=float)

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def pair_distances(self) -> Array:
        """The distance within each pair, in the order of SciPy's condensed matrices."""
        return pdist(self.points)

    @cached_property
    def tree(self) -> KDTree:
        """A k-d tree of the points."""
        return KDTree(self.points)

    @cached_property
    def extent(self) -> float:
        """The diameter of the ball about the centroid that holds every site (1 for one site)."""
        offsets = self.points - self.points.mean(axis=0)
        return 2 * float(np.linalg.norm(offsets, axis=1).max()) or 1.0

    @cached_property
    def spacing(self) -> float:
        """The median distance from a distinct site to its nearest neighbour."""
        distinct = np.unique(self.points, axis=0)
        if len(distinct) < 2:
            return self.extent
        return float(np.median(KDTree(distinct).query(distinct, k=2)[0][:, 1]))
