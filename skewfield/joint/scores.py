"""Leaving out one value, or a whole row, to see what the other responses gain."""

import numpy as np
import pandas as pd
from scipy.special import log_softmax

from skewfield.fields.probit_conditional import ProbitLaws
from skewfield.joint.model import JointModel
from skewfield.joint.structure import Draw
from skewfield.numerics.jit import Array
from skewfield.responses.base import Pointwise
from skewfield.results.score.pointwise import score_laws
from skewfield.results.score.scores import Scores, best_scale, forecasts
from skewfield.runtime import thread_map

KINDS = "value", "row"


def left_out(model: JointModel, draws: list[Draw]) -> dict[tuple[str, str], Scores]:
    """Return each response's scores in its own units, with each of `KINDS` left out."""
    data = model.measurements
    solver = model.solver(data)
    has_value = ~np.isnan(data.as_table(data.sides))

    def score(draw: Draw) -> dict[tuple[int, str], Pointwise]:
        conditional = solver.at(draw.structure, data.residuals(model.specifications, draw.own))
        means, covariances = conditional.rows_left_out()
        noise = data.as_table(conditional.noise, 0.0)
        residuals = data.as_table(conditional.residuals, 0.0)
        laws = {
            "value": _given_own_row(residuals, means, covariances, noise, has_value),
            "row": (means, np.diagonal(covariances, axis1=1, axis2=2)),
        }
        found = {}
        for j, (each, rows, own) in enumerate(
            zip(model.specifications, data.responses, draw.own, strict=True)
        ):
            for kind, (mean, variance) in laws.items():
                law = ProbitLaws.normal(
                    rows.design @ own.beta + mean[rows.site_of, j], variance[rows.site_of, j]
                )
                found[j, kind] = score_laws(each, law, slice(None), own, len(draws))
        return found

    by_draw = thread_map(score, draws)
    found = {}
    for j, kind in by_draw[0]:
        each = model.specifications[j]
        results = Pointwise(*map(np.concatenate, zip(*(k[j, kind] for k in by_draw), strict=True)))
        weights = log_softmax(-results.log_density, axis=0)
        table = forecasts(each, results, each.observed_frame, weights, best_scale(each)).table()
        found[model.responses[j], kind] = Scores(table.set_axis(each.data.index))
    return found


def _given_own_row(
    residuals: Array, means: Array, covariances: Array, noise: Array, has_value: Array
) -> tuple[Array, Array]:
    """Return each value's mean and variance, given the rest of its row too."""
    unit = np.eye(means.shape[1])
    is_pair = has_value[:, :, None] & has_value[:, None]
    precisions = np.linalg.inv(np.where(is_pair, covariances + noise[..., None] * unit, unit))
    variances = 1 / np.diagonal(precisions, axis1=1, axis2=2)
    duals = (precisions @ ((residuals - means) * has_value)[..., None])[..., 0]
    return residuals - duals * variances, variances - noise


def as_table(scores: dict[tuple[str, str], Scores]) -> pd.DataFrame:
    """Return a row of scores for each response and each kind."""
    table = pd.DataFrame({key: each.summary() for key, each in scores.items()}).T
    return table.rename_axis(["response", "left_out"])[["elpd", "se", "rmse", "crps", "coverage"]]
