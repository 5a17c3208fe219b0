"""Coordinates in which a likelihood is smooth: logs, logits, and a vector for an ellipse."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from skewfield.numerics.jit import Array, brief
from skewfield.parameters.declaration import Parameter

_PER_DEGREE = math.pi / 90


class Ellipse(NamedTuple):
    """Where an angle, a ratio and the longest range are in a vector.

    The angle is periodic, and undefined for a circle. So fits move -log(ratio)·(cos 2·angle,
    sin 2·angle), and the geometric mean of the two ranges.
    """

    angle: int
    ratio: int
    reach: int | None

    @classmethod
    def among(cls, declared: Mapping[str, Parameter], labels: Sequence[str]) -> "Ellipse | None":
        """Return the places in `labels`, if they have both an angle and its ratio."""
        for name, each in declared.items():
            if each.ellipse and {name, each.ellipse[0]} <= set(labels):
                ratio, reach = (labels.index(k) if k in labels else None for k in each.ellipse)
                return cls(labels.index(name), ratio or 0, reach)
        return None


def to_plane(angle: float, ratio: float) -> tuple[float, float]:
    """Return an ellipse's vector."""
    length = -math.log(ratio)
    return length * math.cos(angle * _PER_DEGREE), length * math.sin(angle * _PER_DEGREE)


def from_plane(a: float, b: float) -> tuple[float, float, Array]:
    """Return the angle and the ratio, and a row of slopes for each."""
    a = a if a or b else 1e-12
    length = math.hypot(a, b)
    ratio = math.exp(-length)
    turn = 1 / (length * length * _PER_DEGREE)
    slopes = np.array([[-b * turn, a * turn], [-ratio * a / length, -ratio * b / length]])
    return math.atan2(b, a) / _PER_DEGREE % 180, ratio, slopes


def around_their_centre(angles: Array, weights: Array | None = None) -> Array:
    """Spell directions within a quarter turn of their circular mean, for averaging."""
    centre = (
        np.angle(np.average(np.exp(1j * _PER_DEGREE * angles), weights=weights)) / _PER_DEGREE % 180
    )
    return centre + (angles - centre + 90) % 180 - 90


@brief
def _straighten(x: Array, lower: Array, upper: Array, u: Array, jacobian: Array) -> None:
    for k in range(x.size):
        above = x[k] - lower[k]
        below = upper[k] - x[k]
        u[k] = x[k]
        jacobian[k, k] = 1.0
        if min(above, below) < np.inf:
            u[k] = math.log((above if above < np.inf else 1) / (below if below < np.inf else 1))
            jacobian[k, k] = 1 / above + 1 / below


class SmoothMap:
    """From values of some labelled parameters to smooth coordinates.

    `margin` moves the bound of one that may be zero, since the likelihood is smooth through it.
    """

    def __init__(
        self, labels: Sequence[str], declared: Mapping[str, Parameter], margin: float
    ) -> None:
        self._ellipse = Ellipse.among(declared, labels)
        bounds: Any = np.tile([[-np.inf], [np.inf]], len(labels))
        for k, label in enumerate(labels):
            if (each := declared.get(label)) and not (self._ellipse and k == self._ellipse.ratio):
                bounds[:, k] = each.lower - margin * each.may_be_zero, each.upper
        self._lower, self._upper = bounds

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """Return the coordinates, and a row of slopes for each."""
        u = np.empty(x.size)
        jacobian = np.zeros((x.size, x.size))
        _straighten(x, self._lower, self._upper, u, jacobian)
        if self._ellipse:
            i, j, reach = self._ellipse
            angle = x.item(i)
            ratio = x.item(j)
            u[i], u[j] = a, b = to_plane(angle, ratio)
            jacobian[i, i] = -b * _PER_DEGREE
            jacobian[j, i] = a * _PER_DEGREE
            jacobian[i, j] = -math.cos(angle * _PER_DEGREE) / ratio
            jacobian[j, j] = -math.sin(angle * _PER_DEGREE) / ratio
            if reach is not None:
                u[reach] += math.log(ratio) / 2
                jacobian[reach, j] = 0.5 / ratio
        return u, jacobian
