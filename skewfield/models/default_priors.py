"""Default priors. Each scales with the data, so that a change of units changes no answer."""

import math
from dataclasses import dataclass

import numpy as np

from skewfield.models.parameters import beta_labels
from skewfield.models.priors import Prior
from skewfield.numerics.jit import Array
from skewfield.numerics.sites import Sites


@dataclass(frozen=True)
class Scales:
    """The sizes of things on the scale of the linear predictor."""

    centre: float
    """A typical value of the predictor."""
    effect: float
    """The prior sd of the effect of moving a covariate by its own sd."""
    field: float
    """A typical value of σ."""


def coefficient_priors(design: Array, terms: list[str], scales: Scales) -> dict[str, Prior]:
    """Return wide normal priors; the intercept's allows for covariates that lie far from zero."""
    means, sds = design.mean(axis=0), design.std(axis=0)
    is_constant = sds <= 1e-12 * np.abs(means)
    widths = scales.effect / np.where(is_constant, np.abs(means), sds)
    if is_constant.any():
        reach = math.sqrt(np.sum((means * widths) ** 2))
        widths[is_constant] = reach / np.abs(means[is_constant])
        centres = np.where(is_constant, scales.centre / np.where(is_constant, means, 1), 0)
    else:  # With no intercept, the slopes must carry the level too.
        widths *= 1 + abs(scales.centre) / scales.effect
        centres = np.zeros(len(terms))
    return {
        label: Prior("Normal", mu=centre, sigma=width)
        for label, centre, width in zip(beta_labels(terms), centres, widths, strict=True)
    }


def general_priors(sites: Sites, scales: Scales) -> dict[str, Prior]:
    """Return weakly informative priors for everything but the coefficients."""
    shortest, longest = math.log(sites.spacing), math.log(sites.extent / 3)
    return {
        "sigma": Prior("HalfNormal", sigma=2 * scales.field),
        "phi": Prior(
            "LogNormal", mu=(shortest + longest) / 2, sigma=max(1, (longest - shortest) / 2)
        ),
        "nugget": Prior("Beta", alpha=1, beta=2),
        "lam": Prior("Normal", mu=0, sigma=3),
        "gamma": Prior("Uniform", lower=-1, upper=1),
        "alpha": Prior("LogNormal", mu=math.log(10), sigma=1.5),
    }


def paper_priors(sites: Sites, scales: Scales) -> dict[str, Prior]:
    """Return priors in the Bayesian papers' families. The hyperparameters are ours."""
    return general_priors(sites, scales) | {
        "sigma": Prior("InverseGamma", alpha=2, beta=scales.field),
        "phi": Prior("Gamma", alpha=1.5, beta=6 / sites.extent),
    }


PRIOR_SETS = {"general": general_priors, "paper": paper_priors}
