"""Which sites each site is conditioned on, and the small regressions on them."""

from copy import copy
from functools import cached_property
from hashlib import sha256

import numpy as np
from scipy.spatial import KDTree

from skewfield.covariance import Covariance
from skewfield.numerics.jit import Array
from skewfield.numerics.ordering import earlier_neighbours, max_min_order, tree_of
from skewfield.numerics.sparse_factor import (
    SparseFactor,
    pair_differences,
    regress_last,
    regression_slopes,
    solving_order,
)
from skewfield.runtime import thread_map
from skewfield.solvers.dense import SingularError
from skewfield.space import Sites, distinct_rows

_PAIRS_AT_ONCE = 60_000
_RING = 20
_RINGS = 4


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


def _row_weights(regression: Array) -> Array:
    """Turn kriging weights and variances, a column for each site, into rows of A."""
    rows = -regression
    rows[-1] = 1.0
    return (rows / np.sqrt(regression[-1])).T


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
    leads : ndarray of bool, optional
        The sites that come before all the others.

    Attributes
    ----------
    order, inverse : ndarray of int
        The site at each of its own positions, and the position of each site.
    near : ndarray of int
        The positions that each is conditioned on, and then its own.
    """

    def __init__(
        self,
        sites: Sites,
        covariance: Covariance,
        neighbours: int,
        reference: Array,
        ties: Array | None = None,
        leads: Array | None = None,
    ) -> None:
        self.sites = sites
        self.covariance = covariance
        self._reference = reference
        self.neighbours = max(1, min(neighbours, len(sites) - 1))
        keys = sites.points
        if ties is not None:
            # In the order of their values, each repeat would be conditioned on its lowest fellows.
            shuffle = np.random.default_rng(0).permutation(len(sites))
            ranks = np.argsort(np.lexsort(np.column_stack([keys, ties]).T[::-1]))
            keys = np.column_stack([keys, shuffle[ranks]])
        by_value = np.lexsort(keys.T[::-1])
        tree = tree_of(covariance.stretched(sites.points[by_value], reference))
        self.order = by_value[tree.order]
        self._stretched = tree.points
        self.inverse = np.argsort(self.order)
        self.points = sites.points[self.order]
        first = np.linalg.norm(tree.points - tree.points.mean(axis=0), axis=1).argmin()
        self._sequence = max_min_order(tree, int(first))
        if leads is not None:
            is_later = ~leads[self.order][self._sequence]
            self._sequence = self._sequence[np.argsort(is_later, kind="stable")]
        near = earlier_neighbours(tree, self._sequence, self.neighbours)
        own = np.arange(len(sites))[:, None]
        self._is_unused = np.pad(near < 0, ((0, 0), (0, 1)))
        self.near = np.hstack([np.where(near < 0, own, near), own]).astype(np.uint32)
        self._solving_order = solving_order(self.near)

    @cached_property
    def distinct(self) -> tuple["Graph", Array]:
        """The graph of the distinct places, and which of them each site is."""
        first, place_of = distinct_rows(self.sites.points)
        if len(first) == len(self.sites):
            return copy(self), np.arange(len(first))
        places = self.sites.take(first)
        return Graph(places, self.covariance, self.neighbours, self._reference), place_of

    @property
    def identity(self) -> str:
        """What sets it apart from other graphs of the same sites."""
        return sha256(self.near.tobytes() + self.order.tobytes()).hexdigest()

    def factor(self, values: Array) -> SparseFactor:
        """Return A, with A'A ≈ C⁻¹, or raise `SingularError`."""
        weights = np.empty(self.near.shape)
        correlate = self.covariance.within(self.points, values)

        def fill(span: slice) -> None:
            weights[span] = _row_weights(self._regress(correlate(self.near[span]), span))

        thread_map(fill, spans_of(len(weights), self.neighbours + 1))
        return SparseFactor(self.near, weights, self._solving_order)

    def factor_with_slopes(self, values: Array) -> tuple[SparseFactor, Array]:
        """Return A, and the derivatives of its weights in each of the covariance's parameters."""
        weights = np.empty(self.near.shape)
        slopes = np.empty((len(values), *self.near.shape))

        def fill(span: slice) -> None:
            separations = separations_within(self.covariance, self.points[self.near[span]])
            pairs, pair_slopes = self.covariance.between_with_slopes(separations, values)
            found = self._regress(pairs, span)
            weights[span] = _row_weights(found)
            for k, each in enumerate(pair_slopes):
                moved = regression_slopes(pairs, found, without(each, self._is_unused[span]))
                by_variance = weights[span] * (moved[-1] / (2 * found[-1]))[:, None]
                moved[-1] = 0.0
                slopes[k, span] = -(moved / np.sqrt(found[-1])).T - by_variance

        thread_map(fill, spans_of(len(weights), self.neighbours + 1))
        return SparseFactor(self.near, weights, self._solving_order), slopes

    def _regress(self, pairs: Array, span: slice) -> Array:
        pairs = without(pairs, self._is_unused[span])
        found = regress_last(pairs, np.ones(pairs.shape[1]), self.neighbours + 1)
        if not found[-1].min() > 1e-13:
            raise SingularError
        return found

    @cached_property
    def _trees(self) -> list[tuple[KDTree, Array]]:
        """Trees of all the sites, and of ever coarser, evenly spread subsets."""
        counts = [len(self._sequence)]
        while counts[-1] > _RING:
            counts.append(counts[-1] // 3)
        subsets = [self._sequence[: max(count, _RING)] for count in counts]
        return [(KDTree(self._stretched[subset]), subset) for subset in subsets]

    def nearest(self, points: Array, count: int) -> Array:
        """Return the positions of the sites that are nearest to some points, nearest first."""
        tree, subset = self._trees[0]
        stretched = self.covariance.stretched(points, self._reference)
        return subset[tree.query(stretched, k=np.arange(1, min(count, len(subset)) + 1))[1]]

    def surrounding(self, points: Array) -> Array:
        """Return the sites to predict each point from: the nearest, and some on every side.

        In a gap the nearest all lie along one edge, or in one cluster. Rings from coarser subsets
        reach the others, starting from the first that is much wider than the gap.
        """
        stretched = self.covariance.stretched(points, self._reference)
        nearest = self.nearest(points, max(2 * self.neighbours, _RING))
        if len(self._trees) == 1:
            return nearest
        gaps = np.linalg.norm(self._stretched[nearest[:, 0]] - stretched, axis=1)
        rings = np.empty((len(points), len(self._trees) - 1, _RING), dtype=nearest.dtype)
        too_fine = np.zeros(len(points), dtype=int)
        for level, (tree, subset) in enumerate(self._trees[1:]):
            distances, found = tree.query(stretched, k=_RING)
            rings[:, level] = subset[found]
            too_fine += distances[:, -1] < 1.2 * gaps
        count = min(_RINGS, rings.shape[1])
        levels = np.minimum(too_fine, rings.shape[1] - count)[:, None] + np.arange(count)
        chosen = np.take_along_axis(rings, levels[..., None], axis=1)
        return np.hstack([nearest, chosen.reshape(len(points), -1)])
