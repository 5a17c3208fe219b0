"""Unconstrained, rescaled coordinates for a model's free parameters."""

import math
from copy import copy

import numpy as np

from skewfield.numerics.jit import Array, brief
from skewfield.numerics.matrices import dot
from skewfield.numerics.special import expit
from skewfield.parameters import Parameters, Values, density_of
from skewfield.parameters.prior_density import log_prior
from skewfield.parameters.smooth import Ellipse, from_plane, to_plane

# Marks, in place of a prior's code, a parameter with a search limit. One that is otherwise
# unbounded moves through δ = x/√(1 + x²), so that λ reaches its limit just as γ does.
_LIMITED = -1


@brief
def constrain_into(
    position: Array, frame: Array, free: Array, spec: Array, theta: Array, slopes: Array
) -> float:
    """Fill `theta` and `slopes`; NumPy allocates them faster than Numba can hand them back."""
    log_jacobian = 0.0
    for k in range(free.size):
        u = frame[-1, k] + dot(frame[k], position)
        lower = spec[k, 0]
        upper = spec[k, 1]
        if lower > -np.inf and upper < np.inf:
            p = expit(u)
            q = expit(-u)
            x = lower + (upper - lower) * p
            slope = (upper - lower) * p * q
            bend = q - p
        elif lower > -np.inf:
            x = lower + math.exp(u)
            slope = math.exp(u)
            bend = 1.0
        elif upper < np.inf:
            x = upper - math.exp(-u)
            slope = math.exp(-u)
            bend = -1.0
        else:
            x = u
            slope = 1.0
            bend = 0.0
        is_inside = lower <= x <= upper if spec[k, 2] == _LIMITED else lower < x < upper
        if spec[k, 2] == _LIMITED and spec[k, 3]:
            x, slope = x / math.sqrt(1 - x * x), slope / (1 - x * x) ** 1.5
        theta[free[k]] = x
        slopes[0, k] = slope
        slopes[1, k] = bend
        log_jacobian += math.log(slope) if is_inside and 1e-100 < slope < 1e100 else -np.inf
    return log_jacobian


@brief
def add_log_prior(theta: Array, theta_grad: Array, free: Array, spec: Array) -> float:
    """Return the log prior, and add its gradient."""
    total = 0.0
    for k in range(free.size):
        value, slope = log_prior(spec[k, 2], spec[k, 3], spec[k, 4], spec[k, 5], theta[free[k]])
        total += value + spec[k, 6]
        theta_grad[free[k]] += slope
    return total


