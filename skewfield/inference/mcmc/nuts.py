"""The No-U-Turn sampler, by nutpie."""

import ctypes
import threading
from typing import Any

import numpy as np

from skewfield.inference.mcmc.chain import Chains, Settings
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


def sample(
    target: Target, settings: Settings, rng: np.random.Generator, advance: Advance
) -> Chains:
    """Run NUTS chains."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    # An exception that reached nutpie would come back as a Rust panic, so it is kept for later.
    errors: list[Exception] = []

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
            return target.start(np.random.default_rng(seed))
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
        before, done = done, sum(chain.finished_draws for chain in chains)
        advance(done - before)

    # Unblocked, because nutpie would turn Ctrl-C into a short trace that looks complete.
    running = nutpie.sample(
        model,
        draws=settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        cores=settings.threads,
        seed=int(rng.integers(2**63)),
        target_accept=settings.target_accept,
        save_warmup=False,
        progress_bar=False,
        progress_callback=report,
        blocking=False,
    )
    try:
        trace = running.wait()
    except KeyboardInterrupt:
        running.cancel()
        raise
    if errors:
        raise errors[0]
    stats = {ours: trace.sample_stats[theirs].to_numpy() for theirs, ours in _STATS.items()}
    return Chains(trace.posterior["position"].to_numpy(), stats)
