"""AEMG: the EM gradient algorithm, with expectations under the Gaussian approximation."""

import numpy as np

from skewfield.inference.gaussian_approximation import (
    GaussianApproximation,
    covariance_and_slope,
    covariance_gradient,
)
from skewfield.inference.likelihood import result
from skewfield.inference.likelihood.em import EStep, Expectation, solve
from skewfield.inference.likelihood.sandwich import sandwich
from skewfield.inference.starting import starting_space, starting_values
from skewfield.models.observations import Observations
from skewfield.models.parameters import ALPHA, BETA
from skewfield.models.spatial_model import SpatialModel
from skewfield.numerics.jit import Array
from skewfield.numerics.likelihoods import alpha_terms
from skewfield.results.outcome import Outcome

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


class GaussianEStep(EStep):
    """The gradient of -½ log|Σ| - ½ tr(Σ⁻¹V) - ½ (m - μ)'Σ⁻¹(m - μ), with N(m, V) held fixed."""

    def __init__(self, model: SpatialModel) -> None:
        super().__init__(starting_space(model, starting_values(model), use_priors=False))
        self.model, self.approximation = model, GaussianApproximation(model)

    def __call__(self, position: Array, is_first: bool) -> Expectation:
        """Take expectations in closed form."""
        return self._expect(position, self.approximation, is_first)

    def score(self, position: Array, data: Observations) -> Array:
        """Return the score that other counts would give."""
        return self._expect(position, GaussianApproximation(self.model, data), False).score

    def _expect(
        self, position: Array, approximation: GaussianApproximation, is_first: bool
    ) -> Expectation:
        data, (theta, slopes, _) = approximation.data, self.space.constrain(position)
        cov, slope = covariance_and_slope(self.model, theta)
        try:
            mode = approximation.mode(theta, cov)
        except FloatingPointError:
            return Expectation(np.full(len(position), np.nan))
        # Σ⁻¹ - Σ⁻¹VΣ⁻¹ is the mode's `precision`, so Σ itself need not be invertible.
        cov_bar = (np.outer(mode.pull, mode.pull) - mode.precision) / 2
        score = covariance_gradient(theta, cov, slope, cov_bar)
        score[BETA] = mode.terms[1] @ data.design
        if self.model._family.has_alpha:
            eta, sd = data.design @ theta[BETA] + mode.field[data.site_of], np.sqrt(mode.variance)
            at_nodes = [
                alpha_terms(data.y, data.sizes, eta + t * sd[data.site_of], theta[ALPHA])[0]
                for t in _NODES
            ]
            score[ALPHA] = np.sum(_WEIGHTS @ at_nodes) / _WEIGHTS.sum()
        information = (
            self.space.project(approximation.information(theta), position) if is_first else None
        )
        return Expectation(self.space.pull_back(score, slopes), information)


def aemg(
    model: SpatialModel, rng: np.random.Generator, progress: bool, *, max_iterations: int = 200
) -> Outcome:
    """Fit by the approximate EM gradient algorithm."""
    result.require_a_maximum(model)
    expect = GaussianEStep(model)
    space = expect.space
    path, _, converged = solve(model, expect, max_iterations, "aemg", progress)
    latent = expect.approximation.mode(space.theta(path[-1][0])).draw(result.LATENT_DRAWS, rng)
    cov = sandwich(model, space, path[-1][0], expect.score, rng)
    return result.report(model, space, path, cov, converged=converged, info={}, latent=latent)
