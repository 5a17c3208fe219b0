"""The default priors that no part declares: the coefficients', and the papers'."""

import math

import numpy as np

from skewfield.numerics.jit import Array
from skewfield.parameters import Prior, Scales, beta_labels


def coefficient_priors(design: Array, terms: list[str], scales: Scales) -> dict[str, Prior]:
    """Return wide normal priors; the intercept's allows for covariates that lie far from zero."""
    means = design.mean(axis=0)
    sds = design.std(axis=0)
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


def paper_priors(scales: Scales) -> dict[str, Prior]:
    """Return priors in the Bayesian papers' families. The hyperparameters are ours."""
    return {
        "sigma": Prior("InverseGamma", alpha=2, beta=scales.field),
        "phi": Prior("Gamma", alpha=1.5, beta=6 / scales.extent),
    }
