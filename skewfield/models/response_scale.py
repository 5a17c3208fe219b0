"""The way back from a response such as ``sqrt(y)`` to the column y itself."""

import ast
import math
from typing import Any

import numpy as np

from skewfield.formula.expressions import Expression, called
from skewfield.numerics.jit import Array

_LOG_BASES = {"log": 1.0, "log1p": 1.0, "log2": math.log(2), "log10": math.log(10)}
_OUTWARDS = np.exp(np.arange(-14, 230, 1 / 16))  # Steps from the data, in their own range.


class ResponseScale:
    """A strictly increasing function z = g(y) of one column.

    Attributes
    ----------
    column : str
        The name of y.
    reach : tuple of float
        The least and greatest z that any y gives. Beyond them, y is taken at its own limit.
    growth : float
        The exponential rate at which y grows with z, far above the data.
    """

    column: str
    reach = (-math.inf, math.inf)
    growth: float

    def to_original(self, z: Any) -> Any:
        """Return y."""
        raise NotImplementedError

    def from_original(self, y: Any) -> Any:
        """Return z, which is infinite beyond the values that y can take."""
        raise NotImplementedError

    def log_jacobian(self, y: Array) -> Array:
        """Return log dz/dy."""
        raise NotImplementedError


class Logarithm(ResponseScale):
    """z = log(y + shift) / growth."""

    def __init__(self, column: str, growth: float, shift: float) -> None:
        self.column = column
        self.growth = growth
        self.shift = shift

    def to_original(self, z: Any) -> Any:
        return np.exp(self.growth * z) - self.shift

    def from_original(self, y: Any) -> Any:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(y + self.shift, 0)) / self.growth

    def log_jacobian(self, y: Array) -> Array:
        return -np.log(self.growth * (y + self.shift))


class Increasing(ResponseScale):
    """Any expression, inverted numerically over the interval around the data where it rises.

    Raises
    ------
    ValueError
        If it does not rise throughout the data.
    """

    def __init__(self, expression: Expression, values: Array) -> None:
        (self.column,) = expression.uses
        self._expression = expression
        low = values.min()
        high = values.max()
        self._unit = (high - low) or abs(high) or 1.0
        inner = np.union1d(values, np.linspace(low, high, 1025))
        inner = inner[np.append(True, np.diff(inner) > 1e-9 * np.abs(inner[1:]))]  # Or they tie.
        if not (np.diff(self._forward(inner)) > 0).all():
            raise ValueError("the expression is not increasing")
        (below, least) = self._walk(low, -1)
        (above, most) = self._walk(high, 1)
        nodes = np.concatenate([below[::-1], inner, above])
        self._z, distinct = np.unique(self._forward(nodes), return_index=True)
        self._y = nodes[distinct]
        self._limits = (least, most)
        self.reach = tuple(self._z[[0, -1]])
        far = np.array([max(abs(high), self._unit) * 1e3])
        is_unbounded = self._y[-1] > 1e50 * far[0] and self._z[-1] - self._z[-2] > 1e-9
        self.growth = float(1 / (self._slope(far)[0] * far[0])) if is_unbounded else 0.0

    def to_original(self, z: Any) -> Any:
        z = np.asarray(z, dtype=float)
        found = np.where(z <= self._z[0], self._limits[0], self._limits[1])
        pending = np.flatnonzero((z > self._z[0]) & (z <= self._z[-1]))
        target = z.ravel()[pending]
        cell = np.searchsorted(self._z, target)
        last, y = start, end = self._y[cell - 1], self._y[cell]
        last_miss = self._z[cell - 1] - target
        miss = self._z[cell] - target
        for _ in range(100):  # The secant method, kept within each value's cell.
            with np.errstate(all="ignore"):
                step = np.where(miss != last_miss, miss / (miss - last_miss) * (y - last), 0)
            found.flat[pending] = following = np.clip(y - step, start, end)
            if not (keep := np.abs(following - y) > 1e-12 * np.abs(y)).any():
                break
            state = pending, target, start, end, y, miss, following
            pending, target, start, end, last, last_miss, y = (part[keep] for part in state)
            miss = self._forward(y) - target
        return found

    def from_original(self, y: Any) -> Any:
        z = self._forward(np.array(y, dtype=float, ndmin=1)).reshape(np.shape(y))
        return np.select([y < self._limits[0], y < self._limits[1]], [-math.inf, z], math.inf)[()]

    def log_jacobian(self, y: Array) -> Array:
        slope = self._slope(y)
        is_smooth = np.isclose(slope, self._slope(y, 1e-20), rtol=1e-6, atol=0)
        is_inside = (self._limits[0] <= y) & (y <= self._limits[1])
        return np.log(np.where(is_smooth & is_inside & (slope > 0), slope, np.nan))

    def _forward(self, y: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self._expression({self.column: y}), dtype=float).reshape(y.shape)

    def _slope(self, y: Array, size: float = 1e-30) -> Array:
        """Differentiate by a complex step, which unlike a difference loses no digits."""
        step = size * np.where(y, np.abs(y), self._unit)
        with np.errstate(all="ignore"):
            return np.imag(self._expression({self.column: y + 1j * step})).reshape(y.shape) / step

    def _walk(self, edge: float, side: int) -> tuple[Array, float]:
        """Return nodes from the data's edge out to where the function stops rising, and there."""

        def rises(path: Array) -> Array:
            z = self._forward(path)
            with np.errstate(invalid="ignore"):
                return (side * np.diff(z) >= 0) & np.isfinite(z[1:]) & (self._slope(path[1:]) > 0)

        path = np.append(edge, edge + side * self._unit * _OUTWARDS)
        if (good := rises(path)).all():
            return path[1:], side * math.inf
        nodes = list(path[: good.argmin() + 1])
        beyond = path[good.argmin() + 1]
        for _ in range(200):
            if rises(np.array([nodes[-1], middle := (nodes[-1] + beyond) / 2]))[0]:
                nodes.append(middle)
            else:
                beyond = middle
        return np.array(nodes[1:]), 0.0 if abs(beyond) < 1e-40 * self._unit else nodes[-1]


def response_scale(expression: Expression, values: Array) -> ResponseScale | None:
    """Return the way back to a one-column response's values; None if it is not increasing."""
    (column,) = expression.uses
    name = called(expression.tree)
    growth = _LOG_BASES.get(name)
    shift = float(name == "log1p")
    match expression.tree:
        case ast.Call(_, [ast.Name()]) if growth:
            return Logarithm(column, growth, shift)
        case ast.Call(_, [ast.BinOp(ast.Name(), ast.Add(), ast.Constant(int() | float() as add))]):
            if growth:
                return Logarithm(column, growth, shift + add)
    try:
        return Increasing(expression, values)
    except (ValueError, TypeError):
        return None
