"""What the fit of one response, a choice and a joint fit all do in the same way."""

import os
from typing import Any

import pandas as pd
import xarray as xr

from skewfield.results.check import checks
from skewfield.results.check.approximation import describe_approximation
from skewfield.results.record import FitRecord, Record
from skewfield.results.score import loo
from skewfield.results.score.arviz_tree import pointwise_group, with_additions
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
            self._tree = xr.DataTree.from_dict(self._record.groups).copy(deep=True)
        if all(map(loo.has_groups, self._record.margins)):
            for name in set(loo.POINTWISE_GROUPS) - set(self._tree.children):
                self._tree[name] = xr.DataTree(pointwise_group(self._record, name))
        return self._tree

    def _groups_to_save(self) -> dict[str, xr.Dataset]:
        # For many sites the pointwise groups take far longer than the fit, and can be had later.
        return self._own_groups(scores_every_draw=all(map(loo.is_eager, self._record.margins)))

    def _own_groups(self, *, scores_every_draw: bool) -> dict[str, xr.Dataset]:
        record = self._record
        shown = netcdf.groups_of(self._shown_tree())
        is_ready = all(map(loo.has_scored_every_draw, record.margins))
        for name in set(loo.POINTWISE_GROUPS) - set(record.groups):
            if is_ready or scores_every_draw:
                record.groups[name] = pointwise_group(record, name).load()
            else:
                shown.pop(name, None)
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
