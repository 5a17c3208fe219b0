"""C = (1 - nugget) R(h/phi) + nugget I, with any metric, time and smoothness."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skewfield.covariance.kernels import Kernel, Matern
from skewfield.covariance.model import Covariance
from skewfield.covariance.smoothness import SMOOTHNESS, matern_at
from skewfield.numerics.jit import Array
from skewfield.numerics.sparse_factor import pair_distances
from skewfield.space import Metric, NoTime, Sites, Time

_STEP = 1e-4
_LONG = 2000
"""An array of more distances than this repays a table of the kernel."""


class ExtendedCovariance(Covariance):
    """Its separations are the gaps along each axis, with any gap in time last."""

    is_plain = False

    def __init__(self, kernel: Kernel, metric: Metric, time: NoTime) -> None:
        super().__init__(kernel)
        self._metric = metric
        self._time = time
        self._has_nu = kernel == Matern()
        self.parameters += (SMOOTHNESS,) * self._has_nu
        first = len(self.parameters)
        self._of_metric = slice(first, first + len(metric.parameters))
        self._of_time = slice(self._of_metric.stop, None)
        self.parameters += metric.parameters + time.parameters
        self._pairs: tuple[Sites, Array] | None = None

    @property
    def key(self) -> Any:
        return self

    def at_distance(self, h: Array, values: Array, bearing: float | None = None) -> Array:
        turns = np.radians(np.arange(0, 180, 15) if bearing is None else [bearing])
        gaps = np.zeros((2 + self._time.axes, len(turns), len(h)))
        gaps[0] = np.outer(np.sin(turns), h)
        gaps[1] = np.outer(np.cos(turns), h)
        return self.between(gaps, values).mean(axis=0)

    def separations(self, points: Array, others: Array) -> Array:
        return self.measure(points.T[:, :, None] - others.T[:, None])

    def measure(self, differences: Array) -> Array:
        in_space, in_time = self._split(differences)
        in_space[:] = self._metric.turned(in_space)
        np.abs(in_time, out=in_time)
        return differences

    def coincide(self, separations: Array) -> Array:
        return ~separations.any(axis=0)

    def pair_separations(self, sites: Sites) -> Array:
        if not (kept := self._pairs) or kept[0] is not sites:
            i, j = np.triu_indices(len(sites), 1)
            gaps = np.array([axis[i] - axis[j] for axis in sites.points.T])
            kept = self._pairs = sites, self.measure(gaps)
        return kept[1]

    def stretched(self, points: Array, values: Array) -> Array:
        """Return the points with their times in units of distance. Direction is left out."""
        scale = np.ones(points.shape[1])
        self._split(scale)[1][:] = values[0] / values[self._of_time]
        return points * scale

    def within(self, points: Array, values: Array) -> Callable[[Array], Array]:
        places, times = self._split(points.T)
        scaled = self._metric.straighten(places.T, values[self._of_metric]) / values[0]
        columns = [np.ascontiguousarray(axis[:, None]) for axis in times]
        kernel = self.kernel_at(values, True)

        def correlate(near: Array) -> Array:
            at_one_time = (1 - values[1]) * kernel.of_scaled(pair_distances(scaled, near))
            gaps: Any = [pair_distances(axis, near) for axis in columns]
            return self._time.faded(at_one_time, gaps, values[self._of_time])

        return correlate

    def kernel_at(self, values: Array, is_long: bool = False) -> Kernel:
        return matern_at(float(values[2]), is_long) if self._has_nu else self.kernel

    def between(self, separations: Array, values: Array) -> Array:
        in_space, in_time = self._split(separations)
        h = self._metric.distance(in_space, values[self._of_metric], False)[0]
        at_one_time = (1 - values[1]) * self.kernel_at(values, h.size > _LONG)(h, values[0])
        return self._time.faded(at_one_time, in_time, values[self._of_time])

    def between_with_slopes(self, separations: Array, values: Array) -> tuple[Array, list[Array]]:
        in_space, in_time = self._split(separations)
        h, log_slopes = self._metric.distance(in_space, values[self._of_metric], True)
        h = h / values[0]
        is_long = h.size > _LONG
        smooth, slope = self.kernel_at(values, is_long).with_slope(h)
        lasting = self._time.faded(np.ones(()), in_time, values[self._of_time])
        share = (1 - values[1]) * lasting
        correlations = share * smooth
        slope = share * slope
        slopes = [slope / values[0], -lasting * smooth]
        if self._has_nu:
            above, below = (
                matern_at(values[2] * (1 + s), is_long)(h, 1.0) for s in (_STEP, -_STEP)
            )
            slopes.append(share * (above - below) / (2 * _STEP * values[2]))
        slopes += [-slope * each for each in log_slopes]
        slopes += self._time.slopes(correlations, in_time, values[self._of_time])
        return correlations, slopes

    def starting_values(self, sites: Sites, residual: Array) -> Array:
        values = np.array([each.start for each in self.parameters])
        values[self._of_time] = self._time.starting_values(sites, residual)
        chosen, points = self._time.contemporaries(sites)
        plain = Covariance(self.kernel_at(values))
        values[:2] = plain.starting_values(Sites(points), residual[chosen])
        if self._time.axes:  # A neighbour at another time is no guide to the range.
            values[0] = min(values[0], sites.extent)
        return values

    def boundaries(self, sites: Sites, values: Array) -> dict[str, str]:
        edges = super().boundaries(sites, values)
        if self._has_nu and values[2] > 20:
            edges["nu"] = "infinity: try kernel='squared_exponential'"
        return edges | self._time.boundaries(sites, values[self._of_time])

    def _split(self, by_axis: Array) -> tuple[Array, Array]:
        """Return views of an array's rows for space, and for time."""
        places = len(by_axis) - self._time.axes
        return by_axis[:places], by_axis[places:]


def covariance_for(kernel: Kernel, sites: Sites, metric: Metric | None = None) -> Covariance:
    """Return the simplest covariance that has these parts."""
    if not (metric or sites.has_time or kernel == Matern()):
        return Covariance(kernel)
    return ExtendedCovariance(kernel, metric or Metric(), Time() if sites.has_time else NoTime())
