"""Simulating a field in linear time, each site from its nearest earlier sites (Vecchia, 1988)."""

import numpy as np
from scipy.spatial import KDTree

from skewfield.covariance import Covariance
from skewfield.numerics.jit import Array, compiled
from skewfield.space import Sites, distances_within

_NEIGHBOURS = 30
_BLOCK = 2048
_JITTER = 1e-10  # Sites that a smooth kernel cannot tell apart would make the systems singular.


@compiled
def _colour(noise: Array, neighbours: Array, weights: Array) -> Array:
    for i in range(noise.size):
        for k in range(neighbours.shape[1]):
            noise[i] += weights[i, k] * noise[neighbours[i, k]]
    return noise


class SequentialField:
    """A sparse factor of C, with the sites in random order."""

    def __init__(
        self, sites: Sites, covariance: Covariance, values: Array, rng: np.random.Generator
    ) -> None:
        n = len(sites)
        self._order = rng.permutation(len(sites))
        points = sites.points[self._order]
        self._neighbours = np.zeros((n, _NEIGHBOURS), dtype=np.int64)
        self._weights = np.zeros((n, _NEIGHBOURS))
        self._sd = np.ones(n)
        start = 1
        while start < n:
            stop = min(n, start + max(start // 2, 1))
            tree = KDTree(points[:stop])
            for rows in np.array_split(np.arange(start, stop), 1 + (stop - start) // _BLOCK):
                away, near = tree.query(points[rows], k=np.arange(1, 2 * _NEIGHBOURS + 1))
                pick = np.argsort(near >= rows[:, None], axis=1, kind="stable")[:, :_NEIGHBOURS]
                away, near = (np.take_along_axis(a, pick, axis=1) for a in (away, near))
                usable = near < rows[:, None]
                near = near * usable
                cross = covariance.between(np.where(usable, away, 0), values)
                cov = covariance.between(distances_within(points[near]), values)
                cross = cross * usable
                cov *= usable[:, None] & usable[:, :, None]
                cov[:, range(_NEIGHBOURS), range(_NEIGHBOURS)] = 1 + _JITTER
                weights = np.linalg.solve(cov, cross[..., None])[..., 0]
                self._neighbours[rows] = near
                self._weights[rows] = weights
                self._sd[rows] = np.sqrt(np.maximum(1 - (weights * cross).sum(axis=1), 0))
            start = stop

    def colour(self, noise: Array) -> Array:
        """Turn independent noise into a field with about the correlation C, in the sites' order."""
        field = np.empty(len(noise))
        field[self._order] = _colour(noise * self._sd, self._neighbours, self._weights)
        return field
