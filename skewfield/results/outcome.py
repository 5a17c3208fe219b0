"""What a fitting method hands over, and how that is laid out for ArviZ."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.parameters.smooth import around_their_centre

type Kind = Literal["mcmc", "approximate", "likelihood", "fixed"]


@dataclass
class Outcome:
    """A method's raw result.

    Attributes
    ----------
    kind : str
        "mcmc" draws form chains. "approximate" draws are independent, from an approximation to
        the posterior. The draws of a "likelihood" or "fixed" fit all hold one parameter vector.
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
    """

    kind: Kind
    theta: Array
    latent: Array | None = None
    info: dict[str, Any] = field(default_factory=dict)
    stats: dict[str, Array] = field(default_factory=dict)
    groups: dict[str, xr.Dataset] = field(default_factory=dict)

    def to_groups(self, model: Specification) -> dict[str, xr.Dataset]:
        """Return the groups of the ArviZ tree."""
        parameters = model.parameters
        data = model.data
        sample = ("chain", "draw")
        coords = dict(zip(sample, map(np.arange, self.theta.shape[:2]), strict=True))
        # A constant has no R-hat, so fixed parameters appear only when nothing else would.
        shown = parameters.free_priors or parameters.priors
        posterior = xr.Dataset(coords=coords)
        if any(label.startswith("beta[") for label in shown):
            posterior = posterior.assign_coords(term=model.coefficients)
            posterior["beta"] = (
                (*sample, "term"),
                parameters.values(self.theta).beta[..., : len(model.coefficients)],
            )
        for label in (label for label in shown if not label.startswith("beta[")):
            draws = self.theta[..., parameters.position[label]]
            posterior[label] = (
                sample,
                around_their_centre(draws) if parameters.declared[label].ellipse else draws,
            )
        for name, span in model.groups.spans.items():
            posterior = posterior.assign_coords({f"{name} level": model.groups.levels[name]})
            posterior[f"effect[{name}]"] = (
                (*sample, f"{name} level"),
                parameters.values(self.theta).beta[..., span],
            )
        y = data.y.astype(np.int64) if model.response.is_whole else data.y
        rows = {"row": np.flatnonzero(model.is_observed)}
        groups = {"posterior": posterior, "observed_data": xr.Dataset({"y": ("row", y)}, rows)}
        if self.latent is not None:
            values = {"field": ((*sample, "site"), self.latent)}
            sites = data.hidden if data.hidden.size else np.arange(len(data.sites))
            groups["latent"] = xr.Dataset(values, coords | {"site": sites})
        if data.hidden.size:
            sides = np.zeros(len(y), dtype=np.int64)
            sides[data.hidden] = data.sides
            groups["constant_data"] = xr.Dataset({"censored": ("row", sides)}, rows)
        if self.stats:
            stats = {name: (sample, values) for name, values in self.stats.items()}
            groups["sample_stats"] = xr.Dataset(stats, coords)
        return groups | self.groups


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the `result` so far. Each caller that passes it on makes more of that."""

    def __init__(self, result: Any) -> None:
        super().__init__()
        self.result = result


def estimates_group(table: pd.DataFrame) -> dict[str, xr.Dataset]:
    """Return the group that holds a summary which does not come from the draws."""
    columns = {str(name): ("parameter", table[name].to_numpy(dtype=float)) for name in table}
    return {"estimates": xr.Dataset(columns, {"parameter": np.array(list(table.index), dtype=str)})}
