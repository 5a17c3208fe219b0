"""Leaving out one value, or a whole row, to see what the other responses gain."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from scipy.special import log_softmax

from skewfield.results.posterior import posterior_of
from skewfield.results.record import FitRecord
from skewfield.results.score.scores import Scores, best_scale, forecasts
from skewfield.results.several.record import LEFT_OUT, JointRecord, ResponsePosterior


def left_out(fit: JointRecord) -> dict[tuple[str, str], Scores]:
    """Return each response's scores in its own units, with each of `LEFT_OUT` left out."""
    margins = dict(zip(fit.model.names, fit.margins, strict=True))
    return fit.keeping(
        "scores",
        lambda: {
            (name, kind): _scores(margin, kind)
            for name, margin in margins.items()
            for kind in LEFT_OUT
        },
    )


def _scores(margin: FitRecord, kind: str) -> Scores:
    model = margin.model
    posterior = posterior_of(margin)
    assert isinstance(posterior, ResponsePosterior)
    results = posterior.score_without(kind)
    weights = log_softmax(-results.log_density, axis=0)
    table = forecasts(model, results, model.observed_frame, weights, best_scale(model)).table()
    return Scores(table.set_axis(model.data.index))


def as_table(scores: Mapping[Any, Scores], names: list[str]) -> pd.DataFrame:
    """Return a row of figures for each of some scores, whose keys have these names."""
    table = pd.DataFrame({key: each.summary() for key, each in scores.items()}).T
    return table.rename_axis(names)[["elpd", "se", "rmse", "crps", "coverage"]]
