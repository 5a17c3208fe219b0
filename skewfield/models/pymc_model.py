"""A `SpatialModel` written in PyMC."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from skewfield.distributions.spatial_field import SpatialField
from skewfield.models.specification import Specification
from skewfield.parameters import Prior, beta_labels


def build_pymc_model(model: Specification) -> pm.Model:
    """Return the PyMC model with the same priors and likelihood."""
    data, priors = model.data, dict(model.parameters.priors)
    coords = {"term": model.terms, "row": range(len(data.y)), "site": range(len(data.sites))}
    with pm.Model(coords=coords) as built:
        beta = _coefficients({label: priors.pop(label) for label in beta_labels(model.terms)})
        given = {name: _variable(name, prior) for name, prior in priors.items()}
        own = [given.pop(each.name) for each in model.response.parameters]
        trend = data.design @ beta if model.terms else 0.0
        field = given | {"sites": data.sites.points, "field": model.field, "kernel": model.kernel}
        if model.response.has_latent_field:
            eta = trend + SpatialField("field", **field, dims="site")[data.site_of]
            model.counts.observe(pm, eta, data.sizes, *own or [0.0], observed=data.y, dims="row")
        else:
            SpatialField("y", mu=trend, **field, observed=data.y, dims="row")
    return built


def _variable(name: str, prior: Prior | float) -> Any:
    return getattr(pm, prior.name)(name, **prior.parameters) if isinstance(prior, Prior) else prior


def _coefficients(priors: dict[str, Any]) -> Any:
    """Make beta one vector variable where its terms share a family, and a stack where not."""
    if not priors:
        return None
    each = list(priors.values())
    kinds = {(p.name, *p.parameters) if isinstance(p, Prior) else None for p in each}
    if len(kinds) == 1 and None not in kinds:
        parameters = {key: [p.parameters[key] for p in each] for key in each[0].parameters}
        return getattr(pm, each[0].name)("beta", **parameters, dims="term")
    parts = [_variable(f"beta_{i}", prior) for i, prior in enumerate(each)]
    return pm.Deterministic("beta", pt.stack(parts).astype("float64"), dims="term")
