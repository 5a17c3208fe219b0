"""New sites, each with the sites around it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from skewfield.covariance import Covariance
from skewfield.numerics.jit import Array
from skewfield.numerics.sparse_factor import regress_last
from skewfield.solvers.dense import KNOWN_VARIANCE
from skewfield.solvers.vecchia.graph import Graph, separations_within, spans_of, without

BORDER_SITES = 24
"""A site changes the whitened field appreciably only at about this many of its neighbours."""


class Neighbourhoods:
    """The sites that each new one is predicted from, nearest first, as rows of `near`."""

    def __init__(self, graph: Graph, points: Array) -> None:
        near = graph.order[graph.surrounding(points)]
        order = np.argsort(near, axis=1, kind="stable")
        is_repeat = np.zeros(near.shape, dtype=bool)
        ordered = np.take_along_axis(near, order, 1)
        np.put_along_axis(is_repeat, order[:, 1:], ordered[:, 1:] == ordered[:, :-1], 1)
        kept = np.argsort(is_repeat, axis=1, kind="stable")[:, : (~is_repeat).sum(axis=1).max()]
        self.near = np.take_along_axis(near, kept, 1)
        self.graph = graph
        self.is_unused = np.pad(np.take_along_axis(is_repeat, kept, 1), ((0, 0), (0, 1)))
        self.groups = np.concatenate([graph.sites.points[self.near], points[:, None]], axis=1)
        self.spans = spans_of(*self.groups.shape[:2])
        self.separations = [
            separations_within(graph.covariance, self.groups[s]) for s in self.spans
        ]
        self._last: tuple[tuple, LocalKriging] | None = None

    def kept(self, key: tuple, build: Callable[[], "LocalKriging"]) -> "LocalKriging":
        """Build some kriging weights, unless they are the last: many draws share a covariance."""
        if not (last := self._last) or last[0] != key:
            last = self._last = key, build()
        return last[1]


def inverse_roots(matrices: Array) -> Array:
    """Return the symmetric inverse root of each of a stack of matrices."""
    values, vectors = np.linalg.eigh(matrices)
    scaled = vectors * np.maximum(values, KNOWN_VARIANCE)[:, None] ** -0.25
    return scaled @ scaled.mT


def local_matrices(covariance: Covariance, groups: Array, values: Array) -> Array:
    """Return the correlation matrix of each group in a (group, point, axis) array."""
    pairs = covariance.between(separations_within(covariance, groups), values)
    matrices = np.ones(groups.shape[:2] + groups.shape[1:2])
    (i, j) = np.tril_indices(groups.shape[1], -1)
    matrices[:, i, j] = matrices[:, j, i] = pairs.T
    return matrices


def anchored(z: Array, direction: Array, variance: Array) -> tuple[Array, Array]:
    """Adjust local lines so that a Gaussian field gets exactly the kriging mean and variance."""
    unit = direction / np.linalg.norm(direction, axis=1, keepdims=True)
    z = z - unit * np.einsum("ij,ij->i", z, unit)[:, None]
    return z, unit / np.sqrt(np.maximum(variance, KNOWN_VARIANCE))[:, None]


class LocalKriging:
    """The kriging `weights` and `variance` of new sites, at one value of the parameters.

    With `repeats`, each site's value is the average of that many, and has less of the nugget.
    """

    def __init__(
        self,
        sites: Neighbourhoods,
        values: Array,
        own: Array,
        shares_nugget: bool,
        repeats: Array | None = None,
    ) -> None:
        # `sites` caches this object, so keeping it here would make a reference cycle, and
        # every chunk's arrays would wait for the garbage collector.
        self._graph = sites.graph
        self._near = sites.near
        self._groups = sites.groups
        self._values = values
        self._own = own
        covariance = sites.graph.covariance
        count = sites.near.shape[1]
        parts = []
        for span, separations in zip(sites.spans, sites.separations, strict=True):
            pairs = covariance.between(separations, values)
            if shares_nugget:
                pairs[-count:][covariance.coincide(separations[..., -count:, :])] = 1.0
            if repeats is not None:
                variances = 1 - covariance.nugget(values) * (1 - 1 / repeats[sites.near[span].T])
                scales = np.vstack([variances**-0.5, np.ones(variances.shape[1])])
                i, j = np.tril_indices(count + 1, -1)
                pairs *= scales[i] * scales[j]
            parts.append(regress_last(without(pairs, sites.is_unused[span]), own[span], count + 1))
        found = np.hstack(parts)
        self.variance = np.where(found[-1] < KNOWN_VARIANCE, 0.0, found[-1])
        entries = found[:-1].T.ravel(), sites.near.ravel(), count * np.arange(len(own) + 1)
        self.weights: Any = csr_array(entries, (len(own), len(sites.graph.sites)))

    @cached_property
    def _roots(self) -> tuple[Array, Array, Array]:
        graph = self._graph
        wanted = max(BORDER_SITES, 3 * graph.neighbours // 2)  # More neighbours ask for accuracy.
        count = min(wanted, 2 * graph.neighbours, self._near.shape[1])
        matrices = local_matrices(
            graph.covariance, self._groups[:, [*range(count), -1]], self._values
        )
        matrices[:, -1, -1] = self._own
        return self._near[:, :count], inverse_roots(matrices[:, :-1, :-1]), inverse_roots(matrices)

    def lines(self, w: Array, z: Array, mean: Array) -> tuple[Array, Array]:
        """Return the whitened values near each new site if it has its `mean`, and their slopes."""
        near, before, after = self._roots
        local = np.einsum("sij,sj->si", after, np.column_stack([w[near], mean]))
        local[:, :-1] += z[near] - np.einsum("sij,sj->si", before, w[near])
        return anchored(local, after[:, -1], self.variance)
