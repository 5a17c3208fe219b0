"""A transform whose power changes with the value, so that each tail has its own.

With l = log(y/m) and s its sd, the power d log(dg/dl)/dl runs from `power_low` to `power_high` as
expit(2l/s) does. It is held at its average over each of 32 pieces on either side of l = 0. Each
piece is then a Box-Cox transform, so g and its inverse have closed forms.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from skewfield.numerics.jit import Array, brief, compiled, helper
from skewfield.parameters import Parameter, Prior, Values
from skewfield.responses.transformed import (
    PowerTransform,
    Transformed,
    continued_ends,
    off_zero,
    relative_growth,
)

_PIECES = 32


@dataclass(frozen=True)
class TwoPowerTransform(PowerTransform):
    """g, with its continuations. `spread` is s."""

    spread: float

    @cached_property
    def knots(self) -> Array:
        """A (kind, side, knot) array, outwards from l = 0 on the low side and on the high.

        The kinds are l, and the integral from 0 of the high power's share.
        """
        logs = np.outer([self.lowest, self.highest], np.linspace(0, 1, _PIECES + 1))
        integrals = self.spread / 2 * (np.logaddexp(0, 2 * logs / self.spread) - math.log(2))
        return np.array([logs, integrals])

    def forward(self, y: Any, *powers: Any, xp: Any = np) -> Any:
        inside, beyond = self.split(y, xp)
        if xp is not np:
            return self.mean * _Pieces(self.knots, powers[0], powers[1], xp).forward(inside, beyond)
        shape, (inside, beyond), draws = _by_draw([inside, beyond], powers)
        return self.mean * _forward(self.knots, inside, beyond, *draws).reshape(shape)

    def inverse(self, z: Any, *powers: Any, xp: Any = np) -> Any:
        if xp is not np:
            return self.joined(
                *_Pieces(self.knots, powers[0], powers[1], xp).inverse(z / self.mean), xp
            )
        shape, (z,), draws = _by_draw([z / self.mean], powers)
        return self.mean * _inverse(self.knots, z, *draws).reshape(shape)

    def with_slopes(self, inside: Array, beyond: Array, powers: Array) -> Array:
        return _with_slopes(self.knots, inside, beyond, powers.item(0), powers.item(1))

    def exposures(self, inside: Any, xp: Any = np) -> list[Any]:
        if xp is np:
            logs, integrals = (np.append(each[0, :0:-1], each[1]) for each in self.knots)
            high = np.interp(inside, logs, integrals)
        else:
            pieces = _Pieces(self.knots, xp.zeros(()), xp.zeros(()), xp)
            high = (pieces.covered(inside) * pieces.shares).sum(axis=-1)
        return [inside - high, high]


def _by_draw(arrays: list[Any], powers: Any) -> tuple[tuple[int, ...], list[Array], list[Array]]:
    """Return the common shape, the arrays with a row for each draw, and each power's draws."""
    shape = np.broadcast_shapes(*map(np.shape, (*arrays, *powers)))
    draws = [np.array(power, dtype=float).ravel() for power in np.broadcast_arrays(*powers)]
    rows = [np.array(np.broadcast_to(each, shape), float, order="C") for each in arrays]
    return shape, [each.reshape(draws[0].size, -1) for each in rows], draws


class _Pieces:
    """The same transform in array operations, for PyTensor. The last axis runs over the pieces."""

    def __init__(self, knots: Array, low: Any, high: Any, xp: Any) -> None:
        logs, integrals = knots
        self._xp = xp
        self._starts = logs[:, :-1].ravel()
        self._widths = np.diff(logs).ravel()
        self.shares = np.diff(integrals).ravel() / self._widths
        self._end_slopes = [
            xp.exp(low * end + (high - low) * integral) for end, integral in knots[..., -1].T
        ]
        low = low[..., None]
        high = high[..., None]
        self._powers = off_zero(low + (high - low) * self.shares, xp)
        self._slopes = xp.exp(low * self._starts + (high - low) * integrals[:, :-1].ravel())

    def covered(self, inside: Any) -> Any:
        """Return how much of each piece lies between 0 and l."""
        return self._within(inside[..., None] - self._starts, self._widths)

    def forward(self, inside: Any, beyond: Any) -> Any:
        """Return g/m."""
        return self._rises(self.covered(inside)).sum(axis=-1) + beyond * self._end_slope(beyond)

    def inverse(self, z: Any) -> tuple[Any, Any]:
        """Return `split` of y, given g/m."""
        whole = self._rises(self._widths)
        earlier = np.kron(np.eye(2), np.triu(np.ones((_PIECES, _PIECES)), 1))
        rises = self._within(z[..., None] - whole @ earlier, whole)
        covered = self._xp.log1p(self._powers * rises / self._slopes) / self._powers
        return covered.sum(axis=-1), (z - rises.sum(axis=-1)) / self._end_slope(z)

    def _within(self, values: Any, ends: Any) -> Any:
        return self._xp.clip(values, self._xp.minimum(ends, 0), self._xp.maximum(ends, 0))

    def _rises(self, covered: Any) -> Any:
        return self._slopes * self._xp.expm1(self._powers * covered) / self._powers

    def _end_slope(self, side: Any) -> Any:
        return self._xp.where(side < 0, *self._end_slopes)


# The rows of a table, which has a (side, knot) array in each. A piece goes by its inner knot.
_VALUE, _BY_LOW, _BY_HIGH, _SLOPE, _SHARE = range(5)


