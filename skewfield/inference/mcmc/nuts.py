"""The No-U-Turn sampler, by nutpie."""

from typing import Any

import numpy as np

from skewfield.inference.mcmc.chain import Chains, Settings
from skewfield.inference.posterior.target import Target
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


def sample(
    target: Target, settings: Settings, rng: np.random.Generator, advance: Advance
) -> Chains:
    """Run NUTS chains."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    model = from_pyfunc(
        target.size,
        lambda: target,
        lambda *seeds: lambda position: {"position": position},
        [np.dtype(float)],
        [(target.size,)],
        ["position"],
        make_initial_point_fn=lambda seed: target.start(np.random.default_rng(seed)),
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
    stats = {ours: trace.sample_stats[theirs].to_numpy() for theirs, ours in _STATS.items()}
    return Chains(trace.posterior["position"].to_numpy(), stats)
