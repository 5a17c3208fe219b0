"""Maximising a likelihood that can be evaluated: in closed form, or through the latent system."""

from functools import partial

import numpy as np

from skewfield.errors import whole_number
from skewfield.inference.mle import result
from skewfield.inference.mle.closed_form import maximise_closed_form
from skewfield.inference.mle.guided import Maximum, guided_maximum
from skewfield.inference.mle.profile import profile_intervals
from skewfield.inference.objectives.marginal import MarginalLikelihood
from skewfield.inference.objectives.regression import require_finite
from skewfield.inference.optimise import on_space
from skewfield.inference.starting import starting_space
from skewfield.latent.laplace import LaplaceApproximation
from skewfield.models.base import Model
from skewfield.models.specification import one_response
from skewfield.results.outcome import Outcome
from skewfield.runtime import progress_bar

_DEGENERATE = (
    "Laplace's approximation breaks down here, since some row has two explanations, as a zero does "
    "that may or may not be an extra one. Use inla or nuts."
)


def ml(
    model: Model,
    rng: np.random.Generator,
    progress: bool,
    *,
    max_iterations: int = 300,
    profile: bool = True,
) -> Outcome:
    """Maximise a continuous response's likelihood; profile the range and the skewness."""
    limit = whole_number(max_iterations, "max_iterations")
    if model.plan.factorisation:
        return _maximise_marginal(model, rng, progress, limit, profile)
    return maximise_closed_form(one_response(model), rng, limit, profile)


def laplace(
    model: Model, rng: np.random.Generator, progress: bool, *, max_iterations: int = 300
) -> Outcome:
    """Maximise Laplace's approximation to the marginal likelihood of counts."""
    limit = whole_number(max_iterations, "max_iterations")
    return _maximise_marginal(model, rng, progress, limit, profile=False)


def _maximise_marginal(
    model: Model, rng: np.random.Generator, progress: bool, limit: int, profile: bool
) -> Outcome:
    result.require_a_maximum(model)
    likelihood = MarginalLikelihood(model)

    def climb(of: Model) -> Maximum:
        own = likelihood if of is model else MarginalLikelihood(of)
        space = starting_space(of, of.starting_values(), use_priors=False)
        optimum = own.highest(space, max_iterations=limit)
        require_finite(optimum.value, of)
        information = own.curvature(space, optimum)
        intervals = {}
        if profile and optimum.converged and own.is_small:
            intervals = profile_intervals(of, on_space(space, own), space, optimum, information)
        likelihood.start_from(own.approximation(space.values(optimum.position)))
        return Maximum(space, optimum, information, intervals)

    with progress_bar("Maximising the likelihood", None, progress):
        if model.plan.is_guided:
            exact = partial(on_space, function=likelihood)
            space, optimum, information, intervals = guided_maximum(model, climb, exact, limit)
        else:
            space, optimum, information, intervals = climb(model)
        values = space.values(optimum.position)
        law = likelihood.approximation(values)
    outcome = result.report_maximum(model, space, optimum, information, law.log_marginal, intervals)
    if model.effect_count or model.latent_size:
        pairs = np.tile(values.vector, (model.plan.draws_to_mix // 2, 1))
        theta, latent = law.draw(pairs, rng, match=True)
        outcome.theta = np.concatenate(theta)[None]
        outcome.latent = None if latent is None else np.concatenate(latent)[None]
    if isinstance(law, LaplaceApproximation) and law.is_degenerate:
        outcome.info["failures"].insert(0, _DEGENERATE)
    outcome.info["solver"] = likelihood.system.describe()
    if not likelihood.system.factoriser.is_exact:
        outcome.info["loglik_mcse"] = law.factorisation.determinant_error / 2
    return outcome
