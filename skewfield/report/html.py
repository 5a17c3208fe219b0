"""The self-contained HTML report."""

import base64
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from skewfield.models.joint_specification import SHARED_BY_ALL
from skewfield.report import words
from skewfield.report.explorer import library
from skewfield.results.check.approximation import describe_approximation
from skewfield.results.effects import effects_table
from skewfield.results.fitted import whole_record_of
from skewfield.results.record import FitRecord
from skewfield.results.score.scores import Scores, best_scale
from skewfield.results.several.fit import JointFit
from skewfield.wording import plain_number, with_plain_numbers


def number(value: Any) -> str:
    """Show a number to about four figures, or a sentence, with no exponents."""
    return with_plain_numbers(value) if isinstance(value, str) else plain_number(value)


def template(name: str) -> Template:
    """Return one of the pages' templates, which escapes whatever it is given."""
    loader = PackageLoader("skewfield.report", ".")
    environment = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.filters["number"] = number
    environment.globals["explorer_library"] = library
    return environment.get_template(name)


class ResponseSection(NamedTuple):
    """What the page shows of one response. `images` has its own plots, by name."""

    fit: FitRecord
    scores: Scores
    images: Mapping[str, bytes]


def render(
    fits: Mapping[str, Any],
    responses: Sequence[ResponseSection],
    images: Mapping[str, bytes],
    *,
    samplers: pd.DataFrame | None,
    answer: Sequence[str],
    explorer: dict[str, Any] | None,
    map_caption: str,
    regions: pd.DataFrame,
    threshold: float | None,
    command: str,
    notes: Sequence[str],
    choice: tuple[str, pd.DataFrame] | None = None,
) -> str:
    """Return the page. Everything but the verdicts and estimates describes the first fit."""
    fit = next(iter(fits.values()))
    summaries = {name: each.summary() for name, each in fits.items()}
    estimates = fit.summary() if len(fits) == 1 else pd.concat(summaries)
    is_joint = isinstance(fit, JointFit)
    return template("report.html.j2").render(
        title=", ".join(fit.model.responses) if is_joint else fit.model.formula,
        model=fit.model,
        info=fit.info,
        responses=[_of_response(*each, is_joint) for each in responses],
        together=_of_the_shared_field(fit) if is_joint else None,
        regions=words.describe_regions(regions, threshold),
        verdicts=[(each, words.verdict(each), words.has_misfits(each)) for each in fits.values()],
        estimates=estimates,
        diagnostics=estimates.filter(["mcse_mean", "ess_bulk", "ess_tail", "r_hat"]),
        images=_encoded(images),
        samplers=samplers,
        answer=answer,
        explorer=explorer,
        map_caption=map_caption,
        command=command,
        notes=[*filter(None, [describe_approximation(whole_record_of(fit))]), *notes],
        choice=choice,
    )


def _encoded(images: Mapping[str, bytes]) -> dict[str, str]:
    return {name: base64.b64encode(image).decode() for name, image in images.items()}


def _of_response(
    fit: FitRecord, scores: Scores, images: Mapping[str, bytes], is_joint: bool
) -> dict[str, Any]:
    model = fit.model
    data = model.observed_frame.copy()
    limits = ""
    if (censoring := model.reader.censoring) and (limits := censoring.describe(data)):
        values, sides = censoring.sheet.read(data)
        data[censoring.column] = np.where(sides, np.nan, values)
        data = data.drop(columns=censoring.sheet.flags or [])
    data = data.infer_objects().select_dtypes("number").astype(float)
    priors = words.describe_priors(model, fit.plan.kind != "likelihood")
    return {
        "heading": f"{model.reader.response_columns[0]}: " * is_joint,
        "rows": len(model.data.y),
        "sites": len(model.sites) * model.has_field,
        "missing": int((~model.is_observed).sum()),
        "data": data.agg(["min", "median", "mean", "max", "skew"]).T if data.size else data.T,
        "limits": limits,
        "effects": effects_table(fit) if model.effect_count else None,
        "in_words": words.describe_model(model),
        "priors": priors.drop(index=list(SHARED_BY_ALL) * is_joint, errors="ignore"),
        "skewness": words.skewness_evidence(fit) if model.has_field and not is_joint else "",
        "images": _encoded(images),
        "scores": scores,
        "scored": model.reader.response_name if best_scale(model) == "model" else None,
    }


def _of_the_shared_field(fit: JointFit) -> dict[str, Any]:
    scores = fit.loo()
    by_kind = scores["crps"].unstack().loc[fit.model.responses]
    gains = 1 - by_kind["value"] / by_kind["row"]
    return {"scores": scores, "gains": gains, "correlations": fit.correlations()}
