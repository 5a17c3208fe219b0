"""The result of fitting a joint model."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skewfield.errors import whole_number
from skewfield.files import with_variable_names
from skewfield.joint import prediction, scores, storage
from skewfield.joint.cokriging import Cokriging
from skewfield.joint.model import JointModel
from skewfield.joint.posterior import draws_in, reported
from skewfield.joint.structure import Draw, correlation_of
from skewfield.results.check.checks import Checks
from skewfield.results.check.misfit import coverage_findings
from skewfield.results.predict.request import Wanted, check_levels
from skewfield.results.score.scores import Scores
from skewfield.results.thinning import representative
from skewfield.tables import Table
from skewfield.wording import printed_number

_MIXED_DRAWS = 32
_SCORED_DRAWS = 100


class JointFit:
    """A fitted `JointModel`. Its results have a ``response`` dimension, each in its own units.

    Attributes
    ----------
    model, method, info
        As for `Fit`.
    draws : list
        The parameters' draws, or their one estimate.
    """

    def __init__(
        self, model: JointModel, groups: dict[str, xr.Dataset], info: dict[str, Any]
    ) -> None:
        self.model = model
        self.info = info
        self.method = info["method"]
        self._groups = with_variable_names(groups)
        self.draws = draws_in(model, self._groups["posterior"])

    @cached_property
    def idata(self) -> xr.DataTree:
        """The draws as an ArviZ tree. ``B`` has each part's covariance between the responses."""
        return xr.DataTree.from_dict(self._groups).copy(deep=True)

    @property
    def estimates(self) -> pd.Series:
        """Posterior means, or point estimates."""
        return self.summary().iloc[:, 0].rename("estimate")

    @property
    def loglik(self) -> float | None:
        """For `ml`, the log likelihood at the estimates, without the shrinkage."""
        return self.info.get("loglik")

    @property
    def aic(self) -> float | None:
        """For `ml`, Akaike's criterion."""
        return self.info.get("aic")

    @property
    def converged(self) -> bool:
        """Whether `check` finds no reason to doubt the computation."""
        return not self.info.get("failures")

    def summary(self) -> pd.DataFrame:
        """Return a row for each estimated quantity, with the columns of `Fit.summary`."""
        return Table.of(self._groups["estimates"].to_dataframe().rename_axis(None))

    def correlations(self) -> pd.DataFrame:
        """Return the correlations between the responses, on their transformed scales.

        Returns
        -------
        DataFrame
            A matrix for the ``total``, one for each range, and one for the ``nugget``. A posterior
            gives their means.
        """
        matrices = np.array([[k.structure.total, *k.structure.matrices] for k in self.draws])
        names = self.model.responses
        parts = ["total", *(f"range {part}" for part in self.model.parts[:-1]), "nugget"]
        index = pd.MultiIndex.from_product([parts, names], names=["part", "response"])
        return pd.DataFrame(np.concatenate(correlation_of(matrices).mean(axis=0)), index, names)

    def check(self) -> Checks:
        """Say what is wrong with the fit, if anything, and what to try."""
        return Checks(tuple(self.info.get("failures", ())), self._cautions)

    @cached_property
    def _cautions(self) -> tuple[str, ...]:
        found = []
        for (name, kind), each in scores.left_out(self.model, self._some_draws(1)).items():
            if kind == "value":
                cure = "Try transform='two_power' for it, or look for errors in its extreme rows."
                levels = each.pointwise["pit"].to_numpy()[:1500]
                found += [f"For {name}: {k}" for k in coverage_findings(levels, cure)]
        return tuple(found)

    def _some_draws(self, count: int) -> list[Draw]:
        if len(self.draws) == 1:
            return self.draws
        table = pd.DataFrame([reported(self.model, each) for each in self.draws])
        shared = table.loc[:, ~table.columns.str.startswith("beta[")]
        features = (shared if shared.size else table).to_numpy()
        return [self.draws[k] for k in representative(features, count)]

    def _cokriging(self, new: Any, draws: int | None = None) -> Cokriging:
        count = _MIXED_DRAWS if draws is None else whole_number(draws, "draws")
        return Cokriging(self.model, self._some_draws(count), self.info["kind"] == "mcmc", new)

    def predict(
        self,
        new: Any = None,
        *,
        prob: float = 0.95,
        quantiles: Sequence[float] = (),
        threshold: Mapping[str, float] | None = None,
        draws: int | None = None,
        progress: bool = True,
    ) -> xr.Dataset:
        """Predict every response at each row, given the data and all that the new rows have.

        Parameters
        ----------
        new : DataFrame, optional
            Coordinates, covariates, and any of the responses. By default the data's own rows,
            which fills in their gaps. A value that a row has comes back as it is, with an sd of 0.
        threshold : dict, optional
            By response, the value whose chance of being exceeded is wanted.
        prob, quantiles, draws, progress
            As for `Fit.predict`. A posterior mixes 32 draws by default.

        Returns
        -------
        xarray.Dataset
            ``mean``, ``sd``, ``median``, ``lower`` and ``upper`` along ``row`` and ``response``.
            Thresholds add ``exceedance``, and ``exceedance_any`` for passing at least one.
        """
        wanted = Wanted(prob, check_levels(prob, quantiles, None), None, draws)
        return prediction.predict(self._cokriging(new, draws), wanted, threshold, progress)

    def predict_draws(
        self, new: Any, count: int = 1000, *, seed: int | None = None, progress: bool = True
    ) -> xr.Dataset:
        """Draw every response at the new rows jointly.

        Parameters
        ----------
        new, count, seed, progress
            As for `predict` and `Fit.predict_draws`.

        Returns
        -------
        xarray.Dataset
            ``value`` along ``draw``, ``row`` and ``response``.
        """
        return prediction.draw(self._cokriging(new), count, np.random.default_rng(seed), progress)

    def predict_regions(
        self,
        grid: Any,
        by: Any = None,
        *,
        threshold: Mapping[str, float] | None = None,
        area: float | str | None = None,
        prob: float = 0.95,
        count: int = 1000,
        seed: int | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Predict each response's mean in each region.

        Parameters
        ----------
        grid, by, area, prob, count, seed, progress
            As for `Fit.predict_regions`.
        threshold : dict, optional
            As for `predict`.

        Returns
        -------
        DataFrame
            As from `Fit.predict_regions`, by response and region. With thresholds, the response
            "any" has the share of cells in which at least one is passed.
        """
        check_levels(prob, (), None)
        settings = threshold, prob, count, np.random.default_rng(seed), progress
        return Table.of(prediction.regional(self._cokriging(grid), by, area, *settings))

    @cached_property
    def left_out(self) -> dict[tuple[str, str], Scores]:
        """The `Scores` behind `loo`, by response and by what was left out."""
        return scores.left_out(self.model, self._some_draws(_SCORED_DRAWS))

    def loo(self) -> pd.DataFrame:
        """Score each response with one ``value`` left out, and with its whole ``row`` left out.

        Returns
        -------
        DataFrame
            ``elpd``, ``se``, ``rmse``, ``crps`` and ``coverage``, in each response's own units. The
            gap between its two rows is what measuring the others at the same place gains.
        """
        return Table.of(scores.as_table(self.left_out))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data to one netCDF file, which `skewfield.load` opens."""
        storage.write(path, self.model, self._groups, self.info)

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format=printed_number)
        return f"{self.model}\nFitted by {self.method}\n{table}\n{self.check()}"
