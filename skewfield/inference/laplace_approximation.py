"""Laplace's approximation to the likelihood of counts over a Gaussian field."""

import numpy as np

from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.numerics.matrices import semidefinite_factor
from skewfield.parameters import Values
from skewfield.responses import Mode, Rows, find_mode
from skewfield.solvers import Factorisation


def average_information(
    values: Values, factor: Factorisation, precision: Array, pull: Array, design: Array
) -> Array:
    """Estimate θ's information in O(n²) (Gilmour, Thompson and Cullis, 1995), to scale steps by.

    `precision` is that of the responses, or of the working responses, at the sites, and `pull` is
    its product with their residuals.
    """
    at, information = values.positions(), np.zeros((len(values), len(values)))
    moves = values.sigma * np.vstack(
        [2 * factor.matrix() @ pull, values.sigma * factor.slopes_times(pull)]
    )
    information[np.ix_(at.beta, at.beta)] = design.T @ precision @ design
    information[np.ix_(*[np.append(at.sigma, at.covariance)] * 2)] = moves @ precision @ moves.T / 2
    return information


class LaplaceApproximation:
    """Finds the mode of a model's latent field as if it were Gaussian, from the last one found."""

    def __init__(self, model: Specification, data: Rows | None = None) -> None:
        self.family, self.data, self.solver = model.counts, data or model.data, model.solver()
        self._last: tuple[bytes, Mode] | None = None

    def mode(self, values: Values) -> Mode:
        """Return the mode, or raise FloatingPointError."""
        if self._last is None or self._last[0] != values.vector.tobytes():
            cov = values.sigma**2 * self.solver.at(values.covariance).matrix()
            offset = self.data.design @ values.beta
            start = self._last[1].eta if self._last else None
            self._last = (
                values.vector.tobytes(),
                find_mode(self.family, self.data, values.response, cov, offset, start),
            )
        return self._last[1]

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        """Draw fields, the second half mirroring the first so that their mean is exact."""
        factor = semidefinite_factor(self.mode(values).curvature.posterior_cov())
        noise = rng.standard_normal((count // 2, factor.shape[1])) @ factor.T
        return self.mode(values).field + np.vstack([noise, -noise])

    def covariance_gradient(self, values: Values, mode: Mode, adjoint: Array | float) -> Values:
        """Return the gradient through σ²C, where `adjoint` carries the mode's own movement."""
        cov_grad = np.outer(mode.pull + 2 * adjoint, mode.pull)
        cov_grad -= mode.curvature.precision
        gradient, factor = values.zeros(), self.solver.at(values.covariance)
        gradient.sigma = np.vdot(cov_grad, mode.cov) / values.sigma
        gradient.covariance[:] = values.sigma**2 / 2 * factor.pull_back_matrix(cov_grad)
        return gradient

    def log_marginal(self, values: Values) -> tuple[float, Values]:
        """Return Laplace's approximation to log p(y | θ), and its exact gradient."""
        try:
            mode, data = self.mode(values), self.data
        except FloatingPointError:
            return -np.inf, values.zeros()
        _, slope, weight, weight_slope = mode.terms
        by_mode = -mode.curvature.variance * data.by_site(weight_slope) / 2
        adjoint = by_mode - mode.curvature.precision @ (mode.cov @ by_mode)
        gradient = self.covariance_gradient(values, mode, adjoint)
        moved, variance = (mode.cov @ adjoint)[data.site_of], mode.curvature.variance[data.site_of]
        gradient.beta[:] = (slope - variance * weight_slope / 2 - moved * weight) @ data.design
        if values.response.size:
            value, slope, weight, _ = self.family.row_terms(data, mode.eta, values.response, True)
            gradient.response[:] = np.sum(value + moved * slope - variance * weight / 2)
        return mode.log_marginal, gradient

    def information(self, values: Values) -> Array:
        """Return `average_information` for the working responses."""
        data, mode, factor = self.data, self.mode(values), self.solver.at(values.covariance)
        weighted = data.design * mode.terms[2][:, None]
        means = data.by_site(weighted) / mode.curvature.weight[:, None]
        information = average_information(
            values, factor, mode.curvature.precision, mode.pull, means
        )
        at = values.positions()
        information[np.ix_(at.beta, at.beta)] += weighted.T @ (data.design - means[data.site_of])
        information[at.response, at.response] = (
            1 / np.where(values.response, values.response, 1) ** 2
        )
        return information
