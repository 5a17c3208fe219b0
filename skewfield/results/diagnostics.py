"""Convergence diagnostics for chains."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from skewfield.errors import list_some
from skewfield.numerics.jit import Array

MAX_RHAT = 1.01
MIN_ESS = 400


def chain_diagnostics(draws: Array) -> Array:
    """Return ArviZ's bulk ESS, tail ESS and R-hat, a row for each (chain, draw, ...) variable."""
    from arviz_stats.base import array_stats

    rows = []
    for chains in np.moveaxis(draws, -1, 0):
        if not np.ptp(chains, axis=1).all():  # A stuck chain has no variance to divide by.
            rows.append((1.0, 1.0, np.inf))
            continue
        bulk = array_stats.ess(chains, method="bulk")
        tail = array_stats.ess(chains, method="tail", prob=(0.05, 0.95))
        # A lone chain is compared with itself, half against half.
        compared = chains if len(chains) > 1 else chains[0, : chains.size // 2 * 2].reshape(2, -1)
        rows.append((bulk, tail, array_stats.rhat(compared)))
    return np.array(rows, dtype=float).reshape(-1, 3)


def summarise(draws: Array, labels: Iterable[str]) -> pd.DataFrame:
    """Return a row of moments, limits and diagnostics for each (chain, draw, ...) variable."""
    from arviz_stats.base import array_stats

    ess_bulk, ess_tail, r_hat = chain_diagnostics(draws).T
    flat = np.concatenate(draws)
    sd = flat.std(axis=0, ddof=1)
    (lower, upper) = np.quantile(flat, [0.025, 0.975], axis=0)
    columns = {"mean": flat.mean(axis=0), "sd": sd, "lower": lower, "upper": upper}
    ess_mean = [
        array_stats.ess(chains, method="mean") if np.ptp(chains, axis=1).all() else 1.0
        for chains in np.moveaxis(draws, -1, 0)
    ]
    columns |= {"mcse_mean": sd / np.sqrt(ess_mean), "ess_bulk": ess_bulk, "ess_tail": ess_tail}
    return pd.DataFrame(columns | {"r_hat": r_hat}, index=list(labels))


def chain_failures(
    table: pd.DataFrame,
    shape: tuple[int, ...],
    divergences: int,
    info: dict[str, Any],
    tolerated: float = 0.0,
) -> Iterator[str]:
    """Say how chains of this (chain, draw) shape fall short, given their summary."""
    cure = f"Try draws={4 * shape[1]}"
    cure += ", or the nuts method." if info["method"] in ("hmc", "metropolis", "gibbs") else "."
    if (unmixed := table["r_hat"][~(table["r_hat"] <= MAX_RHAT)]).size:
        found = list_some(f"{name} ({value:.3f})" for name, value in unmixed.items())
        yield f"The chains disagree: R-hat is above {MAX_RHAT} for {found}. {cure}"
    least = table[["ess_bulk", "ess_tail"]].min(axis=1, skipna=False)
    if (scarce := least[~(least >= MIN_ESS)]).size:
        found = list_some(f"{name} ({value:.0f})" for name, value in scarce.items())
        yield f"There are too few effective draws: ESS is under {MIN_ESS} for {found}. {cure}"
    if divergences > (total := shape[0] * shape[1]) * tolerated:
        higher = 1 - (1 - info.get("target_accept", 0.8)) / 4
        yield (
            f"There were divergences in {divergences} of {total} draws, so part of the "
            f"posterior may have been missed. Try target_accept={higher:.4g}, or a tighter prior "
            "on phi."
        )
