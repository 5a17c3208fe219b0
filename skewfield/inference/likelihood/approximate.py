"""AEMG: the EM gradient algorithm, with expectations under the Gaussian approximation."""

import numpy as np

from skewfield.inference.laplace_approximation import LaplaceApproximation
from skewfield.inference.likelihood import result
from skewfield.inference.likelihood.em import EStep, Expectation, solve
from skewfield.inference.likelihood.sandwich import Sandwich
from skewfield.inference.starting import starting_space, starting_values
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.responses import Rows
from skewfield.results.outcome import Outcome

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


class GaussianEStep(EStep):
    """The gradient of -½ log|Σ| - ½ tr(Σ⁻¹V) - ½ (m - μ)'Σ⁻¹(m - μ), with N(m, V) held fixed."""

    def __init__(self, model: Specification) -> None:
        super().__init__(starting_space(model, starting_values(model)[0], use_priors=False))
        self.model, self.approximation = model, LaplaceApproximation(model)

    def __call__(self, position: Array, is_first: bool) -> Expectation:
        """Take expectations in closed form."""
        return self._expect(position, self.approximation, is_first)

    def score(self, position: Array, data: Rows) -> Array:
        """Return the score that other counts would give."""
        return self._expect(position, LaplaceApproximation(self.model, data), False).score

    def _expect(
        self, position: Array, approximation: LaplaceApproximation, is_first: bool
    ) -> Expectation:
        data, (theta, slopes, _) = approximation.data, self.space.constrain(position)
        try:
            mode = approximation.mode(theta)
        except FloatingPointError:
            return Expectation(np.full(len(position), np.nan))
        # Σ⁻¹ - Σ⁻¹VΣ⁻¹ is the mode's `precision`, so Σ itself need not be invertible.
        score = approximation.covariance_gradient(theta, mode, 0.0)
        score.beta[:] = mode.terms[1] @ data.design
        if theta.response.size:
            nodes = mode.eta + np.outer(_NODES, np.sqrt(mode.curvature.variance[data.site_of]))
            slopes_at = [
                self.model.counts.row_terms(data, eta, theta.response, True)[0] for eta in nodes
            ]
            score.response[:] = np.sum(_WEIGHTS @ slopes_at) / _WEIGHTS.sum()
        information = (
            self.space.project(approximation.information(theta), position) if is_first else None
        )
        return Expectation(self.space.pull_back(score, slopes), information)


def aemg(
    model: Specification, rng: np.random.Generator, progress: bool, *, max_iterations: int = 200
) -> Outcome:
    """Fit by the approximate EM gradient algorithm."""
    result.require_a_maximum(model)
    expect = GaussianEStep(model)
    space = expect.space
    path, _, converged = solve(model, expect, max_iterations, "aemg", progress)
    latent = expect.approximation.draw(space.values(path[-1][0]), result.LATENT_DRAWS, rng)
    cov = Sandwich(model, space, path[-1][0], expect.score, rng).cov
    return result.report(model, space, path, cov, converged=converged, info={}, latent=latent)
