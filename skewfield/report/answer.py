"""The sentences that open a report: what the map says, how good it is, and what to do next."""

import numpy as np
import pandas as pd
from scipy import stats

from skewfield.data.times import time_label
from skewfield.results.check.means import regression_left_out
from skewfield.results.check.misfit import misfits
from skewfield.results.fit import Fit, record_of
from skewfield.results.fitted import FittedModel
from skewfield.results.record import FitRecord
from skewfield.results.score.scores import Scores, best_scale
from skewfield.wording import plain_number
from skewfield.workflow.choice.result import Choice

_LEVEL = 0.015


def area_above(whole: pd.DataFrame, quantity: str, threshold: float) -> str:
    """Say how much of the area is above a threshold, given its table of one region."""
    row = whole.iloc[-1]
    when = (
        f" at the last time, {time_label(whole.index.to_frame().iloc[:, -1].to_numpy()[-1])}"
        if whole.index.nlevels > 1
        else ""
    )
    return (
        f"About {row['share_above']:.0%} of the mapped area has {quantity} above "
        f"{plain_number(threshold)}{when}. With 95% probability, that share is between "
        f"{row['share_lower']:.0%} and {row['share_upper']:.0%}."
    )


def held_out_error(name: str, scores: Scores) -> str:
    """Say how far predictions of a response miss."""
    return (
        f"A prediction of {name} typically misses by {plain_number(scores.rmse, 3)}, judged on "
        "samples that it did not see."
    )


def typical_error(fit: FitRecord, scores: Scores) -> str:
    """Say how far predictions miss, beside a regression on the same covariates."""
    model = fit.model
    data = model.data
    is_original = best_scale(model) == "original" and model.reader.original_scale
    name = model.reader.response_columns[0] if is_original else model.reader.response_name
    sentence = held_out_error(name, scores)
    if data.hidden.size or data.has_offset:  # A plain regression would be no fair rival.
        return sentence
    y = model.reader.original(model.observed_frame) if is_original else data.y
    misses = (y - regression_left_out(data.covariates, y, data.sizes))[
        data.index.isin(scores.pointwise.index)
    ]
    rival = (
        "The covariates alone" if set(model.coefficients) - {"Intercept"} else "The plain average"
    )
    return f"{sentence} {rival} would miss by {plain_number(np.sqrt(np.mean(misses**2)), 3)}."


def trust_in_intervals(scores: Scores) -> str:
    """Say whether the 95% intervals held as many samples as they should."""
    inside = np.abs(scores.pointwise["pit"] - 0.5) < 0.475
    share = inside.mean()
    is_sound = (
        abs(share - 0.95) < 0.015
        or stats.binomtest(inside.sum(), len(inside), 0.95).pvalue > _LEVEL
    )
    verdict = (
        "can be trusted"
        if is_sound
        else "are too narrow"
        if share < 0.95
        else "are wider than they need be"
    )
    return f"The 95% intervals {verdict}: {share:.0%} of those samples fell inside them."


def next_step(fit: FittedModel, advised: pd.DataFrame, threshold: object) -> str:
    """Say what to do next."""
    if not fit.converged:
        return "Do not use this map yet. The computation failed its checks, which are listed below."
    if len(advised):
        what = (
            "the squared error"
            if threshold is None
            else "the area that is put on the wrong side of the threshold"
        )
        return (
            f"Sampling the {len(advised)} starred sites should cut {what} by about "
            f"{advised['total_gain'].iloc[-1]:.0%}. They are listed, best first, in next_sites.csv."
        )
    if isinstance(fit, Fit) and misfits(record_of(fit)) and not isinstance(fit, Choice):
        return (
            "The model misses the data in the ways listed below, so try --auto before you decide."
        )
    return "To see where more samples would help most, and by how much, add --next-sites 20."
