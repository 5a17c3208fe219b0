"""C = (1 - nugget) R(h/phi) exp(-|t - t'|/phi_time) + nugget I, with any metric and smoothness."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skewfield.covariance.dependence import (
    PERSISTENCE,
    SMOOTHNESS,
    Anisotropy,
    Isotropy,
    matern_at,
    starting_persistence,
)
from skewfield.covariance.kernels import Kernel, Matern
from skewfield.covariance.model import Covariance
from skewfield.covariance.sites import Sites, distinct_rows
from skewfield.numerics.jit import Array
from skewfield.numerics.sparse_factor import pair_distances

_STEP = 1e-4


class ExtendedCovariance(Covariance):
    """Its separations are the gaps along each axis, with any gap in time last."""

    is_plain = False

    def __init__(self, kernel: Kernel, metric: Isotropy, has_time: bool) -> None:
        super().__init__(kernel)
        self._metric = metric
        self._has_time = has_time
        self._has_nu = kernel == Matern()
        self._own = slice(2 + self._has_nu, 2 + self._has_nu + len(metric.parameters))
        self._axes = slice(-1 if has_time else None)
        self.parameters += (
            (SMOOTHNESS,) * self._has_nu + metric.parameters + (PERSISTENCE,) * has_time
        )
        self._pairs: tuple[Sites, Array] | None = None

    @property
    def key(self) -> Any:
        return self

    def at_distance(self, h: Array, values: Array, bearing: float | None = None) -> Array:
        turns = np.radians(np.arange(0, 180, 15) if bearing is None else [bearing])
        gaps = np.zeros((2 + self._has_time, len(turns), len(h)))
        gaps[0], gaps[1] = np.outer(np.sin(turns), h), np.outer(np.cos(turns), h)
        return self.between(gaps, values).mean(axis=0)

    def separations(self, points: Array, others: Array) -> Array:
        return self.measure(points.T[:, :, None] - others.T[:, None])

    def measure(self, differences: Array) -> Array:
        if isinstance(self._metric, Anisotropy) and len(differences[self._axes]) > 2:
            turned = self._metric.project(np.moveaxis(differences[self._axes], 0, -1))
            differences[self._axes] = np.moveaxis(turned, -1, 0)
        if self._has_time:
            np.abs(differences[-1], out=differences[-1])
        return differences

    def coincide(self, separations: Array) -> Array:
        return ~separations.any(axis=0)

    def pair_separations(self, sites: Sites) -> Array:
        if not (found := self._pairs) or found[0] is not sites:
            i, j = np.triu_indices(len(sites), 1)
            gaps = np.array([axis[i] - axis[j] for axis in sites.points.T])
            found = self._pairs = sites, self.measure(gaps)
        return found[1]

    def stretched(self, points: Array, values: Array) -> Array:
        """Return the points with their times in units of distance. Direction is left out."""
        scale = np.ones(points.shape[1])
        scale[-1] = values[0] / values[-1] if self._has_time else 1.0
        return points * scale

    def within(self, points: Array, values: Array) -> Callable[[Array], Array]:
        places = self._metric.straighten(points[:, self._axes], values[self._own]) / values[0]
        times = points[:, -1:] / values[-1]
        kernel = self.kernel_at(values, True)

        def correlate(near: Array) -> Array:
            found = (1 - values[1]) * kernel.of_scaled(pair_distances(places, near))
            return found * np.exp(-pair_distances(times, near)) if self._has_time else found

        return correlate

    def kernel_at(self, values: Array, is_long: bool = False) -> Kernel:
        return matern_at(float(values[2]), is_long) if self._has_nu else self.kernel

    def between(self, separations: Array, values: Array) -> Array:
        h = self._metric.distance(separations[self._axes], values[self._own], False)[0]
        found = (1 - values[1]) * self.kernel_at(values, h.size > 2000)(h, values[0])
        return found * np.exp(separations[-1] / -values[-1]) if self._has_time else found

    def between_with_slopes(self, separations: Array, values: Array) -> tuple[Array, list[Array]]:
        h, log_slopes = self._metric.distance(separations[self._axes], values[self._own], True)
        h, is_long = h / values[0], h.size > 2000
        smooth, slope = self.kernel_at(values, is_long).with_slope(h)
        lasting = np.exp(separations[-1] / -values[-1]) if self._has_time else 1.0
        share = (1 - values[1]) * lasting
        found = share * smooth
        slope = share * slope
        slopes = [slope / values[0], -lasting * smooth]
        if self._has_nu:
            above, below = (
                matern_at(values[2] * (1 + s), is_long)(h, 1.0) for s in (_STEP, -_STEP)
            )
            slopes.append(share * (above - below) / (2 * _STEP * values[2]))
        slopes += [-slope * each for each in log_slopes]
        if self._has_time:
            slopes.append(found * separations[-1] / values[-1] ** 2)
        return found, slopes

    def starting_values(self, sites: Sites, residual: Array) -> Array:
        values = np.array([each.start for each in self.parameters])
        places = sites.places
        chosen = np.arange(len(sites))
        if self._has_time:  # Times are set far apart, so that neighbours share theirs if they can.
            values[-1], chosen = (
                starting_persistence(sites, residual),
                distinct_rows(sites.points)[0],
            )
            places = sites.points / np.append(
                np.ones(places.shape[1]), sites.time_scales[0] / sites.extent
            )
        plain = Covariance(self.kernel_at(values))
        values[:2] = plain.starting_values(Sites(places[chosen]), residual[chosen])
        values[0] = min(values[0], sites.extent) if self._has_time else values[0]
        return values

    def boundaries(self, sites: Sites, values: Array) -> dict[str, str]:
        found = super().boundaries(sites, values)
        (interval, duration) = sites.time_scales
        if self._has_nu and values[2] > 20:
            found["nu"] = "infinity: try kernel='squared_exponential'"
        if self._has_time and values[-1] < interval / 6:
            found["phi_time"] = "0: successive times are uncorrelated"
        if self._has_time and values[-1] > 100 * duration:
            found["phi_time"] = "infinity: the field does not change, so leave time out"
        return found


def covariance_for(kernel: Kernel, sites: Sites, anisotropic: bool) -> Covariance:
    """Return the simplest covariance that has these parts."""
    if not (anisotropic or sites.has_time or kernel == Matern()):
        return Covariance(kernel)
    return ExtendedCovariance(
        kernel, Anisotropy(sites) if anisotropic else Isotropy(), sites.has_time
    )
