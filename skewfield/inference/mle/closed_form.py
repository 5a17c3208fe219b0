"""Maximising a continuous response's likelihood where it is the field's own density."""

from typing import Any

import numpy as np

from skewfield.fields import IndependentField
from skewfield.inference.mle import result
from skewfield.inference.mle.profile import profile_intervals
from skewfield.inference.objectives.integrated_effects import IntegratedRegression
from skewfield.inference.objectives.regression import Regression
from skewfield.inference.optimise import curvature
from skewfield.inference.posterior.regression import RegressionTarget
from skewfield.inference.posterior.surrogates.local_tables import TOO_ROUGH
from skewfield.models.specification import Specification
from skewfield.results.outcome import Outcome


def maximise_closed_form(
    model: Specification, rng: np.random.Generator, max_iterations: int, profile: bool
) -> Outcome:
    """Return the maximum, found on tables where a direct evaluation is dear."""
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
