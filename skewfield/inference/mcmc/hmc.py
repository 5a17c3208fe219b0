"""Hamiltonian Monte Carlo, with a leapfrog path of random length."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from skewfield.inference.leapfrog import State, transition
from skewfield.inference.mcmc.chain import Settings, StepSize, Warmup
from skewfield.inference.posterior.target import Target
from skewfield.numerics.jit import Array

_MAX_STEPS = 500
# A quarter turn, π/2, gives independent draws of a normal. Real posteriors want somewhat more.
_PATH = (0.8, 3.0)


def chain(
    target: Target, settings: Settings, rng: np.random.Generator
) -> Iterator[tuple[Array, dict[str, float]]]:
    """Yield positions and statistics, adapting a dense metric for the parameters in warm-up."""
    size = target.space.size
    warmup = Warmup(settings.tune, size, target.latent_size)
    step = StepSize(0.5 / target.size**0.25, settings.target_accept)

    def to_position(white: Array) -> Array:
        return np.concatenate((warmup.factor @ white[:size], warmup.latent_sd * white[size:]))

    def density(white: Array) -> tuple[float, Array]:
        logp, grad = target(to_position(white))
        return logp, np.concatenate((grad[:size] @ warmup.factor, grad[size:] * warmup.latent_sd))

    def state_at(position: Array) -> State:
        parameters = np.linalg.solve(warmup.factor, position[:size])
        white = np.concatenate((parameters, position[size:] / warmup.latent_sd))
        return white, *density(white)

    state = state_at(target.start(rng))
    for iteration in itertools.count():
        jittered = step.value * rng.uniform(0.7, 1.1)
        steps = min(math.ceil(rng.uniform(*_PATH) / jittered), _MAX_STEPS)
        with np.errstate(all="ignore"):
            state, stats = transition(density, state, jittered, steps, rng)
        position = to_position(state[0])
        if iteration < settings.tune:
            step.update(stats["acceptance_rate"])
            if warmup.observe(iteration, position):
                state = state_at(position)
                step.restart()
            if iteration + 1 == settings.tune:
                step.settle()
        yield position, stats
