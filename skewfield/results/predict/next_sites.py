"""Where further samples would help most, by greedy reduction of the map's expected error.

Joint draws over the grid give the correlation between each cell and a sample at any other, on the
normal scores of their predictive laws. That is exact for a Gaussian field at known parameters.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtri, owens_t

from skewfield.errors import InputError, whole_number
from skewfield.numerics.jit import Array
from skewfield.results.predict.regions import cell_values
from skewfield.results.predict.request import Request, check_levels
from skewfield.results.stack import Stack

_DRAWS = 4000
_MOST_CELLS = 2000
_STEPS = 256


def next_sites(
    stack: Stack,
    request: Request,
    count: int,
    threshold: float | None,
    rng: np.random.Generator,
    progress: bool,
) -> pd.DataFrame:
    """Do the work of `Fit.next_sites`."""
    check_levels(0.95, (), threshold)
    request.check_threshold(threshold)
    cells = np.sort(rng.permutation(request.kept)[:_MOST_CELLS])
    if whole_number(count, "count") > len(cells) // 2:
        raise InputError(f"At most {len(cells) // 2:,} sites can be chosen from this grid.")
    some = Request(request.model, request.frame.iloc[cells], request.target)
    values = np.hstack(list(cell_values(stack, some, _DRAWS, rng, progress)))
    scores = _normal_scores(values)
    losses = _squared_errors(values) if threshold is None else _wrong_sides(values, threshold)
    noise = _sampling_noise(stack, some, values)
    chosen, left = _greedy(
        scores @ scores.T / _DRAWS, noise, losses, count, len(cells) / len(request.kept)
    )
    if not left[0] > 0:
        raise InputError(
            "Every cell is certain to lie on one side of the threshold, so no sample would help."
        )
    gains = {"gain": -np.diff(left) / left[0], "total_gain": 1 - left[1:] / left[0]}
    return request.frame.iloc[cells[chosen]].assign(**gains)


def _normal_scores(values: Array) -> Array:
    """Replace each cell's draws by normal scores. Ties, such as zeros, share their mean."""
    scores = ndtri(pd.DataFrame(values.T).rank().to_numpy().T / (values.shape[1] + 1))
    scores -= scores.mean(axis=1, keepdims=True)
    return scores / np.maximum(scores.std(axis=1, keepdims=True), 1e-12)


def _correlations() -> Array:
    return np.linspace(0, 1, _STEPS + 1)


def _squared_errors(values: Array) -> Array:
    """Return each cell's expected loss, by the correlation that the new samples have with it."""
    low, high = np.quantile(values, [0.025, 0.975], axis=1)  # A long tail may have no variance.
    return np.outer((high - low) ** 2, 1 - _correlations() ** 2)


def _wrong_sides(values: Array, threshold: float) -> Array:
    """Do the same for the chance of being put on the wrong side of a threshold."""
    scores = ndtri((values > threshold).mean(axis=1))[:, None]
    r = _correlations()
    with np.errstate(divide="ignore"):
        return np.nan_to_num(2 * owens_t(scores, np.sqrt(1 - r * r) / r))


def _sampling_noise(stack: Stack, request: Request, values: Array) -> Array:
    """Return the variance that a typical count or amount adds, over that of its cell's link."""
    fit = stack.fits[0]
    if request.target == "response":
        return np.zeros(len(values))
    family = fit.model.family
    size = np.median(fit.model.data.sizes)
    low, eta, high = family.link(np.quantile(values, [0.159, 0.5, 0.841], axis=1))
    dispersion = family.dispersion(np.median(fit.draws.response, axis=0))
    moved = size * (family.rate(high) - family.rate(low)) / 2
    return family.variance(size, family.rate(eta), dispersion) / np.maximum(moved, 1e-150) ** 2


def _greedy(
    correlations: Array, noise: Array, losses: Array, count: int, own_weight: float
) -> tuple[list[int], Array]:
    """Return the cells in order, and the expected loss before the first and after each.

    Where the cells are only some of the grid's, a sample settles just `own_weight` of its own.
    """
    cells = np.arange(len(correlations))
    explained = np.zeros(len(cells))
    chosen: list[int] = []
    left = [losses[:, 0].sum()]
    for _ in range(count):
        variances = np.maximum(np.diag(correlations), 1e-9) + noise
        # The draws' own noise would add this much to every squared correlation.
        more = correlations**2 / variances - (1 - explained[:, None]) / _DRAWS
        more[cells, cells] *= own_weight
        position = np.sqrt(np.clip(explained[:, None] + more, 0, 1)) * _STEPS
        below = np.minimum(position.astype(np.intp), _STEPS - 1)
        first, second = (np.take_along_axis(losses, k, axis=1) for k in (below, below + 1))
        totals = (first + (position - below) * (second - first)).sum(axis=0)
        totals[chosen] = np.inf
        chosen.append(best := int(totals.argmin()))
        left.append(totals[best])
        explained += more[:, best]
        correlations = (
            correlations - np.outer(correlations[best], correlations[best]) / variances[best]
        )
    return chosen, np.array(left)
