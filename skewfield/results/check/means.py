"""Whether the predictive mean, which is what a map shows, predicts as well as simpler things."""

from collections.abc import Iterator

import numpy as np

from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.responses.base import Pointwise
from skewfield.results.check.finding import Misfit

_CLEARLY = 1.1
"""The ratio of RMSEs that is worth a caution."""


def mean_findings(
    model: Specification, rows: Array | slice, left_out: Pointwise
) -> Iterator[Misfit]:
    """Compare some rows' leave-one-out means with their medians, and with a regression's."""
    data = model.data
    reader = model.reader
    frame = model.observed_frame
    y = reader.original(frame) if reader.original_scale else data.y
    medians = np.median(left_out.replicates, axis=(0, 2))
    if reader.original_scale:
        medians = reader.original_scale.to_original(medians)
    is_known = np.ones(len(y), dtype=bool)
    if reader.censoring:
        _, sides, is_zero = reader.censoring.read(frame)
        is_known = is_zero | (sides == 0)
        y = np.where(is_zero, 0.0, y)

    is_known[data.doubtful] = False

    def rmse(predicted: Array) -> float:
        return float(np.sqrt(np.mean((y[rows] - predicted)[is_known[rows]] ** 2)))

    # The rows that limits leave are the higher ones, which says nothing fair of a mean.
    if is_known[rows].mean() < 0.9:
        return
    means = left_out.original_mean.mean(axis=0)
    if model.response.size_name == "exposure" and np.isfinite(means).all():
        yield from _total_findings(y[rows], means)
    of_mean = rmse(means)
    of_median = rmse(medians)
    of_trend = rmse(regression_left_out(data.covariates, y, data.sizes)[rows])
    cure = "sf.choose (--auto) sets such models aside."
    if not of_mean <= _CLEARLY * of_median:
        yield Misfit(
            f"The mean predicts worse than the median: their leave-one-out RMSEs are {of_mean:.3g} "
            f"and {of_median:.3g}. A long tail is inflating the mean, so map the median.",
            cure,
        )
    elif of_mean > _CLEARLY * of_trend and not data.has_offset:
        yield Misfit(
            f"The mean predicts worse than the trend alone: their leave-one-out RMSEs are "
            f"{of_mean:.3g} and {of_trend:.3g}.",
            cure,
        )


def _total_findings(y: Array, means: Array) -> Iterator[Misfit]:
    """Caution if a log link's means add up to clearly more than was seen."""
    excess = means - y
    if excess.sum() > max((_CLEARLY - 1) * y.sum(), 2 * np.sqrt(len(y)) * excess.std()):
        yield Misfit(
            f"The leave-one-out means add up to {means.sum() / y.sum():.2f} times what was "
            "observed, so totals will be too high. The field's upper tail is longer than the "
            "data's. Add covariates that explain where the response is low, or try a skew field."
        )


def regression_left_out(terms: Array, y: Array, sizes: Array) -> Array:
    """Return each row's prediction by least squares on the other rows."""
    q = np.linalg.qr(terms * sizes[:, None])[0]
    leverages = np.minimum((q**2).sum(axis=1), 1 - 1e-9)
    return y - (y - q @ (q.T @ y)) / (1 - leverages)