@helper
def _rise(
    knots: Array, table: Array, side: int, k: int, covered: float, low: float, high: float
) -> tuple[float, float, float]:
    """Return g/m at some way into a piece, and its derivatives in the two powers."""
    share = table[_SHARE, side, k]
    ratio, ratio_slope = relative_growth((low + (high - low) * share) * covered)
    rise = table[_SLOPE, side, k] * covered * ratio
    by_power = table[_SLOPE, side, k] * covered * covered * ratio_slope
    by_high = rise * knots[1, side, k] + by_power * share
    by_low = rise * knots[0, side, k] + by_power - by_high
    return (
        table[_VALUE, side, k] + rise,
        table[_BY_LOW, side, k] + by_low,
        table[_BY_HIGH, side, k] + by_high,
    )


@helper
def _fill(table: Array, knots: Array, low: float, high: float) -> None:
    for side in range(2):
        width = knots[0, side, 1]
        for k in range(_PIECES + 1):
            log_slope = low * knots[0, side, k] + (high - low) * knots[1, side, k]
            table[_SLOPE, side, k] = math.exp(log_slope)
        for k in range(_PIECES):
            table[_SHARE, side, k] = (knots[1, side, k + 1] - knots[1, side, k]) / width
            ends = _rise(knots, table, side, k, width, low, high)
            for row in range(3):
                table[row, side, k + 1] = ends[row]


@helper
def _at(
    knots: Array, table: Array, inside: float, beyond: float, low: float, high: float
) -> tuple[float, float, float]:
    side = int(inside > 0)
    k = min(max(int(inside / knots[0, side, 1]), 0), _PIECES - 1)
    value, by_low, by_high = _rise(knots, table, side, k, inside - knots[0, side, k], low, high)
    tail = table[_SLOPE, side, _PIECES] * beyond
    tail_by_high = tail * knots[1, side, _PIECES]
    tail_by_low = tail * knots[0, side, _PIECES] - tail_by_high
    return value + tail, by_low + tail_by_low, by_high + tail_by_high


@brief
def _with_slopes(knots: Array, inside: Array, beyond: Array, low: float, high: float) -> Array:
    table = np.zeros((5, 2, _PIECES + 1))
    _fill(table, knots, low, high)
    found = np.empty((3, inside.size))
    for i in range(inside.size):
        found[0, i], found[1, i], found[2, i] = _at(knots, table, inside[i], beyond[i], low, high)
    return found


@compiled
def _forward(knots: Array, inside: Array, beyond: Array, lows: Array, highs: Array) -> Array:
    table = np.zeros((5, 2, _PIECES + 1))
    for d in range(lows.size):
        _fill(table, knots, lows[d], highs[d])
        for i in range(inside.shape[1]):
            inside[d, i] = _at(knots, table, inside[d, i], beyond[d, i], lows[d], highs[d])[0]
    return inside


@compiled
def _inverse(knots: Array, z: Array, lows: Array, highs: Array) -> Array:
    """Turn g/m into y/m, in place."""
    table = np.zeros((5, 2, _PIECES + 1))
    for d in range(lows.size):
        _fill(table, knots, lows[d], highs[d])
        k = 0
        for i in range(z.shape[1]):
            side = int(z[d, i] > 0)
            size = abs(z[d, i])
            # Successive values are mostly in order, so the last one's piece is a good guess.
            while k < _PIECES and size >= abs(table[_VALUE, side, k + 1]):
                k += 1
            while k > 0 and size < abs(table[_VALUE, side, k]):
                k -= 1
            rest = (z[d, i] - table[_VALUE, side, k]) / table[_SLOPE, side, k]
            if k == _PIECES:
                z[d, i] = math.exp(knots[0, side, k] + min(rest, 0.0)) * (1 + max(rest, 0.0))
                continue
            power = lows[d] + (highs[d] - lows[d]) * table[_SHARE, side, k]
            covered = math.log1p(power * rest) / power if abs(power) > 1e-30 else rest
            z[d, i] = math.exp(knots[0, side, k] + covered)
    return z


class TwoPower(Transformed):
    """A response whose two-power transform is the field."""

    parameters = (
        Parameter(
            "power_low",
            "the power for low values: below 0, they crowd against a background level",
            Prior("Normal", mu=0.3, sigma=1),
            is_profiled=True,
        ),
        Parameter(
            "power_high",
            "the power for high values: 0 gives a lognormal's long tail, and 1 a normal's",
            Prior("TruncatedNormal", mu=0.3, sigma=1, lower=0),
            lower=0,
            may_be_zero=True,
            is_profiled=True,
        ),
    )
    option = "two_power"
    title = "two-power"
    window_width = 3.0
    tolerance = 1e-5

    def transform_for(self, mean: float, logs: Array) -> PowerTransform:
        return TwoPowerTransform(mean, *continued_ends(logs), float(logs.std()) or 1.0)

    def trial_powers(self) -> Array:
        return np.array(list(product(np.linspace(-1.5, 1.5, 7), (0.1, 0.4, 0.8, 1.3))))

    def boundaries(self, values: Values) -> dict[str, str]:
        is_logarithm = values.response[1] < 0.005
        return (
            {"power_high": "0: the high values are as long-tailed as a lognormal's, or more"}
            if is_logarithm
            else {}
        )
