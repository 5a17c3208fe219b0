"""Maximising a likelihood that can be evaluated: exactly, or by Laplace's approximation."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.linalg import lapack

from skewfield.errors import whole_number
from skewfield.inference.gaussian_approximation import (
    GaussianApproximation,
    average_information,
    inverse_from_factor,
)
from skewfield.inference.likelihood import result
from skewfield.inference.likelihood.profile import profile_interval
from skewfield.inference.optimise import Climb, Objective, curvature, maximise, on_space
from skewfield.inference.plug_in import field_logp
from skewfield.inference.posterior.regression import RegressionTarget, require_finite
from skewfield.inference.space import Space
from skewfield.inference.starting import starting_space, starting_values, step_measure
from skewfield.models.parameters import BETA, NUGGET, PHI, SIGMA, SKEW
from skewfield.models.spatial_model import SpatialModel
from skewfield.numerics.jit import Array
from skewfield.numerics.kernels import scaled_matern
from skewfield.numerics.special import LOG_2PI
from skewfield.results.outcome import Outcome


class GaussianLikelihood:
    """A Gaussian regression's log likelihood, for which a Cholesky factor beats any table."""

    def __init__(self, model: SpatialModel) -> None:
        self._model, self._data = model, model._observed
        self._factorised = lru_cache(maxsize=2)(self._factorise)

    def __call__(self, theta: Array) -> tuple[float, Array]:
        """Return the log likelihood and its gradient."""
        gradient, sigma = np.zeros(len(theta)), theta[SIGMA]
        if (found := self._factorised(theta[PHI], theta[NUGGET])) is None:
            return -np.inf, gradient
        _, slope, inverse, log_det, slope_trace = found
        w = (self._data.y - self._data.design @ theta[BETA]) / sigma
        pull, n = inverse @ w, len(w)
        gradient[BETA], gradient[SIGMA] = pull @ self._data.design / sigma, (pull @ w - n) / sigma
        gradient[PHI] = (pull @ slope @ pull - slope_trace) / (2 * theta[PHI])
        gradient[NUGGET] = (pull @ (pull - w) - np.trace(inverse) + n) / (2 - 2 * theta[NUGGET])
        return -(pull @ w + n * LOG_2PI + log_det) / 2 - n * math.log(sigma), gradient

    def information(self, theta: Array) -> Array:
        """Return `average_information`, at a θ where the likelihood is finite."""
        correlation, slope, inverse, _, _ = self._factorised(theta[PHI], theta[NUGGET])
        unit, data = theta.copy(), self._data
        unit[SIGMA], scales = 1.0, np.ones(len(theta))
        scales[: SIGMA + 1] = theta[SIGMA]
        pull = inverse @ (data.y - data.design @ theta[BETA]) / theta[SIGMA]
        return average_information(unit, correlation, slope, inverse, pull, data.design) / np.outer(
            scales, scales
        )

    def _factorise(self, phi: float, nugget: float) -> Any:
        correlation, slope = scaled_matern(
            self._data.sites.distances, phi, self._model.kernel.nu, 1 - nugget
        )
        np.fill_diagonal(correlation, 1.0)
        factor, failed = lapack.dpotrf(correlation.T, lower=1)
        if failed or not np.diag(factor).min() > 1e-7:
            return None
        inverse = inverse_from_factor(factor)
        return (
            correlation,
            slope,
            inverse,
            2 * np.log(np.diag(factor)).sum(),
            np.vdot(inverse, slope),
        )


def ml(
    model: SpatialModel,
    rng: np.random.Generator,
    progress: bool,
    *,
    max_iterations: int = 300,
    profile: bool = True,
) -> Outcome:
    """Maximise a continuous response's exact likelihood; profile the range and the skewness."""
    objective: Objective
    max_iterations = whole_number(max_iterations, "max_iterations")
    if model._field.skew_name:
        objective = target = RegressionTarget(model, use_priors=False)
        space, top = target.space, target.climbs(max_iterations=max_iterations)[0]
    else:
        gaussian = GaussianLikelihood(model)
        space, objective, top = _climb(model, gaussian, gaussian.information, max_iterations)
    theta, information = space.theta(top.position), curvature(objective, top)
    intervals = {}
    for at in (PHI, SKEW):
        if profile and top.converged and model._parameters.is_free(at):
            coordinate = int(np.flatnonzero(space.free == at % len(theta))[0])
            interval = profile_interval(objective, space, top, information, coordinate)
            intervals[model._parameters.label(at)] = interval
    loglik = top.value
    if model._field.has_normaliser:  # The direct estimate of the normaliser beats the table's.
        loglik = field_logp(model, theta, model._observed.y - model._observed.design @ theta[BETA])
    return _report(model, space, top, information, loglik, intervals=intervals)


def laplace(
    model: SpatialModel, rng: np.random.Generator, progress: bool, *, max_iterations: int = 300
) -> Outcome:
    """Maximise Laplace's approximation to the marginal likelihood of counts."""
    result.require_a_maximum(model)
    approximation = GaussianApproximation(model)
    max_iterations = whole_number(max_iterations, "max_iterations")
    space, objective, top = _climb(
        model, approximation.log_marginal, approximation.information, max_iterations
    )
    latent = approximation.mode(space.theta(top.position)).draw(result.LATENT_DRAWS, rng)
    return _report(model, space, top, curvature(objective, top), top.value, latent=latent)


def _climb(
    model: SpatialModel,
    loglik: Objective,
    information: Callable[[Array], Array],
    max_iterations: int,
) -> tuple[Space, Objective, Climb]:
    space = starting_space(model, starting_values(model), use_priors=False)
    objective, start = on_space(space, loglik), np.zeros(space.size)
    top = maximise(
        objective,
        start,
        max_iterations=max_iterations,
        step_size=step_measure(space),
        tolerance=1e-6,
        information=lambda at: space.project(information(space.theta(at)), at),
    )
    require_finite(top.value, model)
    return space, objective, top


def _report(
    model: SpatialModel, space: Space, top: Climb, information: Array, loglik: float, **extras: Any
) -> Outcome:
    keep = result.interior(model, space, space.theta(top.position))
    return result.report(
        model,
        space,
        [(position, {"loglik": value}) for position, value in top.path],
        result.inverse_information(information, keep),
        converged=top.converged,
        info=result.with_aic(loglik, space),
        **extras,
    )
