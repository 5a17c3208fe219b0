"""Hamiltonian Monte Carlo, with a leapfrog path of random length."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from skewfield.inference.leapfrog import transition
from skewfield.inference.mcmc.chain import RunSettings, StepSize, Warmup
from skewfield.inference.mcmc.metric import Metric
from skewfield.inference.posterior.target import Target
from skewfield.numerics.jit import Array

_MAX_STEPS = 500
# A quarter turn, π/2, gives independent draws of a normal. Real posteriors want somewhat more.
_PATH = (0.8, 3.0)


def chain(
    target: Target, settings: RunSettings, rng: np.random.Generator
) -> Iterator[tuple[Array, dict[str, float]]]:
    """Yield positions and statistics, adapting a dense metric for the parameters in warm-up."""
    warmup = Warmup(settings.tune, target.space.size, target.latent_size)
    step = StepSize(0.5 / target.size**0.25, settings.target_accept)

    metric = Metric(target, warmup.factor, warmup.latent_sd)
    state = metric.state_at(target.start(rng))
    for iteration in itertools.count():
        jittered = step.value * rng.uniform(0.7, 1.1)
        steps = min(math.ceil(rng.uniform(*_PATH) / jittered), _MAX_STEPS)
        with np.errstate(all="ignore"):
            state, stats = transition(metric, state, jittered, steps, rng)
        position = metric.position(state[0])
        if iteration < settings.tune:
            step.update(stats["acceptance_rate"])
            if warmup.observe(iteration, position):
                metric = Metric(target, warmup.factor, warmup.latent_sd)
                state = metric.state_at(position)
                step.restart()
            if iteration + 1 == settings.tune:
                step.settle()
        yield position, stats
