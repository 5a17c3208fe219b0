"""A fit's draws of those free variables of `model.pymc` that are not its parameters."""

import numpy as np
import xarray as xr

from skewfield.files import variable_name
from skewfield.results.layout import SAMPLE
from skewfield.results.record import FitRecord


def pymc_variables(fit: FitRecord) -> xr.Dataset:
    """Return them by name. PyMC would draw any that a posterior lacks from its prior."""
    model = fit.model
    data = model.data
    variables = xr.Dataset()
    if not fit.plan.is_bayesian:
        return variables
    shape = *fit.theta.shape[:2], -1
    if fit.latent is not None and model.has_limits:
        at_limits = [model.response.field_at_sites(data, k, None)[data.hidden] for k in fit.draws]
        depths = data.sides * (fit.latent - at_limits)
        rows = {"hidden": np.flatnonzero(model.is_observed)[data.hidden]}
        variables["depth"] = xr.DataArray(depths.reshape(shape), rows, (*SAMPLE, "hidden"))
    elif fit.latent is not None:
        variables = fit.groups["latent"].copy()
    for term in model.terms.effects:
        own = fit.draws.terms[:, model.terms.own[term.name]]
        scores = term.scores(own, fit.draws.beta[:, model.terms.spans[term.name]])
        dims = *SAMPLE, variable_name(f"{term.name} level")
        variables[variable_name(f"score[{term.name}]")] = dims, scores.reshape(shape)
    if not model.parameters.are_coefficients_alike:
        for at in model.parameters.free_beta:
            variables[f"beta_{at}"] = SAMPLE, fit.theta[..., at]
    return variables
