"""The result of fitting a joint model."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skewfield.errors import InputError
from skewfield.models.joint_model import JointModel, joint_specification_of
from skewfield.models.plan import Plan
from skewfield.parameters import Values
from skewfield.results.check import checks
from skewfield.results.effects import effects_table
from skewfield.results.fitted import FittedModel
from skewfield.results.request import Wanted, check_levels
from skewfield.results.score.scores import Scores
from skewfield.results.several import prediction, scores
from skewfield.results.several.cokriging import Cokriging, JointRequest
from skewfield.results.several.record import JointRecord
from skewfield.results.storage import joint as storage
from skewfield.results.storage import netcdf
from skewfield.tables import Table
from skewfield.terms.coregionalisation import correlation_of
from skewfield.wording import in_ascii, printed_number, with_plain_numbers


class JointFit(FittedModel):
    """A fitted `JointModel`. Its results have a ``response`` dimension, each in its own units.

    Attributes
    ----------
    model, method, info, plan
        As for `Fit`.
    """

    model: JointModel
    _record: JointRecord

    def __init__(
        self,
        model: JointModel,
        groups: dict[str, xr.Dataset],
        info: dict[str, Any],
        plan: Plan | None = None,
    ) -> None:
        plan = plan or storage.earlier_plan(model, info)
        super().__init__(model, JointRecord(joint_specification_of(model), groups, info, plan))

    @property
    def draws(self) -> Values:
        """The parameters' draws, or their one estimate."""
        return self._record.draws

    @property
    def idata(self) -> xr.DataTree:
        """The draws as an ArviZ tree. ``B`` has each part's covariance between the responses.

        An exact posterior has the pointwise groups of `Fit.idata`, one response after another.
        """
        return self._shown_tree()

    @property
    def estimates(self) -> pd.Series:
        """Posterior means, or point estimates."""
        return self.summary().iloc[:, 0].rename("estimate")

    def correlations(self) -> pd.DataFrame:
        """Return the correlations between the responses, on their transformed scales.

        Returns
        -------
        DataFrame
            A matrix for the ``total``, one for each range, and one for the ``nugget``. A posterior
            gives their means.
        """
        model = self._record.model
        each = model.shared.matrices(model.shared_values(self.draws))
        matrices = np.concatenate([each.sum(axis=1, keepdims=True), each], axis=1)
        names = self.model.responses
        parts = ["total", *(f"range {part}" for part in self.model.parts[:-1]), "nugget"]
        index = pd.MultiIndex.from_product([parts, names], names=["part", "response"])
        return pd.DataFrame(np.concatenate(correlation_of(matrices).mean(axis=0)), index, names)

    def effects(self) -> pd.DataFrame:
        """Return the table of `Fit.effects`, by response."""
        margins = zip(self.model.responses, self._record.margins, strict=True)
        tables = {name: effects_table(each) for name, each in margins if each.model.effect_count}
        if not tables:
            raise InputError("No formula has a term such as (1|column).")
        return Table.of(pd.concat(tables, names=["response"]))

    def check(self) -> checks.Checks:
        """Say what is wrong with the fit, if anything, and what to try."""
        margins = zip(self.model.responses, self._record.margins, strict=True)
        cautions = [
            f"For {name}: {k}" for name, each in margins for k in checks.findings_of_response(each)
        ]
        return checks.Checks(
            checks.failures(self._record), (*cautions, *self.info.get("cautions", ()))
        )

    def _cokriging(self, new: Any, target: str | None, draws: int | None = None) -> Cokriging:
        return Cokriging(self._record, JointRequest(self._record.model, new, target), draws)

    def predict(
        self,
        new: Any = None,
        *,
        target: str = "response",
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
        target : {"response", "rate", "link", "field"}
            As for `Fit.predict`. A continuous response has no rate or link, and gives itself.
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
        return prediction.predict(self._cokriging(new, target, draws), wanted, threshold, progress)

    def predict_draws(
        self,
        new: Any,
        count: int = 1000,
        *,
        target: str = "response",
        seed: int | None = None,
        progress: bool = True,
    ) -> xr.Dataset:
        """Draw every response at the new rows jointly.

        Parameters
        ----------
        new, count, target, seed, progress
            As for `predict` and `Fit.predict_draws`.

        Returns
        -------
        xarray.Dataset
            ``value`` along ``draw``, ``row`` and ``response``.
        """
        return prediction.draw(
            self._cokriging(new, target), count, np.random.default_rng(seed), progress
        )

    def predict_regions(
        self,
        grid: Any,
        by: Any = None,
        *,
        threshold: Mapping[str, float] | None = None,
        area: float | str | None = None,
        target: str | None = None,
        prob: float = 0.95,
        count: int = 1000,
        seed: int | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Predict each response's mean in each region.

        Parameters
        ----------
        grid, by, area, target, prob, count, seed, progress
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
        return Table.of(prediction.regional(self._cokriging(grid, target), by, area, *settings))

    def next_sites(
        self,
        grid: Any,
        count: int,
        *,
        threshold: Mapping[str, float] | None = None,
        seed: int | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Say where further samples of every response would help most, and by how much.

        Parameters
        ----------
        grid, count, seed, progress
            As for `Fit.next_sites`.
        threshold : dict, optional
            By response. Only the responses that have one then count.

        Returns
        -------
        DataFrame
            As from `Fit.next_sites`. A gain is the average of the responses' own, and leaves out
            what one response's sample says of another.
        """
        request = JointRequest(self._record.model, grid, None)
        rng = np.random.default_rng(seed)
        return Table.of(
            prediction.next_sites(self._record, request, count, threshold, rng, progress)
        )

    @property
    def left_out(self) -> dict[tuple[str, str], Scores]:
        """The `Scores` behind `loo`, by response and by what was left out."""
        return scores.left_out(self._record)

    def loo(self) -> pd.DataFrame:
        """Score each response with one ``value`` left out, and with its whole ``row`` left out.

        Returns
        -------
        DataFrame
            ``elpd``, ``se``, ``rmse``, ``crps`` and ``coverage``, in each response's own units. The
            gap between its two rows is what measuring the others at the same place gains.
        """
        return Table.of(scores.as_table(self.left_out, ["response", "left_out"]))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data to one netCDF file, which `skewfield.load` opens."""
        self._write(path, self._groups_to_save())

    def _write(self, path: str | os.PathLike[str], groups: dict[str, xr.Dataset]) -> None:
        described = storage.describe(self.model)
        netcdf.write_described(path, described, self.model.data, groups, self.info, self.plan)

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format=printed_number)
        findings = in_ascii(with_plain_numbers(str(self.check())))
        return f"{self.model}\nFitted by {self.method}\n{table}\n{findings}"
