"""The one kind of result that every method returns."""

import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skewfield.errors import InputError, SkewfieldWarning, name_rows
from skewfield.models.plan import Plan
from skewfield.models.spatial_model import (
    SavedModel,
    SpatialModel,
    is_pymc_edited,
    specification_of,
)
from skewfield.numerics.jit import Array
from skewfield.results.check import checks
from skewfield.results.check.approximation import describe_approximation
from skewfield.results.check.censored_rows import censored_rows
from skewfield.results.effects import effects_table
from skewfield.results.fitted import FittedModel
from skewfield.results.imported import imported
from skewfield.results.predict import prediction
from skewfield.results.predict.curves import effect_of
from skewfield.results.predict.joint_draws import joint_draws
from skewfield.results.predict.next_sites import next_sites
from skewfield.results.predict.regional import predict_regions
from skewfield.results.predict.regions import Regions
from skewfield.results.record import FitRecord
from skewfield.results.request import Request, Wanted
from skewfield.results.score import loo
from skewfield.results.score.pointwise import score_held_out
from skewfield.results.score.scores import Forecasts, Scores, forecasts, is_original
from skewfield.results.stack import Stack
from skewfield.results.storage import netcdf
from skewfield.results.storage.migration import earlier_plan
from skewfield.tables import Table
from skewfield.wording import in_ascii, printed_number, with_plain_numbers


