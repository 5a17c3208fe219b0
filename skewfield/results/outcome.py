"""What a fitting method hands over, and how that is laid out for ArviZ."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skewfield.models.base import Model
from skewfield.models.joint_specification import JointSpecification
from skewfield.models.plan import Plan
from skewfield.models.specification import one_response
from skewfield.numerics.jit import Array
from skewfield.results import joint_layout, layout
from skewfield.results.layout import SAMPLE, sample_coords

type Result = tuple[dict[str, xr.Dataset], dict[str, Any], Plan]
"""The groups, the info and the plan of a fit."""


@dataclass
class Outcome:
    """A method's raw result.

    Attributes
    ----------
    theta : ndarray, (chain, draw, parameter)
        Parameter vectors.
    latent : ndarray, (chain, draw, site), or None
        The latent field σw that goes with each; of a continuous response, at its hidden rows.
    info : dict
        Settings and scalar results, as plain data.
    stats : dict of ndarray
        The sampler's statistics.
    groups : dict of Dataset
        Any further groups for the ArviZ tree.
    plan : Plan or None
        The plan, if the method has changed the one that it was given.
    nearby : callable or None
        For point estimates, returns vectors that are spread as their errors are.
    """

    theta: Array
    latent: Array | None = None
    info: dict[str, Any] = field(default_factory=dict)
    stats: dict[str, Array] = field(default_factory=dict)
    groups: dict[str, xr.Dataset] = field(default_factory=dict)
    plan: Plan | None = None
    nearby: Callable[[], Array] | None = None

    def to_groups(self, model: Model) -> dict[str, xr.Dataset]:
        """Return the groups of the ArviZ tree."""
        if isinstance(model, JointSpecification):
            groups = self.groups | self._joint_groups(model)
        else:
            groups = layout.to_groups(one_response(model), self.theta, self.latent) | self.groups
        if self.stats:
            stats = {name: (SAMPLE, values) for name, values in self.stats.items()}
            groups["sample_stats"] = xr.Dataset(stats, sample_coords(self.theta))
        return groups

    def _joint_groups(self, model: JointSpecification) -> dict[str, xr.Dataset]:
        groups = joint_layout.to_groups(model, self.theta)
        if "estimates" not in self.groups:
            return groups
        table = self.groups["estimates"].to_dataframe()
        table = joint_layout.with_correlations(model, table, self.theta, self.nearby)
        if "marginals" in self.groups:
            curves = self.groups["marginals"]
            groups["marginals"] = curves.sel(parameter=curves["parameter"].isin(list(table.index)))
        return groups | estimates_group(table)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the `result` so far. Each caller that passes it on makes more of that."""

    def __init__(self, result: Any) -> None:
        super().__init__()
        self.result = result


def estimates_group(table: pd.DataFrame) -> dict[str, xr.Dataset]:
    """Return the group that holds a summary which does not come from the draws."""
    columns = {str(name): ("parameter", table[name].to_numpy(dtype=float)) for name in table}
    return {"estimates": xr.Dataset(columns, {"parameter": np.array(list(table.index), dtype=str)})}
