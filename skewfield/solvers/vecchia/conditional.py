"""Simulating a Gaussian field at new sites, given its values at some old ones."""

from functools import partial

import numpy as np

from skewfield.covariance import Covariance
from skewfield.numerics import sparse_factor
from skewfield.numerics.jit import Array
from skewfield.runtime import thread_map
from skewfield.solvers.vecchia.graph import Graph
from skewfield.space import Sites, distinct_rows

_NEIGHBOURS = 30


class ConditionalSimulation:
    """Each new site is drawn given its nearest among the old sites and the new ones before it."""

    def __init__(self, old: Sites, points: Array, covariance: Covariance, reference: Array) -> None:
        both = np.vstack([old.points, points])
        first, site_of = distinct_rows(both)
        sites = Sites(both[first], old.has_time)
        self._graph = Graph(sites, covariance, _NEIGHBOURS, reference, leads=first < len(old))
        self._old, self._new = np.split(self._graph.inverse[site_of], [len(old)])

    def draw(self, values: Array, known: Array, rng: np.random.Generator) -> Array:
        """Return a column of w at the new sites, for each column of it at the old."""
        factor = self._graph.factor(values)
        factor.weights[self._old] = np.eye(factor.weights.shape[1])[-1]
        right = rng.standard_normal((len(factor.weights), known.shape[1]))
        right[self._old] = known
        solve = partial(sparse_factor.solve, factor)
        found = np.hstack(thread_map(solve, sparse_factor.blocks_of_columns(right)))
        return found[self._new, : known.shape[1]]
