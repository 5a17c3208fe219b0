"""A model and its fit, described for someone who has never used PyMC."""

import math

import numpy as np
import pandas as pd
from scipy import stats

from skewfield.models.specification import Specification
from skewfield.models.zero_parts import PREFIX
from skewfield.parameters import Prior, density_of
from skewfield.report.style import distance_unit
from skewfield.results.check.misfit import misfits
from skewfield.results.check.residuals import has_residuals, whitened_residuals
from skewfield.results.fitted import FittedModel, margins_of
from skewfield.results.record import FitRecord
from skewfield.wording import plain_number


def describe_model(model: Specification) -> str:
    """Say what the model is."""
    subject = model.response.describe(model.reader.response_name)
    covariates = [term for term in model.coefficients if term != "Intercept"]
    trend = f"a linear trend in {', '.join(covariates)}" if covariates else "a constant"
    sentences = [f"{subject} is {trend}, with no spatial field."]
    if model.has_field:
        sentences = [
            f"{subject} is {trend}, plus {model.field.description}. Nearby sites are alike: their "
            f"correlation follows the {model.kernel} kernel, "
            f"{'with' if model.settings.nugget else 'without'} a nugget."
            + " The range depends on direction." * model.settings.anisotropic
            + f" Correlation also fades with the gap in {model.settings.time}."
            * model.sites.has_time
        ]
    if model.lattice:
        sentences.append(f"The field lies on {model.lattice.describe()}.")
    sentences += [term.in_words for term in model.terms]
    if model.zero_part:
        zeros = describe_model(model.zero_part).partition("log odds of success ")[2]
        sentences.append(
            f"Its zeros have a model of their own, in which the log odds of one {zeros}"
        )
    elif model.zero_formula:
        sentences.append(
            f"Some zeros are extra, with log odds ~{model.zero_formula.partition('~')[2]}."
        )
    if model.settings.errors:
        sentences.append(f"Each row also has the error in {model.settings.errors}.")
    return " ".join(sentences)


def describe_priors(model: Specification, uses_priors: bool) -> pd.DataFrame:
    """Say what each parameter means, and what was assumed of it."""
    declared = model.parameters.declared
    distance = distance_unit(model)
    meanings = {k: each.meaning.replace("{distance}", distance) for k, each in declared.items()}
    meanings["beta[Intercept]"] = "the trend where every covariate is zero"
    rows = {}
    for label, prior in model.parameters.priors.items():
        if not isinstance(prior, Prior):
            assumed = f"fixed at {prior:g}"
        elif uses_priors:
            assumed = "{}: 95% between {:.3g} and {:.3g}".format(
                prior, *density_of(prior).scipy.interval(0.95)
            )
        else:
            assumed = "nothing: this method uses no prior"
        rows[label] = (
            meanings.get(label, f"the change in the trend for one unit of {label[5:-1]}"),
            assumed,
        )
    table = pd.DataFrame(rows.values(), list(rows), ["meaning", "assumed beforehand"])
    if not model.zero_part:
        return table
    of_zeros = describe_priors(model.zero_part, uses_priors).add_prefix(PREFIX, axis=0)
    return pd.concat([table, of_zeros.assign(meaning="for the zeros: " + of_zeros["meaning"])])


def has_misfits(fit: FittedModel) -> bool:
    """Say whether any response departs from the model."""
    return any(map(misfits, margins_of(fit)))


def verdict(fit: FittedModel) -> str:
    """Say whether the computation can be trusted, and whether the model describes the data."""
    if fit.converged and has_misfits(fit):
        return f"The model does not describe these data well, although {_convergence(fit)}"
    return _convergence(fit)


def _convergence(fit: FittedModel) -> str:
    if not fit.converged:
        return (
            f"{fit.method} did not converge or failed its check. Do not rely on these results yet."
        )
    if fit.plan.kind == "mcmc":
        table = fit.summary()
        return (
            f"{fit.method} converged: the chains agree (R-hat at most "
            f"{table['r_hat'].max():.3f}), with at least {table['ess_bulk'].min():,.0f} effective "
            f"draws and {fit.divergences} divergences."
        )
    return {
        "approximate": (
            f"{fit.method} passed its checks. It is an approximation, so it has no R-hat."
        ),
        "likelihood": f"{fit.method} converged after {fit.info.get('iterations')} iterations.",
        "fixed": "Every parameter was fixed, so nothing had to converge.",
    }[fit.plan.kind]


def skewness_evidence(fit: FitRecord) -> str:
    """Say whether the data call for skewness."""
    model = fit.model
    name = fit.model.field.skew_name
    if name is None:
        if model.response.has_latent_field or not has_residuals(fit):
            return "This model assumes a symmetric field. Fit a skew field to test that."
        z = whitened_residuals(fit).z
        skewness = stats.skew(z)
        error = math.sqrt(6 / len(z))
        advice = (
            "Try a skew field or a transform."
            if abs(skewness) > 2 * error
            else "That gives no reason to doubt it."
        )
        return (
            f"This model assumes symmetry. Its whitened residuals have skewness {skewness:.2f} ± "
            f"{error:.2f}. {advice}"
        )
    if not model.parameters.is_free(name):
        return f"{name} was fixed, so the fit says nothing about skewness."
    estimate, _, lower, upper = fit.summary.loc[name].iloc[:4]
    if np.isnan(lower):
        return (
            f"{name} is estimated at {estimate:.3g}, with no interval: these data do not settle it."
        )
    finding = (
        "That includes zero, so a symmetric field is not ruled out."
        if lower <= 0 <= upper
        else (
            f"That excludes zero: the field is skewed towards {'high' if lower > 0 else 'low'} "
            "values."
        )
    )
    return (
        f"{name} is {estimate:.3g}, with a 95% interval from {lower:.3g} to {upper:.3g}. "
        f"{finding} It describes the whitened field at these sites, and would differ for a denser "
        "survey."
    )


def describe_regions(regions: pd.DataFrame, threshold: float | None) -> pd.DataFrame:
    """Return the table of regions with each interval in one cell."""
    rows: list[dict[str, str]] = []
    for _, row in regions.iterrows():
        rows.append({})
        if (
            row.notna()["mean"] or not row["cells"]
        ):  # Passing any of several thresholds has no mean.
            mean, lower, upper = (plain_number(row[k], 3) for k in ("mean", "lower", "upper"))
            rows[-1] |= {"mean": mean, "95% interval": f"{lower} to {upper}"}
        if "total" in row and rows[-1]:
            total, lower, upper = (
                plain_number(row[f"total{k}"], 3) for k in ("", "_lower", "_upper")
            )
            rows[-1] |= {"total": total, "the total's interval": f"{lower} to {upper}"}
        if row.notna().get("ucl"):
            rows[-1]["upper limit of the mean"] = plain_number(row["ucl"], 3)
        if centres := [k for k in row.index if k.startswith("centre_") and f"{k}_lower" in row]:
            rows[-1]["centre of gravity"] = ", ".join(plain_number(row[k], 5) for k in centres)
        if row.notna().get("share_above"):
            limit = "the threshold" if threshold is None else plain_number(threshold)
            rows[-1][f"share above {limit}"] = f"{row['share_above']:.0%}"
            rows[-1]["its interval"] = f"{row['share_lower']:.0%} to {row['share_upper']:.0%}"
    names = [" · ".join(map(str, k)) if isinstance(k, tuple) else str(k) for k in regions.index]
    return pd.DataFrame(rows, names).fillna("")
