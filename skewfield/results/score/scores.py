"""Scores of predictions for rows that the predictions did not see."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from skewfield.errors import InputError, choose, name_rows
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.responses.base import Pointwise

_NAMES = ("elpd", "se", "rmse", "mspe", "rrmspe", "crps", "coverage")


@dataclass(frozen=True, repr=False)
class Scores:
    """Cross-validation scores.

    Attributes
    ----------
    pointwise : DataFrame
        For each row: ``observed``, the predictive ``mean``, ``log_density``, ``crps``, ``pit``
        (randomised, for counts), and whether the 95% interval ``covered`` it. Leave-one-out adds
        ``pareto_k``, and refitting adds ``fold``. A censored row has no ``observed`` or ``crps``,
        so the error scores leave it out; its ``log_density`` is that of lying beyond its limit.
    psis : arviz.ELPDData or None
        ArviZ's result, where importance sampling was used.
    """

    pointwise: pd.DataFrame
    psis: Any = None

    @property
    def elpd(self) -> float:
        """The sum of the log predictive densities."""
        return float(self.pointwise["log_density"].sum())

    @property
    def se(self) -> float:
        """The standard error of `elpd`, treating rows as independent."""
        return float(math.sqrt(len(self.pointwise)) * self.pointwise["log_density"].std(ddof=0))

    @property
    def mspe(self) -> float:
        """CV-MSPE, the mean of (y - ŷ)²."""
        return float(np.mean((self.pointwise["observed"] - self.pointwise["mean"]) ** 2))

    @property
    def rmse(self) -> float:
        """CV-RMSE, the root of `mspe`."""
        return math.sqrt(self.mspe)

    @property
    def rrmspe(self) -> float:
        """CV-RRMSPE, the root of the mean of ((y - ŷ)/ŷ)²."""
        return math.sqrt(np.mean((self.pointwise["observed"] / self.pointwise["mean"] - 1) ** 2))

    @property
    def crps(self) -> float:
        """The mean continuous ranked probability score; lower is better."""
        return float(self.pointwise["crps"].mean())

    @property
    def coverage(self) -> float:
        """The share of rows inside their 95% predictive intervals."""
        return float(self.pointwise["covered"].mean())

    @property
    def unreliable(self) -> pd.Index:
        """The rows whose Pareto k is too high for importance sampling to be trusted."""
        if self.psis is None:
            return self.pointwise.index[:0]
        return self.pointwise.index[self.pointwise["pareto_k"] > self.psis.good_k]

    def summary(self) -> pd.Series:
        """Return the scores side by side."""
        return pd.Series({name: getattr(self, name) for name in _NAMES})

    def __repr__(self) -> str:
        return self.summary().to_string(float_format="{:.5g}".format)


def is_original(model: Specification, scale: str) -> bool:
    """Say whether a `scale` argument asks for the response in its own units; refuse if it can't."""
    wanted = choose({"model": False, "original": True}, scale, "scale")
    if wanted and not model.response.has_latent_field:
        model.reader.require_inverse("scale='original'")
    return wanted


def best_scale(model: Specification) -> str:
    """Return "original" if the fitted rows have a density in y's own units, or else "model"."""
    try:
        if is_original(model, "original") and model.reader.original_scale:
            _original_values(model, model.observed_frame)
    except InputError:
        return "model"
    return "original"


def own_scale_jacobian(model: Specification) -> Array | float:
    """Return what turns each fitted row's log density into one in y's own units, if any does."""
    if model.reader.original_scale and best_scale(model) == "original":
        return _original_values(model, model.observed_frame)[1]
    return 0.0


def _original_values(model: Specification, rows: pd.DataFrame) -> tuple[Array, Array]:
    """Return the response in its own units, and the log Jacobian of the formula's transform."""
    reader = model.reader
    assert reader.original_scale
    log_jacobian = reader.original_scale.log_jacobian(y := reader.original(rows))
    log_jacobian[reader.sides(rows) != 0] = 0.0  # A probability has no Jacobian.
    if (bad := ~np.isfinite(log_jacobian)).any():
        raise InputError(
            f"{reader.response_name} has no finite, positive slope in "
            f"{name_rows(rows.index[bad])}, so {reader.response_columns[0]!r} has no density "
            "there. Score with scale='model', or use a transformation such as log1p."
        )
    return y, log_jacobian


def score_table(
    model: Specification,
    results: Pointwise,
    rows: pd.DataFrame,
    log_weights: Array | None,
    scale: str,
) -> pd.DataFrame:
    """Mix results over draws, equally or with (draw, row) weights that sum to one."""
    if log_weights is None:
        log_weights = np.full(results.mean.shape, -math.log(len(results.mean)))
    weights = np.exp(log_weights)
    log_density = logsumexp(results.log_density + log_weights, axis=0)
    below = (weights * results.below).sum(axis=0)
    up_to = (weights * results.up_to).sum(axis=0)
    y = model.reader.response(rows)
    mean = results.mean
    replicates = results.replicates
    zeros = model.reader.zeros
    censoring = model.reader.censoring
    atom = zeros.atom if zeros else 0.0
    if is_original(model, scale) and (original := model.reader.original_scale):
        y, log_jacobian = _original_values(model, rows)
        log_density += log_jacobian
        mean = results.original_mean
        replicates = original.to_original(replicates)
        if zeros:
            atom = 0.0
            replicates = np.where(results.replicates <= zeros.limit, 0.0, replicates)
    pit = below + np.random.default_rng(0).random(len(y)) * (up_to - below)
    covered = (up_to >= 0.025) & (below < 0.975)
    if censoring:
        _, sides, is_zero = censoring.read(rows)
        y = np.where(is_zero, atom, np.where(sides, np.nan, y))
        covered = np.where(np.isnan(y), np.abs(pit - 0.5) < 0.475, covered)
    columns = {
        "observed": y,
        "mean": (weights * mean).sum(axis=0),
        "log_density": log_density,
        "crps": [_crps(replicates[:, i], weights[:, i], y[i]) for i in range(len(y))],
        "pit": pit,
        "covered": covered,
    }
    return pd.DataFrame(columns)


def _crps(replicates: Array, weights: Array, y: float) -> float:
    """Return E|Y - y| - E|Y - Y'|/2 for weighted (draw, k) replicates, by sorting them."""
    if not np.isfinite(replicates).all():
        return math.inf
    order = replicates.ravel().argsort()
    errors = replicates.ravel()[order] - y
    each = replicates.shape[1]
    weights = weights[order // each] / each
    middle = np.cumsum(weights) - weights / 2
    return float(2 * np.sum(weights * errors * ((errors > 0) - middle)))
