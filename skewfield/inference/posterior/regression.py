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
from skewfield.responses.continuous import Residuals
from skewfield.solvers import SingularError, Solver


class Regression:
    """The likelihood of a continuous response, tabulated to a tolerance or, with None, exact."""

    def __init__(self, model: Specification, tolerance: float | None) -> None:
        self._model, self._tolerance, self._response = model, tolerance, model.continuous
        self._start, self._windows = (
            model.response.starting_values(model.data),
            dict[float, tuple[Residuals, Solver]](),
        )
        self._is_fixed = not any(
            model.parameters.is_free(each.name) for each in model.response.parameters
        )
        self._constant = (
            self._response.log_jacobian(model.data.measured, model.parameters.fixed.response)
            if self._is_fixed
            else 0.0
        )

    def parts(self, values: Values) -> tuple[Residuals, Solver]:
        """Return the residuals that serve these values, and a solver for their basis."""
        window = 0.0 if self._is_fixed else self._response.window(values.response, self._start)
        if window not in self._windows:
            data = self._model.data
            if self._is_fixed:
                residuals = Residuals(data.design, self._response.modelled(data.y, values.response))
            else:
                residuals = self._response.residuals(data, window)
            self._windows[window] = residuals, self._model.solver(residuals.basis, self._tolerance)
        return self._windows[window]

    def log_likelihood(self, values: Values, gradient: Values | None) -> float:
        """Return the log likelihood, and add its gradient to `gradient`."""
        try:
            residuals, solver = self.parts(values)
        except SingularError:
            return -np.inf
        factor, modelled = (
            solver.at(values.covariance, gradient is not None),
            residuals.modelled(values),
        )
        logp, weights_grad = self._model.field.log_density(
            factor, residuals.weights(values, modelled), values, gradient
        )
        if gradient is not None:
            residuals.pull_back(modelled, weights_grad, gradient)
        return logp + self.log_jacobian(residuals, values, gradient)

    def log_jacobian(self, residuals: Residuals, values: Values, gradient: Values | None) -> float:
        """Return the log Jacobian from the response to the field, and add its gradient."""
        return self._constant + residuals.log_jacobian(values, gradient)

    def describe(self) -> str:
        """Say how the correlation matrix has been computed with."""
        return "; ".join(dict.fromkeys(solver.describe() for _, solver in self._windows.values()))


class RegressionTarget(Target):
    """The posterior, or with `use_priors` off the likelihood, of a continuous response."""

    def __init__(
        self, model: Specification, *, use_priors: bool = True, tolerance: float | None = 1e-9
    ) -> None:
        self.regression, (values, sample) = Regression(model, tolerance), starting_values(model)
        residuals, solver = self.regression.parts(values)
        self.is_worth_threads = (
            residuals.basis.size * (8 if model.fixed_nugget is None else 1) > 60_000
        )
        with suppress(SingularError):
            if values.law.size:
                sample = solver.at(values.covariance).whiten(residuals.weights(values))
        self._starts = law_starts(model, values, sample)
        super().__init__(
            model, starting_space(model, self._starts[0], use_priors=use_priors), self.regression
        )

    def log_likelihood(
        self, values: Values, match: GaussianMatch, latent: Array, gradient: Values | None
    ) -> tuple[float, Array]:
        """Return the log likelihood; there is nothing latent."""
        return self.regression.log_likelihood(values, gradient), latent

    def gaussian_information(self, position: Array) -> Array:
        """Return `average_information` in the position, as if the field were Gaussian."""
        values = self.space.values(position)
        residuals, solver = self.regression.parts(values)
        factor = solver.at(values.covariance)
        precision = factor.precision / values.sigma**2
        pull = precision @ factor.expand(residuals.weights(values))
        information = average_information(values, factor, precision, pull, self.model.data.design)
        # The response's own parameters move the residual, as the coefficients do.
        slopes, at = factor.expand(residuals.modelled(values)[1:]), values.positions()
        moves, both = (
            np.vstack([-self.model.data.design.T, slopes]),
            np.append(at.beta, at.response[: len(slopes)]),
        )
        information[np.ix_(both, both)] = moves @ precision @ moves.T
        return self.space.project(information, position)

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
