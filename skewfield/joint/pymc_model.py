"""A `JointModel` written in PyMC, with the whole covariance matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.spatial.distance import cdist

from skewfield.covariance import MAX_DENSE_SITES, Kernel
from skewfield.errors import InputError
from skewfield.files import variable_name
from skewfield.joint.measurements import Measurements
from skewfield.joint.priors import LKJ, range_priors, sd_priors
from skewfield.models.pymc_model import coefficients, variable
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.parameters import beta_labels
from skewfield.responses import Rows, Transformed

_KERNELS = {
    "exponential": lambda h: pt.exp(-h),
    "matern32": lambda h: (1 + 3**0.5 * h) * pt.exp(-(3**0.5) * h),
    "matern52": lambda h: (1 + 5**0.5 * h + 5 * h**2 / 3) * pt.exp(-(5**0.5) * h),
    "spherical": lambda h: pt.maximum(1 - h, 0) ** 2 * (1 + h / 2),
    "squared_exponential": lambda h: pt.exp(-(h**2) / 2),
}


def build_pymc_model(
    models: Sequence[Specification],
    names: list[str],
    data: Measurements,
    parts: list[str],
    fixed: dict[str, Array],
) -> pm.Model:
    """Return the PyMC model with the same priors. Its likelihood is the potential "y"."""
    if len(data.row_of) > MAX_DENSE_SITES:
        raise InputError(f"A joint model's pymc is exact, so it takes {MAX_DENSE_SITES:,} values.")
    distances = cdist(data.points, data.points)[np.ix_(data.row_of, data.row_of)]
    priors = range_priors(data.points, len(parts) - 1)
    with pm.Model() as built:
        residuals, log_jacobians = zip(*map(_response, names, models, data.responses), strict=True)
        correlations = [
            _correlations(models[0].kernel, distances, f"phi[{part}]", prior, fixed)
            for part, prior in zip(parts[:-1], priors, strict=True)
        ]
        correlations.append(data.row_of[:, None] == data.row_of)
        covariance = 0.0
        for part, correlation in zip(parts, correlations, strict=True):
            matrix = _matrix(f"B[{part}]", sd_priors(models), fixed)
            covariance = covariance + matrix[data.response_of][:, data.response_of] * correlation
        field = pm.MvNormal.dist(np.zeros(len(distances)), covariance)
        pm.Potential("y", pm.logp(field, pt.concatenate(residuals)) + sum(log_jacobians))
    return built


def _response(name: str, model: Specification, rows: Rows) -> tuple[Any, Any]:
    """Add a response's own variables; return its residuals and its transform's log Jacobian."""
    priors = model.parameters.priors
    name = variable_name(name)
    with pm.Model(name, coords={f"{name} term": model.coefficients}):
        beta = coefficients({k: priors[k] for k in beta_labels(model.coefficients)}, f"{name} term")
        own = [variable(each.name, priors[each.name]) for each in model.response.parameters]
        z = pt.as_tensor(rows.per_size)
        log_jacobian = 0.0
        if isinstance(model.response, Transformed):
            powers = [pt.as_tensor(each, dtype="float64") for each in own]
            log_slopes = model.response.transform.log_slope(z, *powers, xp=pt) - np.log(rows.sizes)
            log_jacobian = log_slopes[np.delete(np.arange(len(rows.y)), rows.hidden)].sum()
            z = model.response.transform.forward(z, *powers, xp=pt)
        if rows.hidden.size:
            start = np.full(rows.hidden.size, model.response.scales(model.data)[2] / 4)
            z = z[rows.hidden].inc(
                rows.sides * pm.HalfFlat("depth", shape=start.shape, initval=start)
            )
    return z - model.data.offset - (
        model.data.covariates @ beta if model.coefficients else 0.0
    ), log_jacobian


def _correlations(kernel: Kernel, distances: Array, label: str, prior: Array, fixed: Any) -> Any:
    if label in fixed:
        return kernel(distances, float(fixed[label]))
    if str(kernel) not in _KERNELS:
        raise InputError(f"With the {kernel} kernel, a joint model's pymc needs {label} fixed.")
    return _KERNELS[str(kernel)](distances / pm.LogNormal(label, *prior))


def _matrix(label: str, scales: Array, fixed: Any) -> Any:
    if label in fixed:
        return pt.as_tensor(fixed[label])
    if len(scales) == 1:
        return pm.Deterministic(label, pm.HalfNormal(f"sd {label}", scales, shape=1)[None] ** 2)
    sds = pm.HalfNormal.dist(scales)
    root = pm.LKJCholeskyCov(f"root {label}", n=len(scales), eta=LKJ, sd_dist=sds)[0]
    return pm.Deterministic(label, root @ root.T)
