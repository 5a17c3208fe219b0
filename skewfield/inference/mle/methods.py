"""Maximising a likelihood that can be evaluated: in closed form, or through the latent system."""

import numpy as np

from skewfield.errors import whole_number
from skewfield.inference.mle import result
from skewfield.inference.mle.closed_form import maximise_closed_form
from skewfield.inference.mle.profile import profile_intervals
from skewfield.inference.objectives.marginal import MarginalLikelihood, usual_approximator
from skewfield.inference.objectives.regression import require_finite
from skewfield.inference.optimise import on_space
from skewfield.inference.starting import starting_space, starting_values
from skewfield.models.latent_system import latent_system
from skewfield.models.specification import Specification
from skewfield.results.outcome import Outcome
from skewfield.runtime import progress_bar


def ml(
    model: Specification,
    rng: np.random.Generator,
    progress: bool,
    *,
    max_iterations: int = 300,
    profile: bool = True,
) -> Outcome:
    """Maximise a continuous response's likelihood; profile the range and the skewness."""
    limit = whole_number(max_iterations, "max_iterations")
    if model.field.is_gaussian and model.has_latent_values:
        return _maximise_marginal(model, rng, progress, limit, profile)
    return maximise_closed_form(model, rng, limit, profile)


def laplace(
    model: Specification, rng: np.random.Generator, progress: bool, *, max_iterations: int = 300
) -> Outcome:
    """Maximise Laplace's approximation to the marginal likelihood of counts."""
    result.require_a_maximum(model)
    limit = whole_number(max_iterations, "max_iterations")
    return _maximise_marginal(model, rng, progress, limit, profile=False)


def _maximise_marginal(
    model: Specification, rng: np.random.Generator, progress: bool, limit: int, profile: bool
) -> Outcome:
    space = starting_space(model, starting_values(model)[0], use_priors=False)
    likelihood = MarginalLikelihood(latent_system(model), usual_approximator(model))
    with progress_bar("Maximising the likelihood", None, progress):
        optimum = likelihood.highest(space, model, max_iterations=limit)
        require_finite(optimum.value, model)
        values = space.values(optimum.position)
        found = likelihood.approximation(values)
        information = likelihood.curvature(space, optimum)
        intervals = {}
        if profile and optimum.converged and likelihood.is_small:
            intervals = profile_intervals(
                model, on_space(space, likelihood), space, optimum, information
            )
    count = result.draw_count(model)
    theta, latent = found.draw(np.tile(values.vector, (count // 2, 1)), rng, match=True)
    outcome = result.report_maximum(
        model, space, optimum, information, found.log_marginal, intervals
    )
    outcome.theta = np.concatenate(theta)[None]
    outcome.latent = None if latent is None else np.concatenate(latent)[None]
    outcome.info |= {"draws_to_mix": count, "solver": likelihood.system.describe()}
    outcome.info |= likelihood.for_results(model)
    if not likelihood.system.factoriser.is_exact:
        outcome.info["loglik_mcse"] = found.factorisation.determinant_error / 2
    return outcome
