"""The log posterior of a continuous response, at O(n) a gradient."""

from typing import Any

import numpy as np

from skewfield.errors import InputError
from skewfield.inference.optimise import Climb, curvature, maximise
from skewfield.inference.posterior.target import Target
from skewfield.inference.starting import starting_space, starting_values, step_measure
from skewfield.models.parameters import BETA, NUGGET, PHI, SIGMA, SKEW
from skewfield.models.spatial_model import SpatialModel
from skewfield.numerics.chebyshev import combine
from skewfield.numerics.density import basis_logp
from skewfield.numerics.fields import shape_from_sample
from skewfield.numerics.jit import Array, compiled
from skewfield.numerics.root_table import RootTable, trend_basis
from skewfield.numerics.roots import dot


@compiled
def _likelihood(
    code: int, theta: Array, mixing: Array, basis: Array, weights: Array, coefficients: Array
) -> tuple[float, Array]:
    terms = theta.size + SIGMA
    residual = np.empty(len(mixing))
    for k in range(residual.size):
        residual[k] = mixing[k, terms] - dot(theta[:terms], mixing[k])
    rows = combine(weights, coefficients)
    logp, residual_bar, slopes = basis_logp(code, rows, basis, residual, theta[SIGMA], theta[SKEW])
    theta_bar = np.zeros(theta.size)
    for k in range(residual.size):
        for j in range(terms):
            theta_bar[j] -= residual_bar[k] * mixing[k, j]
    for k in range(4):
        theta_bar[terms + k] = slopes[k]
    theta_bar[PHI] /= theta[PHI]
    return logp, theta_bar


class RegressionTarget(Target):
    """The posterior, or with `use_priors` off the likelihood, of a continuous response."""

    def __init__(self, model: SpatialModel, *, use_priors: bool = True) -> None:
        data, parameters = model._observed, model._parameters
        self._basis, self._mixing = trend_basis(data.design, data.y)
        nugget = None if parameters.is_free(NUGGET) else parameters.fixed[NUGGET]
        self.table = RootTable(data.sites, model.kernel, nugget, basis=self._basis)
        self.is_worth_threads = self._basis.size * (8 if nugget is None else 1) > 30_000
        self._code = model._field.code
        theta = starting_values(model)
        if parameters.is_free(SKEW) and np.isfinite(z := self.whitened(theta)).all():
            theta[SKEW] = model._field.skew_from_shape(shape_from_sample(z))
        super().__init__(model, starting_space(model, theta, use_priors=use_priors))

    def likelihood(
        self, theta: Array, level: Array, latent: Array, gradient: bool
    ) -> tuple[float, Array, Array, Array]:
        """Return the log likelihood and its gradient; there is nothing latent."""
        weights, coefficients = self.table.expansion(theta.item(PHI), theta.item(NUGGET))
        weights = weights if gradient else weights[:1]
        logp, bar = _likelihood(self._code, theta, self._mixing, self._basis, weights, coefficients)
        return logp, bar, latent, latent

    def whitened(self, theta: Array) -> Array:
        """Return C^(-1/2)(y - Xβ)/σ."""
        row = combine(*self.table.expansion(theta[PHI], theta[NUGGET]))[0, :-1]
        weights = self._mixing @ np.append(-theta[BETA], 1)
        return weights @ row.reshape(self._basis.shape) / theta[SIGMA]

    def climbs(self, **options: Any) -> list[Climb]:
        """Ascend from each sign of the skewness, as neither need lead to the other; best first."""
        space, starts = self.space, [np.zeros(self.space.size)]
        require_finite(self(starts[0])[0], self.model)
        if self.model._parameters.is_free(SKEW):
            theta = space.theta(starts[0])
            theta[SKEW] *= -1
            starts.append(space.position(theta))
        found = [maximise(self, x, step_size=step_measure(space), **options) for x in starts]
        return sorted(found, key=lambda climb: -climb.value)

    def centred(self) -> "RegressionTarget":
        """Move the origin to the mode, and whiten by the curvature there."""
        climbs = self.climbs(tolerance=1e-4)
        best = climbs[0]
        scale = self.recentre(best.position, curvature(self, best))
        near = [climb for climb in climbs if climb.value > best.value - 3]
        self.centres = [np.linalg.solve(scale, climb.position - best.position) for climb in near]
        return self


def require_finite(value: float, model: SpatialModel) -> None:
    """Explain a density that is zero where a fit must start."""
    if not np.isfinite(value):
        raise InputError(
            f"The {model.kernel} correlation matrix is numerically singular: some sites are too "
            "close together for so smooth a kernel or so long a range. Use nugget=True, or a "
            "rougher kernel."
        )
