"""How a log density departs from a rough one, learnt from its values at a few points."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.spatial.distance import cdist

from skewfield.numerics.jit import Array

_REACH = 2.0
"""The root mean square change in the normal scores, over which the departure changes."""
_NOISE = 1e-3


def _correlation(first: Array, second: Array) -> Array:
    """Return the Matérn 5/2 kernel."""
    h = cdist(first, second) * (5 / first.shape[1]) ** 0.5 / _REACH
    return (1 + h + h * h / 3) * np.exp(-h)


class Departure:
    """Kriges it from some `scores`, a row for each point. Far from them all, it returns to zero."""

    def __init__(self, scores: Array, values: Array) -> None:
        self.scores = scores
        self.values = values
        matrix = _correlation(scores, scores) + _NOISE**2 * np.eye(len(scores))
        self._factor = cho_factor(matrix, lower=True)
        self._weights = cho_solve(self._factor, values)

    def __call__(self, scores: Array) -> Array:
        """Return its value at some points."""
        return _correlation(scores, self.scores) @ self._weights

    def with_more(self, scores: Array, values: Array) -> "Departure":
        """Return it as learnt from some more points."""
        return Departure(np.vstack([self.scores, scores]), np.append(self.values, values))

    def least_known(self, candidates: Array, importance: Array, count: int) -> Array:
        """Choose candidates in turn, each where its sd, times its importance, is then highest."""
        cross = _correlation(self.scores, candidates)
        explained = solve_triangular(self._factor[0], cross, lower=True)
        variance = 1 - (explained**2).sum(axis=0)
        chosen = []
        for _ in range(count):
            best = int(np.argmax(importance**2 * variance))
            column = (
                _correlation(candidates[[best]], candidates)[0] - explained[:, best] @ explained
            )
            column /= np.sqrt(max(variance[best], 0) + _NOISE**2)
            explained = np.vstack([explained, column])
            variance -= column**2
            chosen.append(best)
        return candidates[chosen]
