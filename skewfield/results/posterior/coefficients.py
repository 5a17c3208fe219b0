"""Draws of a fit's coefficients and effects together, even where it has only point estimates."""

from dataclasses import replace

import numpy as np

from skewfield.models.default_priors import coefficient_priors
from skewfield.models.specification import Specification
from skewfield.parameters import Prior, Values
from skewfield.results.posterior.system_laws import SystemLaws, at_prior_means
from skewfield.results.record import FitRecord
from skewfield.runtime import single_threaded_blas

_DRAWS = 2000
_VALUES_AT_ONCE = 2e7
_WIDENING = 10


def with_vague_coefficients(model: Specification) -> Specification:
    """Return a model whose system integrates its free coefficients out, under vague priors."""
    usual = coefficient_priors(model.data.covariates, model.coefficients, model.scales)
    vague = {
        label: Prior(
            "Normal", mu=prior.parameters["mu"], sigma=_WIDENING * prior.parameters["sigma"]
        )
        for label, prior in usual.items()
        if model.parameters.is_free(label)
    }
    factorisation = model.plan.factorisation or model.usual_factorisation()
    other = model.planned(
        replace(model.plan, factorisation=factorisation, integrates="coefficients")
    )
    other.parameters = model.parameters.fixing(vague)  # type: ignore[arg-type]
    return other


def coefficient_draws(fit: FitRecord) -> Values:
    """Return a posterior's own draws; or about a point fit, those of its normal approximation.

    That takes the other parameters as known, and a skew field as a Gaussian one of its covariance.
    """
    if fit.plan.kind != "likelihood":
        return fit.draws
    return fit.keeping("coefficient_draws", lambda: _about_the_estimates(fit))


def _about_the_estimates(fit: FitRecord) -> Values:
    model = with_vague_coefficients(fit.model)
    estimates = fit.draws.vector.mean(axis=0)
    laws = SystemLaws(model, at_prior_means(model, fit.draws[:1], "coefficients"), "coefficients")
    stack = laws.system.stack
    pairs = int(np.clip(_VALUES_AT_ONCE // stack.size, 100, _DRAWS // 2))
    with single_threaded_blas():
        noise = laws.approximation(0, None).factorisation.draw(pairs, np.random.default_rng(0))
    theta = np.tile(estimates, (2 * pairs, 1))
    for block, span in zip(laws.system.blocks, stack.spans, strict=True):
        block.record(np.hstack([noise[span], -noise[span]]), theta)
    return fit.draws.like(theta)
