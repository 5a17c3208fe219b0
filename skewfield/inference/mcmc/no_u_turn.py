"""One step of the No-U-Turn sampler (Hoffman and Gelman, 2014; Betancourt, 2017).

nutpie runs whole chains only, so a chain that mixes NUTS with other moves takes its steps here.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skewfield.inference.leapfrog import MOST_ENERGY_ERROR, State, acceptance
from skewfield.numerics.jit import Array, brief
from skewfield.numerics.matrices import dot


class _Path(NamedTuple):
    """A stretch of trajectory, and one of its states drawn in proportion to their weights."""

    first: Array
    last: Array
    total: Array
    """The momenta at its two ends, and the sum of them all."""
    log_weight: float
    drawn: State
    energy: float


@brief
def _goes_on(a: tuple[Array, Array, Array], b: tuple[Array, Array, Array]) -> bool:
    """Say whether two paths in a row make no U-turn, as a whole or across their seam."""
    return (
        dot(a[0], a[2]) + min(dot(a[0], b[2]), dot(a[0], b[0])) > 0
        and dot(b[1], b[2]) + min(dot(b[1], a[2]), dot(b[1], a[1])) > 0
        and dot(b[0], a[2]) + dot(b[0], b[0]) > 0
        and dot(a[1], b[2]) + dot(a[1], a[1]) > 0
    )


@brief
def _drift(position: Array, momentum: Array, gradient: Array, step: float) -> tuple[Array, Array]:
    halfway = momentum + step / 2 * gradient
    return position + step * halfway, halfway


@brief
def _kick(momentum: Array, gradient: Array, step: float) -> float:
    for i in range(momentum.size):
        momentum[i] += step / 2 * gradient[i]
    return dot(momentum, momentum) / 2


class _Trajectory:
    """Doubles a path in either direction of time, and keeps count of how that went."""

    def __init__(
        self,
        density: Callable[[Array], tuple[float, Array]],
        state: State,
        rng: np.random.Generator,
    ) -> None:
        self._density = density
        self._rng = rng
        momentum = rng.standard_normal(state[0].size)
        self._energy = float(momentum @ momentum) / 2 - state[1]
        self.path = _Path(momentum, momentum, momentum, 0.0, state, self._energy)
        self._ends = {False: (state, momentum), True: (state, momentum)}
        self._is_forward = True
        self.depth = 0
        self.steps = 0
        self.chances = 0.0
        self.has_diverged = False

    def double(self, step: float) -> bool:
        """Add as many steps as there are, and return whether the path may grow again."""
        old = self.path
        if self._rng.random() < 0.5:
            self._is_forward = not self._is_forward
            old = self.path = old._replace(first=old.last, last=old.first)
        if (new := self._grow(self.depth, step if self._is_forward else -step)) is None:
            return False
        # Favouring the new half moves the draw further, and is still exact.
        self.path = self._join(old, new, is_eager=True)
        self.depth = self.depth + 1
        return _goes_on(old[:3], new[:3])

    def _grow(self, depth: int, step: float) -> _Path | None:
        """Return the next 2^depth steps, or None if they diverge or turn back."""
        if not depth:
            return self._leapfrog(step)
        if (near := self._grow(depth - 1, step)) and (far := self._grow(depth - 1, step)):
            return self._join(near, far, is_eager=False) if _goes_on(near[:3], far[:3]) else None
        return None

    def _join(self, old: _Path, new: _Path, is_eager: bool) -> _Path:
        gap = new.log_weight - old.log_weight
        both = max(old.log_weight, new.log_weight) + math.log1p(math.exp(-abs(gap)))
        chance = acceptance(gap if is_eager else new.log_weight - both)
        chosen = new if self._rng.random() < chance else old
        return _Path(old.first, new.last, old.total + new.total, both, chosen.drawn, chosen.energy)

    def _leapfrog(self, step: float) -> _Path | None:
        (position, _, gradient), momentum = self._ends[self._is_forward]
        position, momentum = _drift(position, momentum, gradient, step)
        logp, gradient = self._density(position)
        energy = _kick(momentum, gradient, step) - logp
        state = (position, logp, gradient)
        self._ends[self._is_forward], log_weight = (state, momentum), self._energy - energy
        self.steps = self.steps + 1
        self.chances = self.chances + acceptance(log_weight)
        self.has_diverged = not -log_weight < MOST_ENERGY_ERROR
        if self.has_diverged:
            return None
        return _Path(momentum, momentum, momentum, log_weight, state, energy)


def transition(
    density: Callable[[Array], tuple[float, Array]],
    state: State,
    step: float,
    rng: np.random.Generator,
    max_treedepth: int = 10,
) -> tuple[State, dict[str, float]]:
    """Take one NUTS step with a unit mass matrix; return the new state and its statistics."""
    trajectory = _Trajectory(density, state, rng)
    may_grow = True
    while may_grow and trajectory.depth < max_treedepth:
        may_grow = trajectory.double(step)
    return trajectory.path.drawn, {
        "diverging": trajectory.has_diverged,
        "energy": trajectory.path.energy,
        "lp": trajectory.path.drawn[1],
        "tree_depth": trajectory.depth,
        "reached_max_treedepth": may_grow,
        "n_steps": trajectory.steps,
        "step_size": step,
        "acceptance_rate": trajectory.chances / trajectory.steps,
    }
