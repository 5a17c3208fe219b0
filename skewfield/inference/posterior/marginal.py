"""The log posterior of a continuous response whose fields and known errors are integrated out."""

import numpy as np

from skewfield.fields import GaussianMatch
from skewfield.inference.objectives.marginal import MarginalLikelihood
from skewfield.inference.objectives.regression import require_finite
from skewfield.inference.posterior.target import Target
from skewfield.inference.starting import starting_space, starting_values
from skewfield.latent import propagate
from skewfield.models.latent_system import latent_system
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.parameters import Values


class MarginalTarget(Target):
    """It is exact, at the cost of a factorisation for each gradient."""

    def __init__(self, model: Specification) -> None:
        self._system = latent_system(model)
        likelihood = MarginalLikelihood(self._system, propagate)
        space = starting_space(model, starting_values(model)[0], use_priors=True)
        best = likelihood.maximise(space, tolerance=1e-3)
        require_finite(best.value, model)
        super().__init__(model, space, self._system)
        self.recentre(best.position, likelihood.curvature(space, best))
        self.is_worth_threads = len(model.sites) >= 150

    def log_likelihood(
        self, values: Values, match: GaussianMatch, latent: Array, gradient: Values | None
    ) -> tuple[float, Array]:
        """Return the log likelihood; nothing latent is left."""
        try:
            with np.errstate(all="ignore"):
                found = propagate(self._system.at(values, gradient is not None))
                if gradient is not None:
                    gradient.vector += found.gradient().vector
        except FloatingPointError:
            return -np.inf, latent
        return found.log_marginal, latent

    def findings(self, theta: Array) -> dict[str, str]:
        """Add that predictions come from the system."""
        return super().findings(theta) | {"approximation": "ep"}
