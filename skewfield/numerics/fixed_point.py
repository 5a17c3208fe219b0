"""Iterating to a fixed point, with Anderson's acceleration."""

from collections.abc import Callable

import numpy as np

from skewfield.numerics.jit import Array

_MEMORY = 5
_MOST_STEPS = 200


def settle[T](
    update: Callable[[Array], tuple[Array, Array, T]],
    sites: Array,
    tolerance: float,
    is_enough: Callable[[T], bool] = lambda result: False,
) -> tuple[Array, T]:
    """Run expectation propagation (EP), with every site updated at once.

    `sites` has a row of precisions, which stay positive, and a row of linear terms. `update`
    returns their next values, the mean and variance of what each acts on, and a result. That
    result is returned once no mean or variance would move by `tolerance` of its own scale, or
    once it `is_enough`.

    Raises
    ------
    FloatingPointError
        If the sites do not settle.
    """
    past: list[tuple[Array, Array]] = []
    damping = 0.85
    least = np.inf
    before = np.inf
    for _ in range(_MOST_STEPS):
        following, (mean, variance), result = update(sites)
        change = following - sites
        miss = np.append(change[0] * variance, (change[1] - change[0] * mean) * np.sqrt(variance))
        # Many sites that act on nearly one variable can each miss by little, and move it far.
        moved = np.abs(mean - before) / np.sqrt(variance)
        before = mean
        if (worst := np.abs(miss).max()) < tolerance and moved.max() < 3 * tolerance:
            return sites, result
        if not np.isfinite(worst):
            break
        if is_enough(result):
            return sites, result
        if (size := miss @ miss) > 4 * least:
            past = []
            damping = max(damping / 2, 0.1)
            least = size
        past = [*past[-_MEMORY:], (miss, plain := sites + damping * change)]
        least = min(least, size)
        sites = plain
        if len(past) > 1:
            misses, steps = (np.diff([each[k] for each in past], axis=0) for k in (0, 1))
            gram = misses @ misses.T
            mix = np.linalg.solve(gram + 1e-9 * np.trace(gram) * np.eye(len(gram)), misses @ miss)
            bold = plain - (mix @ steps.reshape(len(mix), -1)).reshape(plain.shape)
            sites = np.where(bold[0] > plain[0] / 4, bold, plain)
    raise FloatingPointError("expectation propagation did not settle")
