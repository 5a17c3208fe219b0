"""AEMG: the EM gradient algorithm, with expectations under the Gaussian approximation."""

import numpy as np

from skewfield.inference.mle import result
from skewfield.inference.objectives.marginal import MarginalLikelihood
from skewfield.inference.papers.em import EStep, Expectation, solve
from skewfield.inference.papers.sandwich import Sandwich
from skewfield.inference.plans import LATENT_DRAWS
from skewfield.inference.starting import starting_space
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.responses import Rows
from skewfield.results.outcome import Outcome

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


class GaussianEStep(EStep):
    """The gradient of -½ log|Σ| - ½ tr(Σ⁻¹V) - ½ (m - μ)'Σ⁻¹(m - μ), with N(m, V) held fixed."""

    def __init__(self, model: Specification) -> None:
        super().__init__(starting_space(model, model.starting_values(), use_priors=False))
        self.model = model
        self.likelihood = MarginalLikelihood(model)

    def __call__(self, position: Array, is_first: bool) -> Expectation:
        """Take expectations in closed form."""
        return self._expect(position, self.likelihood, is_first)

    def score(self, position: Array, data: Rows) -> Array:
        """Return the score that other counts would give."""
        likelihood = MarginalLikelihood(self.model, self.model.system(rows=data))
        return self._expect(position, likelihood, False).score

    def _expect(
        self, position: Array, likelihood: MarginalLikelihood, is_first: bool
    ) -> Expectation:
        theta, slopes, _ = self.space.constrain(position)
        try:
            found = likelihood.approximation(theta)
        except FloatingPointError:
            return Expectation(np.full(len(position), np.nan))
        score = found.prior_gradient()
        score.beta += found.slopes @ self.model.data.design
        for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
            eta = found.x + node * np.sqrt(found.factorisation.row_variances)
            for at, terms in found.rows.parameter_terms(eta):
                score.vector[at] += weight * terms[0].sum()
        information = likelihood.information(self.space, position) if is_first else None
        return Expectation(self.space.pull_back(score, slopes), information)


def aemg(
    model: Specification, rng: np.random.Generator, progress: bool, *, max_iterations: int = 200
) -> Outcome:
    """Fit by the approximate EM gradient algorithm."""
    result.require_a_maximum(model)
    expect = GaussianEStep(model)
    space = expect.space
    path, _, converged = solve(model, expect, max_iterations, "aemg", progress)
    values = space.values(path[-1][0])
    theta = np.tile(values.vector, (LATENT_DRAWS // 2, 1))
    latent = np.concatenate(expect.likelihood.approximation(values).draw(theta, rng)[1])  # type: ignore[arg-type]
    cov = Sandwich(model, space, path[-1][0], expect.score, rng).cov
    return result.report(model, space, path, cov, converged=converged, info={}, latent=latent)
