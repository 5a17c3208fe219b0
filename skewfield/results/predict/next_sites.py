"""Where further samples would help most, by greedy reduction of the map's expected error.

Joint draws over the grid give the correlation between each cell and a sample at any other, on the
normal scores of their predictive laws. That is exact for a Gaussian field at known parameters.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri, owens_t

from skewfield.errors import InputError, SkewfieldWarning, whole_number
from skewfield.numerics.jit import Array
from skewfield.results.predict.regional import cell_values
from skewfield.results.record import FitRecord
from skewfield.results.request import Request, check_levels
from skewfield.results.stack import Stack
from skewfield.space import Sites

_DRAWS = 4000
_MOST_CELLS = 2000
_STEPS = 256


class Aim(NamedTuple):
    """One response whose map is to be improved.

    Attributes
    ----------
    values : ndarray, (cell, draw)
        Its joint draws.
    noise : ndarray
        What `sampling_noise` returns.
    """

    values: Array
    threshold: float | None
    noise: Array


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

    def aims(cells: pd.DataFrame, draws: int) -> list[Aim]:
        some = Request(request.model, cells, request.target)
        values = np.hstack(list(cell_values(stack, some, draws, rng, progress)))
        return [Aim(values, threshold, sampling_noise(stack.fits[0], some, values))]

    return advised_sites(request, count, aims, rng)


def advised_sites(
    request: Request,
    count: int,
    aims_at: Callable[[pd.DataFrame, int], list[Aim]],
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Choose among a request's cells. `aims_at` takes some of them, and a number of draws.

    A sample measures every response, and each one's loss counts as a share of today's.
    """
    chosen_rows = np.sort(rng.permutation(len(request.kept))[:_MOST_CELLS])
    cells = request.frame.iloc[request.kept[chosen_rows]]
    is_open = _can_be_visited(request.model.sites, request.rows.points[chosen_rows])
    if whole_number(count, "count") > is_open.sum() // 2:
        raise InputError(f"At most {is_open.sum() // 2:,} sites can be chosen from this grid.")
    aims = aims_at(cells, _DRAWS)
    aims = [
        k
        for k in aims
        if np.ptp(k.values, axis=1).max() > 1e-6 * np.abs(k.values - k.values.mean()).max()
    ]
    if not aims:
        raise InputError(
            "Every row given has been sampled, and with no nugget is known exactly, so no sample "
            "would help. Give a grid of other places."
        )
    maps = [_Map(aim, len(cells) / len(request.kept)) for aim in aims]
    if not (maps := [each for each in maps if each.today > 0]):
        what = (
            "in its value" if aims[0].threshold is None else "to lie on one side of the threshold"
        )
        raise InputError(f"Every cell is certain {what}, so no sample would help.")
    chosen: list[int] = []
    left = [1.0]
    for _ in range(count):
        totals = np.mean([each.losses_after_a_sample() / each.today for each in maps], axis=0)
        totals[~is_open] = totals[chosen] = np.inf
        chosen.append(best := int(totals.argmin()))
        left.append(totals[best])
        for each in maps:
            each.sample(best)
    return cells.iloc[chosen].assign(gain=-np.diff(left), total_gain=1 - np.array(left[1:]))


def _can_be_visited(sites: Sites, points: Array) -> Array:
    """Mark the points that are not before the last sample's time. Earlier ones are only mapped."""
    if not sites.has_time:
        return np.ones(len(points), dtype=bool)
    is_open = points[:, -1] >= sites.points[:, -1].max() - 1e-6
    if not is_open.any():
        warnings.warn(
            "Every row of the grid is earlier than the last sample, so these sites are in the "
            "past. For the next visit, give its time: make_grid(model, times=[...]), or --times.",
            SkewfieldWarning,
            stacklevel=5,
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


def sampling_noise(fit: FitRecord, request: Request, values: Array) -> Array:
    """Return the variance that a typical count or amount adds, over that of its cell's link."""
    if request.target == "response":
        return np.zeros(len(values))
    family = fit.model.family
    size = np.median(fit.model.data.sizes)
    low, eta, high = family.link(np.quantile(values, [0.159, 0.5, 0.841], axis=1))
    dispersion = family.dispersion(np.median(fit.draws.response, axis=0))
    moved = size * (family.rate(high) - family.rate(low)) / 2
    return family.variance(size, family.rate(eta), dispersion) / np.maximum(moved, 1e-150) ** 2


class _Map:
    """One response's expected loss, as samples are added.

    Where the cells are only some of the grid's, a sample settles just `own_weight` of its own.
    """

    def __init__(self, aim: Aim, own_weight: float) -> None:
        scores = _normal_scores(aim.values)
        self._correlations = scores @ scores.T / _DRAWS
        self._losses = (
            _squared_errors(aim.values)
            if aim.threshold is None
            else _wrong_sides(aim.values, aim.threshold)
        )
        self._noise = aim.noise
        self._own_weight = own_weight
        self._explained = np.zeros(len(scores))
        self.today = self._losses[:, 0].sum()

    def _variances(self) -> Array:
        return np.maximum(np.diag(self._correlations), 1e-9) + self._noise

    def _more(self, samples: Array) -> Array:
        """Return how much more of each cell's variance each of some samples would explain."""
        # The draws' own noise would add this much to every squared correlation.
        by_chance = (1 - self._explained[:, None]) / _DRAWS
        more = self._correlations[:, samples] ** 2 / self._variances()[samples] - by_chance
        more[samples, np.arange(len(samples))] *= self._own_weight
        return more

    def losses_after_a_sample(self) -> Array:
        """Return the map's expected loss, for each cell that could be sampled next."""
        explained = self._explained[:, None] + self._more(np.arange(len(self._noise)))
        position = np.sqrt(np.clip(explained, 0, 1)) * _STEPS
        below = np.minimum(position.astype(np.intp), _STEPS - 1)
        first, second = (np.take_along_axis(self._losses, k, axis=1) for k in (below, below + 1))
        return (first + (position - below) * (second - first)).sum(axis=0)

    def sample(self, cell: int) -> None:
        """Take that sample."""
        self._explained += self._more(np.array([cell]))[:, 0]
        own = self._correlations[cell].copy()
        self._correlations -= np.outer(own, own) / self._variances()[cell]
