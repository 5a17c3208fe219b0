"""Running a sampler on a model, for as long as its diagnostics ask."""

import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from skewfield.errors import InputError, whole_number
from skewfield.inference.mcmc import gibbs, hmc, metropolis, nuts
from skewfield.inference.mcmc.chain import Chains, Settings
from skewfield.inference.posterior.latent import LatentTarget
from skewfield.inference.posterior.regression import RegressionTarget
from skewfield.inference.posterior.target import Target
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.results.diagnostics import MAX_RHAT, MIN_ESS, chain_diagnostics
from skewfield.results.outcome import Outcome
from skewfield.runtime import Advance, core_count, progress_bar, thread_map

DRAWS, MOST_DRAWS = 1000, 8000

type Chain = Callable[
    [Any, Settings, np.random.Generator], Iterator[tuple[Array, dict[str, float]]]
]
type Sample = Callable[[Any, Settings, np.random.Generator, Advance], Chains]


def in_threads(
    chain: Chain, target: Any, settings: Settings, rng: np.random.Generator, advance: Advance
) -> Chains:
    """Run chains that yield one draw at a time, and keep what follows warm-up."""
    stop = threading.Event()

    def run(generator: np.random.Generator) -> list[tuple[Array, dict[str, float]]]:
        draws = []
        for draw in chain(target, settings, generator):
            if stop.is_set():
                break
            draws.append(draw)
            advance(1)
        return draws[settings.tune :]

    try:
        runs = thread_map(run, rng.spawn(settings.chains), settings.threads)
    finally:
        stop.set()
    stats = {key: np.array([[s[key] for _, s in run] for run in runs]) for key in runs[0][0][1]}
    return Chains(np.array([[position for position, _ in run] for run in runs]), stats)


def posterior_of(model: Specification) -> Target:
    """Return a model's log posterior, centred and scaled."""
    return (
        LatentTarget(model)
        if model.response.has_latent_field
        else RegressionTarget(model).centred()
    )


@dataclass(frozen=True)
class Sampler:
    """A way of drawing chains, callable as a fitting method."""

    name: str
    sample: Sample
    target_accepts: tuple[float, float]
    """The acceptance rates to tune for, with a continuous response and with counts."""
    make_target: Callable[[Specification], Any] = posterior_of

    def __call__(
        self,
        model: Specification,
        rng: np.random.Generator,
        progress: bool,
        *,
        draws: int | None = None,
        tune: int = 600,
        chains: int = 4,
        target_accept: float | None = None,
        cores: int | None = None,
    ) -> Outcome:
        """Sample. Unless `draws` is given, a run that falls short is repeated at greater length."""
        if target_accept is not None and not 0 < target_accept < 1:
            raise InputError(f"target_accept must lie between 0 and 1, not {target_accept}.")
        settings = Settings(
            whole_number(DRAWS if draws is None else draws, "draws", least=4),
            whole_number(tune, "tune"),
            whole_number(chains, "chains"),
            float(target_accept or self.target_accepts[model.response.has_latent_field]),
            min(whole_number(core_count() if cores is None else cores, "cores"), chains),
        )
        with progress_bar("Preparing", None, progress):
            target = self.make_target(model)
        settings = settings if target.is_worth_threads else replace(settings, threads=1)
        runs = 0
        following: Settings | None = settings
        while following is not None:
            settings, runs = following, runs + 1
            total = settings.chains * (settings.tune + settings.draws)
            with progress_bar(self.name, total, progress) as advance:
                found = self.sample(target, settings, rng, advance)
            unpacked = [[target.unpack(position) for position in run] for run in found.positions]
            theta, field = (np.array([[d[k] for d in run] for run in unpacked]) for k in (0, 1))
            if draws is not None or runs == 3:
                break
            following = _next_run(model, theta, found, settings, target_accept is None)
        info = {key: getattr(settings, key) for key in ("draws", "tune", "chains", "target_accept")}
        info |= {"runs": runs, "solver": target.solver.describe()}
        return Outcome("mcmc", theta, field if field.size else None, info, stats=found.stats)


def _next_run(
    model: Specification, theta: Array, found: Chains, settings: Settings, may_retune: bool
) -> Settings | None:
    """Return better settings if the run fell short and they might mend it."""
    bulk, tail, rhat = chain_diagnostics(theta[..., model.parameters.free]).T
    ess, following = np.minimum(bulk, tail), settings
    if ess.size and (ess.min() < MIN_ESS or rhat.max() > MAX_RHAT):
        wanted = settings.draws * max(2, math.ceil(2 * MIN_ESS / ess.min()))
        following = replace(following, draws=min(wanted, MOST_DRAWS))
    tolerated = 0.4 * model.response.tolerated_divergences
    if may_retune and np.mean(found.stats.get("diverging", 0)) > tolerated:
        following = replace(following, target_accept=1 - (1 - settings.target_accept) / 4)
    return None if following == settings else following


NUTS = Sampler("nuts", nuts.sample, (0.9, 0.95))
HMC = Sampler("hmc", partial(in_threads, hmc.chain), (0.9, 0.95))
METROPOLIS = Sampler("metropolis", partial(in_threads, metropolis.chain), (0.25, 0.25))
GIBBS = Sampler("gibbs", partial(in_threads, gibbs.chain), (0.3, 0.3), gibbs.Conditionals)
