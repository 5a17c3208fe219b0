"""The plain record of a fit, from which everything else is computed."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skewfield.files import with_variable_names
from skewfield.models.base import Model
from skewfield.models.plan import Plan
from skewfield.models.specification import Specification
from skewfield.models.zero_parts import PREFIX, prefixed
from skewfield.numerics.jit import Array
from skewfield.results.diagnostics import summarise
from skewfield.results.layout import draws_in, latent_names
from skewfield.solvers import Solver

ZERO_GROUP = "zero"
"""The group that holds those of a hurdle's zero part."""


class Record[M: Model]:
    """A model, the groups of its ArviZ tree, what its method reported, and its plan.

    Attributes
    ----------
    theta : ndarray, (chain, draw, parameter)
        The parameter vectors.
    draws : Values
        The same, with the chains end to end.
    kept : dict
        Slow results, by the name of the function that keeps each here.
    """

    def __init__(
        self, model: M, groups: dict[str, xr.Dataset], info: dict[str, Any], plan: Plan
    ) -> None:
        self.model = model.planned(plan)
        self.groups = with_variable_names(groups)
        self.info = info
        self.plan = plan
        self.theta = self.read_draws()
        self.draws = model.parameters.values(np.concatenate(self.theta))
        self.kept: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"kept": {}}  # It holds factorisations, and can be had again.

    def read_draws(self) -> Array:
        """Return the parameter vectors that the posterior group holds."""
        raise NotImplementedError

    @property
    def margins(self) -> "list[FitRecord]":
        """The fit as each of its responses sees it."""
        raise NotImplementedError

    def keeping[T](self, name: str, compute: Callable[[], T]) -> T:
        """Return a slow result, which is computed only once."""
        if name not in self.kept:
            self.kept[name] = compute()
        return self.kept[name]

    def chains_of(self, label: str) -> Array:
        """Return one parameter's (chain, draw) values."""
        return self.theta[..., self.model.parameters.position[label]]

    @property
    def chains(self) -> dict[str, Array]:
        """Those of everything that the summary has."""
        return {label: self.chains_of(label) for label in self.model.parameters.free_priors}

    @property
    def divergences(self) -> int:
        """The number of divergent draws."""
        stats = [
            v for k, v in self.groups.items() if k in ("sample_stats", f"{ZERO_GROUP}/sample_stats")
        ]
        return sum(int(each["diverging"].sum()) for each in stats if "diverging" in each)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """The table that `Fit.summary` describes."""
        return self._summary_of(self.chains)

    def _summary_of(self, chains: dict[str, Array]) -> pd.DataFrame:
        if "estimates" in self.groups:
            return self.groups["estimates"].to_dataframe().rename_axis(None)
        draws = np.reshape(list(chains.values()), (len(chains), *self.theta.shape[:2]))
        return summarise(np.moveaxis(draws, 0, -1), chains)


class FitRecord(Record[Specification]):
    """That of one response."""

    def read_draws(self) -> Array:
        """Return the parameter vectors that the posterior group holds."""
        return draws_in(self.model, self.groups["posterior"])

    @property
    def margins(self) -> "list[FitRecord]":
        """Itself alone."""
        return [self]

    @cached_property
    def zero(self) -> "FitRecord | None":
        """The record of a hurdle's zero part."""
        if not self.plan.zero_part:
            return None
        paths = [path for path in self.groups if path.startswith(f"{ZERO_GROUP}/")]
        groups = {path.partition("/")[2]: self.groups[path] for path in paths}
        return FitRecord(self.model.zero_part, groups, self.info["zero_part"], self.plan.zero_part)

    @property
    def chains(self) -> dict[str, Array]:
        """The (chain, draw) values of everything that the summary has."""
        return super().chains | prefixed(self.zero.chains if self.zero else {})

    @cached_property
    def summary(self) -> pd.DataFrame:
        """The table that `Fit.summary` describes."""
        own = self._summary_of(super().chains)
        return pd.concat([own, self.zero.summary.add_prefix(PREFIX, axis=0)]) if self.zero else own

    @cached_property
    def latent(self) -> Array | None:
        """The latent field σw or a lattice's coefficients, a row for each of `draws`."""
        if "latent" not in self.groups:
            return None
        values = self.groups["latent"][latent_names(self.model)[0]]
        return values.to_numpy().reshape(len(self.draws), -1)

    def standardised_field(self, draw: int) -> Array:
        """Return w at the fitted sites under one of `draws`."""
        latent = None if self.latent is None else self.latent[draw]
        return self.model.standardised_field(self.draws[draw], latent)

    @property
    def solver(self) -> Solver:
        """What computes with the fit's correlations."""
        return self.keeping("solver", self.model.solver)
