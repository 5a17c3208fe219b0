"""The parts that make correlation depend on more than distance: direction, smoothness and time."""

import math
from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from skewfield.covariance.kernels import Kernel, Matern
from skewfield.covariance.sites import Sites, distinct_rows
from skewfield.numerics.jit import Array, compiled
from skewfield.parameters import Parameter, Prior, Scales

_FIRST = -12.0
_STEP = 1 / 64
_NODES = 1100
_SMOOTHEST = 100.0


class Isotropy:
    """Distance is the same in every direction."""

    parameters: tuple[Parameter, ...] = ()

    def project(self, places: Array) -> Array:
        """Return places in the axes that `distance` takes."""
        return places

    def straighten(self, places: Array, own: Array) -> Array:
        """Return places whose plain distances are this metric's."""
        return places

    def distance(self, gaps: Array, own: Array, with_slopes: bool) -> tuple[Array, list[Array]]:
        """Return the lengths of some gaps, a row for each axis, and the slopes of their logs."""
        return np.sqrt(np.einsum("k...,k...->...", gaps, gaps)), []


class Anisotropy(Isotropy):
    """The range is phi along `angle`, and phi · `ratio` across it.

    On a sphere the axes are those at the middle of the sites, and the vertical has the geometric
    mean of the two ranges. That is a linear map of the chords, so every kernel stays valid.
    """

    parameters = (
        Parameter(
            "angle",
            "the direction of the longest range, in degrees clockwise from north",
            lambda scales: Prior("Uniform", lower=0, upper=180),
            start=45.0,
            ellipse=("ratio", "phi"),
        ),
        Parameter(
            "ratio",
            "the shortest range over the longest: 1 is the same in every direction",
            lambda scales: Prior("ExpRayleigh", sigma=0.5),
            lower=0,
            upper=1,
            start=0.97,
        ),
    )

    def __init__(self, sites: Sites) -> None:
        self._axes = np.eye(sites.places.shape[1])
        if len(self._axes) == 3:
            up = sites.places.mean(axis=0) / np.linalg.norm(sites.places.mean(axis=0))
            east = np.array([-math.sin(lon := math.atan2(up[1], up[0])), math.cos(lon), 0.0])
            self._axes = np.column_stack([east, np.cross(up, east), up])

    def project(self, places: Array) -> Array:
        return places @ self._axes

    def straighten(self, places: Array, own: Array) -> Array:
        sine = math.sin(angle := math.radians(own[0]))
        cosine = math.cos(angle)
        ratio = own[1]
        turn = np.array(
            [[sine, cosine / ratio, 0], [cosine, -sine / ratio, 0], [0, 0, ratio**-0.5]]
        )
        return self.project(places) @ turn[: places.shape[1], : places.shape[1]]

    def distance(self, gaps: Array, own: Array, with_slopes: bool) -> tuple[Array, list[Array]]:
        angle = math.radians(own[0])
        ratio = own[1]
        along = math.sin(angle) * gaps[0] + math.cos(angle) * gaps[1]
        across = math.cos(angle) / ratio * gaps[0] - math.sin(angle) / ratio * gaps[1]
        up = gaps[2] ** 2 / ratio if len(gaps) > 2 else 0.0
        square = along * along + across * across + up
        if not with_slopes:
            return np.sqrt(square), []
        inverse = 1 / np.maximum(square, 1e-300)
        by_angle = math.radians(ratio - 1 / ratio) * along * across * inverse
        return np.sqrt(square), [by_angle, (across * across + up / 2) * inverse / -ratio]


SMOOTHNESS = Parameter(
    "nu",
    "how smooth the field is: 0.5 is rough, as the exponential kernel is, and 2.5 very smooth",
    lambda scales: Prior("LogNormal", mu=0, sigma=0.7),
    lower=0,
    start=0.8,
    is_profiled=True,
)


@compiled
def _read_matern(log_h: Array, values: Array, slopes: Array) -> Array:
    """Interpolate cubically in log h. The slopes are in log(phi), and under the table it is NaN."""
    found = np.zeros((2, log_h.size))
    for i in range(log_h.size):
        position = (log_h[i] - _FIRST) / _STEP
        if not position >= 0:
            found[0, i] = np.nan if position > -np.inf else 1.0
        elif position < _NODES - 1:
            k = int(position)
            t = position - k
            rise = values[k + 1] - values[k]
            left = -slopes[k] * _STEP
            right = -slopes[k + 1] * _STEP
            square = 3 * rise - 2 * left - right
            cube = left + right - 2 * rise
            found[0, i] = values[k] + t * (left + t * (square + t * cube))
            found[1, i] = -(left + t * (2 * square + 3 * t * cube)) / _STEP
    return found


class _TabulatedMatern(Kernel):
    """A Matérn kernel to 1e-9, with Bessel functions at the table's nodes alone."""

    def __init__(self, nu: float) -> None:
        self._exact = Matern(nu)
        self._table = self._exact.with_slope(np.exp(_FIRST + _STEP * np.arange(_NODES)))

    def correlation(self, h: Array) -> Array:
        return self.with_slope(h)[0]

    of_scaled = correlation

    def with_slope(self, h: Array) -> tuple[Array, Array]:
        with np.errstate(divide="ignore"):
            found = _read_matern(np.log(flat := np.ravel(h)), *self._table)
        if (tiny := np.isnan(found[0])).any():
            found[:, tiny] = self._exact.with_slope(flat[tiny])
        return found[0].reshape(np.shape(h)), found[1].reshape(np.shape(h))


@lru_cache(maxsize=64)
def matern_at(nu: float, is_long: bool) -> Kernel:
    """Return the kernel for an estimated smoothness, tabulated if it is for a long array."""
    # Past that smoothness the kernel hardly changes, and takes ever longer to compute.
    return (_TabulatedMatern if is_long else Matern)(min(nu, _SMOOTHEST))


def _time_prior(scales: Scales) -> Prior:
    shortest = math.log(scales.interval)
    longest = math.log(scales.duration)
    return Prior("LogNormal", mu=(shortest + longest) / 2, sigma=max(1, (longest - shortest) / 2))


PERSISTENCE = Parameter(
    "phi_time",
    "the time over which correlation fades, in the time column's units, or days for dates",
    _time_prior,
    lower=0,
    is_profiled=True,
)


def starting_persistence(sites: Sites, residual: Array) -> float:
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
