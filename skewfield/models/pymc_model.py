"""A `SpatialModel` written in PyMC."""

import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from skewfield.distributions.lattice_field import LatticeField
from skewfield.distributions.spatial_field import SpatialField
from skewfield.errors import SkewfieldWarning
from skewfield.files import variable_name
from skewfield.models.specification import Specification
from skewfield.models.zero_parts import PREFIX
from skewfield.parameters import Prior, beta_labels
from skewfield.parameters.priors import are_of_one_family, pc_range_scale
from skewfield.responses.transformed import PowerTransform, Transformed
from skewfield.responses.zero_inflated import ZeroInflated


class _ZeroPart(pm.Model):
    """Names its variables as a fit does, so that PyMC finds them among a fit's draws."""

    def name_for(self, name: str) -> str:
        return name if name.startswith(PREFIX) else PREFIX + name


def build_pymc_model(model: Specification) -> pm.Model:
    """Return the PyMC model with the same priors and likelihood."""
    with pm.Model(coords={"row": range(len(model.data.y))}) as built:
        _add_part(model, "")
        if model.zero_part:
            with _ZeroPart():
                _add_part(model.zero_part, PREFIX)
    return built


def _add_part(model: Specification, prefix: str) -> None:
    """Add a response's variables to the current model. `prefix` starts its dimensions' names."""
    data = model.data
    built = pm.modelcontext(None)
    built.add_coords({f"{prefix}term": model.coefficients, "site": range(len(data.sites))})
    trend, own, given = add_trend(model, f"{prefix}term")
    field: dict[str, Any] = given | {
        "sites": data.sites,
        "field": model.field,
        "kernel": model.covariance,
        "neighbours": model.neighbours and model.graph,
    }
    sigma = given.get("sigma")
    if model.lattice:
        nugget = given.pop("nugget", 0.0)
        given["sigma"] = sigma * pt.sqrt(1 - nugget)
        sigma = sigma * pt.sqrt(nugget)
        trend = trend + _on_lattice(model, given)
    has_sites = model.has_field and not model.lattice
    if model.response.has_latent_field:
        if has_sites:
            trend = trend + SpatialField("field", **field, dims="site")[data.site_of]
        _observe(model, trend, own)
    elif not has_sites:
        _independent(model, trend, sigma, own)
    elif data.hidden.size:
        z, log_jacobian = on_the_fields_scale(model, own)
        base = SpatialField.dist(mu=trend + _known_errors(model, own), **field)
        pm.Potential("y", pm.logp(base, z) + log_jacobian)
    elif isinstance(model.response, Transformed):
        base = SpatialField.dist(mu=trend + _known_errors(model, own), **field)
        transform = model.response.transform
        _transformed(base, transform, data.sizes, own, observed=data.y, dims="row")
    else:
        trend = trend + _known_errors(model, own)
        SpatialField("y", mu=trend, **field, observed=data.y, dims="row")


def _observe(model: Specification, eta: Any, own: list[Any]) -> None:
    data, family = model.data, model.family
    if isinstance(family, ZeroInflated):
        family.observe_with_zeros(pm, eta, data, own, observed=data.y, dims="row")
    elif family.is_hurdle:
        rows = np.flatnonzero(data.y)
        eta = (eta + np.zeros(len(data.y)))[rows]
        family.observe(pm, eta, data.sizes[rows], *own or [0.0], observed=data.y[rows])
    else:
        family.observe(pm, eta, data.sizes, *own or [0.0], observed=data.y, dims="row")


def _on_lattice(model: Specification, given: dict[str, Any]) -> Any:
    with warnings.catch_warnings(action="ignore", category=SkewfieldWarning):  # A fit checks it.
        parts: Any = {"field": model.field, "kernel": model.kernel, "nodes": model.settings.lattice}
        return LatticeField("field", model.row_places, **parts, **given, dims="row")


def add_trend(
    model: Specification, dimension: str = "term", without: Collection[str] = ()
) -> tuple[Any, list[Any], dict[str, Any]]:
    """Add a response's parameters, but for some, and its terms to the current model.

    Returns
    -------
    tuple
        Each row's trend with the terms, the response's own parameters, and the rest by label.
    """
    data = model.data
    priors = {k: prior for k, prior in model.parameters.priors.items() if k not in without}
    beta = coefficients({k: priors.pop(k) for k in beta_labels(model.coefficients)}, dimension)
    given = {name: variable(variable_name(name), prior) for name, prior in priors.items()}
    own = [given.pop(each.name) for each in model.response.parameters]
    trend = data.covariates @ beta if model.coefficients else 0.0
    trend = trend + data.offset if data.has_offset else trend
    for term in model.terms:
        its_own = [given.pop(each.name) for each in term.parameters]
        trend = trend + term.add_to_pymc(its_own, model.neighbours)
    return trend, own, given