class Fit(FittedModel):
    """A fitted model. `skewfield.fit` and `skewfield.load` make these.

    Attributes
    ----------
    model : SpatialModel
        What was fitted.
    method : str
        How.
    info : dict
        The method's settings, the ``seed``, the ``seconds`` taken and the libraries' ``versions``.
    plan : Plan
        Every choice of algorithm behind the fit and its predictions, in words when printed.
    """

    model: SpatialModel
    _record: FitRecord

    def __init__(
        self,
        model: SpatialModel,
        groups: dict[str, xr.Dataset],
        info: dict[str, Any],
        plan: Plan | None = None,
    ) -> None:
        plan = plan or earlier_plan(specification_of(model), info)
        super().__init__(model, FitRecord(specification_of(model), groups, info, plan))
        self._stack = Stack.of(self._record)

    @classmethod
    def from_idata(cls, model: SpatialModel, idata: xr.DataTree) -> "Fit":
        """Make a fit from any sampler's draws of ``model.pymc``, even with priors added to it.

        Parameters
        ----------
        model : SpatialModel
            Its likelihood must be the one that was sampled.
        idata : DataTree
            The draws. Variables that you added are kept in the posterior.

        Returns
        -------
        Fit
            With maps, scores, checks and saving, as from `skewfield.fit`.

        Raises
        ------
        InputError
            If the draws' parameters, their shapes or bounds, the terms or the observed responses
            are not the model's. Draws do not record their kernel or sites, so those go unchecked.

        Examples
        --------
        >>> import skewfield as sf
        >>> meuse = sf.datasets.load("meuse")
        >>> model = sf.models.fcsn_regression("zinc ~ 1", meuse[::3], priors={"lam": 2, "phi": 99})
        >>> draws = sf.fit(model, "hmc", seed=1).idata
        >>> list(sf.Fit.from_idata(model, draws).summary().index)
        ['beta[Intercept]', 'sigma']
        """
        source = specification_of(model)
        added = set(model.pymc.named_vars) if is_pymc_edited(model) else None
        return cls(model, *imported(source, idata, added))

    @property
    def idata(self) -> xr.DataTree:
        """The draws and data as an ArviZ tree, in the data's own units.

        ``log_likelihood`` holds log p(yᵢ | y₋ᵢ, θ), and ``posterior_predictive`` a whole new data
        set, for every posterior draw. ArviZ's leave-one-out functions are given the draws of
        ``loo_predictive`` instead, and its power-scaling ``joint_log_likelihood``. These are
        computed when first read, and above 500 sites appear only after `loo`. A posterior also has
        ``prior`` and ``log_prior``. Editing the tree does not change the fit.
        For ``log(y) ~ ...`` the density is that of y itself, so that ``az.compare`` is fair.
        """
        return self._shown_tree()

    @property
    def estimates(self) -> pd.Series:
        """Posterior means, or point estimates, and the values of any fixed parameters."""
        values = pd.Series(self.model.priors, dtype=object)
        values.update(self._record.summary.iloc[:, 0])
        return values.astype(float).rename("estimate")

    def effects(self) -> pd.DataFrame:
        """Return each effect of each term, such as a ``(1|column)``, with its 95% interval.

        Returns
        -------
        DataFrame
            ``mean``, ``sd``, ``lower`` and ``upper``, by group and level. A likelihood fit's take
            its estimates as known.

        Raises
        ------
        InputError
            If the formula has no such term.

        Examples
        --------
        >>> import skewfield as sf
        >>> meuse = sf.datasets.load("meuse")
        >>> model = sf.SpatialModel("elev ~ dist + (1|ffreq)", meuse, field="gaussian")
        >>> sf.fit(model, "ml", seed=1).effects().index.tolist()
        [('ffreq', '1'), ('ffreq', '2'), ('ffreq', '3')]
        """
        return Table.of(effects_table(self._record))

    def effect_of(
        self, name: str, at: Any = None, *, prob: float = 0.95, points: int = 100
    ) -> pd.DataFrame:
        """Return the response along one covariate or term, with its interval.

        The other covariates are at their medians, or their commonest levels. The fields are at
        zero, as are the terms that vary along other columns. A likelihood fit's intervals allow
        for its coefficients and effects, and take its other parameters as known.

        Parameters
        ----------
        name : str
            A column of the formula, or a term such as "s(depth)".
        at : array_like, optional
            Its values. By default its levels, or `points` values over its range.
        prob, points
            The intervals' probability, and that number.

        Returns
        -------
        DataFrame
            ``mean``, ``sd``, ``median``, ``lower`` and ``upper`` by value: of a rate, or of a
            continuous response without its noise. For ``log(y) ~ ...`` there are ``original_``
            columns too, and for a hurdle ``p_zero``.

        Raises
        ------
        InputError
            If the formula has no such covariate or term.

        Examples
        --------
        >>> import skewfield as sf
        >>> model = sf.SpatialModel("log(zinc) ~ s(dist)", sf.datasets.load("meuse"), field=None)
        >>> sf.fit(model, "ml", seed=1).effect_of("dist", [0.0, 0.4])["mean"].round(1).tolist()
        [6.9, 5.3]
        """
        return Table.of(effect_of(self._record, name, at, prob, points))

    @property
    def zero_part(self) -> "Fit":
        """A hurdle's binomial fit of which rows are zero, to map and inspect by itself."""
        if not (zero := self._record.zero):
            raise InputError("Only a hurdle has a zero part that is a fit of its own.")
        source = zero.model
        given = source.settings.as_keywords() | {"data": source.table, "priors": source.priors}
        with warnings.catch_warnings(action="ignore", category=SkewfieldWarning):
            return Fit(SavedModel(source.conventions, **given), zero.groups, zero.info, zero.plan)

    def censored(self) -> pd.DataFrame:
        """Return the posterior of each censored row's value, in the response's own units.

        Returns
        -------
        DataFrame
            By row: its ``side`` and ``limit``; the value's ``mean``, ``sd`` and ``median``; and
            its 95% interval.

        Raises
        ------
        InputError
            If no row is censored.

        Examples
        --------
        >>> import skewfield as sf
        >>> rows = {"x": [0, 1, 2, 3], "z": [1.5, "<1", 2.5, 1.2]}
        >>> fixed = {"sigma": 1, "phi": 1, "nugget": 0.1}
        >>> model = sf.SpatialModel("z ~ 1", rows, "x", field="gaussian", priors=fixed)
        >>> bool(sf.fit(model, "hmc", seed=1).censored().loc[1, "upper"] < 1)
        True
        """
        return Table.of(censored_rows(self._record))

    def check(self) -> checks.Checks:
        """Say what is wrong with the fit, if anything, and what to try.

        Returns
        -------
        Checks
            Its ``failures`` are reasons to doubt the computation, and its ``cautions`` are not.
            Those include tests of the model against the data.

        References
        ----------
        Vehtari and others (2021), Rank-normalization, folding, and localization: an improved
        R-hat.

        Examples
        --------
        >>> import skewfield as sf
        >>> meuse = sf.datasets.load("meuse")
        >>> model = sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, field="gaussian")
        >>> fit = sf.fit(model, "ml")
        >>> fit.check().failures
        ()
        """
        return checks.check(self._record)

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
        scheduler: str | None = None,
    ) -> xr.Dataset:
        """Predict each new row by itself, mixing over the fit's draws.

        Parameters
        ----------
        new : DataFrame, optional
            Coordinates and covariates. By default, the data's rows that have no response. A row
            with a missing covariate gets NaN, with a warning.
        target : {"response", "field", "rate", "link"}
            A new observation; the field without trend or nugget; or, for counts and amounts, the
            rate or prevalence, or its link. A new count needs the row's own exposure or trials.
            The name of a term, such as "field(x)" or a group's column, is that term by itself.
        prob : float
            The probability of the equal-tailed interval.
        quantiles : sequence of float
            Further levels to report.
        threshold : float, optional
            Report the probability of exceeding this. For ``log(y) ~ ...`` give it in y's units.
        draws : int, optional
            How many draws to mix: by default 64 well-spread ones, 250 with limits or zeros, or
            500 for counts. Above 10,000 rows or 5,000 sites, about a dozen that are moved to have
            the posterior's mean and covariance take the place of the 64, where they are seen to
            give the same map.
        progress : bool
            Whether to show a progress bar.
        scheduler : str, optional
            The address of a Dask scheduler, over whose workers tiles of the rows are spread.

        Returns
        -------
        xarray.Dataset
            ``mean``, ``sd``, ``lower`` and ``upper`` along ``row``, with ``quantiles`` and
            ``exceedance`` if asked for, and ``median`` under a transform or the `nig` field.
            For ``log(y) ~ ...`` these describe log(y), and
            ``original_mean`` and so on describe y. With a mass at zero there is ``p_zero``, and
            for a hurdle ``positive_mean``; ``target="positive"`` gives that its own interval.
            The coordinates ``beyond_sites`` and ``beyond_covariates`` mark the rows that lie
            further from the data than the sites do from each other, or outside a covariate's range.

        Raises
        ------
        InputError
            If a row lacks a column or has an unseen level, or the target or threshold does not
            apply.

        Examples
        --------
        >>> import skewfield as sf
        >>> meuse = sf.datasets.load("meuse")
        >>> model = sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, field="gaussian")
        >>> fit = sf.fit(model, "ml")
        >>> fit.predict(sf.datasets.load("meuse_grid")[:2], threshold=500)["exceedance"].shape
        (2,)
        """
        request = Request(self._record.model, new, target)
        wanted = Wanted.of(request, prob, quantiles, threshold, draws)
        return prediction.joined(
            prediction.tiles(self._stack, request, wanted, progress, scheduler)
        )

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
            As for `predict`. Above 5,000 rows the copula is simulated by Vecchia's approximation.
        count : int
            How many draws.
        seed : int, optional
            Makes the draws repeatable.

        Returns
        -------
        xarray.Dataset
            ``value`` along ``draw`` and ``row``; for ``log(y) ~ ...`` also ``original_value``.

        Raises
        ------
        InputError
            As for `predict`, and for a pairwise fit or over 200 million values.

        Examples
        --------
        >>> import skewfield as sf
        >>> meuse = sf.datasets.load("meuse")
        >>> model = sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, field="gaussian")
        >>> fit = sf.fit(model, "ml")
        >>> fit.predict_draws(sf.datasets.load("meuse_grid")[:2], 10, seed=1)["value"].shape
        (10, 2)
        """
        request = Request(self._record.model, new, target)
        return joint_draws(self._stack, request, count, np.random.default_rng(seed), progress)

    def predict_regions(
        self,
        grid: Any,
        by: Any = None,
        *,
        threshold: float | None = None,
        area: float | str | None = None,
        target: str | None = None,
        prob: float = 0.95,
        count: int = 1000,
        seed: int | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Predict each region's mean, and its share above a threshold, in the response's units.

        Parameters
        ----------
        grid : DataFrame
            The centres of cells, with their covariates. Each counts by its area on the ground.
        by : str, list of str, polygons or path-like, optional
            The grid's columns that name each cell's region; or a GeoDataFrame, a list or a dict of
            polygons, or a file of them, which take their share of each cell that they cut. By
            default the whole grid is one region.
        threshold : float, optional
            The limit whose share is wanted.
        area : float or str, optional
            For each region's total: a cell's area, the grid's column of them, or a unit to measure
            them in ("m2", "ha", "km2" or "acre"). The values are then taken as per unit of area.
        target : str, optional
            As for `predict`. By default the response, or a family's expected rate.
        prob, count, seed, progress
            The intervals' probability; and the rest as for `predict_draws`.

        Returns
        -------
        DataFrame
            By region, and by time if the model has it: ``mean``, ``sd``, ``lower`` and ``upper``
            of the regional mean; ``share_above``, ``share_lower`` and ``share_upper``; with
            `area`, ``total``, ``total_lower`` and ``total_upper``; and the number of ``cells``.
            ``ucl`` is the mean's one-sided upper limit at `prob`, and ``p_mean_above`` its chance
            of being above the threshold. With both that and `area` there are ``area_above``,
            ``area_lower`` and ``area_upper``. A total of counts or amounts has its centre of
            gravity, as ``centre_x`` and so on.

        Raises
        ------
        InputError
            As for `predict_draws`, or if no cell lies in any region.

        Examples
        --------
        >>> import skewfield as sf
        >>> meuse, grid = sf.datasets.load("meuse"), sf.datasets.load("meuse_grid")
        >>> fit = sf.fit(sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, field="gaussian"), "ml")
        >>> fit.predict_regions(grid, by="ffreq", threshold=500, seed=1)["cells"].sum().item()
        3103
        """
        request = Request(self._record.model, grid, target or self._stack.usual_target)
        settings = threshold, prob, count, np.random.default_rng(seed), progress
        return Table.of(
            predict_regions(self._stack, request, Regions(request, by, area), *settings)
        )

    def next_sites(
        self,
        grid: Any,
        count: int,
        *,
        threshold: float | None = None,
        seed: int | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Say where further samples would help most, and by how much.

        Parameters
        ----------
        grid : DataFrame
            The cells of the map, with their covariates. Of more than 2,000, a random 2,000 serve.
            With time, sites are chosen at the last sample's time or later.
        count : int
            How many sites to choose.
        threshold : float, optional
            Choose them to put the most cells on the right side of this. Without it, they reduce
            the mean squared error of the whole map. For counts and amounts, both are of the rate.
        seed, progress
            As for `predict_draws`.

        Returns
        -------
        DataFrame
            Rows of the grid, best first. ``gain`` is the share of today's expected error that each
            removes, after those before it, and ``total_gain`` adds those up.

        Raises
        ------
        InputError
            As for `predict_draws`, or if the grid is too small for so many sites.

        Examples
        --------
        >>> import skewfield as sf
        >>> meuse = sf.datasets.load("meuse")
        >>> fit = sf.fit(sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, field="gaussian"), "ml")
        >>> len(fit.next_sites(sf.datasets.load("meuse_grid")[::10], 5, threshold=500, seed=1))
        5
        """
        request = Request(self._record.model, grid, self._stack.usual_target)
        rng = np.random.default_rng(seed)
        return Table.of(next_sites(self._stack, request, count, threshold, rng, progress))

    def log_density(self, new: Any, *, scale: str = "model", draws: int | None = None) -> Array:
        """Return the log predictive density of each new row's response.

        Parameters
        ----------
        new : DataFrame
            Rows that have the response, and any exposure or trials.
        scale : {"model", "original"}
            For a transformed response such as ``log(y)``, whether it is its density or y's.
        draws : int, optional
            As for `predict`.

        Returns
        -------
        ndarray
            A value for each row.

        Raises
        ------
        InputError
            If a row cannot be read, or has no density on that scale.

        Examples
        --------
        >>> import skewfield as sf
        >>> meuse = sf.datasets.load("meuse")
        >>> model = sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, field="gaussian")
        >>> fit = sf.fit(model, "ml")
        >>> fit.log_density(meuse[:3].assign(x=meuse.x + 50)).shape
        (3,)
        """
        is_original(self._record.model, scale)
        parts = [
            forecasts(fit.model, *score_held_out(fit, new, draws), scale=scale)
            for fit in self._stack.fits
        ]
        return Forecasts.mixed(parts, self._stack.weights).log_density

    def loo(self, *, scale: str = "model", progress: bool = True) -> Scores:
        """Score each row as if it had been left out, without refitting.

        The conditional laws p(yᵢ | y₋ᵢ, θ) are exact, and ArviZ's PSIS reweights the draws. For
        counts, the latent value at the row's site is integrated out.

        Parameters
        ----------
        scale : {"model", "original"}
            For a transformed response such as ``log(y)``, whether to score that or y.
        progress : bool
            Whether to show a progress bar.

        Returns
        -------
        Scores
            ``elpd``, ``rmse``, ``crps``, ``coverage`` and others, with each row's in
            ``pointwise``.

        Raises
        ------
        InputError
            If the response has no way back to the scale asked for.

        References
        ----------
        Vehtari, Gelman and Gabry (2017), Practical Bayesian model evaluation using leave-one-out
        cross-validation and WAIC.

        Examples
        --------
        >>> import skewfield as sf
        >>> meuse = sf.datasets.load("meuse")
        >>> model = sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, field="gaussian")
        >>> fit = sf.fit(model, "ml")
        >>> round(fit.loo().rmse, 2)
        0.37
        """
        is_original(self._record.model, scale)
        scores = loo.left_out_scores(self._stack, scale, progress)
        if len(scores.unreliable):
            warnings.warn(
                f"Leave-one-out is unreliable in {name_rows(scores.unreliable)} (Pareto k above "
                f"{scores.good_k:.2f}): the fit leans on them. cross_validate refits instead.",
                SkewfieldWarning,
                stacklevel=2,
            )
        return scores

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data to one netCDF file, which ArviZ can open too.

        Parameters
        ----------
        path : path-like
            The file, which is replaced only once the new one is whole.

        Raises
        ------
        InputError
            If the folder does not exist, or the model has a term or other part of your own.

        Examples
        --------
        >>> import skewfield as sf
        >>> meuse = sf.datasets.load("meuse")
        >>> model = sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, field="gaussian")
        >>> fit = sf.fit(model, "ml")
        >>> import pathlib, tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> fit.save(path := pathlib.Path(folder.name, "fit.nc"))
        >>> sf.load(path).method
        'ml'
        >>> folder.cleanup()
        """
        self._write(path, self._groups_to_save())

    def _write(self, path: str | os.PathLike[str], groups: dict[str, xr.Dataset]) -> None:
        netcdf.write(path, self.model, groups, self.info, self.plan)

    def __repr__(self) -> str:
        table = self._record.summary.to_string(float_format=printed_number)
        sentence = describe_approximation(self._record)
        findings = str(self.check())
        note = "" if sentence in findings else f"{sentence}\n"
        note += "".join(f"Passed over {each}\n" for each in self.info.get("passed_over", ()))
        words = in_ascii(with_plain_numbers(note + findings))
        return f"Fit of {self.model.formula} by {self.method}\n{table}\n{words}"


def record_of(fit: Fit) -> FitRecord:
    """Return what the package works on, behind the class that users see."""
    if not isinstance(fit, Fit):
        raise InputError(f"This takes the fit of one response, and not a {type(fit).__name__}.")
    return vars(fit)["_record"]


def stack_of(fit: Fit) -> Stack:
    """Return the fits whose predictions a fit mixes: itself, or a choice's candidates."""
    return vars(fit)["_stack"]
