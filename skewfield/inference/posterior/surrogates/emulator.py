"""A polynomial in all the parameters, for a likelihood whose every evaluation is O(n).

With many sites the posterior is narrow, and its log is close to a quartic on smooth scales.
"""

import math
from collections.abc import Callable

import numpy as np

from skewfield.numerics.jit import Array
from skewfield.numerics.polynomials import PolynomialBasis, ball_points, term_count
from skewfield.parameters import Parameters, SmoothMap, Values
from skewfield.runtime import thread_map

type LogLikelihood = Callable[[Values, Values | None], float]

_MOST_TERMS = 800
_TOLERANCE = 0.04
_PROBES = 24


class Emulator:
    """Stands in for a log likelihood within a chart, and calls it beyond."""

    def __init__(
        self,
        exact: LogLikelihood,
        free: Array,
        chart: PolynomialBasis,
        nodes: Array,
        heights: Array,
    ) -> None:
        self._exact = exact
        self._free = free
        self._chart = chart
        self._level = heights[0]
        terms = np.array([chart.at(node).terms for node in nodes])
        # Errors matter less where the density is low.
        weights = 1 / (1 + np.abs(heights - self._level) / len(free))
        self._weights = np.linalg.lstsq(
            terms * weights[:, None], (heights - self._level) * weights
        )[0]

    def __call__(self, values: Values, gradient: Values | None) -> float:
        """Return the log likelihood, and add its gradient to `gradient`."""
        reading = self._chart.at(values.vector[self._free])
        if reading.radius > 1:
            return self._exact(values, gradient)
        if gradient is not None:
            gradient.vector[self._free] += reading.pull_back(self._weights).dot(reading.jacobian)
        return self._level + reading.terms.dot(self._weights)


def emulator_of(
    exact: LogLikelihood, parameters: Parameters, at: Callable[[Array], Array]
) -> Emulator | None:
    """Return the lowest polynomial that is within 0.04 of a log likelihood, if any is.

    `at` turns a position that is roughly standard normal under the posterior into a vector.
    """
    free = parameters.free
    size = len(parameters.free)
    smooth = SmoothMap(list(parameters.free_priors), parameters.declared, 0.01)

    def heights_of(vectors: Array) -> Array:
        return np.array(thread_map(lambda vector: exact(parameters.values(vector), None), vectors))

    probes = np.array([at(x) for x in np.random.default_rng(0).standard_normal((_PROBES, size))])
    expected = heights_of(probes)
    heights = np.empty(0)
    for degree in (k for k in (3, 4, 5) if term_count(size, k) <= _MOST_TERMS):
        ball = (math.sqrt(size) + 3) * ball_points(size, 2 * term_count(size, degree))
        nodes = np.array([at(x) for x in ball])
        heights = np.append(heights, heights_of(nodes[len(heights) :]))
        usable = heights > heights[0] - 20 * size
        if usable.mean() < 0.8:
            break
        nodes = nodes[usable][:, free]
        found = Emulator(
            exact, free, PolynomialBasis(smooth, nodes, degree), nodes, heights[usable]
        )
        if (
            np.std([found(values, None) for values in parameters.values(probes)] - expected)
            < _TOLERANCE
        ):
            return found
    return None
