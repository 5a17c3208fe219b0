"""The description of a joint model in a file: each response's own, and what they share."""

import warnings
from dataclasses import replace
from typing import Any

import pandas as pd

from skewfield.covariance import Matern
from skewfield.data.adjacency import Adjacency
from skewfield.errors import SkewfieldWarning
from skewfield.models.conventions import Conventions
from skewfield.models.joint_model import JointModel, joint_specification_of
from skewfield.models.joint_specification import SHARED_BY_ALL
from skewfield.models.plan import Plan
from skewfield.parameters import prior_from_json, prior_to_json
from skewfield.results.storage import netcdf
from skewfield.results.storage.migration import earlier_system

_SHARED_SETTINGS = "coords", "lonlat", "crs", "time", "time_format", "anisotropic"
_OWN_SETTINGS = (
    "family",
    "transform",
    "censored",
    "detection_limit",
    "zeros",
    "errors",
    "exposure",
    "trials",
    "nugget",
    "link",
)


class _SavedJointModel(JointModel):
    def __init__(self, conventions: dict[str, Conventions], *given: Any, **options: Any) -> None:
        self._conventions = conventions
        super().__init__(*given, **options)


def describe(model: JointModel) -> dict[str, Any]:
    """Return all but a model's data, as `rebuild` takes it."""
    shared = {
        k: v
        for k, v in model.priors.items()
        if k in SHARED_BY_ALL or (k[:4] == "phi[" and ":" not in k)
    }
    return {
        "responses": {name: netcdf.describe(each) for name, each in model.marginals.items()},
        "ranges": model.ranges,
        "neighbours": model.neighbours,
        "fixed": model.fixed,
        "priors": {label: prior_to_json(prior) for label, prior in shared.items()},
    }


def is_joint(described: dict[str, Any]) -> bool:
    """Say whether a file's description is a joint model's."""
    return "responses" in described


def rebuild(described: dict[str, Any], data: pd.DataFrame) -> JointModel:
    """Return the model that `describe` described."""
    responses = described["responses"]
    settings = {name: each["settings"] for name, each in responses.items()}
    first = next(iter(settings.values()))
    options = {key: first[key] for key in _SHARED_SETTINGS}
    options["kernel"] = (
        first["kernel"] if isinstance(first["kernel"], str) else Matern(first["kernel"])
    )
    options |= {
        key: {name: each.get(key) for name, each in settings.items()} for key in _OWN_SETTINGS
    }
    graphs = (each["adjacency"] for each in settings.values() if each.get("adjacency"))
    options["adjacency"] = next((Adjacency(**each) for each in graphs), None)
    options |= {key: described[key] for key in ("ranges", "neighbours")}
    priors = {k: prior_from_json(v) for k, v in described.get("priors", {}).items()} | described[
        "fixed"
    ]
    for name, each in responses.items():
        priors[name] = {
            k: prior_from_json(v) for k, v in each["priors"].items() if k not in SHARED_BY_ALL
        }
    conventions = {
        name: Conventions.from_json(each["conventions"]) for name, each in responses.items()
    }
    formulas = [each["formula"] for each in settings.values()]
    with warnings.catch_warnings(action="ignore", category=SkewfieldWarning):
        return _SavedJointModel(conventions, formulas, data, priors=priors, **options)


def earlier_plan(model: JointModel, info: dict[str, Any]) -> Plan:
    """Return the plan of a fit in format 3, which did not record one."""
    source = joint_specification_of(model)
    plan = earlier_system(source, replace(source.plan, kind=info["kind"]))
    return replace(plan, integrates="coefficients") if plan.is_bayesian else plan
