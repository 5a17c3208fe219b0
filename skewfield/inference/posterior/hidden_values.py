"""The log posterior of a continuous response with limits, whose hidden values are sampled too.

Each hidden value is a quantile of a truncated normal: kriging's, from the measured rows and the
hidden ones before it. Samplers move the quantile's normal score, which is unbounded and nearly
independent of everything else. The Jacobian is exact, so rough kriging costs speed, never accuracy.
"""

import math

import numpy as np

from skewfield.fields import GaussianMatch
from skewfield.inference.objectives.regression import Regression, require_finite
from skewfield.inference.optimise import curvature, maximise
from skewfield.inference.posterior.target import Target
from skewfield.inference.starting import starting_space, step_measure
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array, brief
from skewfield.numerics.special import log_cdf, normal_quantile_of_log
from skewfield.parameters import Values

_NEIGHBOURS = 15

type Kriging = tuple[Array, Array, Array, Array, Array]
"""The hidden rows, their sides, neighbours, the weights on those, and the sd left over σ."""


@brief
def _fill(kriging: Kriging, sigma: float, scores: Array, field: Array, steps: Array) -> float:
    """Move `field` from its limits to the hidden values, and return the log Jacobian.

    `steps` gets the standardised limit b and value x, and the slopes of x and the Jacobian.
    """
    (rows, sides, near, weights, sds) = kriging
    total = 0.0
    for k in range(rows.size):
        mean = 0.0
        scale = -sides[k] * sigma * sds[k]
        u = scores[k]
        for j in range(near.shape[1]):
            mean += weights[k, j] * field[near[k, j]]
        b = (field[rows[k]] - mean) / scale
        (log_u, _) = log_cdf(u)
        (log_b, ratio) = log_cdf(b)
        if not log_u + log_b < -1e-10:
            return -np.inf
        x = normal_quantile_of_log(log_u + log_b)
        field[rows[k]] = mean + scale * x
        log_slope = log_b + (x * x - u * u) / 2
        steps[0, k], steps[1, k], steps[2, k] = b, x, math.exp(log_slope)
        steps[3, k] = math.exp(log_u + (x * x - b * b) / 2)
        steps[4, k] = ratio
        total += log_slope + math.log(abs(scale))
    return total


@brief
def _pull_back_filling(
    kriging: Kriging, sigma: float, scores: Array, steps: Array, field_grad: Array
) -> tuple[Array, float]:
    """Turn `field_grad` into one at the limits, in place; return those in the scores and σ."""
    (rows, sides, near, weights, sds) = kriging
    scores_grad = np.empty(scores.size)
    sigma_grad = 0.0
    for k in range(rows.size - 1, -1, -1):
        scale = -sides[k] * sigma * sds[k]
        own = field_grad[rows[k]]
        b = steps[0, k]
        x = steps[1, k]
        x_grad = own * scale + x
        scores_grad[k], b_grad = (
            x_grad * steps[2, k] - scores[k],
            x_grad * steps[3, k] + steps[4, k],
        )
        sigma_grad += (own * scale * x - b_grad * b + 1) / sigma
        field_grad[rows[k]] = b_grad / scale
        for j in range(near.shape[1]):
            field_grad[near[k, j]] += weights[k, j] * (own - b_grad / scale)
    return scores_grad, sigma_grad


def _kriging(model: Specification, values: Values) -> Kriging:
    data = model.data
    matrix = model.covariance.matrix(model.sites, values.covariance)
    is_known = ~np.isin(np.arange(len(data.y)), data.hidden)
    count = min(_NEIGHBOURS, len(data.y) - 1)
    near = np.zeros((data.hidden.size, count), dtype=np.int64)
    sds = np.empty(data.hidden.size)
    weights = np.zeros(near.shape)
    matrix.flat[:: len(matrix) + 1] += 1e-6
    for k, row in enumerate(data.hidden):
        known = np.flatnonzero(is_known)
        chosen = near[k, : min(count, len(known))] = known[np.argsort(-matrix[row, known])[:count]]
        weights[k, : len(chosen)] = np.linalg.solve(
            matrix[np.ix_(chosen, chosen)], matrix[row, chosen]
        )
        sds[k] = math.sqrt(matrix[row, row] - weights[k] @ matrix[row, near[k]])
        is_known[row] = True
    return data.hidden, data.sides, near, weights, sds


class CensoredTarget(Target[Specification]):
    """The joint posterior of the parameters and the hidden values."""

    def __init__(self, model: Specification) -> None:
        self._regression = Regression(model, None)
        start = model.starting_values()
        space = starting_space(model, start, use_priors=True)
        super().__init__(model, space, model.solver(None, 1e-6))
        self.latent_size = model.data.hidden.size
        self.is_worth_threads = len(model.sites) >= 250
        if model.effect_count:
            self._regression.log_likelihood(start, slope := start.zeros(), in_covariance=False)
            self.add_effects(start, self._regression.information(start), slope.beta)
        # At the scores' mode the hidden values would be too smooth, so typical scores stand in.
        typical = np.random.default_rng(0).standard_normal(self.latent_size)

        def objective(position: Array) -> tuple[float, Array]:
            value, gradient = self(np.append(position, typical))
            return value, gradient[: space.size]

        position = np.zeros(space.size)
        for _ in range(2):
            self._kriging = _kriging(model, space.values(position))
            optimum = maximise(objective, position, tolerance=1e-2, step_size=step_measure(space))
            require_finite(optimum.value, model)
            position = optimum.position
        self.recentre(position, curvature(objective, optimum))

    def log_likelihood(
        self, values: Values, match: GaussianMatch, latent: Array, gradient: Values | None
    ) -> tuple[float, Array]:
        """Return the log density of the measurements and the scores."""
        try:
            residuals = self._regression.parts(values)[0]
        except FloatingPointError:
            return -np.inf, latent
        modelled = residuals.modelled(values)
        steps = np.empty((5, latent.size))
        field = residuals.weights(values, modelled) @ residuals.basis
        if (logp := _fill(self._kriging, values.sigma, latent, field, steps)) == -np.inf:
            return logp, latent
        factor = self.solver.at(values.covariance, gradient is not None)
        density, field_grad = self.model.field.log_density(factor, field, values, gradient)
        if gradient is not None:
            latent, sigma_grad = _pull_back_filling(
                self._kriging, values.sigma, latent, steps, field_grad
            )
            gradient.sigma += sigma_grad
            residuals.pull_back(modelled, residuals.basis @ field_grad, gradient)
        return logp + density + self._regression.log_jacobian(residuals, values, gradient), latent

    def latent_field(self, values: Values, match: GaussianMatch, latent: Array) -> Array:
        """Return σw at the hidden rows."""
        field = self.model.response.field_at_sites(self.model.data, values, None)
        _fill(self._kriging, values.sigma, latent, field, np.empty((5, latent.size)))
        return field[self.model.data.hidden]
