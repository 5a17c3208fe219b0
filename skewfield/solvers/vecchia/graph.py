"""Which sites each site is conditioned on, and the small regressions on them."""

from functools import cached_property
from hashlib import sha256

import numpy as np
from scipy.spatial import KDTree

from skewfield.covariance import Covariance, Sites
from skewfield.numerics.jit import Array
from skewfield.numerics.ordering import earlier_neighbours, max_min_order, tree_of
from skewfield.numerics.sparse_factor import SparseFactor, pair_differences, regress_last
from skewfield.runtime import thread_map
from skewfield.solvers.dense import SingularError

_PAIRS_AT_ONCE = 60_000


def spans_of(count: int, size: int) -> list[slice]:
    """Split `count` groups of `size` points into runs whose pairs fit in the processor's cache."""
    step = max(32, 2 * _PAIRS_AT_ONCE // size**2 // 8 * 8)
    return [slice(start, start + step) for start in range(0, count, step)]


def separations_within(covariance: Covariance, groups: Array) -> Array:
    """Return the separations of each pair in a (group, point, axis) array, a column a group."""
    return covariance.measure(pair_differences(np.ascontiguousarray(groups.T)))


def without(pairs: Array, is_unused: Array) -> Array:
    """Make the unused points, in a (group, point) mask, uncorrelated with the rest."""
    if is_unused.any():
        i, j = np.tril_indices(is_unused.shape[1], -1)
        pairs[is_unused.T[i] | is_unused.T[j]] = 0.0
    return pairs


class Graph:
    """The sites in max-min order, each with its nearest earlier ones.

    Its arrays are in an order of their own, which keeps neighbours close in memory.

    Parameters
    ----------
    sites, covariance
        What defines C.
    neighbours : int
        How many sites each is conditioned on.
    reference : ndarray
        Values of the covariance's parameters, which say how near counts in time against space.
    ties : ndarray, optional
        A row for each site that orders repeated ones, so that the order of rows never matters.

    Attributes
    ----------
    order, inverse : ndarray of int
        The site at each of its own positions, and the position of each site.
    """

    def __init__(
        self,
        sites: Sites,
        covariance: Covariance,
        neighbours: int,
        reference: Array,
        ties: Array | None = None,
    ) -> None:
        self.sites, self.covariance, self._reference = sites, covariance, reference
        self.neighbours = max(1, min(neighbours, len(sites) - 1))
        keys = sites.points
        if ties is not None:
            # In the order of their values, each repeat would be conditioned on its lowest fellows.
            shuffle = np.random.default_rng(0).permutation(len(sites))
            ranks = np.argsort(np.lexsort(np.column_stack([keys, ties]).T[::-1]))
            keys = np.column_stack([keys, shuffle[ranks]])
        by_value = np.lexsort(keys.T[::-1])
        tree = tree_of(covariance.stretched(sites.points[by_value], reference))
        self.order, self._stretched = by_value[tree.order], tree.points
        self.inverse, self.points = np.argsort(self.order), sites.points[self.order]
        first = np.linalg.norm(tree.points - tree.points.mean(axis=0), axis=1).argmin()
        self._sequence = max_min_order(tree, int(first))
        near, own = (
            earlier_neighbours(tree, self._sequence, self.neighbours),
            np.arange(len(sites))[:, None],
        )
        self._is_unused = np.pad(near < 0, ((0, 0), (0, 1)))
        self._near = np.hstack([np.where(near < 0, own, near), own]).astype(np.uint32)

    @property
    def identity(self) -> str:
        """What sets it apart from other graphs of the same sites."""
        return sha256(self._near.tobytes() + self.order.tobytes()).hexdigest()

    def factor(self, values: Array) -> SparseFactor:
        """Return A, with A'A ≈ C⁻¹, or raise `SingularError`."""
        weights, size = np.empty(self._near.shape), self.neighbours + 1

        correlate = self.covariance.within(self.points, values)

        def fill(span: slice) -> None:
            pairs = without(correlate(self._near[span]), self._is_unused[span])
            found = regress_last(pairs, np.ones(pairs.shape[1]), size)
            if not found[-1].min() > 1e-13:
                raise SingularError
            scale, found[-1] = -(found[-1] ** -0.5), -1.0
            weights[span] = (found * scale).T

        thread_map(fill, spans_of(len(weights), size))
        return SparseFactor(self._near, weights, self._sequence)

    @cached_property
    def _trees(self) -> list[tuple[KDTree, Array]]:
        """Trees of all the sites, and of ever coarser, evenly spread subsets."""
        counts = [len(self._sequence) // 4**k for k in range(7)]
        subsets = [self._sequence[:count] for k, count in enumerate(counts) if count > 60 or not k]
        return [(KDTree(self._stretched[subset]), subset) for subset in subsets]

    def nearest(self, points: Array, count: int) -> Array:
        """Return the positions of the sites that are nearest to some points, nearest first."""
        tree, subset = self._trees[0]
        stretched = self.covariance.stretched(points, self._reference)
        return subset[tree.query(stretched, k=np.arange(1, min(count, len(subset)) + 1))[1]]

    def surrounding(self, points: Array) -> Array:
        """Return the sites to predict each point from: the nearest, and some on every side.

        In a large gap the nearest all lie along one edge, and the coarse subsets reach the others.
        """
        stretched, count = (
            self.covariance.stretched(points, self._reference),
            max(8, self.neighbours // 2),
        )
        rings = [
            subset[tree.query(stretched, k=count)[1]]
            for tree, subset in self._trees[1:]
            if count < len(subset)
        ]
        return np.hstack([self.nearest(points, 3 * self.neighbours), *rings])
