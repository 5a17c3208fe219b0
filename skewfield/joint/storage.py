"""The saved form of a joint fit: each response's description, and what they share."""

import os
from typing import Any

import pandas as pd
import xarray as xr

from skewfield.covariance import Matern
from skewfield.joint.model import JointModel
from skewfield.models.conventions import Conventions
from skewfield.parameters import prior_from_json
from skewfield.results.storage import netcdf

_SHARED_BY_ALL = "sigma", "phi", "nugget"


class _SavedJointModel(JointModel):
    def __init__(self, conventions: dict[str, Conventions], *given: Any, **options: Any) -> None:
        self._conventions = conventions
        super().__init__(*given, **options)


def write(
    path: str | os.PathLike[str],
    model: JointModel,
    groups: dict[str, xr.Dataset],
    info: dict[str, Any],
) -> None:
    """Write the file whole, or leave what was there untouched."""
    described = {
        "responses": {name: netcdf.describe(each) for name, each in model.marginals.items()},
        "ranges": model.ranges,
        "neighbours": model.neighbours,
        "fixed": model.fixed,
    }
    netcdf.write_described(path, described, model.data, groups, info)


def is_joint(described: dict[str, Any]) -> bool:
    """Say whether a file's description is a joint model's."""
    return "responses" in described


def rebuild(described: dict[str, Any], data: pd.DataFrame) -> JointModel:
    """Return the model that `write` described."""
    settings = {name: each["settings"] for name, each in described["responses"].items()}
    first = next(iter(settings.values()))
    options = {key: first[key] for key in ("coords", "lonlat", "crs")}
    options["kernel"] = (
        first["kernel"] if isinstance(first["kernel"], str) else Matern(first["kernel"])
    )
    for key in ("transform", "censored", "detection_limit"):
        options[key] = {name: each[key] for name, each in settings.items()}
    priors = dict(described["fixed"])
    for name, each in described["responses"].items():
        priors[name] = {
            k: prior_from_json(v) for k, v in each["priors"].items() if k not in _SHARED_BY_ALL
        }
    options |= {key: described[key] for key in ("ranges", "neighbours")}
    conventions = {
        name: Conventions.from_json(each["conventions"])
        for name, each in described["responses"].items()
    }
    formulas = [each["formula"] for each in settings.values()]
    return _SavedJointModel(conventions, formulas, data, priors=priors, **options)
