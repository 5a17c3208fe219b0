"""Running a sampler on a model, for as long as its diagnostics ask."""

import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from skewfield.errors import InputError, whole_number
from skewfield.inference.mcmc import gibbs, hmc, interweaving, metropolis, nuts
from skewfield.inference.mcmc.chain import Draw, Run, RunSettings
from skewfield.inference.mcmc.hmc_within_gibbs import HMCWithinGibbs
from skewfield.inference.posterior.hidden_values import CensoredTarget
from skewfield.inference.posterior.latent import LatentTarget
from skewfield.inference.posterior.lattice import LatticeTarget
from skewfield.inference.posterior.regression import RegressionTarget
from skewfield.inference.posterior.system import SystemTarget
from skewfield.inference.posterior.target import Target
from skewfield.models.base import Model
from skewfield.models.specification import one_response
from skewfield.results.diagnostics import MAX_RHAT, MIN_ESS, chain_diagnostics
from skewfield.results.outcome import Interrupted, Outcome
from skewfield.runtime import Advance, core_count, progress_bar, thread_map

CHAINS = 4
DRAWS = 1000
MOST_DRAWS = 8000
_MOST_RESTARTS = 2
type Chain = Callable[[Any, RunSettings, np.random.Generator], Iterator[Draw]]


class StepwiseRun(Run):
    """Runs endless chains that yield one draw at a time."""

    def __init__(
        self, chain: Chain, target: Any, settings: RunSettings, rng: np.random.Generator
    ) -> None:
        super().__init__(target, settings, rng)
        self._chains = [chain(target, settings, own) for own in rng.spawn(settings.chains)]

    def extend(self, draws: int, advance: Advance) -> None:
        """Carry on from where each chain stopped."""
        stop = threading.Event()
        tune = self.warm_up()

        def run(k: int) -> None:
            for iteration, draw in enumerate(islice(self._chains[k], tune + draws)):
                if stop.is_set():
                    break
                self.kept[k] += [draw] * (iteration >= tune)
                advance(1)

        try:
            thread_map(run, range(len(self.kept)), self.settings.threads)
        finally:
            stop.set()


def target_of(model: Model) -> Target:
    """Return a planned model's log posterior, centred and scaled."""
    if model.plan.posterior == "lattice":
        return LatticeTarget(one_response(model))
    if not model.plan.density:
        return SystemTarget(model)
    single = one_response(model)
    if single.has_counts:
        return LatentTarget(single)
    return CensoredTarget(single) if single.has_limits else RegressionTarget(single).centred()


@dataclass(frozen=True)
class Sampler:
    """A way of drawing chains, callable as a fitting method."""

    name: str
    start: Callable[[Any, RunSettings, np.random.Generator], Run]
    usual_accept: Callable[[Any], float]
    """Gives the acceptance rate to tune for on a target."""
    make_target: Callable[[Any], Any] = target_of

    def __call__(
        self,
        model: Model,
        rng: np.random.Generator,
        progress: bool,
        *,
        draws: int | None = None,
        tune: int = 600,
        chains: int = CHAINS,
        target_accept: float | None = None,
        cores: int | None = None,
        max_treedepth: int | None = None,
        max_draws: int | None = None,
    ) -> Outcome:
        """Sample. A run that falls short is extended, unless only `draws` is given."""
        if target_accept is not None and not 0 < target_accept < 1:
            raise InputError(f"target_accept must lie between 0 and 1, not {target_accept}.")
        if max_treedepth is not None and self.name != "nuts":
            raise InputError(f"max_treedepth goes with nuts. {self.name} builds no tree.")
        depth = whole_number(10 if max_treedepth is None else max_treedepth, "max_treedepth")
        length = whole_number(DRAWS if draws is None else draws, "draws", least=4)
        most = whole_number(max_draws, "max_draws", least=length) if max_draws else MOST_DRAWS
        tune = whole_number(tune, "tune")
        chains = whole_number(chains, "chains")
        threads = min(whole_number(core_count() if cores is None else cores, "cores"), chains)
        with progress_bar("Preparing", None, progress):
            target = self.make_target(model)
        accept = float(target_accept or self.usual_accept(target))
        threads = threads if target.is_worth_threads else 1
        settings = RunSettings(length, tune, chains, accept, threads, depth)
        run = self.start(target, settings, rng)
        runs = 0
        restarts_left = _MOST_RESTARTS if target_accept is None else 0
        while True:
            more = run.settings.draws - len(run.kept[0])
            runs = runs + 1
            total = settings.chains * (run.warm_up() + more)
            try:
                with progress_bar(self.name + ", longer" * (runs > 1), total, progress) as advance:
                    run.extend(more, advance)
            except KeyboardInterrupt:
                if run.chains() is None:
                    raise
                raise Interrupted(_outcome(run, runs, is_whole=False)) from None
            outcome = _outcome(run, runs)
            if draws is not None and max_draws is None:
                return outcome
            if not (following := _next_run(model, outcome, run.settings, restarts_left > 0, most)):
                return outcome
            if following.target_accept > run.settings.target_accept:  # Divergent draws are biased.
                run = self.start(target, following, rng)
                restarts_left = restarts_left - 1
            run.settings = following


