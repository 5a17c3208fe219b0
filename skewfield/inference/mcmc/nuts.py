"""The No-U-Turn sampler, by nutpie."""

import ctypes
import threading
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from skewfield.inference.mcmc.chain import Draw, Run, RunSettings
from skewfield.inference.posterior.target import Target
from skewfield.numerics.jit import Array
from skewfield.runtime import Advance

_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


_this_thread = threading.local()


def _hold_thread_state(hold: bool) -> None:
    """Keep Python's state for one of nutpie's threads, from a draw's first gradient to its end.

    Otherwise it is made and freed at every call, which can take longer than the gradient.
    """
    if hold != getattr(_this_thread, "is_held", False):
        _this_thread.is_held = hold
        if hold:
            ctypes.pythonapi.PyGILState_Ensure()
        else:
            ctypes.pythonapi.PyGILState_Release(0)  # 0 says that this thread has the GIL.


class NutsRun(Run):
    """nutpie cannot resume, so a longer run starts from each chain's end and tunes briefly."""

    def warm_up(self) -> int:
        """Return the tuning, which is shorter from a draw of the posterior."""
        return min(self.settings.tune, 200) if self.kept[0] else self.settings.tune

    def extend(self, draws: int, advance: Advance) -> None:
        """Run the chains together at first, and then each from its own last draw."""
        settings = replace(self.settings, draws=draws, tune=self.warm_up())
        if self.kept[0]:
            settings = replace(settings, chains=1)
        groups = [[chain] for chain in self.kept] if self.kept[0] else [self.kept]
        pending = list(zip(groups, self.rng.integers(2**63, size=len(groups)), strict=True))
        running: list[tuple[list[list[Draw]], Any]] = []
        # An exception that reached nutpie would come back as a Rust panic, so it is kept for later.
        errors: list[Exception] = []
        try:
            while pending or running:
                while pending and len(running) < settings.threads:
                    chains, seed = pending.pop(0)
                    start = chains[0][-1][0] if chains[0] else None
                    begun = _begin(self.target, settings, int(seed), start, advance, errors)
                    running.append((chains, begun))
                _keep(running[0][0], running[0][1].wait(), errors)
                running.pop(0)
        except KeyboardInterrupt:
            for chains, begun in running:
                with suppress(ValueError, LookupError, AttributeError):  # It had drawn nothing.
                    _keep(chains, begun.abort(), errors)
            raise


def _keep(chains: list[list[Draw]], trace: Any, errors: list[Exception]) -> None:
    """Add a trace's draws to its chains. Those that were never made are NaN."""
    if errors:
        raise errors[0]
    stats = {ours: trace.sample_stats[theirs].to_numpy() for theirs, ours in _STATS.items()}
    for k, positions in enumerate(trace.posterior["position"].to_numpy()):
        made = np.flatnonzero(np.isfinite(positions).all(axis=1))
        chains[k] += [(positions[d], {name: s[k, d] for name, s in stats.items()}) for d in made]


def _begin(
    target: Target,
    settings: RunSettings,
    seed: int,
    first: Array | None,
    advance: Advance,
    errors: list[Exception],
) -> Any:
    """Start chains in nutpie's threads, from `first` if it is given."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    def log_density(position: Array) -> tuple[float, Array]:
        _hold_thread_state(True)
        if not errors:
            try:
                return target(position)
            except Exception as error:
                errors.append(error)
        return -float(position @ position) / 2, -position  # Quick to sample, and never returned.

    def record(position: Array) -> dict[str, Array]:
        _hold_thread_state(False)
        return {"position": position}

    def start(seed: int) -> Array:
        try:
            return target.start(np.random.default_rng(seed)) if first is None else first.copy()
        except Exception as error:
            errors.append(error)
            return np.ones(target.size)

    model = from_pyfunc(
        target.size,
        lambda: log_density,
        lambda *seeds: record,
        [np.dtype(float)],
        [(target.size,)],
        ["position"],
        make_initial_point_fn=start,
    )
    done = 0

    def report(chains: list[Any]) -> None:
        nonlocal done
        before = done
        done = sum(chain.finished_draws for chain in chains)
        advance(done - before)

    # Unblocked, because nutpie would turn Ctrl-C into a short trace that looks complete.
    return nutpie.sample(
        model,
        draws=settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=min(settings.threads, settings.chains),
        seed=seed,
        target_accept=settings.target_accept,
        maxdepth=settings.max_treedepth,
        save_warmup=False,
        progress_bar=False,
        progress_callback=report,
        blocking=False,
    )
