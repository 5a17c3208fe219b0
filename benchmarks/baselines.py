"""The same models as a PyMC user would write them without skewfield."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.spatial.distance import squareform

from skewfield.models.spatial_model import specification_of


def _priors(model: Any) -> dict[str, Any]:
    priors = model.priors
    betas = [priors.pop(f"beta[{term}]").parameters for term in model.terms]
    beta = pm.Normal("beta", [b["mu"] for b in betas], [b["sigma"] for b in betas])
    made = {
        name: getattr(pm, prior.name)(name, **prior.parameters) for name, prior in priors.items()
    }
    return made | {"trend": specification_of(model).data.design @ beta}


def _spectrum(model: Any, given: dict[str, Any]) -> tuple[Any, Any, Any, Any]:
    """Return C's eigenvalues and eigenvectors, and the mean and sd of a standard skew-normal."""
    values, vectors = pt.linalg.eigh(
        pt.exp(-squareform(specification_of(model).sites.pair_distances) / given["phi"])
    )
    mean = np.sqrt(2 / np.pi) * given["lam"] / pt.sqrt(1 + given["lam"] ** 2)
    return values, vectors, mean, pt.sqrt(1 - mean**2)


def eigh_regression(model: Any) -> pm.Model:
    """Return FCSN regression, with an eigendecomposition in the graph."""
    with pm.Model() as plain:
        given = _priors(model)
        values, vectors, mean, sd = _spectrum(model, given)
        z = vectors @ (
            (specification_of(model).data.y - given["trend"]) @ vectors / pt.sqrt(values)
        )
        logp = pm.logp(pm.SkewNormal.dist(alpha=given["lam"]), z * sd / given["sigma"] + mean)
        pm.Potential("y", pt.sum(logp + pt.log(sd / given["sigma"]) - pt.log(values) / 2))
    return plain


def eigh_poisson(model: Any) -> pm.Model:
    """Return a Poisson GLMM over a non-centred FCSN field."""
    with pm.Model() as plain:
        given = _priors(model)
        values, vectors, mean, sd = _spectrum(model, given)
        z = (
            pm.SkewNormal("u", alpha=given["lam"], shape=len(specification_of(model).data.y)) - mean
        ) / sd
        field = given["sigma"] * vectors @ (pt.sqrt(values) * (z @ vectors))
        pm.Poisson("y", pt.exp(given["trend"] + field), observed=specification_of(model).data.y)
    return plain


def gp_poisson(model: Any) -> pm.Model:
    """Return a Poisson GLMM over `pm.gp.Latent`, whose Matern12 is exp(-h/φ)."""
    with pm.Model() as plain:
        given = _priors(model)
        cov = given["sigma"] ** 2 * pm.gp.cov.Matern12(2, ls=given["phi"])
        field = pm.gp.Latent(cov_func=cov).prior("f", specification_of(model).data.sites.points)
        pm.Poisson("y", pt.exp(given["trend"] + field), observed=specification_of(model).data.y)
    return plain
