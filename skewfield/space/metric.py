"""How the gap between two places becomes a distance."""

import numpy as np

from skewfield.numerics.jit import Array
from skewfield.parameters import Parameter


class Metric:
    """Distance that is the same in every direction. Each other metric is a subclass.

    Methods take the values of the metric's own parameters as `own`.
    """

    parameters: tuple[Parameter, ...] = ()

    def turned(self, gaps: Array) -> Array:
        """Return some gaps, a row for each coordinate, in the axes that `distance` takes."""
        return gaps

    def straighten(self, places: Array, own: Array) -> Array:
        """Return places whose plain distances are this metric's."""
        return places

    def distance(self, gaps: Array, own: Array, with_slopes: bool) -> tuple[Array, list[Array]]:
        """Return the lengths of some `turned` gaps, and the slopes of their logs."""
        return np.sqrt(np.einsum("k...,k...->...", gaps, gaps)), []