def _outcome(run: Run, runs: int, is_whole: bool = True) -> Outcome:
    drawn = run.chains()
    assert drawn is not None
    unpacked = [[run.target.unpack(position) for position in chain] for chain in drawn.positions]
    theta, field = (np.array([[d[k] for d in chain] for chain in unpacked]) for k in (0, 1))
    info: dict[str, Any] = {
        "draws": theta.shape[1],
        "tune": run.settings.tune,
        "chains": len(theta),
    }
    info |= {"target_accept": run.settings.target_accept, "runs": runs}
    info |= run.target.findings(theta)
    if not is_whole:
        info["cautions"] = [
            f"The run was interrupted, and {theta.shape[1]:,} draws were kept from each of "
            f"{len(theta)} of its {run.settings.chains} chains."
        ]
    return Outcome(theta, field if field.size else None, info, stats=drawn.stats)


def _next_run(
    model: Model, outcome: Outcome, settings: RunSettings, may_retune: bool, most_draws: int
) -> RunSettings | None:
    """Return better settings if the run fell short and they might mend it."""
    bulk, tail, rhat = chain_diagnostics(outcome.theta[..., model.parameters.free]).T
    ess = np.minimum(bulk, tail)
    following = settings
    if ess.size and (ess.min() < MIN_ESS or rhat.max() > MAX_RHAT):
        wanted = settings.draws * max(2, math.ceil(1.5 * MIN_ESS / ess.min()))
        following = replace(following, draws=min(wanted, most_draws))
    tolerated = 0.8 * model.tolerated_divergences
    if may_retune and np.mean(outcome.stats.get("diverging", 0)) > tolerated:
        following = replace(following, target_accept=1 - (1 - settings.target_accept) / 4)
    return None if following == settings else following


def _hamiltonian_accept(target: Target, rates: tuple[float, float] = (0.9, 0.95)) -> float:
    # Few counts leave σ and φ a long tail, which large steps diverge in.
    return rates[target.model.has_counts and len(target.model.sites) < 200]


def _nuts_accept(target: Target) -> float:
    # With the skewness taken over, longer steps are safe, and they carry σ and φ further.
    if interweaving.move_for(target) is HMCWithinGibbs:
        return _hamiltonian_accept(target, (0.83, 0.9))
    return _hamiltonian_accept(target)


def _start_nuts(target: Target, settings: RunSettings, rng: np.random.Generator) -> Run:
    if move := interweaving.move_for(target):
        return StepwiseRun(partial(interweaving.chain, move), target, settings, rng)
    return nuts.NutsRun(target, settings, rng)


NUTS = Sampler("nuts", _start_nuts, _nuts_accept)
HMC = Sampler("hmc", partial(StepwiseRun, hmc.chain), _hamiltonian_accept)
METROPOLIS = Sampler("metropolis", partial(StepwiseRun, metropolis.chain), lambda target: 0.25)
GIBBS = Sampler(
    "gibbs", partial(StepwiseRun, gibbs.chain), lambda target: 0.3, gibbs.FullConditionals
)
