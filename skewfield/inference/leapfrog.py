"""One Hamiltonian Monte Carlo step, which samplers, Monte Carlo EM and pilot runs share."""

import math
from collections.abc import Callable

import numpy as np

from skewfield.numerics.jit import Array

type State = tuple[Array, float, Array]
"""A position, its log density and its gradient."""
MOST_ENERGY_ERROR = 1000
"""Beyond it, a path has diverged."""


def transition(
    density: Callable[[Array], tuple[float, Array]],
    state: State,
    step: float,
    steps: int,
    rng: np.random.Generator,
) -> tuple[State, dict[str, float]]:
    """Take one HMC step with a unit mass matrix; return the new state and its statistics."""
    position, logp, gradient = state
    momentum = rng.standard_normal(position.size)
    energy = float(momentum @ momentum) / 2 - logp
    error = 0.0
    for _ in range(steps):
        momentum += step / 2 * gradient
        position = position + step * momentum
        logp, gradient = density(position)
        momentum += step / 2 * gradient
        error = float(momentum @ momentum) / 2 - logp - energy
        if not error < MOST_ENERGY_ERROR:
            break
    chance = acceptance(-error)
    if rng.random() < chance:
        state = (position, logp, gradient)
        energy = energy + error
    stats = {
        "diverging": not error < MOST_ENERGY_ERROR,
        "acceptance_rate": chance,
        "energy": energy,
    }
    return state, stats | {"lp": state[1], "n_steps": steps, "step_size": step}


def acceptance(log_ratio: float) -> float:
    """Return the Metropolis probability; 0 for a ratio that is not a number."""
    return 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))
