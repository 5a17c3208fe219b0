"""Time, over which correlation fades by the factor exp(-|t - t'|/phi_time)."""

import math

import numpy as np
from scipy.spatial import KDTree

from skewfield.numerics.jit import Array
from skewfield.parameters import Parameter, Prior, Scales
from skewfield.space.sites import Sites, distinct_rows


def _time_prior(scales: Scales) -> Prior:
    shortest = math.log(scales.interval)
    longest = math.log(scales.duration)
    return Prior("LogNormal", mu=(shortest + longest) / 2, sigma=max(1, (longest - shortest) / 2))


class NoTime:
    """A field that does not change. Methods take the values of any parameters as `own`."""

    parameters: tuple[Parameter, ...] = ()
    axes = 0
    """How many of a point's coordinates are times. They come last."""

    def faded(self, correlations: Array, gaps: Array, own: Array) -> Array:
        """Return what is left of some correlations after gaps in time, of `axes` rows."""
        return correlations

    def slopes(self, faded: Array, gaps: Array, own: Array) -> list[Array]:
        """Return the derivative of `faded` in each parameter."""
        return []

    def starting_values(self, sites: Sites, residual: Array) -> list[float]:
        """Return rough values of the parameters."""
        return []

    def contemporaries(self, sites: Sites) -> tuple[Array, Array]:
        """Return some of the sites, and points for them whose neighbours are at the same time."""
        return np.arange(len(sites)), sites.places

    def boundaries(self, sites: Sites, own: Array) -> dict[str, str]:
        """Return what each parameter tends to, if it has run to the edge of its range."""
        return {}


class Time(NoTime):
    """The last coordinate of each point."""

    parameters = (
        Parameter(
            "phi_time",
            "the time over which correlation fades, in the time column's units, or days for dates",
            _time_prior,
            lower=0,
            is_profiled=True,
        ),
    )
    axes = 1

    def faded(self, correlations: Array, gaps: Array, own: Array) -> Array:
        return correlations * np.exp(gaps[0] / -own[0])

    def slopes(self, faded: Array, gaps: Array, own: Array) -> list[Array]:
        return [faded * gaps[0] / own[0] ** 2]

    def starting_values(self, sites: Sites, residual: Array) -> list[float]:
        return [_starting_persistence(sites, residual)]

    def contemporaries(self, sites: Sites) -> tuple[Array, Array]:
        chosen = distinct_rows(sites.points)[0]
        # Times are set far apart, so that neighbours share theirs if they can.
        scale = np.append(np.ones(sites.places.shape[1]), sites.time_scales[0] / sites.extent)
        return chosen, sites.points[chosen] / scale

    def boundaries(self, sites: Sites, own: Array) -> dict[str, str]:
        interval, duration = sites.time_scales
        if own[0] < interval / 6:
            return {"phi_time": "0: successive times are uncorrelated"}
        if own[0] > 100 * duration:
            return {"phi_time": "infinity: the field does not change, so leave time out"}
        return {}


def _starting_persistence(sites: Sites, residual: Array) -> float:
    """Match the correlation between each site's residual and the nearest one a step earlier."""
    interval = sites.time_scales[0]
    order = distinct_rows(sites.points)[0]
    points = sites.points[order]
    centred = (residual - residual.mean())[order]
    points = points / np.append([sites.spacing] * sites.places.shape[1], interval / 10)
    earlier = KDTree(points).query(points - 10 * np.eye(points.shape[1])[-1])[1]
    moved = points[earlier, -1] != points[:, -1]
    observed = (centred * centred[earlier])[moved].sum() / (centred[moved] @ centred[moved] or 1)
    return -interval / math.log(np.clip(observed, 0.3, 0.98))
