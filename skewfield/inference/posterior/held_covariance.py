"""The posterior of a latent field, σ and the law of its innovations, given everything else.

With the covariance held, a gradient needs no table and no derivative of a root, and whole
Hamiltonian paths run in compiled code. A step costs about a sixth of one in the full posterior.
"""

import math

import numpy as np

from skewfield.fields import IndependentField
from skewfield.fields.base import call_sum_log_pdf
from skewfield.inference.posterior.latent import LatentTarget, count_log_likelihood
from skewfield.inference.space import add_log_prior, constrain_into, pull_back_constraint
from skewfield.numerics.jit import Array, compiled
from skewfield.numerics.matrices import dot, packed_times


@compiled
def held_log_density(held: tuple, point: Array) -> tuple[float, Array]:
    """Return the log density, up to a constant, and its gradient."""
    (frame, free, spec), (theta, at_sigma, at_law), root, law_address, likelihood, rows, beta = held
    theta, theta_grad, slopes = theta.copy(), np.zeros(theta.size), np.empty((2, free.size))
    logp = constrain_into(point, frame, free, spec, theta, slopes)
    field = point[free.size :]
    if logp == -np.inf:
        return logp, point
    sigma = theta[at_sigma]
    own = slice(at_law[0], at_law[1])
    z = packed_times(root, field)
    for i in range(z.size):
        z[i] /= sigma
    prior, z_grad = call_sum_log_pdf(law_address, (z, theta[own], theta_grad[own]))
    counts, field_grad = count_log_likelihood(
        likelihood, rows, beta, field, np.zeros(beta.size), np.zeros(0)
    )
    logp += prior + counts - z.size * math.log(sigma) + add_log_prior(theta, theta_grad, free, spec)
    theta_grad[at_sigma] -= (z.size + dot(z, z_grad)) / sigma
    gradient = np.empty(point.size)
    by_prior = packed_times(root, z_grad)
    for k, slope in enumerate(pull_back_constraint(theta_grad, slopes, frame, free, 1.0)):
        gradient[k] = slope
    for i in range(z.size):
        gradient[free.size + i] = field_grad[i] + by_prior[i] / sigma
    return logp, gradient


class HeldCovariance:
    """Goes between a `LatentTarget`'s positions and points of `held_log_density`.

    A point is the unconstrained values of the free ones among σ and the law, then σw.

    Attributes
    ----------
    axes : list of int
        Which of the target's unconstrained values those are.
    """

    def __init__(self, target: LatentTarget) -> None:
        self._target = target
        space = target.space
        parameters = target.model.parameters
        labels = ["sigma", *(each.name for each in target.model.field.parameters)]
        self.axes = [space.coordinate(label) for label in labels if parameters.is_free(label)]
        at = [parameters.position[label] for label in labels]
        self._arrays = space.arrays_of(self.axes)
        self._places = (at[0], (at[1], at[-1] + 1))

    def at(self, position: Array) -> tuple[tuple, Array]:
        """Return the arguments of `held_log_density` at a position."""
        target = self._target
        model = self._target.model
        assert isinstance(model.field, IndependentField)
        theta, field = target.unpack(position)
        values = model.parameters.values(theta)
        root = target.solver.at(values.covariance, False).packed_inverse_root()
        counts = (
            model.family.likelihood(values.response),
            target.rows_under(values.response),
            values.beta,
        )
        held = self._arrays, (theta, *self._places), root, model.field.density_address(), *counts
        return held, np.append(self._unconstrained(position)[self.axes], field)

    def position(self, start: Array, point: Array) -> Array:
        """Return the position of a point, with all that is held as it was at `start`."""
        shifts = np.zeros(self._target.space.size)
        size = len(self.axes)
        shifts[self.axes] = point[:size] - self._unconstrained(start)[self.axes]
        return self._target.moved(start, shifts, point[size:])

    def _unconstrained(self, position: Array) -> Array:
        return self._target.space.unconstrained(position[: self._target.space.size])
