"""Random-walk Metropolis, with a proposal shaped in warm-up."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from skewfield.inference.leapfrog import acceptance
from skewfield.inference.mcmc.chain import RunSettings, StepSize, Warmup
from skewfield.inference.posterior.target import Target
from skewfield.numerics.jit import Array


def crank_nicolson(latent: Array, step: float, rng: np.random.Generator) -> tuple[Array, float]:
    """Propose a move that keeps N(0, I) invariant; return it and its log proposal ratio.

    Unlike a random walk's, its step need not shrink as sites are added.
    """
    moved = math.sqrt(1 - step**2) * latent + step * rng.standard_normal(latent.size)
    return moved, (moved @ moved - latent @ latent) / 2


def chain(
    target: Target, settings: RunSettings, rng: np.random.Generator
) -> Iterator[tuple[Array, dict[str, float]]]:
    """Yield positions and statistics.

    A random walk needs some 3 steps for each parameter to get anywhere, so that many lie between
    kept draws. Each moves the parameters together, and then any latent field.
    """
    size = target.space.size
    has_latent = target.latent_size > 0
    warmup = Warmup(settings.tune, size, 0)
    thin = 3 * max(size, 2)
    walk = StepSize(2.38 / math.sqrt(max(size, 1)), settings.target_accept)
    turn = StepSize(0.3, settings.target_accept, largest=1.0)
    position = target.start(rng)
    logp = target(position, False)[0]

    def attempt(proposal: Array, log_ratio: float) -> float:
        nonlocal position, logp
        proposed = target(proposal, False)[0]
        chance = acceptance(proposed - logp + log_ratio)
        if rng.random() < chance:
            position = proposal
            logp = proposed
        return chance

    for iteration in itertools.count():
        walked = turned = 0.0
        for jump in walk.value * rng.standard_normal((thin, size)) @ warmup.factor.T:
            proposal = position.copy()
            proposal[:size] += jump
            walked += attempt(proposal, 0.0) / thin
            if has_latent:
                latent, log_ratio = crank_nicolson(position[size:], turn.value, rng)
                turned += attempt(np.concatenate((position[:size], latent)), log_ratio) / thin
        if iteration < settings.tune:
            if size:
                walk.update(walked)
            if has_latent:
                turn.update(turned)
            if warmup.observe(iteration, position[:size]):
                walk.restart()
            if iteration + 1 == settings.tune:
                walk.settle()
                turn.settle()
        yield position, {"acceptance_rate": walked, "lp": logp, "n_steps": thin * (1 + has_latent)}
