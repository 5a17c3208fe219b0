"""The log posterior of a spatial GLMM, at O(n²) a gradient."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from skewfield.inference.gaussian_approximation import GaussianApproximation, Mode
from skewfield.inference.optimise import curvature, maximise, on_space
from skewfield.inference.posterior.guide import Guide, build_guide, pull_back_field, to_field
from skewfield.inference.posterior.regression import require_finite
from skewfield.inference.posterior.target import Target
from skewfield.inference.posterior.warp import pull_back_warp, warp
from skewfield.inference.starting import starting_space, starting_values, step_measure
from skewfield.models.parameters import ALPHA, NUGGET, PHI, SIGMA, SKEW
from skewfield.models.spatial_model import SpatialModel
from skewfield.numerics.chebyshev import combine
from skewfield.numerics.density import matrix_logp, standard_logp
from skewfield.numerics.fields import symmetric_root
from skewfield.numerics.jit import Array, compiled
from skewfield.numerics.likelihoods import alpha_kernel, count_constant, count_kernel
from skewfield.numerics.reuse import reused
from skewfield.numerics.root_table import RootTable
from skewfield.numerics.roots import dot, packed_times

_TABLE_BYTES = 1e9
_TOLERANCE = 1e-6


class Counts(NamedTuple):
    """The observed rows, for compiled code."""

    family: int
    y: Array
    sizes: Array
    design: Array
    site_of: Array


@compiled
def count_likelihood(
    counts: Counts, theta: Array, field: Array, theta_bar: Array
) -> tuple[float, Array]:
    """Return log p(y | field), less a constant, and its gradient; add θ's to `theta_bar`."""
    logp, field_bar, alpha = 0.0, np.zeros(field.size), theta[ALPHA]
    for row in range(counts.y.size):
        y, size, site = counts.y[row], counts.sizes[row], counts.site_of[row]
        eta = dot(counts.design[row], theta) + field[site]
        value, slope, _, _ = count_kernel(counts.family, y, size, eta, alpha)
        logp += value
        field_bar[site] += slope
        for j in range(counts.design.shape[1]):
            theta_bar[j] += slope * counts.design[row, j]
        if alpha:
            logp += count_constant(counts.family, y, size, alpha)
            theta_bar[ALPHA] += alpha_kernel(y, size, eta, alpha)[0]
    return logp, field_bar


@compiled
def _plain(
    code: int,
    theta: Array,
    level: Array,
    latent: Array,
    guide: Guide,
    counts: Counts,
    weights: Array,
    coefficients: Array,
) -> tuple[float, Array, Array, Array]:
    theta_bar = np.zeros(theta.size)
    field, logp, saved = to_field(guide, theta, level, latent)
    likelihood, field_bar = count_likelihood(counts, theta, field, theta_bar)
    rows = combine(weights, coefficients)
    prior, prior_bar, slopes = matrix_logp(code, rows, field, theta[SIGMA], theta[SKEW])
    slopes[1] /= theta[PHI]
    for k in range(4):
        theta_bar[SIGMA + k] += slopes[k]
    for i in range(field.size):
        field_bar[i] += prior_bar[i]
    latent_bar = pull_back_field(guide, theta, level, latent, saved, field_bar, theta_bar)
    return logp + likelihood + prior, theta_bar, latent_bar, field


@compiled
def _scaled(vector: Array, factor: float) -> Array:
    for i in range(vector.size):
        vector[i] *= factor
    return vector


@compiled
def _warped(
    code: int,
    theta: Array,
    level: Array,
    latent: Array,
    guide: Guide,
    counts: Counts,
    weights: Array,
    coefficients: Array,
    root_weights: Array,
    root_coefficients: Array,
    shares: Array,
) -> tuple[float, Array, Array, Array]:
    n, sigma, skew = latent.size, theta[SIGMA], theta[SKEW]
    theta_bar = np.zeros(theta.size)
    inverse, root = combine(weights, coefficients), combine(root_weights, root_coefficients)
    unbent, logp, saved = to_field(guide, theta, level, latent)
    plain = _scaled(packed_times(inverse[0], unbent), 1 / sigma)
    z, log_jacobian = warp(code, skew, shares, plain)
    field = _scaled(packed_times(root[0], z), sigma)
    prior, z_bar, _, skew_bar = standard_logp(code, z, z, skew)
    likelihood, field_bar = count_likelihood(counts, theta, field, theta_bar)
    logp += log_jacobian + prior + likelihood - n * (math.log(sigma) + inverse[0, -1] / 2)

    through_field = packed_times(root[0], field_bar)
    for i in range(n):
        z_bar[i] += sigma * through_field[i]
    plain_bar, through_warp = pull_back_warp(code, skew, shares, plain, z_bar)
    theta_bar[SKEW] += skew_bar + through_warp
    theta_bar[SIGMA] += (dot(field_bar, field) - dot(plain_bar, plain) - n) / sigma
    for row in range(1, min(len(inverse), len(root))):
        slope = sigma * dot(field_bar, packed_times(root[row], z)) - n * inverse[row, -1] / 2
        slope += dot(plain_bar, packed_times(inverse[row], unbent)) / sigma
        theta_bar[SIGMA + row] += slope / theta[PHI] if row == 1 else slope
    unbent_bar = _scaled(packed_times(inverse[0], plain_bar), 1 / sigma)
    latent_bar = pull_back_field(guide, theta, level, latent, saved, unbent_bar, theta_bar)
    return logp, theta_bar, latent_bar, field


