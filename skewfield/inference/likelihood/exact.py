"""Maximising a likelihood that can be evaluated: exactly, or by Laplace's approximation."""

from typing import Any

import numpy as np

from skewfield.errors import whole_number
from skewfield.fields import IndependentField
from skewfield.inference.integrated_effects import IntegratedCounts
from skewfield.inference.laplace_approximation import LaplaceApproximation
from skewfield.inference.likelihood import result
from skewfield.inference.likelihood.profile import profile_interval
from skewfield.inference.likelihood.sparse_climb import SparseClimb
from skewfield.inference.optimise import (
    Climb,
    curvature,
    maximise,
    on_space,
)
from skewfield.inference.posterior.local_tables import TOO_ROUGH
from skewfield.inference.posterior.regression import RegressionTarget
from skewfield.inference.regression_likelihood import Regression, require_finite
from skewfield.inference.space import Space
from skewfield.inference.sparse_laplace import SparseLaplace
from skewfield.inference.starting import starting_space, starting_values, step_measure
from skewfield.models.features import refuse_clashes
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.results.outcome import Outcome
from skewfield.runtime import progress_bar

_EFFECT_DRAWS, _SPARSE_DRAWS = 200, 96


def ml(
    model: Specification,
    rng: np.random.Generator,
    progress: bool,
    *,
    max_iterations: int = 300,
    profile: bool = True,
) -> Outcome:
    """Maximise a continuous response's exact likelihood; profile the range and the skewness."""
    options: dict[str, Any] = {"max_iterations": whole_number(max_iterations, "max_iterations")}
    is_gaussian = "gaussian field" in model.field.traits  # Then a Cholesky factor beats any table.
    target = RegressionTarget(model, use_priors=False, tolerance=None if is_gaussian else 1e-9)
    if is_gaussian and not (model.neighbours or model.groups):
        options |= {"tolerance": 1e-6, "information": target.gaussian_information}
    space, top = target.space, target.climbs(**options)[0]
    information, around, error = curvature(target, top), top, 0.0
    if model.neighbours and (profile or not is_gaussian):
        around, error = target.widened(top)
        if not is_gaussian:  # A wide table averages out the roots' noise.
            top, information = around, curvature(target, around)
    profile = profile and top.converged and error < TOO_ROUGH
    loglik, intervals = top.value, {}
    for label, declared in model.parameters.declared.items():
        is_own = model.parameters.is_free(label) and not (space.ellipse and label == "phi")
        if profile and declared.is_profiled and is_own:
            intervals[label] = profile_interval(
                target, space, around, information, space.coordinate(label)
            )
    values = space.values(top.position)
    loglik -= space.add_prior(values, values.zeros())
    if model.neighbours:
        with target.regression.directly():
            loglik = target.likelihood(values, None)
    elif not isinstance(model.field, IndependentField) and not model.groups:
        loglik = Regression(model, None).log_likelihood(values, None)  # Its table is rough.
    outcome = _report(model, space, top, information, loglik, intervals=intervals)
    if target.integrated:
        count = result.effect_draws(model)
        outcome.theta = target.integrated.draw(values, count, rng)[None]
        outcome.info["draws_to_mix"] = count
        outcome.info["cautions"] += target.integrated.cautions()
    outcome.info["solver"] = target.solver.describe()
    if not error < TOO_ROUGH:
        outcome.info["cautions"].append(
            f"The likelihood is far from quadratic, and its table is off by {error:.1f} in the "
            "log. So the intervals are Wald's, and rough. Fix a parameter of the covariance."
        )
    return outcome


def laplace(
    model: Specification, rng: np.random.Generator, progress: bool, *, max_iterations: int = 300
) -> Outcome:
    """Maximise Laplace's approximation to the marginal likelihood of counts."""
    result.require_a_maximum(model)
    space = starting_space(model, starting_values(model)[0], use_priors=False)
    limit = whole_number(max_iterations, "max_iterations")
    if model.neighbours:
        with progress_bar("laplace", None, progress):
            return _sparse_laplace(model, space, limit, rng)
    approximation = IntegratedCounts(model) if model.groups else LaplaceApproximation(model)

    def information(at: Array) -> Array:
        return space.project(approximation.information(space.values(at)), at)

    top = maximise(
        objective := on_space(space, approximation.log_marginal),
        np.zeros(space.size),
        max_iterations=limit,
        step_size=step_measure(space),
        tolerance=1e-5 if model.groups else 1e-6,
        information=None if model.groups else information,
    )
    require_finite(top.value, model)
    values = space.values(top.position)
    loglik = top.value - space.add_prior(values, values.zeros())
    if not isinstance(approximation, IntegratedCounts):
        latent = approximation.draw(values, result.LATENT_DRAWS, rng)
        return _report(model, space, top, curvature(objective, top), loglik, latent=latent)
    theta, latent = approximation.draw_both(values, result.LATENT_DRAWS, rng)
    outcome = _report(model, space, top, curvature(objective, top, 0.02), loglik, latent=latent)
    outcome.theta = theta[None]
    return outcome


def _sparse_laplace(
    model: Specification, space: Space, limit: int, rng: np.random.Generator
) -> Outcome:
    refuse_clashes({*model.features, "count neighbours"}, model.field)
    approximation = SparseLaplace(model)
    space, top, information = SparseClimb(model, approximation, space).run(limit)
    values = space.values(top.position)
    latent = approximation.draw(values, _SPARSE_DRAWS, rng)
    outcome = _report(
        model, space, top, information, approximation.log_marginal(values), latent=latent
    )
    outcome.info |= {"loglik_mcse": approximation.error, "solver": model.solver().describe()}
    return outcome


def _report(
    model: Specification, space: Space, top: Climb, information: Array, loglik: float, **extras: Any
) -> Outcome:
    keep = result.interior(model, space.values(top.position))
    return result.report(
        model,
        space,
        [(position, {"loglik": value}) for position, value in top.path],
        result.inverse_information(information, keep),
        converged=top.converged,
        info=result.with_aic(loglik, space),
        **extras,
    )
