"""The log posterior of a spatial GLMM, at O(n²) a gradient."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skewfield.fields import GaussianMatch, IndependentField
from skewfield.inference.objectives.marginal import MarginalLikelihood
from skewfield.inference.objectives.regression import require_finite
from skewfield.inference.optimise import curvature, maximise, on_space
from skewfield.inference.posterior.reparameterisations.attenuation import (
    AttenuatedIntercept,
    LogisticAttenuation,
)
from skewfield.inference.posterior.reparameterisations.field_modes import (
    FieldModes,
    from_field,
    pull_back_field,
    to_field,
)
from skewfield.inference.posterior.reparameterisations.softplus import (
    pull_back_softplus,
    softplus_transform,
)
from skewfield.inference.posterior.reparameterisations.warp import pull_back_warp, warp, warp_for
from skewfield.inference.posterior.target import Target
from skewfield.inference.space import Space
from skewfield.inference.starting import starting_space, step_measure
from skewfield.latent import find_mode
from skewfield.latent.curvature import Curvature
from skewfield.models.specification import Specification
from skewfield.numerics.count_terms import (
    Likelihood,
    row_dispersion_slope,
    row_second_slope,
    row_terms,
)
from skewfield.numerics.jit import Array, brief
from skewfield.numerics.matrices import dot
from skewfield.parameters import Values
from skewfield.solvers import SingularError

_TOLERANCE = 1e-6


@brief
def count_log_likelihood(
    likelihood: Likelihood,
    rows: tuple,
    beta: Array,
    field: Array,
    beta_grad: Array,
    own_grad: Array,
) -> tuple[float, Array]:
    """Return log p(y | field), less its constants, and its gradient; add to the other two."""
    (y, sizes, design, site_of) = rows
    logp = 0.0
    field_grad = np.zeros(field.size)
    for r in range(y.size):
        eta = dot(design[r], beta) + field[site_of[r]]
        value, slope, _, _ = row_terms(likelihood, y[r], sizes[r], eta)
        logp += value
        field_grad[site_of[r]] += slope
        for j in range(beta.size):
            beta_grad[j] += slope * design[r, j]
        if own_grad.size:
            own_grad[0] += row_dispersion_slope(likelihood, y[r], sizes[r], eta)
        if own_grad.size > 1:
            own_grad[1] += row_second_slope(likelihood, y[r], sizes[r], eta)
    return logp, field_grad


def _are_all_free(space: Space, model: Specification) -> bool:
    """Say whether every weight on the design is an unbounded coefficient: no offset or effect."""
    is_whole = not model.reader.columns
    return is_whole and all(space.is_unbounded(f"beta[{term}]") for term in model.coefficients)


class LatentTarget(Target[Specification]):
    """The joint posterior of the parameters and the latent field.

    Its coordinates are chosen from the data, around the mode of the same model with a Gaussian
    field under the Laplace approximation.

    Attributes
    ----------
    reference : tuple
        The values there, and the field's `Mode`.
    strength : {"weak", "moderate", "rich"}
        How much the counts say about the field at a site.
    saturation : LogisticAttenuation or None
        The gain, for binary data.
    warp : Warp or None
        What non-centres the law of the innovations, if anything does.
    """

    def __init__(self, model: Specification) -> None:
        data = model.data
        design = data.trend.dense()
        rough = replace(model.plan, approximation="laplace", is_small=len(model.sites) <= 1000)
        likelihood = MarginalLikelihood(model.planned(rough))
        start = model.starting_values()
        start.law[:] = [each.start for each in model.field.parameters]
        space = starting_space(model, model.parameters.with_fixed(start), use_priors=True)
        objective = on_space(space, likelihood)
        best = maximise(
            objective, np.zeros(space.size), tolerance=1e-3, step_size=step_measure(space)
        )
        require_finite(best.value, model)
        values = likelihood.approximation(space.values(best.position)).values_at_mean()
        cov = values.sigma**2 * model.covariance.matrix(model.sites, values.covariance)
        mode = find_mode(model.family, data, values.response, cov, design @ values.beta)
        self.reference = values, mode
        solver = model.solver(None, _TOLERANCE)
        super().__init__(model, space, solver, 1 / mode.curvature.weight.sum())
        self.recentre(best.position, curvature(objective, best))
        self.latent_size = len(model.sites)
        self.is_worth_threads = len(model.sites) >= (300 if model.covariance.is_plain else 100)
        if model.effect_count:
            with_trend = Curvature(cov, data.grouping, design, mode.terms[2])
            information = with_trend.b_precision - np.eye(design.shape[1])
            self.add_effects(values, information, mode.terms[1] @ design)
        self.modes = FieldModes(model, values, mode)
        self.attenuation = LogisticAttenuation(self.modes, values) if model.is_binary else None
        if self.attenuation and self.stretch and _are_all_free(space, model):
            self.stretch = AttenuatedIntercept(self.stretch, self.attenuation)
        self._rows = data.sizes, design, data.site_of
        self._constant = 0.0
        if not values.response.size:
            self._constant = model.family.row_constants(data, values.response).sum()
        # The counts' precision at a site, over the field's.
        precision = np.mean(np.diag(cov) * mode.curvature.weight)
        is_weak = precision < 0.5 or model.is_binary
        self.strength = "weak" if is_weak else "moderate" if precision < 15 else "rich"
        # Past weak counts, a warp disturbs the modes that they pin, and so shortens the steps.
        share = 1 / (1 + precision / 10)
        self.warp = warp_for(model.field, share) if is_weak else None
        require_finite(self(np.zeros(self.size))[0], model)

    def log_likelihood(
        self, values: Values, match: GaussianMatch, latent: Array, gradient: Values | None
    ) -> tuple[float, Array]:
        """Return the log density of the counts and the latent coordinates, given θ."""
        return _AtParameters(self, values, match, gradient is not None)(latent, gradient)

    def latent_field(self, values: Values, match: GaussianMatch, latent: Array) -> Array:
        """Return σw at some latent coordinates."""
        return _AtParameters(self, values, match, False).field(latent)

    def given(self, values: Values, with_gradient: bool) -> Callable[[Array], tuple[float, Array]]:
        """Return the log density of the latent coordinates at a fixed θ, up to a constant."""
        density = _AtParameters(self, values, self.match(values), False)
        return partial(density, gradient=values.zeros() if with_gradient else None)

    def moved(self, position: Array, shifts: Array, field: Array) -> Array:
        """Return the position with this σw, and these shifts in the unconstrained parameters.

        The coefficients and effects keep their values. There must be no warp, wall or gain.
        """
        space = self.space
        found = position.copy()
        found[: space.size] += np.linalg.solve(space.scale, shifts)
        values, match, slope = self.parameters_at(found)
        if self.stretch:
            beta = self.parameters_at(position)[0].beta
            terms = self.model.coefficients
            back = np.eye(space.size)[space.coordinate("beta[Intercept]")]
            back *= (beta - values.beta)[terms.index("Intercept")] / slope
            found[: space.size] += np.linalg.solve(space.scale, back)
            values.beta[:] = beta
        if self.effects:
            self.effects.apply(values, found[space.size : -field.size])
        found[-field.size :] = _AtParameters(self, values, match, False).coordinates(field)
        return found

    def rows_under(self, own: Array) -> tuple[Array, ...]:
        """Return the rows as `count_log_likelihood` takes them, given the family's parameters."""
        return self.model.family.compiled_y(self.model.data, own), *self._rows

    def count_likelihood(
        self, values: Values, field: Array, gradient: Values
    ) -> tuple[float, Array]:
        """Return log p(y | field) and its gradient in the field; add θ's to `gradient`."""
        family = self.model.family
        own = values.response
        rows = self.rows_under(own)
        own_grad = np.empty(0) if family.is_inflated else gradient.response
        logp, field_grad = count_log_likelihood(
            family.likelihood(own), rows, values.beta, field, gradient.beta, own_grad
        )
        if family.is_inflated:  # Its parameters differ by row, so compiled code cannot add them up.
            eta = rows[2] @ values.beta + field[rows[3]]
            gradient.response += [
                k[0].sum() for k in family.parameter_terms(self.model.data, eta, own)
            ]
        if not own.size:
            return logp + self._constant, field_grad
        gradient.response += family.constant_slopes(self.model.data, own).sum(axis=1)
        return logp + family.row_constants(self.model.data, own).sum(), field_grad


