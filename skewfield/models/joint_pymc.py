"""A `JointModel` written in PyMC, with the whole covariance matrix."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.spatial.distance import cdist

from skewfield.covariance import Kernel
from skewfield.errors import InputError
from skewfield.files import variable_name
from skewfield.latent import LEAST_NUGGET
from skewfield.models.joint_specification import SHARED_BY_ALL, JointSpecification
from skewfield.models.pymc_model import add_trend, error_sds, on_the_fields_scale, variable
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.parameters import Prior
from skewfield.space import MAX_DENSE_SITES
from skewfield.terms.coregionalisation import LKJ, Coregionalisation

_KERNELS = {
    "exponential": lambda h: pt.exp(-h),
    "matern32": lambda h: (1 + 3**0.5 * h) * pt.exp(-(3**0.5) * h),
    "matern52": lambda h: (1 + 5**0.5 * h + 5 * h**2 / 3) * pt.exp(-(5**0.5) * h),
    "spherical": lambda h: pt.maximum(1 - h, 0) ** 2 * (1 + h / 2),
    "squared_exponential": lambda h: pt.exp(-(h**2) / 2),
}


def build_pymc_model(model: JointSpecification) -> pm.Model:
    """Return the PyMC model with the same priors. The field's density is the potential "y"."""
    if len(model.trend) > MAX_DENSE_SITES:
        raise InputError(f"A joint model's pymc is exact, so it takes {MAX_DENSE_SITES:,} values.")
    if not model.covariance.is_plain:
        raise InputError(
            "A joint model's pymc has no anisotropy, time or estimated smoothness. "
            "sf.fit(model, 'nuts') samples those."
        )
    row_of = np.concatenate(model.rows_of)
    response_of = np.repeat(np.arange(len(model.names)), [len(rows) for rows in model.rows_of])
    distances = cdist(model.sites.points[row_of], model.sites.points[row_of])
    shared = model.shared
    with pm.Model() as built:
        fields, noises, log_jacobians = zip(
            *map(_response, model.names, model.margins), strict=True
        )
        correlations = [
            _correlations(model.kernel, distances, k, shared) for k in shared.parts[:-1]
        ]
        correlations.append(row_of[:, None] == row_of)
        covariance = pt.diag(pt.concatenate(noises))
        for part, correlation in zip(shared.parts, correlations, strict=True):
            covariance = (
                covariance + _matrix(part, shared)[response_of][:, response_of] * correlation
            )
        field = pm.MvNormal.dist(np.zeros(len(distances)), covariance)
        pm.Potential("y", pm.logp(field, pt.concatenate(fields)) + sum(log_jacobians))
    return built


def _response(name: str, model: Specification) -> tuple[Any, Any, Any]:
    """Add a response's own variables; return its field, its rows' own variance, and a Jacobian."""
    name = variable_name(name)
    ones = np.ones(len(model.data.y))
    with pm.Model(name, coords={f"{name} term": model.coefficients}):
        trend, own, _ = add_trend(model, f"{name} term", without=SHARED_BY_ALL)
        if model.has_counts:
            field = pm.Flat("field", shape=ones.shape)
            model.family.observe(
                pm, trend + field, model.data.sizes, *own or [0.0], observed=model.data.y
            )
            return field, LEAST_NUGGET * ones, 0.0  # Two counts may be at one site.
        z, log_jacobian = on_the_fields_scale(model, own, f"{name} hidden")
    return z - trend, error_sds(model, own) ** 2 * ones, log_jacobian


def _correlations(kernel: Kernel, distances: Array, part: str, shared: Coregionalisation) -> Any:
    label = f"phi[{part}]"
    if not isinstance(prior := shared.priors[label], Prior):
        return kernel(distances, prior)
    if str(kernel) not in _KERNELS:
        raise InputError(f"With the {kernel} kernel, a joint model's pymc needs {label} fixed.")
    return _KERNELS[str(kernel)](distances / variable(label, prior))


def _matrix(part: str, shared: Coregionalisation) -> Any:
    label = f"B[{part}]"
    if label in shared.fixed:
        return pt.as_tensor(shared.fixed[label])
    priors = [shared.priors.get(f"sigma[{part}][{each.name}]") for each in shared.members]
    scales = np.array([prior.parameters["sigma"] for prior in priors if prior])
    spread = np.eye(len(priors))[:, [prior is not None for prior in priors]]
    if not len(scales):
        return pt.zeros((len(priors), len(priors)))
    if len(scales) == 1:
        root = pm.HalfNormal(f"sd {label}", scales, shape=1)[None]
    else:
        sds = pm.HalfNormal.dist(scales)
        root = pm.LKJCholeskyCov(f"root {label}", n=len(scales), eta=LKJ, sd_dist=sds)[0]
    return pm.Deterministic(label, spread @ root @ root.T @ spread.T)
