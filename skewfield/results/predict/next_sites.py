"""Where further samples would help most, by greedy reduction of the map's expected error.

Joint draws over the grid give the correlation between each cell and a sample at any other, on the
normal scores of their predictive laws. That is exact for a Gaussian field at known parameters.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.special import ndtri, owens_t

from skewfield.errors import InputError, SkewfieldWarning, whole_number
from skewfield.numerics.jit import Array
from skewfield.results.predict.regional import cell_values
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
    some = Request(request.model, request.frame.iloc[cells], request.target)
    is_open = _can_be_visited(some)
    if whole_number(count, "count") > is_open.sum() // 2:
        raise InputError(f"At most {is_open.sum() // 2:,} sites can be chosen from this grid.")
    values = np.hstack(list(cell_values(stack, some, _DRAWS, rng, progress)))
    scores = _normal_scores(values)
    losses = _squared_errors(values) if threshold is None else _wrong_sides(values, threshold)
    noise = _sampling_noise(stack, some, values)
    if np.ptp(values, axis=1).max() <= 1e-6 * np.abs(values - values.mean()).max():
        raise InputError(
            "Every row given has been sampled, and with no nugget is known exactly, so no sample "
            "would help. Give a grid of other places."
        )
    if not losses[:, 0].sum() > 0:
        what = "in its value" if threshold is None else "to lie on one side of the threshold"
        raise InputError(f"Every cell is certain {what}, so no sample would help.")
    correlations = scores @ scores.T / _DRAWS
    chosen, left = _greedy(
        correlations, noise, losses, count, len(cells) / len(request.kept), is_open
    )
    gains = {"gain": -np.diff(left) / left[0], "total_gain": 1 - left[1:] / left[0]}
    return request.frame.iloc[cells[chosen]].assign(**gains)


def _can_be_visited(request: Request) -> Array:
    """Mark the rows that are not before the last sample's time. Earlier ones are only mapped."""
    sites = request.model.sites
    if not sites.has_time:
        return np.ones(len(request.kept), dtype=bool)
    is_open = request.rows.points[:, -1] >= sites.points[:, -1].max() - 1e-6
    if not is_open.any():
        warnings.warn(
            "Every row of the grid is earlier than the last sample, so these sites are in the "
            "past. For the next visit, give its time: make_grid(model, times=[...]), or --times.",
            SkewfieldWarning,
            stacklevel=4,
        )
    return is_open | ~is_open.any()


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
    correlations: Array, noise: Array, losses: Array, count: int, own_weight: float, is_open: Array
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
        totals[~is_open] = totals[chosen] = np.inf
        chosen.append(best := int(totals.argmin()))
        left.append(totals[best])
        explained += more[:, best]
        correlations = (
            correlations - np.outer(correlations[best], correlations[best]) / variances[best]
        )
    return chosen, np.array(left)
