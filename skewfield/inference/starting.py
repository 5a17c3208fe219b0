"""Starting values, and natural step sizes, from the data."""

import math
from collections.abc import Callable

import numpy as np

from skewfield.inference.space import Space
from skewfield.models.parameters import ALPHA, BETA, NUGGET, PHI, SIGMA, SKEW, Parameters
from skewfield.models.spatial_model import SpatialModel
from skewfield.numerics.fields import shape_from_sample
from skewfield.numerics.jit import Array
from skewfield.numerics.likelihoods import POISSON, count_terms


def starting_values(model: SpatialModel) -> Array:
    """Return a parameter vector from a non-spatial fit; fixed parameters keep their values."""
    parameters = model._parameters
    beta, residual, variance = _trend(model)
    theta = np.zeros(len(parameters.fixed))
    theta[BETA], theta[SIGMA] = beta, math.sqrt(variance)
    theta[PHI] = _starting_range(model, residual)
    theta[NUGGET], theta[ALPHA] = 0.2, 10.0
    theta[SKEW] = model._field.skew_from_shape(shape_from_sample(residual))
    start = parameters.fixed.copy()
    start[parameters.free] = theta[parameters.free]
    return start


def site_residuals(model: SpatialModel) -> Array:
    """Return a rough version of the field, from a non-spatial fit."""
    return _trend(model)[1]


def starting_space(
    model: SpatialModel, theta: Array, *, use_priors: bool, parameters: Parameters | None = None
) -> Space:
    """Return a space centred on θ, where a unit step is roughly one standard error."""
    space = Space(parameters or model._parameters, use_priors=use_priors)
    space = space.moved(space.position(theta))
    design = model._observed.design
    slopes = np.diag(space.jacobian(np.zeros(space.size)))
    free_beta = space.free[space.free < design.shape[1]]
    count, rows = len(free_beta), min(len(design), 400)
    scale = np.eye(space.size) * max(0.25, 2 / math.sqrt(rows))
    if count:
        triangle = np.linalg.qr(design[:, free_beta] * slopes[:count], mode="r")
        spread = 2 * theta[SIGMA] * math.sqrt(len(design) / rows)
        scale[:count, :count] = spread * np.linalg.inv(triangle)
    return space.moved(np.zeros(space.size), scale)


def step_measure(space: Space) -> Callable[[Array], float]:
    """Return the size of a step: 1 for a unit on a log or logit scale, or many standard errors."""
    others = space.scale[space.free >= len(space.parameters.terms)]
    return lambda step: max(
        float(np.abs(others @ step).max(initial=0)), np.abs(step).max(initial=0) / 20
    )


def _trend(model: SpatialModel) -> tuple[Array, Array, float]:
    """Return coefficients, site residuals on the scale of the field, and the field's variance."""
    data, family, parameters = model._observed, model._family, model._parameters
    free = parameters.free[parameters.free < len(model.terms)]
    beta, design = parameters.fixed[BETA].copy(), data.design[:, free]
    offset = data.design @ beta
    if not family.is_count:
        beta[free] = least_squares(design, data.y - offset)
        residual = data.y - data.design @ beta
        return beta, residual, float(np.mean(residual**2))
    code = POISSON if family.has_alpha else family.code
    eta = np.full(len(data.y), data.scales.centre)
    for _ in range(8):
        _, slope, weight, _ = count_terms(code, data.y, data.sizes, eta, 0.0)
        # Allowing each row unit variance of its own keeps huge counts from deciding everything.
        root = np.sqrt(weight / (1 + weight))
        working = eta - offset + np.clip(slope / weight, -3, 3 / np.minimum(weight, 1))
        beta[free] = least_squares(design * root[:, None], working * root)
        eta = np.clip(data.design @ beta, data.scales.centre - 10, data.scales.centre + 10)
    _, slope, weight, _ = count_terms(code, data.y, data.sizes, eta, 0.0)
    slope, weight = data.by_site(slope), data.by_site(weight)
    share = weight / (1 + weight)
    excess = np.average((slope / weight) ** 2 - 1 / weight, weights=share**2)
    logged = (
        np.log(np.maximum(1 + (slope + 0.5) / weight, 0.01)) if code == POISSON else slope / weight
    )
    return beta, share * logged, float(np.clip(math.log1p(max(excess, 0)), 0.1, 4))


def least_squares(design: Array, response: Array) -> Array:
    """Solve least squares, whatever the columns' units."""
    norms = np.linalg.norm(design, axis=0)
    return np.linalg.lstsq(design / norms, response)[0] / norms


def _starting_range(model: SpatialModel, residual: Array) -> float:
    """Match the correlation between each site and a few of its neighbours."""
    sites = model._observed.sites
    distance, neighbour = sites.tree.query(sites.points, k=min(5, len(sites)))
    centred = residual - residual.mean()
    observed = np.mean(centred[:, None] * centred[neighbour[:, 1:]]) / max(centred.var(), 1e-300)
    reach = max(float(np.median(distance[:, 1:])), sites.spacing)
    candidates = reach * np.geomspace(0.5, 8, 25)
    fitted = np.array([model.kernel(np.array([reach]), phi)[0] for phi in candidates])
    return float(candidates[np.argmin(np.abs(fitted - observed))])