@brief
def pull_back_constraint(
    theta_grad: Array, slopes: Array, frame: Array, free: Array, bend: float
) -> Array:
    """Return the gradient in the position, with `bend` times the log Jacobian's."""
    gradient = np.zeros(free.size)
    for k in range(free.size):
        u_grad = theta_grad[free[k]] * slopes[0, k] + bend * slopes[1, k]
        for j in range(free.size):
            gradient[j] += u_grad * frame[k, j]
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
        self.parameters = parameters
        self.use_priors = use_priors
        self.free = parameters.free
        self.size = len(parameters.free)
        self._priors = [density_of(prior) for prior in parameters.free_priors.values()]
        rows = [(prior.lower, prior.upper, *prior.compiled) for prior in self._priors]
        self._spec = np.array(rows, dtype=float).reshape(self.size, 7)
        for k, label in enumerate(() if use_priors else parameters.free_priors):
            self._spec[k, :2] = parameters.lower[self.free[k]], parameters.upper[self.free[k]]
            if limit := getattr(parameters.declared.get(label), "search_limit", None):
                limit /= (
                    math.hypot(1, limit) if (is_unbounded := math.isinf(self._spec[k, 1])) else 1
                )
                self._spec[k, :4] = -limit, limit, _LIMITED, is_unbounded
        self.ellipse = Ellipse.among(parameters.declared, list(parameters.free_priors))
        if self.ellipse:
            self._spec[list(self.ellipse[:2]), :2] = -np.inf, np.inf
            reach = self.ellipse.reach
            if reach is not None and tuple(self._spec[reach, :2]) != (0, np.inf):
                self.ellipse = self.ellipse._replace(reach=None)
            self._first_angle = float(self._priors[self.ellipse.angle].scipy.median()) - 90
        ratios = [k for k, p in parameters.free_priors.items() if p.name == "ExpRayleigh"]
        self._shrunk = [
            (parameters.position[k], density_of(parameters.free_priors[k]).compiled[1])
            for k in ratios
        ]
        self.frame = np.vstack([np.eye(self.size), np.zeros(self.size)])

    @property
    def scale(self) -> Array:
        """The matrix from positions to unconstrained values."""
        return self.frame[:-1]

    def moved(self, position: Array, scale: Array | None = None) -> "Space":
        """Return the space whose origin is `position`, with columns of `scale` as its axes."""
        other = copy(self)
        axes = self.scale if scale is None else self.scale @ scale
        other.frame = np.ascontiguousarray(np.vstack([axes, self.unconstrained(position)]))
        return other

    def arrays_of(self, coordinates: list[int]) -> tuple[Array, Array, Array]:
        """Return the `frame`, `free` and `spec` of a few parameters' own unconstrained values."""
        size = len(coordinates)
        return np.eye(size + 1, size), self.free[coordinates], self._spec[coordinates]

    def unconstrained(self, position: Array) -> Array:
        """Return centre + scale @ position."""
        return self.frame[-1] + self.scale @ position

    def constrain(self, position: Array) -> tuple[Values, Array, float]:
        """Return θ, the slopes that `pull_back` needs, and the log Jacobian (-inf at a bound).

        The Jacobian leaves out the constant determinant of `scale`.
        """
        theta = self.parameters.fixed.vector.copy()
        slopes = np.empty((2, self.size))
        log_jacobian = constrain_into(position, self.frame, self.free, self._spec, theta, slopes)
        if self.ellipse and log_jacobian > -np.inf:
            slopes = np.vstack([slopes, np.zeros((2, self.size))])
            log_jacobian += self._unfold(self.ellipse, theta, slopes)
        log_jacobian = log_jacobian if self.use_priors or log_jacobian == -np.inf else 0.0
        return self.parameters.values(theta), slopes, log_jacobian

    def _unfold(self, ellipse: Ellipse, theta: Array, slopes: Array) -> float:
        """Turn an ellipse's vector into its parameters, whose slopes in it are two more rows."""
        pair = [ellipse.angle, ellipse.ratio]
        at = self.free
        angle, ratio, by_vector = from_plane(*theta[at[pair]].tolist())
        theta[at[pair]] = angle, _ = self._first_angle + (angle - self._first_angle) % 180, ratio
        bounds = [self._priors[k][1:3] if self.use_priors else (-np.inf, np.inf) for k in pair]
        if not (
            1e-6 < ratio < 1
            and bounds[0][0] <= angle <= bounds[0][1]
            and bounds[1][0] < ratio < bounds[1][1]
        ):
            return -np.inf
        length = -math.log(ratio)
        power = 1.0
        if (k := ellipse.reach) is not None:
            theta[at[k]] = slopes[0, k] = theta[at[k]] / math.sqrt(ratio)
            slopes[2:, k] = -theta[at[k]] / (2 * ratio) * by_vector[1]
            power = 0.5
        slopes[0, pair] = 0.0
        slopes[2:, pair] = by_vector.T
        slopes[1, pair] = (power + 1 / length) / ratio * by_vector[1]
        return math.log(90 / math.pi / length) - power * length

    def values(self, position: Array) -> Values:
        """Return the parameter vector at a position."""
        return self.constrain(np.ascontiguousarray(position))[0]

    def shifted(self, position: Array, shifts: Array) -> Array:
        """Return the free parameters after moving each along its own unconstrained scale."""
        frame = np.vstack([self.scale * 0, self.unconstrained(position) + shifts])
        theta = self.parameters.fixed.vector.copy()
        slopes = np.empty((2, self.size))
        constrain_into(position, frame, self.free, self._spec, theta, slopes)
        return theta[self.free]

    def alone(self, coordinate: int, unconstrained: float) -> tuple[float, float]:
        """Return one parameter at an unconstrained value of its own, and its slope there."""
        theta = self.parameters.fixed.vector.copy()
        slopes = np.empty((2, 1))
        constrain_into(np.array([unconstrained]), *self.arrays_of([coordinate]), theta, slopes)
        return theta[self.free[coordinate]], slopes[0, 0]

    def add_prior(self, values: Values, gradient: Values) -> float:
        """Return the log prior, or without priors any shrinkage, and add its gradient."""
        if self.use_priors:
            return add_log_prior(values.vector, gradient.vector, self.free, self._spec)
        penalty = self.parameters.penalty
        total = penalty(values, gradient) if penalty else 0.0
        for at, sd in self._shrunk:  # A normal penalty on an ellipse's vector.
            scaled = math.log(values.vector[at]) / sd
            gradient.vector[at] -= scaled / (sd * values.vector[at])
            total -= scaled**2 / 2
        return total

    def pull_back(self, gradient: Values, slopes: Array) -> Array:
        """Turn a gradient in θ into one in the position, with the Jacobian's own."""
        found = pull_back_constraint(
            gradient.vector, slopes, self.frame, self.free, float(self.use_priors)
        )
        if self.ellipse:
            found += slopes[2:] @ gradient.vector[self.free] @ self.frame[list(self.ellipse[:2])]
        return found

    def jacobian(self, position: Array) -> Array:
        """Return the derivatives of the free parameters, a row each, in the position."""
        slopes = self.constrain(position)[1]
        found = slopes[0][:, None] * self.scale
        return found + slopes[2:].T @ self.frame[list(self.ellipse[:2])] if self.ellipse else found

    def project(self, information: Array, position: Array) -> Array:
        """Turn an information matrix for the free parameters into one for the position."""
        jacobian = self.jacobian(position)
        return jacobian.T @ information @ jacobian

    def position(self, theta: Values) -> Array:
        """Return θ's position; a value outside its prior's bounds becomes that prior's median."""
        values = np.empty(self.size)
        for k, (x, prior) in enumerate(zip(theta.vector[self.free], self._priors, strict=True)):
            lower, upper = self._spec[k, :2]
            if self._spec[k, 2] == _LIMITED and self._spec[k, 3]:
                x /= math.hypot(1, x)
            x = x if lower < x < upper else prior.scipy.median()
            if lower > -np.inf or upper < np.inf:
                above, below = (gap if gap < np.inf else 1.0 for gap in (x - lower, upper - x))
                values[k] = math.log(above / below)
            else:
                values[k] = x
        if self.ellipse:
            angle, ratio, reach = self.ellipse
            for k in (angle, ratio):
                prior = self._priors[k]
                is_inside = not self.use_priors or prior.lower <= values[k] < prior.upper
                values[k] = values[k] if is_inside else prior.scipy.median()
            if reach is not None:
                values[reach] += math.log(values[ratio]) / 2
            values[[angle, ratio]] = to_plane(values[angle], values[ratio])
        return np.linalg.solve(self.scale, values - self.frame[-1])

    def coordinate(self, label: str) -> int:
        """Return which coordinate of a starting space moves a free parameter."""
        return list(self.parameters.free_priors).index(label)

    def is_unbounded(self, label: str) -> bool:
        """Say whether a parameter is free over the whole line."""
        return (
            self.parameters.is_free(label)
            and np.isinf(self._spec[self.coordinate(label), :2]).all().item()
        )
