"""The "fit" of a continuous response whose parameters are all fixed."""

import math

import numpy as np
import pandas as pd

from skewfield.inference.posterior.regression import require_finite
from skewfield.models.parameters import BETA, NUGGET, PHI, SIGMA, SKEW
from skewfield.models.spatial_model import SpatialModel
from skewfield.numerics.density import standard_logp
from skewfield.numerics.jit import Array
from skewfield.numerics.normaliser import direct_log_normaliser
from skewfield.numerics.orthant import sobol_points
from skewfield.numerics.roots import is_singular
from skewfield.results.outcome import Outcome, estimates_group


def field_logp(model: SpatialModel, theta: Array, field: Array) -> float:
    """Return the log density of the field σw, computed directly."""
    sites, w = model._observed.sites, field / theta[SIGMA]
    values, vectors = np.linalg.eigh(model._correlation(theta))
    if is_singular(values):
        return -math.inf
    z = vectors @ (w @ vectors / np.sqrt(values))
    logp = standard_logp(model._field.code, z, w, theta[SKEW])[0]
    if model._field.has_normaliser:
        rho, points = theta[SKEW] ** 2 * (1 - theta[NUGGET]), sobol_points(len(w))
        logp -= direct_log_normaliser(sites.distances, points, model.kernel.nu, theta[PHI], rho)[0]
    return float(logp - len(w) * math.log(theta[SIGMA]) - np.log(values).sum() / 2)


def plug_in(model: SpatialModel) -> Outcome:
    """Return the fixed values, with their log likelihood."""
    theta, data = model._parameters.fixed, model._observed
    loglik = field_logp(model, theta, data.y - data.design @ theta[BETA])
    require_finite(loglik, model)
    groups = estimates_group(pd.DataFrame({"estimate": model.priors}, dtype=float))
    return Outcome("fixed", theta[None, None], info={"loglik": loglik}, groups=groups)
