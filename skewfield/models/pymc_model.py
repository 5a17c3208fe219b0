"""A `SpatialModel` written in PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from skewfield.distributions.spatial_field import SpatialField
from skewfield.files import variable_name
from skewfield.models.field_terms import places_of
from skewfield.models.specification import Specification
from skewfield.parameters import Prior, beta_labels
from skewfield.responses.transformed import PowerTransform, Transformed


def build_pymc_model(model: Specification) -> pm.Model:
    """Return the PyMC model with the same priors and likelihood."""
    data = model.data
    priors = dict(model.parameters.priors)
    coords = {"term": model.coefficients, "row": range(len(data.y)), "site": range(len(data.sites))}
    with pm.Model(coords=coords) as built:
        beta = coefficients({label: priors.pop(label) for label in beta_labels(model.coefficients)})
        given = {name: variable(variable_name(name), prior) for name, prior in priors.items()}
        own = [given.pop(each.name) for each in model.response.parameters]
        trend = data.covariates @ beta if model.coefficients else 0.0
        trend = trend + data.offset if data.has_offset else trend
        for name, levels in model.groups.levels.items():
            built.add_coord(dim := variable_name(f"{name} level"), levels)
            scores = pm.Normal(variable_name(f"score[{name}]"), dims=dim)
            effects = pm.Deterministic(
                variable_name(f"effect[{name}]"), given.pop(f"sd[{name}]") * scores, dims=dim
            )
            trend = trend + data.design[:, model.groups.spans[name]] @ effects
        trend = trend + _further_parts(model, given, own)
        field: dict[str, Any] = given | {
            "sites": data.sites,
            "field": model.field,
            "kernel": model.covariance,
            "neighbours": model.neighbours and model.graph,
        }
        if model.response.has_latent_field:
            eta = trend + SpatialField("field", **field, dims="site")[data.site_of]
            model.family.observe(pm, eta, data.sizes, *own or [0.0], observed=data.y, dims="row")
        elif data.hidden.size:
            _censored(model, SpatialField.dist(mu=trend, **field), own)
        elif isinstance(model.response, Transformed):
            base = SpatialField.dist(mu=trend, **field)
            transform = model.response.transform
            _transformed(base, transform, data.sizes, own, observed=data.y, dims="row")
        else:
            SpatialField("y", mu=trend, **field, observed=data.y, dims="row")
    return built


def _further_parts(model: Specification, given: dict[str, Any], own: list[Any]) -> Any:
    """Add each field(...) term, and any known errors, as latent variables; return their sum."""
    data = model.data
    total: Any = 0.0
    for name, multipliers in model.fields.multipliers(model.observed_frame).items():
        places, place_of = places_of(data.sites.points, data.sites.has_time)
        sigma, phi = (given.pop(f"{each}[{name}]") for each in ("sigma", "phi"))
        settings = {"field": "gaussian", "kernel": model.kernel, "neighbours": model.neighbours}
        field = SpatialField(variable_name(name), places, mu=0.0, sigma=sigma, phi=phi, **settings)
        total = total + multipliers * field[place_of[data.site_of]]
    if data.errors is not None:
        sds = data.errors / data.sizes
        if isinstance(model.response, Transformed):
            powers = [pt.as_tensor(each, dtype="float64") for each in own]
            sds = sds * pt.exp(model.response.log_error_slopes(data, powers, pt))
        total = total + sds * pm.Normal("error_score", dims="row")
    return total


def _censored(model: Specification, base: Any, own: list[Any]) -> None:
    """Add how far each hidden value lies beyond its limit, as "depth", and the density "y"."""
    data = model.data
    z = pt.as_tensor(model.data.per_size)
    own = [pt.as_tensor(each, dtype="float64") for each in own]
    log_jacobian = 0.0
    if isinstance(model.response, Transformed):
        z = model.response.transform.forward(z, *own, xp=pt)
        measured, sizes = (np.delete(x, data.hidden) for x in (data.per_size, data.sizes))
        log_slopes = model.response.transform.log_slope(pt.as_tensor(measured), *own, xp=pt)
        log_jacobian = log_slopes.sum() - np.log(sizes).sum()
    pm.modelcontext(None).add_coord("hidden", np.flatnonzero(model.is_observed)[data.hidden])
    start = np.full(data.hidden.size, model.response.scales(data)[2] / 4)
    depth = pm.HalfFlat("depth", dims="hidden", initval=start)
    pm.Potential("y", pm.logp(base, z[data.hidden].inc(data.sides * depth)) + log_jacobian)


def _transformed(
    base: Any, transform: PowerTransform, sizes: Any, powers: list[Any], **kwargs: Any
) -> Any:
    """Add the variable "y", whose transform is the field `base`."""
    op = base.owner.op

    def each_of(stacked: Any) -> list[Any]:
        return [stacked[..., k, None] for k in range(len(powers))]

    def draw(mu: Any, scalars: Any, stacked: Any, size: Any) -> Any:
        field = op.rebuild_rv(mu, scalars, size=size)
        return sizes * transform.inverse(field, *each_of(stacked), xp=pt)

    def logp(y: Any, mu: Any, scalars: Any, stacked: Any) -> Any:
        z = transform.forward(y / sizes, *each_of(stacked), xp=pt)
        log_slopes = transform.log_slope(y / sizes, *each_of(stacked), xp=pt)
        return op.law.logp(z, mu, scalars) + log_slopes.sum(axis=-1) - np.log(sizes).sum()

    stacked = pt.stack([pt.as_tensor(power, dtype="float64") for power in powers])
    parameters = *op.dist_params(base.owner), stacked
    return pm.CustomDist(
        "y", *parameters, dist=draw, logp=logp, signature="(n),(p),(k)->(n)", **kwargs
    )


def _tanh_normal(name: str, mu: Any = 0.0, sigma: Any = 1.0, **kwargs: Any) -> Any:
    def draw(mu: Any, sigma: Any, size: Any) -> Any:
        return pt.tanh(pm.Normal.dist(mu, sigma, size=size))

    bounds = pm.distributions.transforms.Interval(-1, 1)
    return pm.CustomDist(name, mu, sigma, dist=draw, default_transform=bounds, **kwargs)


def _exp_rayleigh(name: str, sigma: Any = 1.0, **kwargs: Any) -> Any:
    def draw(sigma: Any, size: Any) -> Any:
        return pt.exp(-pm.Weibull.dist(2, 2**0.5 * sigma, size=size))

    bounds = pm.distributions.transforms.Interval(0, 1)
    return pm.CustomDist(name, sigma, dist=draw, default_transform=bounds, **kwargs)


def _family(prior: Prior) -> Any:
    ours = {"TanhNormal": _tanh_normal, "ExpRayleigh": _exp_rayleigh}
    return ours.get(prior.name) or getattr(pm, prior.name)


def variable(name: str, prior: Prior | float) -> Any:
    """Add a variable with a prior to the current model, or return its fixed value."""
    return _family(prior)(name, **prior.parameters) if isinstance(prior, Prior) else prior


def coefficients(priors: dict[str, Any], dim: str = "term") -> Any:
    """Make beta one vector variable where its terms share a family, and a stack where not."""
    if not priors:
        return None
    each = list(priors.values())
    kinds = {(p.name, *p.parameters) if isinstance(p, Prior) else None for p in each}
    if len(kinds) == 1 and None not in kinds:
        parameters = {key: [p.parameters[key] for p in each] for key in each[0].parameters}
        return _family(each[0])("beta", **parameters, dims=dim)
    parts = [variable(f"beta_{i}", prior) for i, prior in enumerate(each)]
    return pm.Deterministic("beta", pt.stack(parts).astype("float64"), dims=dim)
