"""Bringing a fit that was saved in an earlier format up to date."""

import re
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from skewfield.models.specification import Specification


def migrate_format_1(
    model: Specification, groups: dict[str, xr.Dataset], info: dict[str, Any]
) -> None:
    """Mend what format 1's release got wrong, in place, and record what only a refit can mend."""
    if info["kind"] == "likelihood":
        _uncap_intervals(groups["estimates"])
    for name in ("log_likelihood", "posterior_predictive"):
        if name in groups and groups[name].sizes["draw"] != groups["posterior"].sizes["draw"]:
            groups[f"thinned_{name}"] = groups.pop(name)
    doubts = []
    if model.reader.places.is_swapped:
        doubts.append("with the latitude taken as the longitude")
    quoted = set(re.findall("`([^`]+)`", " ".join(t for t in model.terms if _LEARNT.search(t))))
    if len({re.sub(r"\W", "_", name) for name in quoted}) < len(quoted):
        doubts.append("with a transform that confused two columns whose names are alike")
    if doubts:
        findings = [f"This fit was made {doubt}. Fit it again." for doubt in doubts]
        info["failures"] = [*info.get("failures", ()), *findings]


_LEARNT = re.compile(r"\b(scale|center|standardize|poly|bs|cr|cc)\(")


def _uncap_intervals(table: xr.Dataset) -> None:
    """Recompute the coefficients' intervals, whose half-widths stopped at 196."""
    is_beta = np.char.startswith(table["parameter"].to_numpy().astype(str), "beta[")
    is_capped = (table["se"] > 100) & is_beta
    for end, level in (("lower", 0.025), ("upper", 0.975)):
        table[end] = table[end].where(~is_capped, table["estimate"] + ndtri(level) * table["se"])
