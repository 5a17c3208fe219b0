"""Non-centring the law of the innovations.

When the counts say little about the whitened field z, its values still pin the skewness, which
then mixes slowly, and a sharp edge in their density forces small steps. So samplers move a
near-normal z₀, and z is the quantile of the innovations' law at z₀'s normal level. The quantiles
are a spline whose Jacobian is exact, so their error costs speed, never accuracy.
"""

import math
from itertools import product

import numpy as np
from scipy.special import ndtr

from skewfield.fields import IndependentField
from skewfield.numerics.jit import Array, brief, helper

_REACH = 5.0
_STEP = 0.25
_LEVELS = np.arange(-_REACH - _STEP, _REACH + 1.5 * _STEP, _STEP)
# The lattice in each of the law's parameters, on a log, logit or asinh scale.
_LAW_REACH = 6.0
_LAW_STEPS = {1: 0.2, 2: 0.75}


@helper
def _weights(t: float) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return a cubic B-spline's four weights at a share t of a piece, and their slopes."""
    s = 1 - t
    values = s**3 / 6, (4 - 3 * t * t * (2 - t)) / 6, (4 - 3 * s * s * (2 - s)) / 6, t**3 / 6
    return values, (-s * s / 2, t * (3 * t - 4) / 2, -s * (3 * s - 4) / 2, t * t / 2)


@brief
def _read(table: Array, bounds: Array, step: float, law: Array) -> Array:
    """Return the spline's coefficients for a law, then a row of slopes for each parameter."""
    starts = np.zeros(2, np.int64)
    weights = np.zeros((2, 2, 4))
    weights[1, 0, 0] = 1.0
    for k in range(law.size):
        above = law[k] - bounds[k, 0]
        below = bounds[k, 1] - law[k]
        u = math.asinh(law[k])
        rate = 1 / math.hypot(1, law[k])
        if min(above, below) < np.inf:
            u = math.log((above if above < np.inf else 1) / (below if below < np.inf else 1))
            rate = 1 / above + 1 / below
        position = (u + _LAW_REACH) / step
        inside = min(max(position, 1.0), table.shape[k] - 2.000001)
        starts[k], (values, slopes) = int(inside) - 1, _weights(inside - int(inside))
        for j in range(4):
            weights[k, 0, j] = values[j]
            weights[k, 1, j] = slopes[j] * rate * (inside == position) / step
    rows = np.zeros((1 + law.size, table.shape[2]))
    for row in range(len(rows)):
        for i in range(4):
            for j in range(4 if law.size == 2 else 1):
                weight = weights[0, int(row == 1), i] * weights[1, int(row == 2), j]
                for g in range(table.shape[2]):
                    rows[row, g] += weight * table[starts[0] + i, starts[1] + j, g]
    return rows


@helper
def _spline(c: Array, u: float) -> tuple[float, float, float]:
    """Return the spline with coefficients c, which goes on straight, and two derivatives."""
    position = (u + _REACH) / _STEP
    inside = min(position, c.size - 3.000001) if position > 0 else 0.0
    k = int(inside)
    t = inside - k
    (a, b, d, e), (p, q, r, s) = _weights(t)
    slope = p * c[k] + q * c[k + 1] + r * c[k + 2] + s * c[k + 3]
    value = a * c[k] + b * c[k + 1] + d * c[k + 2] + e * c[k + 3] + slope * (position - inside)
    bend = (1 - t) * (c[k] - 2 * c[k + 1] + c[k + 2]) + t * (c[k + 1] - 2 * c[k + 2] + c[k + 3])
    return value, slope / _STEP, bend * (inside == position) / _STEP**2


@brief
def warp(bend: tuple[Array, Array], plain: Array) -> tuple[Array, float]:
    """Return z and the log Jacobian, given what `Warp` returns for a law."""
    rows, moments = bend
    mean = moments[0, 0]
    sd = moments[1, 0]
    z = np.empty(plain.size)
    log_jacobian = 0.0
    product = 1.0
    for i in range(plain.size):
        value, slope, _ = _spline(rows[0], (plain[i] - mean) / sd)
        z[i] = mean + sd * value
        product = product * slope
        if i % 16 == 15:
            log_jacobian = log_jacobian + math.log(product)
            product = 1.0
    return z, log_jacobian + math.log(product)


@brief
def pull_back_warp(
    bend: tuple[Array, Array], plain: Array, z_grad: Array, law_grad: Array
) -> Array:
    """Return the gradient in z₀ and add to the law's, the Jacobian's included."""
    rows, moments = bend
    mean = moments[0, 0]
    sd = moments[1, 0]
    plain_grad = np.empty(plain.size)
    mean_grad = 0.0
    sd_grad = 0.0
    for i in range(plain.size):
        u = (plain[i] - mean) / sd
        value, slope, curve = _spline(rows[0], u)
        plain_grad[i] = z_grad[i] * slope + curve / (slope * sd)
        mean_grad += z_grad[i] - plain_grad[i]
        sd_grad += z_grad[i] * value - plain_grad[i] * u
        for j in range(law_grad.size):
            change, slope_change, _ = _spline(rows[1 + j], u)
            law_grad[j] += z_grad[i] * sd * change + slope_change / slope
    for j in range(law_grad.size):
        law_grad[j] += mean_grad * moments[0, 1 + j] + sd_grad * moments[1, 1 + j]
    return plain_grad


class Warp:
    """The standardised quantiles of a field's innovations, over a lattice of its parameters.

    `share` is how much of their departure from the normal's is applied.
    """

    def __init__(self, field: IndependentField, share: float) -> None:
        self._field = field
        self._step = _LAW_STEPS[len(field.parameters)]
        self._bounds = np.array([(each.lower, each.upper) for each in field.parameters], float)
        line = np.arange(-_LAW_REACH, _LAW_REACH + self._step / 2, self._step)
        laws = product(*(_constrained(line, *bounds) for bounds in self._bounds))
        quantiles = np.array([self._quantiles(np.array(law)) for law in laws])
        self._table = (_LEVELS + share * (quantiles - _LEVELS)).reshape(len(line), -1, len(_LEVELS))

    def __call__(self, law: Array) -> tuple[Array, Array]:
        """Return the first argument of `warp`."""
        return _read(self._table, self._bounds, self._step, law), self._field.moment_slopes(law)

    def _quantiles(self, law: Array) -> Array:
        (line, cdf) = self._field.cdf_table(law)
        (mean, sd) = self._field.innovation_moments(law)
        found = (np.interp(ndtr(_LEVELS), cdf, line) - mean) / sd
        return found + 1e-3 * (_LEVELS - found)  # It must rise strictly.


def _constrained(line: Array, lower: float, upper: float) -> Array:
    if math.isinf(lower):
        return np.sinh(line) if math.isinf(upper) else upper - np.exp(-line)
    return lower + (np.exp(line) if math.isinf(upper) else (upper - lower) / (1 + np.exp(-line)))


def warp_for(field: object, share: float) -> Warp | None:
    """Return the warp for a field whose innovations have one or two parameters."""
    if not isinstance(field, IndependentField) or len(field.parameters) not in _LAW_STEPS:
        return None
    return Warp(field, share)
