"""Short HMC paths in a latent field, σ and the law of its innovations, with the rest held.

Counts tie the skewness to the latent values, so that it takes a hundred steps or more to move.
These are the cheapest steps that move both.
"""

import math

import numpy as np

from skewfield.fields import IndependentField
from skewfield.inference.mcmc.chain import StepSize, Warmup
from skewfield.inference.mcmc.metric import stretch
from skewfield.inference.posterior.held_covariance import HeldCovariance, held_log_density
from skewfield.inference.posterior.latent import LatentTarget
from skewfield.numerics.jit import Array, compiled
from skewfield.numerics.matrices import dot

_ACCEPT = 0.7
_STEPS = (4, 10)
_PATHS = 12
_PATHS_IN_WARM_UP = 4
# The parameters move faster than their conditional spread suggests, as far as is stable.
_LIGHTNESS = 1.5


@compiled
def _run(
    held: tuple, point: Array, factor: Array, sd: Array, momenta: Array, plans: Array
) -> tuple[Array, Array, float]:
    """Follow a path for each momentum; return the last point and gradient, and the acceptance.

    A plan is a step size, a number of steps, and the energy error below which the path is accepted.
    """
    (logp, gradient) = held_log_density(held, point)
    turned = factor.T.copy()
    chances = 0.0
    for path in range(len(plans)):
        momentum = momenta[path]
        step = plans[path, 0]
        end = point.copy()
        energy = dot(momentum, momentum) / 2 - logp
        end_logp = logp
        end_gradient = gradient
        force = stretch(turned, sd, gradient)
        for _ in range(int(plans[path, 1])):
            _add(momentum, step / 2, force)
            _add(end, step, stretch(factor, sd, momentum))
            end_logp, end_gradient = held_log_density(held, end)
            if not abs(end_logp) < math.inf:
                break
            force = stretch(turned, sd, end_gradient)
            _add(momentum, step / 2, force)
        error = dot(momentum, momentum) / 2 - end_logp - energy
        if abs(error) < math.inf:
            chances += math.exp(-max(error, 0.0))
            if error < plans[path, 2]:
                point = end
                logp = end_logp
                gradient = end_gradient
    return point, gradient, chances / len(plans)


@compiled
def _add(total: Array, weight: float, change: Array) -> None:
    for i in range(total.size):
        total[i] += weight * change[i]


def _free_law(target: LatentTarget) -> list[str]:
    parameters = target.model.parameters
    return [each.name for each in target.model.field.parameters if parameters.is_free(each.name)]


class HMCWithinGibbs:
    """A `Move` for a field whose innovations have a compiled density."""

    def __init__(self, target: LatentTarget, tune: int, rng: np.random.Generator) -> None:
        self._held = HeldCovariance(target)
        self._tune = tune
        self._rng = rng
        (values, mode) = target.reference
        size = len(self._held.axes)
        n = len(target.model.sites)
        rough = (mode.curvature.weight + 2 / values.sigma**2) ** -0.5
        self._units = np.append(np.full(size, 2 / math.sqrt(n)), rough)
        self._pull = Warmup(tune, size, n)
        self._step = StepSize(0.2, _ACCEPT)
        self._factor = np.diag(self._units[:size])
        self._sd = rough
        self.taken_over = [target.space.coordinate(label) for label in _free_law(target)]

    @staticmethod
    def suits(target: LatentTarget) -> bool:
        """Say whether the counts are moderate. Weak ones have a warp, and rich ones need no help.

        Other covariances than the plain one have no table of the root that a path could borrow.
        """
        field = target.model.field
        is_plain = target.model.covariance.is_plain
        if not (target.strength == "moderate" and is_plain and _free_law(target)):
            return False
        return isinstance(field, IndependentField) and bool(field.density_address())

    def __call__(self, iteration: int, position: Array, logp: float) -> Array:
        """Return the position after several paths."""
        (held, point) = self._held.at(position)
        rng = self._rng
        paths = _PATHS_IN_WARM_UP if iteration < self._tune else _PATHS
        sizes = self._step.value * rng.uniform(0.5, 1.2, paths)
        plans = np.column_stack([sizes, rng.integers(*_STEPS, paths), rng.exponential(1, paths)])
        momenta = rng.standard_normal((paths, point.size))
        point, gradient, chance = _run(held, point, self._factor, self._sd, momenta, plans)
        if iteration < self._tune:
            self._learn(iteration, gradient, chance)
        return self._held.position(position, point)

    def _learn(self, iteration: int, gradient: Array, chance: float) -> None:
        """Tune the step size, and take the conditional spreads from the gradients'."""
        dual = self._pull
        size = len(self._factor)
        self._step.update(chance)
        if dual.observe(iteration, gradient * self._units):
            spread = self._units[:size, None] * np.linalg.inv(dual.factor).T
            self._factor = np.ascontiguousarray(_LIGHTNESS * spread)
            self._sd = self._units[size:] / dual.latent_sd
            self._step.restart()
        if iteration + 1 == self._tune:
            self._step.settle()
