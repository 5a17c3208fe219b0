"""What the fit of one response, a choice and a joint fit all do in the same way."""

import os
from typing import Any

import pandas as pd
import xarray as xr

from skewfield.results.check import checks
from skewfield.results.check.approximation import describe_approximation
from skewfield.results.record import FitRecord, Record
from skewfield.results.score import loo
from skewfield.results.score.arviz_tree import (
    POINTWISE_GROUPS,
    extend_tree,
    first_tree,
    pointwise_group,
    with_additions,
)
from skewfield.results.storage import netcdf
from skewfield.tables import Table


class FittedModel:
    """A record, behind the members that every kind of fit has."""

    def __init__(self, model: Any, record: Record) -> None:
        self.model = model
        self.info = record.info
        self.method = record.info["method"]
        self.plan = record.plan
        self._record = record
        self._tree: xr.DataTree | None = None
        self._derived: dict[str, list[str]] = {}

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
        history = self._record.groups.get("history")
        return None if history is None else history["value"].to_pandas().rename_axis(columns=None)

    @property
    def divergences(self) -> int:
        """The number of divergent draws."""
        return self._record.divergences

    @property
    def converged(self) -> bool:
        """Whether `check` finds no reason to doubt the computation."""
        return not checks.failures(self._record)

    def summary(self) -> pd.DataFrame:
        """Return a row for each estimated parameter, with its 95% interval.

        Bayesian fits have ``mean``, ``sd``, ``lower`` and ``upper``; samplers add ``mcse_mean``,
        ``ess_bulk``, ``ess_tail`` and ``r_hat``. Likelihood fits have ``estimate`` and ``se``.

        Returns
        -------
        DataFrame
            The table, by parameter label.

        Examples
        --------
        >>> import skewfield as sf
        >>> meuse = sf.datasets.load("meuse")
        >>> model = sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, field="gaussian")
        >>> fit = sf.fit(model, "ml")
        >>> list(fit.summary())
        ['estimate', 'se', 'lower', 'upper']
        """
        table = self._record.summary.copy()
        if sentence := describe_approximation(self._record):
            table.attrs["approximation"] = sentence
        return Table.of(table)

    def _write(self, path: str | os.PathLike[str], groups: dict[str, xr.Dataset]) -> None:
        """Write the model, its data and these groups to a file."""
        raise NotImplementedError

    def _shown_tree(self) -> xr.DataTree:
        """Return the tree that users see and may edit."""
        if self._tree is None:
            self._tree = first_tree(self._record)
            self._derived = self._derived_in(self._tree)
        extend_tree(self._tree, self._record)
        return self._tree

    def _derived_in(self, tree: xr.DataTree) -> dict[str, list[str]]:
        """Return, by group, the variables of a new tree that the record lacks."""
        own = self._record.groups
        shown = netcdf.groups_of(tree).items()
        return {
            name: [str(k) for k in group if k not in own.get(name, ())] for name, group in shown
        }

    def _groups_to_save(self) -> dict[str, xr.Dataset]:
        # For many sites the pointwise groups take far longer than the fit, and can be had later.
        return self._own_groups(scores_every_draw=all(map(loo.is_eager, self._record.margins)))

    def _own_groups(self, *, scores_every_draw: bool) -> dict[str, xr.Dataset]:
        record = self._record
        is_ready = all(map(loo.has_scored_every_draw, record.margins))
        if all(map(loo.has_groups, record.margins)) and (is_ready or scores_every_draw):
            for name in set(POINTWISE_GROUPS) - set(record.groups):
                record.groups[name] = pointwise_group(record, name).load()
        if self._tree is None:
            return dict(record.groups)
        shown = netcdf.groups_of(self._tree)
        for name in {*POINTWISE_GROUPS, "joint_log_likelihood"} - set(record.groups):
            shown.pop(name, None)
        # What can be derived again is left out, since a latent field would double the file.
        for name in shown.keys() & self._derived.keys():
            if self._derived[name]:
                shown[name] = shown[name].drop_vars(self._derived[name], errors="ignore")
                if not shown[name]:
                    del shown[name]
        return with_additions(record.groups, shown)


def whole_record_of(fit: FittedModel) -> Record:
    """Return what the package works on, behind any kind of fit."""
    return vars(fit)["_record"]


def margins_of(fit: FittedModel) -> list[FitRecord]:
    """Return that, as each of the fit's responses sees it."""
    return whole_record_of(fit).margins


def write_draws(fit: FittedModel, path: str | os.PathLike[str]) -> None:
    """Save a fit without the groups that take time to compute."""
    fit._write(path, whole_record_of(fit).groups)  # noqa: SLF001
