"""A saved choice is its best fit's file, with one more group that holds everything else."""

import json
from typing import Any

import pandas as pd
import xarray as xr

from skewfield.models.plan import Plan
from skewfield.models.spatial_model import SpatialModel
from skewfield.results.fit import Fit, record_of
from skewfield.results.score.arviz_tree import POINTWISE_GROUPS
from skewfield.results.score.scores import Scores
from skewfield.results.storage import netcdf
from skewfield.results.storage.table import decode_table, encode_table
from skewfield.workflow.choice.parts import CandidateFits, Verdict

GROUP = "choice"


def pack(verdict: Verdict, fits: CandidateFits) -> dict[str, xr.Dataset]:
    """Return the groups to write beside the best fit's own."""
    groups = {f"{GROUP}/scores": encode_table(verdict.scores.pointwise)}
    entries = {}
    for k, (name, model) in enumerate(fits.models.items()):
        entries[name] = {"model": netcdf.describe(model)}
        if name != verdict.name and (fit := fits.made.get(name)):
            entries[name] |= {"info": fit.info, "plan": fit.plan.to_json()}
            own = record_of(fit).groups
            groups |= {f"{GROUP}/candidate_{k}/{path}": group for path, group in own.items()}
    described = {
        "name": verdict.name,
        "table": verdict.table.to_dict("split"),
        "distance": verdict.distance,
        "arguments": fits.arguments,
        "candidates": entries,
    }
    return {GROUP: xr.Dataset(attrs={"skewfield_choice": netcdf.as_json(described)})} | groups


def unpack(
    model: SpatialModel, groups: dict[str, xr.Dataset], info: dict[str, Any], plan: Plan | None
) -> tuple[Verdict, CandidateFits]:
    """Undo `pack`, given the best fit's model, info and plan, and every group of the file."""
    described = json.loads(groups[GROUP].attrs["skewfield_choice"])
    best = described["name"]
    own = {path: group for path, group in groups.items() if path.split("/")[0] != GROUP}
    for name in own.keys() & POINTWISE_GROUPS:
        if own[name].sizes["draw"] < own["posterior"].sizes["draw"]:
            del own[name]  # `Fit.idata` scores every draw when it is asked to.
    made = {best: Fit(model, own, info, plan)}
    models = {}
    for k, (name, entry) in enumerate(described["candidates"].items()):
        models[name] = model if name == best else netcdf.rebuild(entry["model"], model.data)
        if "info" in entry:
            prefix = f"{GROUP}/candidate_{k}/"
            own = {p.removeprefix(prefix): g for p, g in groups.items() if p.startswith(prefix)}
            its_plan = Plan.from_json(entry["plan"]) if "plan" in entry else None
            made[name] = Fit(models[name], own, entry["info"], its_plan)
    scores = Scores(decode_table(groups[f"{GROUP}/scores"]))
    verdict = Verdict(best, pd.DataFrame(**described["table"]), scores, described["distance"])
    return verdict, CandidateFits(models, made, described["arguments"])
