"""Maximising a continuous response's likelihood where it is the field's own density."""

from functools import partial
from typing import Any

import numpy as np

from skewfield.fields import IndependentField
from skewfield.inference.mle import result
from skewfield.inference.mle.guided import Maximum, guided_maximum
from skewfield.inference.mle.profile import profile_intervals
from skewfield.inference.objectives.integrated_effects import IntegratedRegression
from skewfield.inference.objectives.regression import Regression
from skewfield.inference.optimise import Objective, curvature, on_space
from skewfield.inference.posterior.regression import RegressionTarget
from skewfield.inference.posterior.surrogates.local_tables import TOO_ROUGH
from skewfield.inference.space import Space
from skewfield.models.base import Model
from skewfield.models.specification import Specification, one_response
from skewfield.parameters import Values
from skewfield.results.outcome import Outcome
from skewfield.solvers import SingularError


def maximise_closed_form(
    model: Specification, rng: np.random.Generator, max_iterations: int, profile: bool
) -> Outcome:
    """Return the maximum, with its intervals and any draws of the effects."""
    if model.plan.is_guided:
        target = RegressionTarget(model, use_priors=False)

        def exact(space: Space) -> Objective:
            return on_space(space, partial(_with_gradient, target.regression))

        def climb(guide: Model) -> Maximum:
            return _climb(one_response(guide), max_iterations, profile)[0]

        maximum = guided_maximum(model, climb, exact, max_iterations)
        table_error = 0.0
    else:
        maximum, target, table_error = _climb(model, max_iterations, profile)
    space, optimum, information, intervals = maximum
    values = space.values(optimum.position)
    loglik = optimum.value - space.add_prior(values, values.zeros())
    if target.regression.region:
        loglik = target.tabulated(None).likelihood(values, None)
    elif not isinstance(model.field, IndependentField) and not model.effect_count:
        loglik = Regression(model, None).log_likelihood(values, None)  # Its table is rough.
    outcome = result.report_maximum(model, space, optimum, information, loglik, intervals)
    if model.effect_count:
        integrated = IntegratedRegression(model, target.regression)
        outcome.theta = integrated.draw(values, model.plan.draws_to_mix, rng)[None]
        outcome.info["cautions"] += integrated.cautions()
    outcome.info["solver"] = target.solver.describe()
    if not table_error < TOO_ROUGH:
        outcome.info["cautions"].append(
            f"The likelihood is far from quadratic, and its table is off by {table_error:.1f} in "
            "the log. So the intervals are Wald's, and rough. Fix a parameter of the covariance."
        )
    return outcome


def _with_gradient(regression: Regression, values: Values) -> tuple[float, Values]:
    gradient = values.zeros()
    try:
        return regression.log_likelihood(values, gradient), gradient
    except SingularError:
        return -np.inf, gradient


def _climb(
    model: Specification, max_iterations: int, profile: bool
) -> tuple[Maximum, RegressionTarget, float]:
    """Climb on tables where a direct evaluation is dear; also return the last, and its error."""
    options: dict[str, Any] = {"max_iterations": max_iterations}
    is_gaussian = model.field.is_gaussian
    target = RegressionTarget(model, use_priors=False)
    if is_gaussian and target.is_dense:
        options |= {"tolerance": 1e-6, "information": target.gaussian_information}
    space = target.space
    target, optima = target.optima(**options)
    optimum = around = optima[0]
    information = curvature(target, optimum)
    table_error = 0.0
    if target.climbs_on_tables and (profile or not is_gaussian):
        target, around, table_error = target.widened(optimum)
        if not is_gaussian:  # A wide table averages out the roots' noise.
            optimum = around
            information = curvature(target, around)
    intervals = {}
    if profile and optimum.converged and table_error < TOO_ROUGH:
        intervals = profile_intervals(model, target, space, around, information)
    return Maximum(space, optimum, information, intervals), target, table_error