class LatentTarget(Target):
    """The joint posterior of the parameters and the latent field.

    Its coordinates are chosen from the data, around the mode of the same model with a Gaussian
    field under the Laplace approximation.
    """

    def __init__(self, model: SpatialModel) -> None:
        data, parameters = model._observed, model._parameters
        approximation = GaussianApproximation(model)
        theta = starting_values(model)
        theta[SKEW] = parameters.fixed[SKEW]
        space = starting_space(model, theta, use_priors=True)
        objective = on_space(space, approximation.log_marginal)
        best = maximise(
            objective, np.zeros(space.size), tolerance=1e-3, step_size=step_measure(space)
        )
        theta = space.theta(best.position)
        mode = approximation.mode(theta)
        super().__init__(model, space, noise=1 / float(mode.weight.sum()))
        self.recentre(best.position, curvature(objective, best))
        self.reference = theta, mode
        self.latent_size = len(data.sites)
        self.is_worth_threads = self.latent_size >= 120
        self.guide = build_guide(model, theta, mode)
        self.counts = Counts(model._family.code, data.y, data.sizes, data.design, data.site_of)
        self.shares = _warp_shares(model, mode)
        nugget = None if parameters.is_free(NUGGET) else parameters.fixed[NUGGET]
        self.tables = [
            _table(model, nugget, power)
            for power in ([-0.5] if self.shares is None else [-0.5, 0.5])
        ]
        require_finite(self(np.zeros(self.size))[0], model)

    def likelihood(
        self, theta: Array, level: Array, latent: Array, gradient: bool
    ) -> tuple[float, Array, Array, Array]:
        """Return the log density of the counts and the latent coordinates, given θ."""
        inputs = []
        for table in self.tables:
            weights, coefficients = table.expansion(theta[PHI], theta[NUGGET])
            inputs += [weights if gradient else weights[:1], coefficients]
        return self._evaluate(theta, level, latent, inputs)

    def given(self, theta: Array) -> Callable[[Array], tuple[float, Array]]:
        """Return the log density of the latent coordinates at a fixed θ, up to a constant."""
        level, inputs = self.level(theta), []
        for table in self.tables:
            weights, coefficients = table.expansion(theta[PHI], theta[NUGGET])
            inputs += [np.ones((1, 1)), combine(weights[:1], coefficients)]

        def density(latent: Array) -> tuple[float, Array]:
            logp, _, latent_bar, _ = self._evaluate(theta, level, latent, inputs)
            return logp, latent_bar

        return density

    def _evaluate(
        self, theta: Array, level: Array, latent: Array, expansions: list[Array]
    ) -> tuple[float, Array, Array, Array]:
        kernel: Any = _plain if self.shares is None else _warped
        inputs = expansions if self.shares is None else [*expansions, self.shares]
        return kernel(
            self.model._field.code, theta, level, latent, self.guide, self.counts, *inputs
        )


def _table(model: SpatialModel, nugget: float | None, power: float) -> RootTable:
    sites, kernel = model._observed.sites, model.kernel
    build = partial(
        RootTable, sites, kernel, nugget, power=power, tolerance=_TOLERANCE, budget=_TABLE_BYTES
    )
    return reused(sites.points, ("root", kernel, nugget, power), build)


def _warp_shares(model: SpatialModel, mode: Mode) -> Array | None:
    """Return how far to non-centre each site's skewness: as far as the data leave it free."""
    if not model._field.has_skewed_root:
        return None
    root = symmetric_root(mode.cov)
    information = np.einsum("ij,j,ij->i", root, mode.weight, root)
    shares = 1 / (1 + 0.3 * information)
    return shares if shares.mean() > 0.1 else None
