"""Maximising a likelihood that can be evaluated: exactly, or by Laplace's approximation."""

from typing import Any

import numpy as np

from skewfield.errors import whole_number
from skewfield.fields import IndependentField
from skewfield.inference.laplace_approximation import LaplaceApproximation
from skewfield.inference.likelihood import result
from skewfield.inference.likelihood.profile import profile_interval
from skewfield.inference.optimise import Climb, curvature, maximise, on_space
from skewfield.inference.posterior.regression import Regression, RegressionTarget, require_finite
from skewfield.inference.space import Space
from skewfield.inference.starting import starting_space, starting_values, step_measure
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.results.outcome import Outcome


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
    if is_gaussian:
        options |= {"tolerance": 1e-6, "information": target.gaussian_information}
    space, top = target.space, target.climbs(**options)[0]
    information, loglik, intervals = curvature(target, top), top.value, {}
    for label, declared in model.parameters.declared.items():
        if profile and top.converged and declared.is_profiled and model.parameters.is_free(label):
            intervals[label] = profile_interval(
                target, space, top, information, space.coordinate(label)
            )
    if not isinstance(model.field, IndependentField):  # Its table has a normaliser, which is rough.
        loglik = Regression(model, None).log_likelihood(space.values(top.position), None)
    outcome = _report(model, space, top, information, loglik, intervals=intervals)
    outcome.info["solver"] = target.solver.describe()
    return outcome


def laplace(
    model: Specification, rng: np.random.Generator, progress: bool, *, max_iterations: int = 300
) -> Outcome:
    """Maximise Laplace's approximation to the marginal likelihood of counts."""
    result.require_a_maximum(model)
    approximation = LaplaceApproximation(model)
    space = starting_space(model, starting_values(model)[0], use_priors=False)
    top = maximise(
        objective := on_space(space, approximation.log_marginal),
        np.zeros(space.size),
        max_iterations=whole_number(max_iterations, "max_iterations"),
        step_size=step_measure(space),
        tolerance=1e-6,
        information=lambda at: space.project(approximation.information(space.values(at)), at),
    )
    require_finite(top.value, model)
    latent = approximation.draw(space.values(top.position), result.LATENT_DRAWS, rng)
    return _report(model, space, top, curvature(objective, top), top.value, latent=latent)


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
