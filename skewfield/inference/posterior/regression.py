"""The log posterior of a continuous response, at O(n) a gradient."""

from contextlib import suppress
from typing import Any

import numpy as np

from skewfield.errors import InputError
from skewfield.fields import GaussianMatch
from skewfield.inference.laplace_approximation import average_information
from skewfield.inference.optimise import Climb, curvature, maximise
from skewfield.inference.posterior.target import Target
from skewfield.inference.starting import law_starts, starting_space, starting_values, step_measure
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.responses.continuous import Continuous
from skewfield.solvers import SingularError


class Regression:
    """The likelihood of a continuous response, tabulated to a tolerance or, with None, exact."""

    def __init__(self, model: Specification, tolerance: float | None) -> None:
        assert isinstance(model.response, Continuous)
        self.field, self.residuals = model.field, model.response.residuals(model.data)
        self.solver = model.solver(self.residuals.basis, tolerance)

    def log_likelihood(self, values: Values, gradient: Values | None) -> float:
        """Return the log likelihood, and add its gradient to `gradient`."""
        factor = self.solver.at(values.covariance, gradient is not None)
        weights = self.residuals.weights(values)
        logp, weights_grad = self.field.log_density(factor, weights, values, gradient)
        return logp + self.residuals.pull_back(values, weights_grad, gradient)


class RegressionTarget(Target):
    """The posterior, or with `use_priors` off the likelihood, of a continuous response."""

    def __init__(
        self, model: Specification, *, use_priors: bool = True, tolerance: float | None = 1e-9
    ) -> None:
        self.regression = regression = Regression(model, tolerance)
        self.is_worth_threads = (
            regression.residuals.basis.size * (8 if model.fixed_nugget is None else 1) > 30_000
        )
        values, sample = starting_values(model)
        with suppress(SingularError):
            if values.law.size:
                sample = regression.solver.at(values.covariance).whiten(
                    regression.residuals.weights(values)
                )
        self._starts = law_starts(model, values, sample)
        super().__init__(
            model, starting_space(model, self._starts[0], use_priors=use_priors), regression.solver
        )

    def log_likelihood(
        self, values: Values, match: GaussianMatch, latent: Array, gradient: Values | None
    ) -> tuple[float, Array]:
        """Return the log likelihood; there is nothing latent."""
        return self.regression.log_likelihood(values, gradient), latent

    def gaussian_information(self, position: Array) -> Array:
        """Return `average_information` in the position, as if the field were Gaussian."""
        values = self.space.values(position)
        factor = self.solver.at(values.covariance)
        precision = factor.precision / values.sigma**2
        pull = precision @ factor.expand(self.regression.residuals.weights(values))
        return self.space.project(
            average_information(values, factor, precision, pull, self.model.data.design), position
        )

    def climbs(self, **options: Any) -> list[Climb]:
        """Ascend from each of the field's starts, as one need not lead to another; best first."""
        starts = [self.space.position(start) for start in self._starts]
        require_finite(self(starts[0])[0], self.model)
        found = [maximise(self, x, step_size=step_measure(self.space), **options) for x in starts]
        return sorted(found, key=lambda climb: -climb.value)

    def centred(self) -> "RegressionTarget":
        """Move the origin to the mode, and whiten by the curvature there."""
        climbs = self.climbs(tolerance=1e-4)
        best = climbs[0]
        scale = self.recentre(best.position, curvature(self, best))
        near = [climb for climb in climbs if climb.value > best.value - 3]
        self.centres = [np.linalg.solve(scale, climb.position - best.position) for climb in near]
        return self


def require_finite(value: float, model: Specification) -> None:
    """Explain a density that is zero where a fit must start."""
    if not np.isfinite(value):
        raise InputError(
            f"The {model.kernel} correlation matrix is numerically singular: some sites are too "
            "close together for so smooth a kernel or so long a range. Use nugget=True, or a "
            "rougher kernel. A kernel of your own must be positive definite."
        )
