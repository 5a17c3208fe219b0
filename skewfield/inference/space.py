"""Unconstrained, rescaled coordinates for a model's free parameters."""

import math
from copy import copy

import numpy as np

from skewfield.models.parameters import SKEW, Parameters
from skewfield.numerics.jit import Array, compiled
from skewfield.numerics.prior_density import log_prior
from skewfield.numerics.roots import dot
from skewfield.numerics.special import expit

# With no prior to hold it the skewness can run to its limit, where the likelihood is a cliff. So
# it stops at a shape of 100, and λ moves through δ = λ/√(1 + λ²), just as γ does.
_MOST_DELTA, _THROUGH_DELTA = 100 / math.hypot(1, 100), -1


@compiled
def _constrain(
    position: Array, frame: Array, free: Array, spec: Array, theta: Array, slopes: Array
) -> float:
    """Fill `theta` and `slopes`; NumPy allocates them faster than Numba can hand them back."""
    log_jacobian = 0.0
    for k in range(free.size):
        u = frame[-1, k] + dot(frame[k], position)
        lower, upper = spec[k, 0], spec[k, 1]
        if lower > -np.inf and upper < np.inf:
            p, q = expit(u), expit(-u)
            x, slope, bend = lower + (upper - lower) * p, (upper - lower) * p * q, q - p
        elif lower > -np.inf:
            x, slope, bend = lower + math.exp(u), math.exp(u), 1.0
        elif upper < np.inf:
            x, slope, bend = upper - math.exp(-u), math.exp(-u), -1.0
        else:
            x, slope, bend = u, 1.0, 0.0
        is_inside = lower <= x <= upper if spec[k, 2] == _THROUGH_DELTA else lower < x < upper
        if spec[k, 2] == _THROUGH_DELTA and spec[k, 3]:
            x, slope = x / math.sqrt(1 - x * x), slope / (1 - x * x) ** 1.5
        theta[free[k]], slopes[0, k], slopes[1, k] = x, slope, bend
        log_jacobian += math.log(slope) if is_inside and 1e-100 < slope < 1e100 else -np.inf
    return log_jacobian


@compiled
def _add_prior(theta: Array, theta_bar: Array, free: Array, spec: Array) -> float:
    total = 0.0
    for k in range(free.size):
        value, slope = log_prior(spec[k, 2], spec[k, 3], spec[k, 4], spec[k, 5], theta[free[k]])
        total += value + spec[k, 6]
        theta_bar[free[k]] += slope
    return total


@compiled
def _pull_back(theta_bar: Array, slopes: Array, frame: Array, free: Array, bend: float) -> Array:
    gradient = np.zeros(free.size)
    for k in range(free.size):
        u_bar = theta_bar[free[k]] * slopes[0, k] + bend * slopes[1, k]
        for j in range(free.size):
            gradient[j] += u_bar * frame[k, j]
    return gradient


class Space:
    """The map θ = constrain(centre + scale @ position), by logs and logits of the bounds.

    Parameters
    ----------
    parameters : Parameters
        The model's parameter vector.
    use_priors : bool
        Whether positions carry a density: priors, their bounds and the map's Jacobian.
        Likelihood methods turn this off, and see only the natural bounds.
    """

    def __init__(self, parameters: Parameters, *, use_priors: bool = True) -> None:
        self.parameters, self.use_priors = parameters, use_priors
        self.free, self.size = parameters.free, len(parameters.free)
        rows = [(*prior._support, *prior._compiled) for prior in parameters.free_priors.values()]
        self._spec = np.array(rows, dtype=float).reshape(self.size, 7)
        if not use_priors:
            self._spec[:, :2] = np.column_stack([parameters.lower, parameters.upper])[self.free]
            skew = -_MOST_DELTA, _MOST_DELTA, _THROUGH_DELTA, math.isinf(parameters.upper[SKEW])
            self._spec[self.free == SKEW % len(parameters.fixed), :4] = skew
        self._frame = np.vstack([np.eye(self.size), np.zeros(self.size)])

    @property
    def scale(self) -> Array:
        """The matrix from positions to unconstrained values."""
        return self._frame[:-1]

    def moved(self, position: Array, scale: Array | None = None) -> "Space":
        """Return the space whose origin is `position`, with columns of `scale` as its axes."""
        other = copy(self)
        axes = self.scale if scale is None else self.scale @ scale
        other._frame = np.ascontiguousarray(np.vstack([axes, self.unconstrained(position)]))
        return other

    def unconstrained(self, position: Array) -> Array:
        """Return centre + scale @ position."""
        return self._frame[-1] + self.scale @ position

    def constrain(self, position: Array) -> tuple[Array, Array, float]:
        """Return θ, the slopes that `pull_back` needs, and the log Jacobian (-inf at a bound).

        The Jacobian leaves out the constant determinant of `scale`.
        """
        theta, slopes = self.parameters.fixed.copy(), np.empty((2, self.size))
        log_jacobian = _constrain(position, self._frame, self.free, self._spec, theta, slopes)
        return theta, slopes, log_jacobian if self.use_priors or log_jacobian == -np.inf else 0.0

    def theta(self, position: Array) -> Array:
        """Return the parameter vector at a position."""
        return self.constrain(np.ascontiguousarray(position))[0]

    def shifted(self, position: Array, shifts: Array) -> Array:
        """Return the free parameters after moving each along its own unconstrained scale."""
        frame = np.vstack([self.scale * 0, self.unconstrained(position) + shifts])
        theta, slopes = self.parameters.fixed.copy(), np.empty((2, self.size))
        _constrain(position, frame, self.free, self._spec, theta, slopes)
        return theta[self.free]

    def add_prior(self, theta: Array, theta_bar: Array) -> float:
        """Return the log prior, and add its gradient to `theta_bar`."""
        return _add_prior(theta, theta_bar, self.free, self._spec) if self.use_priors else 0.0

    def pull_back(self, theta_bar: Array, slopes: Array) -> Array:
        """Turn a gradient in θ into one in the position, with the Jacobian's own."""
        return _pull_back(theta_bar, slopes, self._frame, self.free, float(self.use_priors))

    def jacobian(self, position: Array) -> Array:
        """Return the derivatives of the free parameters, a row each, in the position."""
        return self.constrain(position)[1][0][:, None] * self.scale

    def project(self, information: Array, position: Array) -> Array:
        """Turn an information matrix for θ into one for the position."""
        jacobian = self.jacobian(position)
        return jacobian.T @ information[np.ix_(self.free, self.free)] @ jacobian

    def position(self, theta: Array) -> Array:
        """Return θ's position; a value outside its prior's bounds becomes that prior's median."""
        values = np.empty(self.size)
        priors = self.parameters.free_priors.values()
        for k, (x, prior) in enumerate(zip(theta[self.free], priors, strict=True)):
            lower, upper = self._spec[k, :2]
            if self._spec[k, 2] == _THROUGH_DELTA and self._spec[k, 3]:
                x /= math.hypot(1, x)
            x = x if lower < x < upper else prior._scipy.median()
            if lower > -np.inf or upper < np.inf:
                above, below = (gap if gap < np.inf else 1.0 for gap in (x - lower, upper - x))
                values[k] = math.log(above / below)
            else:
                values[k] = x
        return np.linalg.solve(self.scale, values - self._frame[-1])

    def is_unbounded(self, index: int) -> bool:
        """Say whether the parameter at an index of θ is free over the whole line."""
        return bool(np.isinf(self._spec[self.free == index, :2]).sum() == 2)
