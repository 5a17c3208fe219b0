"""Scores of predictions for rows that the predictions did not see."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from skewfield.errors import InputError, choose, name_rows
from skewfield.models.known_errors import new_errors
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.responses.base import Pointwise
from skewfield.wording import printed_number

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
        They leave out a row whose known error dwarfs the other rows' range, too.
    psis : arviz.ELPDData or None
        ArviZ's result, where importance sampling was used.
    note : str
        Says so if the scores are on another scale than ArviZ's. It is printed with them.
    """

    pointwise: pd.DataFrame
    psis: Any = None
    note: str = ""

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
        if "pareto_k" not in self.pointwise:
            return self.pointwise.index[:0]
        return self.pointwise.index[self.pointwise["pareto_k"] > self.good_k]

    @property
    def good_k(self) -> float:
        """The highest Pareto k that can be trusted."""
        return getattr(self.psis, "good_k", 0.7)

    def summary(self) -> pd.Series:
        """Return the scores side by side."""
        return pd.Series({name: getattr(self, name) for name in _NAMES})

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format=lambda value: printed_number(value, 5))
        return f"{table}\n{self.note}".rstrip()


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


class Forecasts(NamedTuple):
    """Each row's response and predictive law, which can be mixed with other fits' and scored.

    Attributes
    ----------
    observed : ndarray
        NaN where it is only a limit.
    log_density, mean, below, up_to : ndarray
        As in `Pointwise`.
    replicates, weights : ndarray, (row, k)
        Draws from each law, and their weights.
    """

    observed: Array
    log_density: Array
    mean: Array
    below: Array
    up_to: Array
    replicates: Array
    weights: Array

    @classmethod
    def mixed(cls, parts: Sequence["Forecasts"], shares: Array) -> "Forecasts":
        """Mix several fits' forecasts of the same rows, with shares that sum to 1."""
        observed, log_density, mean, below, up_to, replicates, weights = zip(*parts, strict=True)
        return cls(
            observed[0],
            logsumexp(log_density, axis=0, b=shares[:, None]),
            shares @ np.array(mean),
            shares @ np.array(below),
            shares @ np.array(up_to),
            np.hstack(replicates),
            np.hstack([share * each for share, each in zip(shares, weights, strict=True)]),
        )

    @classmethod
    def joined(cls, parts: Sequence["Forecasts"]) -> "Forecasts":
        """Put forecasts of different rows end to end."""
        width = max(part.weights.shape[1] for part in parts)

        def widened(part: Forecasts) -> Forecasts:
            more = (0, 0), (0, width - part.weights.shape[1])
            replicates = np.pad(part.replicates, more, "edge")
            return part._replace(replicates=replicates, weights=np.pad(part.weights, more))

        return cls(*map(np.concatenate, zip(*map(widened, parts), strict=True)))

    def table(self) -> pd.DataFrame:
        """Return the table that `Scores.pointwise` describes."""
        y = self.observed
        pit = self.below + np.random.default_rng(0).random(len(y)) * (self.up_to - self.below)
        covered = (self.up_to >= 0.025) & (self.below < 0.975)
        columns = {
            "observed": y,
            "mean": self.mean,
            "log_density": self.log_density,
            "crps": list(map(_crps, self.replicates, self.weights, y)),
            "pit": pit,
            "covered": np.where(np.isnan(y), np.abs(pit - 0.5) < 0.475, covered),
        }
        return pd.DataFrame(columns)


def forecasts(
    model: Specification,
    results: Pointwise,
    rows: pd.DataFrame,
    log_weights: Array | None = None,
    scale: str = "model",
) -> Forecasts:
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
    if censoring:
        _, sides, is_zero = censoring.read(rows)
        y = np.where(is_zero, atom, np.where(sides, np.nan, y))
    if doubtful := model.data.doubtful.tolist():
        errors = new_errors(model.observed_frame, model.settings.errors)
        y = np.where(new_errors(rows, model.settings.errors) >= errors[doubtful].min(), np.nan, y)
    each = replicates.shape[2]
    by_row = np.swapaxes(replicates, 0, 1).reshape(len(y), -1)
    shares = np.repeat(weights.T / each, each, axis=1)
    return Forecasts(y, log_density, (weights * mean).sum(axis=0), below, up_to, by_row, shares)


def _crps(replicates: Array, weights: Array, y: float) -> float:
    """Return E|Y - y| - E|Y - Y'|/2 for weighted replicates, by sorting them."""
    if not np.isfinite(replicates).all():
        return math.inf
    order = replicates.argsort()
    errors = replicates[order] - y
    weights = weights[order]
    middle = np.cumsum(weights) - weights / 2
    return float(2 * np.sum(weights * errors * ((errors > 0) - middle)))
