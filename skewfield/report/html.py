"""The self-contained HTML report."""

import base64
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from skewfield.report import words
from skewfield.report.explorer import library
from skewfield.results.check.approximation import describe_approximation
from skewfield.results.check.misfit import misfits
from skewfield.results.fit import Fit, record_of
from skewfield.results.score.scores import Scores, best_scale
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


def render(
    fits: Mapping[str, Fit],
    scores: Scores,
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
    record = record_of(fit)
    model = record.model
    data = model.observed_frame.copy()
    limits = ""
    if (censoring := model.reader.censoring) and (limits := censoring.describe(data)):
        values, sides = censoring.sheet.read(data)
        data[censoring.column] = np.where(sides, np.nan, values)
        data = data.drop(columns=censoring.sheet.flags or [])
    data = data.infer_objects().select_dtypes("number").astype(float)
    return template("report.html.j2").render(
        title=fit.model.formula,
        model=fit.model,
        info=fit.info,
        rows=len(model.data.y),
        sites=len(model.sites),
        data=data.agg(["min", "median", "mean", "max", "skew"]).T,
        limits=limits,
        regions=words.describe_regions(regions, threshold),
        effects=fit.effects() if model.groups else None,
        model_in_words=words.describe_model(model),
        priors=words.describe_priors(model, record.kind != "likelihood"),
        verdicts=[(each, words.verdict(each), misfits(record_of(each))) for each in fits.values()],
        estimates=estimates,
        diagnostics=estimates.filter(["mcse_mean", "ess_bulk", "ess_tail", "r_hat"]),
        skewness=words.skewness_evidence(record),
        images={name: base64.b64encode(image).decode() for name, image in images.items()},
        scores=scores,
        scored=model.reader.response_name if best_scale(model) == "model" else None,
        samplers=samplers,
        answer=answer,
        explorer=explorer,
        map_caption=map_caption,
        command=command,
        notes=[*filter(None, [describe_approximation(record)]), *notes],
        choice=choice,
    )