class _AtParameters:
    """The density of the latent coordinates at one θ. It has θ's gradient only if asked to."""

    def __init__(
        self, target: LatentTarget, values: Values, match: GaussianMatch, with_gradient: bool
    ) -> None:
        self._target = target
        self._values = values
        self._match = match
        model = target.model
        self._factor = target.solver.at(values.covariance, with_gradient)
        extra, self._extra_slope = model.family.extra_variance(sum(values.response.tolist()))
        variances = target.modes.variances(values.covariance)
        self._gains = target.attenuation and target.attenuation(values.sigma, variances)
        gain = self._gains[0] if self._gains else 1.0
        given = values.beta, values.sigma, variances, match.values, extra, gain
        self._modes = (*target.modes.arrays, given)
        self._bend: Any = target.warp and target.warp(values.law)
        wall = model.field.wall(values.law) if target.strength != "rich" else (0.0, 0.0)
        self._depth, self._depth_slope = wall

    def field(self, latent: Array) -> Array:
        field = to_field(*self._modes, latent)[0]
        factor = self._factor
        if self._bend is None:
            return (
                softplus_transform(field, self._values.sigma, self._depth)[0]
                if self._depth
                else field
            )
        return self._values.sigma * factor.colour(
            warp(self._bend, factor.whiten(field) / self._values.sigma)[0]
        )

    def coordinates(self, field: Array) -> Array:
        assert self._bend is None
        assert not self._depth
        return from_field(self._target.modes.inverse, *self._modes[1:], field)

    def __call__(self, latent: Array, gradient: Values | None) -> tuple[float, Array]:
        field, log_jacobian = to_field(*self._modes, latent)
        density = self._warped if self._bend else self._walled if self._depth else self._plain
        try:
            logp, field_grad = density(field, gradient)
        except SingularError:
            return -np.inf, latent
        if gradient is None:
            return logp + log_jacobian, latent
        latent_grad, sigma_grad, match_grad, extra_grad, gain_grad = pull_back_field(
            *self._modes, latent, field_grad, gradient.beta, gradient.covariance
        )
        gradient.sigma += sigma_grad
        if self._gains:
            gradient.sigma += gain_grad * self._gains[1]
            gradient.covariance += gain_grad * self._gains[2]
        if gradient.response.size:
            gradient.response += extra_grad * self._extra_slope
        if gradient.law.size:
            gradient.covariance += match_grad.dot(self._match.by_covariance)
            gradient.law += match_grad.dot(self._match.by_law)
        return logp + log_jacobian, latent_grad

    def _plain(self, field: Array, gradient: Values | None) -> tuple[float, Array]:
        target = self._target
        values = self._values
        likelihood, field_grad = target.count_likelihood(
            values, field, values.zeros() if gradient is None else gradient
        )
        prior, prior_grad = target.model.field.log_density(self._factor, field, values, gradient)
        return likelihood + prior, field_grad + prior_grad

    def _walled(self, plain: Array, gradient: Values | None) -> tuple[float, Array]:
        field, log_jacobian = softplus_transform(plain, self._values.sigma, self._depth)
        logp, field_grad = self._plain(field, gradient)
        if gradient is not None:
            by_sigma, by_depth = pull_back_softplus(
                plain, self._values.sigma, self._depth, field_grad
            )
            gradient.sigma += by_sigma
            gradient.law += by_depth * self._depth_slope
        return logp + log_jacobian, field_grad

    def _warped(self, unbent: Array, gradient: Values | None) -> tuple[float, Array]:
        """Whiten the field, bend it, and colour it again."""
        target = self._target
        values = self._values
        factor = self._factor
        sigma = self._values.sigma
        into = values.zeros() if gradient is None else gradient
        w = unbent / sigma
        law = target.model.field
        assert isinstance(law, IndependentField)
        z, logp = warp(self._bend, plain := factor.whiten(w))
        prior, z_grad = law.sum_log_pdf(z, values.law, into.law)
        likelihood, field_grad = target.count_likelihood(
            values, field := sigma * factor.colour(z), into
        )
        logp += prior + likelihood - z.size * math.log(sigma) - factor.log_determinant / 2
        if gradient is None:
            return logp, field
        z_grad += factor.pull_back_colouring(z, sigma * field_grad, into.covariance)
        plain_grad = pull_back_warp(self._bend, plain, z_grad, into.law)
        into.sigma += (field_grad.dot(field) - plain_grad.dot(plain) - z.size) / sigma
        return logp, factor.pull_back_whitening(w, plain_grad, into.covariance) / sigma
