"""The plain record of a fit, from which everything else is computed."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skewfield.files import variable_name, with_variable_names
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.results.diagnostics import summarise
from skewfield.solvers import Solver

_LATENT_DRAWS = 250
"""Each draw of latent values has its own kriging means, so a map mixes at least this many."""


class FitRecord:
    """A model, the groups of its ArviZ tree, and what its method reported.

    Attributes
    ----------
    kind : str
        As `Outcome` has it.
    theta : ndarray, (chain, draw, parameter)
        The parameter vectors.
    draws : Values
        The same, with the chains end to end.
    latent : ndarray, (sample, site), or None
        The latent field σw that goes with each of `draws`.
    """

    def __init__(
        self, model: Specification, groups: dict[str, xr.Dataset], info: dict[str, Any]
    ) -> None:
        self.model = model
        self.groups = groups = with_variable_names(groups)
        self.info = info
        self.kind = info["kind"]
        parameters = model.parameters
        posterior = groups["posterior"]
        self.theta = np.tile(
            parameters.fixed.vector, (posterior.sizes["chain"], posterior.sizes["draw"], 1)
        )
        for label, at in zip(parameters.free_priors, parameters.free, strict=True):
            values = (
                posterior["beta"].isel(term=at)
                if at in parameters.free_beta
                else posterior[variable_name(label)]
            )
            self.theta[..., at] = values.transpose("chain", "draw").to_numpy()
        for name, span in model.groups.spans.items():
            effects = posterior[variable_name(f"effect[{name}]")].transpose("chain", "draw", ...)
            parameters.values(self.theta).beta[..., span] = effects.to_numpy()
        self.draws = parameters.values(np.concatenate(self.theta))
        self.latent = None
        if "latent" in groups:
            self.latent = groups["latent"]["field"].to_numpy().reshape(len(self.draws), -1)
        self.leave_one_out: Any = None
        self.thinned_leave_one_out: Any = None
        self.misfits: tuple[Any, ...] | None = None
        self.information_lost: float | None = None
        """These four are slow, so the functions of their names keep them here."""

    def chains_of(self, label: str) -> Array:
        """Return one parameter's (chain, draw) values."""
        return self.theta[..., self.model.parameters.position[label]]

    def standardised_field(self, draw: int) -> Array:
        """Return w at the fitted sites under one of `draws`."""
        latent = None if self.latent is None else self.latent[draw]
        return self.model.standardised_field(self.draws[draw], latent)

    @property
    def is_pairwise(self) -> bool:
        """Whether the method never saw the whole field, and so predicts from neighbours."""
        return "neighbours" in self.info

    @property
    def has_system(self) -> bool:
        """Whether predictions come from the latent Gaussian system, and not from latent draws."""
        return "approximation" in self.info

    @cached_property
    def solver(self) -> Solver:
        """What computes with the fit's correlations. A pairwise method rests on no other."""
        model = self.model
        return Solver(model.sites, model.covariance) if self.is_pairwise else model.solver()

    @property
    def draws_to_mix(self) -> int:
        """How many draws a prediction mixes by default. A method may have matched some number."""
        usual = max(self.model.response.default_draws, 0 if self.latent is None else _LATENT_DRAWS)
        return self.info.get("draws_to_mix", usual)

    def share_of_draws(self, weight: float) -> int | None:
        """Return how many it mixes as a part of a stack, or None if it has no fewer than usual."""
        if weight >= 1 or self.kind == "likelihood" or self.has_system:
            return None
        return max(self.draws_to_mix // 4, round(weight * self.draws_to_mix))

    @property
    def divergences(self) -> int:
        """The number of divergent draws."""
        stats: Any = self.groups.get("sample_stats", {})
        return int(stats["diverging"].sum()) if "diverging" in stats else 0

    @cached_property
    def summary(self) -> pd.DataFrame:
        """The table that `Fit.summary` describes."""
        if "estimates" in self.groups:
            return self.groups["estimates"].to_dataframe().rename_axis(None)
        parameters = self.model.parameters
        return summarise(self.theta[..., parameters.free], parameters.free_priors)