def error_sds(model: Specification, own: list[Any]) -> Any:
    """Return each row's known error on the field's scale, or 0 if there are none."""
    data = model.data
    if data.errors is None:
        return 0.0
    sds = data.errors / data.sizes
    if isinstance(model.response, Transformed):
        powers = [pt.as_tensor(each, dtype="float64") for each in own]
        sds = sds * pt.exp(model.response.log_error_slopes(data, powers, pt))
    return sds


def _known_errors(model: Specification, own: list[Any]) -> Any:
    """Add any known errors as latent variables, and return them."""
    if model.data.errors is None:
        return 0.0
    return error_sds(model, own) * pm.Normal("error_score", dims="row")


def _independent(model: Specification, trend: Any, sigma: Any, own: list[Any]) -> None:
    """Add "y" for a continuous response with no field."""
    sds = pt.sqrt(sigma**2 + error_sds(model, own) ** 2)
    if model.data.hidden.size or isinstance(model.response, Transformed):
        z, log_jacobian = on_the_fields_scale(model, own)
        pm.Potential("y", pm.logp(pm.Normal.dist(trend, sds), z).sum() + log_jacobian)
    else:
        pm.Normal("y", trend, sds, observed=model.data.y, dims="row")


def on_the_fields_scale(
    model: Specification, own: list[Any], hidden: str = "hidden"
) -> tuple[Any, Any]:
    """Return the transformed responses, and the log Jacobian of the measured ones.

    How far each hidden value lies beyond its limit is added as the variable "depth".
    """
    data = model.data
    z = pt.as_tensor(data.per_size)
    own = [pt.as_tensor(each, dtype="float64") for each in own]
    log_jacobian = 0.0
    if isinstance(model.response, Transformed):
        z = model.response.transform.forward(z, *own, xp=pt)
        measured, sizes = (np.delete(x, data.hidden) for x in (data.per_size, data.sizes))
        log_slopes = model.response.transform.log_slope(pt.as_tensor(measured), *own, xp=pt)
        log_jacobian = log_slopes.sum() - np.log(sizes).sum()
    if data.hidden.size:
        pm.modelcontext(None).add_coord(hidden, np.flatnonzero(model.is_observed)[data.hidden])
        start = np.full(data.hidden.size, model.response.scales(data)[2] / 4)
        z = z[data.hidden].inc(data.sides * pm.HalfFlat("depth", dims=hidden, initval=start))
    return z, log_jacobian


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


def _pc_sd(name: str, above: Any, prob: Any, **kwargs: Any) -> Any:
    return pm.Exponential(name, -np.log(prob) / above, **kwargs)


def _pc_range(name: str, below: Any, prob: Any, dimensions: Any = 2, **kwargs: Any) -> Any:
    def draw(shape: Any, scale: Any, size: Any) -> Any:
        return scale / pm.Weibull.dist(shape, 1, size=size)

    positive = pm.distributions.transforms.log
    given = dimensions / 2, pc_range_scale(below, prob, dimensions)
    return pm.CustomDist(name, *given, dist=draw, default_transform=positive, **kwargs)


def _family(prior: Prior) -> Any:
    ours = {"TanhNormal": _tanh_normal, "ExpRayleigh": _exp_rayleigh}
    ours |= {"PCRange": _pc_range, "PCSd": _pc_sd}
    return ours.get(prior.name) or getattr(pm, prior.name)


def variable(name: str, prior: Prior | float) -> Any:
    """Add a variable with a prior to the current model, or return its fixed value."""
    return _family(prior)(name, **prior.parameters) if isinstance(prior, Prior) else prior


def coefficients(priors: dict[str, Any], dim: str = "term") -> Any:
    """Make beta one vector variable where its terms share a family, and a stack where not."""
    if not priors:
        return None
    each = list(priors.values())
    if are_of_one_family(each):
        parameters = {key: [p.parameters[key] for p in each] for key in each[0].parameters}
        return _family(each[0])("beta", **parameters, dims=dim)
    parts = [variable(f"beta_{i}", prior) for i, prior in enumerate(each)]
    return pm.Deterministic("beta", pt.stack(parts).astype("float64"), dims=dim)
