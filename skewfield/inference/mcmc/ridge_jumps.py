"""Metropolis jumps in the skewness, which carry the other parameters along their ridge.

A `csn` field's posterior is bent and often has two peaks, and NUTS seldom crosses between them.
Warm-up learns the skewness's marginal law, from which jumps are proposed, and the other
parameters' mean at each skewness. The latent coordinates stay where they are.
"""

import math

import numpy as np

from skewfield.inference.leapfrog import acceptance
from skewfield.inference.posterior.latent import LatentTarget
from skewfield.numerics.jit import Array

_TRIES = 4
_SHARES_OF_WARM_UP = (0.2, 0.4, 0.7, 1.0)
_FEWEST_SEEN = 20
# Some proposals are spread over the whole unconstrained scale, for peaks that warm-up missed.
_WIDE_KNOTS = np.linspace(-5, 5, 11)
_WIDE_SHARE = 0.15


class RidgeJumps:
    """A `Move` for a field whose posterior can have several peaks in the skewness."""

    def __init__(self, target: LatentTarget, tune: int, rng: np.random.Generator) -> None:
        self._target = target
        self._tune = tune
        self._rng = rng
        space = target.space
        axis = space.coordinate(str(target.model.field.skew_name))
        self._reading = space.scale[axis]
        self._direction = np.linalg.inv(space.scale)[:, axis]
        self._origin = space.unconstrained(np.zeros(space.size))[axis]
        self._ends = {round(tune * share) for share in _SHARES_OF_WARM_UP}
        self._seen: list[Array] = []
        self._ridge: _Ridge | None = None
        self.taken_over: list[int] = []

    @staticmethod
    def suits(target: LatentTarget) -> bool:
        """Say whether the skewness is free, and of that kind."""
        field = target.model.field
        parameters = target.model.parameters
        return field.has_several_peaks and parameters.is_free(str(field.skew_name))

    def __call__(self, iteration: int, position: Array, logp: float) -> Array:
        """Return the position after a few tries, which is the same array if all failed."""
        if self._ridge:
            position = self._jump(self._ridge, position, logp)
        if iteration < self._tune:
            self._seen.append(position[: self._reading.size])
            if iteration + 1 in self._ends:
                self._learn(np.array(self._seen[iteration // 4 :]))
        return position

    def _jump(self, ridge: "_Ridge", position: Array, logp: float) -> Array:
        size = self._reading.size
        rng = self._rng
        here, log_here = ridge.at(self._reading @ position[:size] + self._origin)
        for _ in range(_TRIES if log_here > -math.inf else 0):
            (there, log_there) = ridge.at(ridge.draw(rng))
            proposal = position.copy()
            proposal[:size] += there - here
            found = self._target(proposal, False)[0]
            if rng.random() < acceptance(found - logp + log_here - log_there):
                position = proposal
                logp = found
                here = there
                log_here = log_there
        return position

    def _learn(self, positions: Array) -> None:
        skewness = positions @ self._reading + self._origin
        if len(positions) >= _FEWEST_SEEN and np.ptp(skewness) > 0:
            self._ridge = _Ridge(positions, skewness, self._direction)


class _Ridge:
    """Kernel estimates of the skewness's law, and of the mean position at each skewness.

    `direction` changes a position's skewness by one, and nothing else.
    """

    def __init__(self, positions: Array, seen: Array, direction: Array) -> None:
        sd = seen.std()
        knots = np.union1d(np.linspace(seen.min() - sd, seen.max() + sd, 60), _WIDE_KNOTS)
        kernel = (1 + ((knots[:, None] - seen) / (0.6 * sd)) ** 2) ** -3
        heights = kernel.sum(axis=1)
        widths = np.diff(knots)
        rest = positions - np.outer(seen, direction)
        self._knots = knots
        self._means = kernel @ rest / heights[:, None] + np.outer(knots, direction)
        heights = heights[1:] + heights[:-1]
        density = (1 - _WIDE_SHARE) * heights / (heights @ widths) + _WIDE_SHARE / widths.sum()
        self._log_density = np.log(density)
        self._cdf = np.append(0, (density * widths).cumsum())

    def draw(self, rng: np.random.Generator) -> float:
        """Propose a skewness."""
        return float(np.interp(rng.random(), self._cdf, self._knots))

    def at(self, skewness: float) -> tuple[Array, float]:
        """Return the ridge's position, and the log density of proposing it."""
        knots = self._knots
        k = self._knots.searchsorted(skewness) - 1
        if not 0 <= k < knots.size - 1:
            return self._means[0], -math.inf
        share = (skewness - knots[k]) / (knots[k + 1] - knots[k])
        return self._means[k] * (1 - share) + self._means[k + 1] * share, self._log_density[k]
