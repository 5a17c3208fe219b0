"""NUTS, with a move for the skewness of a latent field after each step.

Where the skewness is the slowest thing in the posterior, a move of its own shifts it more cheaply
than further NUTS steps would. Each move leaves the posterior as it is.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from skewfield.inference.mcmc.chain import Draw, RunSettings, StepSize, Warmup
from skewfield.inference.mcmc.hmc_within_gibbs import HMCWithinGibbs
from skewfield.inference.mcmc.metric import Metric
from skewfield.inference.mcmc.no_u_turn import transition
from skewfield.inference.mcmc.ridge_jumps import RidgeJumps
from skewfield.inference.posterior.latent import LatentTarget
from skewfield.inference.posterior.target import Target
from skewfield.numerics.jit import Array

_SLOWING = 0.1


class Move(Protocol):
    """A Markov step that tunes itself during warm-up."""

    taken_over: list[int]
    """The unconstrained parameters that NUTS may all but leave to it, and so take longer steps."""

    def __call__(self, iteration: int, position: Array, logp: float) -> Array:
        """Return the next position, given this one and its log density."""


type MoveMaker = Callable[[LatentTarget, int, np.random.Generator], Move]


def move_for(target: Target) -> MoveMaker | None:
    """Return the move that is worth its cost on a posterior, if one is."""
    if not isinstance(target, LatentTarget):
        return None
    return next((kind for kind in (HMCWithinGibbs, RidgeJumps) if kind.suits(target)), None)


def chain(
    make_move: MoveMaker, target: LatentTarget, settings: RunSettings, rng: np.random.Generator
) -> Iterator[Draw]:
    """Yield positions, and the statistics of the NUTS steps."""
    move = make_move(target, settings.tune, rng)
    spread, dual = (Warmup(settings.tune, target.space.size, target.latent_size) for _ in range(2))
    metric = Metric(target, spread.factor, spread.latent_sd)
    step = StepSize(1 / target.size**0.25, settings.target_accept)
    state = metric.state_at(target.start(rng))
    for iteration in itertools.count():
        with np.errstate(all="ignore"):
            jittered = step.value * rng.uniform(0.9, 1.1)
            state, stats = transition(metric, state, jittered, rng, settings.max_treedepth)
            position = metric.position(state[0])
            if (moved := move(iteration, position, state[1])) is not position:
                position = moved
                state = metric.state_at(moved)
        if iteration < settings.tune:
            step.update(stats["acceptance_rate"])
            dual.observe(iteration, metric.gradient(state[2]))
            if spread.observe(iteration, position):
                metric = Metric(target, *_scales(spread, dual, target.space.scale[move.taken_over]))
                state = metric.state_at(position)
                step.restart()
            if iteration + 1 == settings.tune:
                step.settle()
        yield position, stats | {"lp": state[1]}


def _scales(spread: Warmup, dual: Warmup, slowed: Array) -> tuple[Array, Array]:
    """Return the scales at which positions and gradients vary alike, as in nutpie's metric.

    They lie between the marginal spread and the conditional, which bounds the step size. Each row
    of `slowed` reads from a position something that is to move less.
    """
    left, values, _ = np.linalg.svd(spread.factor.T @ dual.factor)
    factor = spread.factor @ left / np.sqrt(values)
    rows = slowed @ factor
    factor -= (1 - _SLOWING) * factor @ np.linalg.pinv(rows) @ rows
    return factor, np.sqrt(spread.latent_sd / dual.latent_sd)
