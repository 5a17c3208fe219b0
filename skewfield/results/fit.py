"""The one kind of result that every method returns."""

import os
import warnings
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skewfield.errors import SkewfieldWarning, name_rows
from skewfield.models.spatial_model import SpatialModel
from skewfield.numerics.jit import Array
from skewfield.results import checks, prediction, storage
from skewfield.results.arviz_tree import deferred, with_additions
from skewfield.results.diagnostics import chain_diagnostics
from skewfield.results.loo import POINTWISE_GROUPS, LeaveOneOut, pointwise_coords
from skewfield.results.neighbours import NeighbourPredictor
from skewfield.results.outcome import parameter_draws
from skewfield.results.pointwise import held_out
from skewfield.results.predictor import Predictor
from skewfield.results.scores import Scores, is_original, score_table

_MOST_SITES_FOR_EAGER_LOO = 500


class Fit:
    """A fitted model. `skewfield.fit` and `skewfield.load` make these.

    Attributes
    ----------
    model : SpatialModel
        What was fitted.
    method : str
        How.
    info : dict
        The method's settings, the ``seed``, the ``seconds`` taken and the libraries' ``versions``.
    """

    def __init__(
        self, model: SpatialModel, groups: dict[str, xr.Dataset], info: dict[str, Any]
    ) -> None:
        self.model, self.info = model, info
        self.method, self._kind = info["method"], info["kind"]
        self._groups = dict(groups)
        self._tree: xr.DataTree | None = None
        self._theta = parameter_draws(model, groups["posterior"])
        self._latent = groups["latent"]["field"].to_numpy() if "latent" in groups else None
        shape = (*self._theta.shape[:2], len(model._observed.sites))
        if self._latent is not None and self._latent.shape != shape:
            raise ValueError(f"the latent draws have shape {self._latent.shape}, not {shape}")
        self._leave_one_out: LeaveOneOut | None = None
        self._every_draw: LeaveOneOut | None = None

    @property
    def idata(self) -> xr.DataTree:
        """The draws and data as an ArviZ tree, in the data's own units.

        ``log_likelihood`` holds log p(yᵢ | y₋ᵢ, θ), and ``posterior_predictive`` a draw from that
        law, for every posterior draw. They are computed when first read. Above 500 sites they
        appear only after `loo`. Editing the tree does not change the fit.
        """
        if self._tree is None:
            self._tree = xr.DataTree.from_dict(self._groups).copy(deep=True)
        if self._is_small or self._leave_one_out:
            for name in set(POINTWISE_GROUPS) - set(self._tree.children):
                coords = pointwise_coords(self, np.arange(self._theta.shape[1]))
                self._tree[name] = xr.DataTree(deferred(coords, partial(self._pointwise, name)))
        return self._tree

    @property
    def estimates(self) -> pd.Series:
        """Posterior means, or point estimates, and the values of any fixed parameters."""
        values = pd.Series(self.model.priors, dtype=object)
        values.update(self._summary.iloc[:, 0])
        return values.astype(float).rename("estimate")

    @property
    def loglik(self) -> float | None:
        """The log likelihood at the estimates, for the methods that compute one."""
        return self.info.get("loglik")

    @property
    def aic(self) -> float | None:
        """Akaike's criterion, where `loglik` is a true likelihood at its maximum."""
        return self.info.get("aic")

    @property
    def history(self) -> pd.DataFrame | None:
        """A likelihood method's estimates and progress, a row for each iteration."""
        history = self._groups.get("history")
        return None if history is None else history["value"].to_pandas().rename_axis(columns=None)

    @property
    def divergences(self) -> int:
        """The number of divergent draws."""
        stats: Any = self._groups.get("sample_stats", {})
        return int(stats["diverging"].sum()) if "diverging" in stats else 0

    @property
    def converged(self) -> bool:
        """Whether `check` finds no reason to doubt the computation."""
        return not self.check().failures

    def summary(self) -> pd.DataFrame:
        """Return a row for each estimated parameter, with its 95% interval.

        Bayesian fits have ``mean``, ``sd``, ``lower`` and ``upper``; samplers add ``mcse_mean``,
        ``ess_bulk``, ``ess_tail`` and ``r_hat``. Likelihood fits have ``estimate`` and ``se``.
        """
        return self._summary.copy()

    def check(self) -> checks.Checks:
        """Say what is wrong with the fit, if anything, and what to try."""
        return checks.check(self)

    def predict(
        self,
        new: Any = None,
        *,
        target: str = "response",
        prob: float = 0.95,
        quantiles: Sequence[float] = (),
        threshold: float | None = None,
        draws: int | None = None,
        progress: bool = True,
    ) -> xr.Dataset:
        """Predict each new row by itself, mixing over the fit's draws.

        Parameters
        ----------
        new : DataFrame, optional
            Coordinates and covariates. By default, the data's rows that have no response.
        target : {"response", "field", "rate", "link"}
            A new observation; the field without trend or nugget; or, for counts, the rate or
            prevalence, or its link. A new count needs the row's own exposure or trials.
        prob : float
            The probability of the equal-tailed interval.
        quantiles : sequence of float
            Further levels to report.
        threshold : float, optional
            Report the probability of exceeding this. For ``log(y) ~ ...`` give it in y's units.
        draws : int, optional
            How many draws to mix: by default 64 well-spread ones, or 500 for counts.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        xarray.Dataset
            ``mean``, ``sd``, ``lower`` and ``upper`` along ``row``, with ``quantiles`` and
            ``exceedance`` if asked for. For ``log(y) ~ ...`` these describe log(y), and
            ``original_mean`` and so on describe y.
        """
        request = prediction.Request(self.model, new, target)
        return prediction.predict(self, request, prob, quantiles, threshold, draws, progress)

    def predict_draws(
        self,
        new: Any,
        count: int = 1000,
        *,
        target: str = "response",
        seed: int | None = None,
        progress: bool = True,
    ) -> xr.Dataset:
        """Draw new rows jointly, for quantities such as a regional mean.

        Given a posterior draw, each site has the law that `predict` uses, and the sites are joined
        by the Gaussian copula of the kriging errors. That is exact for a Gaussian field. A skew
        field has no joint law that keeps those margins, so for it the copula is a convention.

        Parameters
        ----------
        new, target, progress
            As for `predict`, with at most 5,000 rows.
        count : int
            How many draws.
        seed : int, optional
            Makes the draws repeatable.

        Returns
        -------
        xarray.Dataset
            ``value`` along ``draw`` and ``row``; for ``log(y) ~ ...`` also ``original_value``.
        """
        request = prediction.Request(self.model, new, target)
        return prediction.joint_draws(self, request, count, np.random.default_rng(seed), progress)

    def log_density(self, new: Any, *, scale: str = "model", draws: int | None = None) -> Array:
        """Return the log predictive density of each new row's response.

        Parameters
        ----------
        new : DataFrame
            Rows that have the response, and any exposure or trials.
        scale : {"model", "original"}
            For ``log(y) ~ ...``, whether it is the density of log(y) or of y.
        draws : int, optional
            As for `predict`.
        """
        is_original(self.model, scale)
        table = score_table(self.model, *held_out(self, new, draws), None, scale)
        return table["log_density"].to_numpy(copy=True)

    def loo(self, *, scale: str = "model", progress: bool = True) -> Scores:
        """Score each row as if it had been left out, without refitting.

        The conditional laws p(yᵢ | y₋ᵢ, θ) are exact, and ArviZ's PSIS reweights the draws. For
        counts, the latent value at the row's site is integrated out.

        Parameters
        ----------
        scale : {"model", "original"}
            For ``log(y) ~ ...``, whether to score log(y) or y.
        progress : bool
            Whether to show a progress bar.
        """
        is_original(self.model, scale)
        scores = self._left_out(progress).scores(scale)
        if len(scores.unreliable):
            warnings.warn(
                f"Leave-one-out is unreliable in {name_rows(scores.unreliable)} (Pareto k above "
                f"{scores.psis.good_k:.2f}): the fit leans on them. cross_validate refits instead.",
                SkewfieldWarning,
                stacklevel=2,
            )
        return scores

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data to one netCDF file, which ArviZ can open too."""
        shown = storage.groups_of(self.idata)
        if self._is_small or self._every_draw:
            for name in POINTWISE_GROUPS:
                coords = pointwise_coords(self, np.arange(self._theta.shape[1]))
                if name not in self._groups:
                    self._groups[name] = deferred(coords, partial(self._pointwise, name)).load()
        else:  # They would take far longer than the fit, and can be computed after loading.
            shown = {name: group for name, group in shown.items() if name not in POINTWISE_GROUPS}
        storage.write(path, self.model, with_additions(self._groups, shown), self.info)

    def __repr__(self) -> str:
        table = self._summary.to_string(float_format="{:.4g}".format)
        return f"Fit of {self.model.formula} by {self.method}\n{table}\n{self.check()}"

    @cached_property
    def _summary(self) -> pd.DataFrame:
        if "estimates" in self._groups:
            return self._groups["estimates"].to_dataframe().rename_axis(None)
        parameters = self.model._parameters
        draws = self._theta[..., parameters.free]
        ess_bulk, ess_tail, r_hat = chain_diagnostics(draws).T
        flat = draws.reshape(draws.shape[0] * draws.shape[1], -1)
        sd, (lower, upper) = flat.std(axis=0, ddof=1), np.quantile(flat, [0.025, 0.975], axis=0)
        columns = {"mean": flat.mean(axis=0), "sd": sd, "lower": lower, "upper": upper}
        columns |= {"mcse_mean": sd / np.sqrt(ess_bulk), "ess_bulk": ess_bulk, "ess_tail": ess_tail}
        return pd.DataFrame(columns | {"r_hat": r_hat}, index=list(parameters.free_priors))

    def _flat_draws(self) -> tuple[Array, Array | None]:
        theta = self._theta.reshape(-1, self._theta.shape[-1])
        return theta, None if self._latent is None else self._latent.reshape(len(theta), -1)

    def _predictor(self, draws: int | None) -> Predictor:
        return (NeighbourPredictor if "neighbours" in self.info else Predictor)(self, draws)

    def _left_out(self, progress: bool) -> LeaveOneOut:
        if self._leave_one_out is None:
            self._leave_one_out = LeaveOneOut(self, progress, thin=not self._is_small)
            if len(self._leave_one_out.draws) == self._theta.shape[1]:
                self._every_draw = self._leave_one_out
        return self._leave_one_out

    @property
    def _is_small(self) -> bool:
        return len(self.model._observed.sites) <= _MOST_SITES_FOR_EAGER_LOO

    def _pointwise(self, name: str) -> Array:
        if self._every_draw is None:
            self._every_draw = self._leave_one_out = LeaveOneOut(self, True, thin=False)
        return self._every_draw.groups[name]["y"].to_numpy()


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote. No code from the file is run.

    Parameters
    ----------
    path : path-like
        The netCDF file.
    """
    with storage.opened(path) as (model, groups, info):
        return Fit(model, groups, info)
