"""Convergence diagnostics for chains."""

import numpy as np

from skewfield.numerics.jit import Array

MAX_RHAT, MIN_ESS = 1.01, 400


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
