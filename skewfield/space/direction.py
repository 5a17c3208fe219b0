"""A range that depends on direction: geometric anisotropy."""

import math

import numpy as np

from skewfield.numerics.jit import Array
from skewfield.parameters import Parameter, Prior
from skewfield.space.metric import Metric
from skewfield.space.sites import Sites


class Direction(Metric):
    """The range is phi along `angle`, and phi · `ratio` across it.

    On a sphere the axes are those at the middle of the sites, and the vertical has the geometric
    mean of the two ranges. That is a linear map of the chords, so every kernel stays valid.
    """

    parameters = (
        Parameter(
            "angle",
            "the direction of the longest range, in degrees clockwise from north",
            Prior("Uniform", lower=0, upper=180),
            start=45.0,
            ellipse=("ratio", "phi"),
        ),
        Parameter(
            "ratio",
            "the shortest range over the longest: 1 is the same in every direction",
            Prior("ExpRayleigh", sigma=0.5),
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

    def turned(self, gaps: Array) -> Array:
        return np.tensordot(self._axes.T, gaps, 1) if len(gaps) > 2 else gaps

    def straighten(self, places: Array, own: Array) -> Array:
        sine = math.sin(angle := math.radians(own[0]))
        cosine = math.cos(angle)
        ratio = own[1]
        turn = np.array(
            [[sine, cosine / ratio, 0], [cosine, -sine / ratio, 0], [0, 0, ratio**-0.5]]
        )
        return places @ self._axes @ turn[: places.shape[1], : places.shape[1]]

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
