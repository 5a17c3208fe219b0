"""The log posterior of any model over Gaussian fields, through its latent system.

Where every row is Gaussian the latent vector is integrated out. Otherwise fixed Gaussian sites
stand in for the other rows, and a position also holds the noise behind one draw from the law that
they give: a draw from the prior, corrected by kriging its own noisy observations. The ratio of the
rows' likelihood to their sites at that draw makes the density exact. So poor sites cost speed,
never accuracy.
"""

from typing import Any, NamedTuple
from zlib import crc32

import numpy as np
from scipy.linalg import orth

from skewfield.fields import GaussianMatch
from skewfield.inference.objectives.marginal import MarginalLikelihood
from skewfield.inference.objectives.regression import require_finite
from skewfield.inference.posterior.target import Target
from skewfield.inference.starting import starting_space
from skewfield.latent.factorisation import State
from skewfield.latent.propagation import SiteApproximation
from skewfield.models.base import Model
from skewfield.numerics.jit import Array
from skewfield.parameters import Values

_MOST_CELLS = 2e7


class _Draw(NamedTuple):
    """One draw of the latent vector, less the law's mean.

    Attributes
    ----------
    from_prior, correction
        Its two parts.
    row_noise, x : ndarray
        The standard normal behind each row's observation, and the row's x at the draw.
    """

    from_prior: Array
    correction: State
    row_noise: Array
    x: Array


class SystemTarget(Target[Model]):
    """It is exact, at the cost of a factorisation for each gradient."""

    def __init__(self, model: Model) -> None:
        likelihood = MarginalLikelihood(model)
        self._system = system = likelihood.system
        space = starting_space(model, model.starting_values(), use_priors=True)
        best = likelihood.maximise(space, tolerance=1e-3)
        require_finite(best.value, model)
        reference: Any = likelihood.approximation(space.values(best.position))
        self._sites = reference.restart
        if not reference.rows.is_log_concave:  # A draw needs each site to be an observation.
            self._sites = with_positive_sites(self._sites, reference.x)
            reference = self._law(reference.values, False)
        super().__init__(
            model, space, system, 1 / reference.weights.sum() if model.has_counts else 0
        )
        self.recentre(best.position, likelihood.curvature(space, best))
        self.is_worth_threads = model.has_field and len(model.trend) >= 150

        self._is_inexact = np.zeros(len(model.trend))
        self._is_inexact[reference.rows.inexact] = 1.0
        self._row_axes = None
        if model.system_size and not model.is_exact:
            rows, size = system.stack.loading.shape
            # The rows' noise matters only through the latent values, which may be far fewer.
            if self._is_inexact.all() and size < rows <= _MOST_CELLS / size:
                loading = system.stack.loading.toarray()
                self._row_axes = orth(np.sqrt(reference.weights)[:, None] * loading)
            self.latent_size = size + (rows if self._row_axes is None else self._row_axes.shape[1])

    def log_likelihood(
        self, values: Values, match: GaussianMatch, latent: Array, gradient: Values | None
    ) -> tuple[float, Array]:
        """Return the log density of the rows and of any noise."""
        try:
            with np.errstate(all="ignore"):
                law = self._law(values, gradient is not None)
                if self.model.is_exact:
                    if gradient is not None:
                        gradient.vector += self._gradient(law, law.slopes).vector
                    return law.log_marginal, latent
                return self._with_a_draw(law, latent, gradient)
        except FloatingPointError:
            return -np.inf, latent

    def _law(self, values: Values, with_gradient: bool) -> SiteApproximation:
        fixed = self._system.at(values, with_gradient)
        return SiteApproximation(fixed, fixed.rows.first_sites(), self._sites, None)

    def _gradient(
        self,
        law: SiteApproximation,
        offset_grad: Array,
        adjoint: State | None = None,
        further: list[Array] | None = None,
    ) -> Values:
        """Return the gradient through the offset, the priors and the exact rows' noise."""
        gradient = law.prior_gradient(adjoint, further)
        gradient.beta += offset_grad @ self._system.trend
        law.rows.add_anchor_gradient(offset_grad, gradient)
        is_exact = 1 - self._is_inexact
        if is_exact.any():
            variances = is_exact * law.factorisation.row_variances
            law.rows.add_gradient(law.x, (is_exact, 0.0, -variances / 2), gradient)
        return gradient

    def _split(self, latent: Array) -> tuple[Array, Array]:
        """Return the noise behind the prior's draw, and behind each row's observation."""
        size = self._system.stack.size
        if not latent.size:
            return np.zeros(size), np.zeros(len(self._is_inexact))
        own = latent[size:]
        return latent[:size], own if self._row_axes is None else self._row_axes @ own

    def _draw(self, law: SiteApproximation, latent: Array) -> _Draw:
        stack = self._system.stack
        prior_noise, row_noise = self._split(latent)
        parts = zip(law.factorisation.priors, stack.spans, strict=True)
        from_prior = np.concatenate([prior.colour(prior_noise[span]) for prior, span in parts])
        at_rows = stack.loading @ from_prior
        correction = law.factorisation.solve(
            np.sqrt(law.weights) * row_noise - law.weights * at_rows
        )
        return _Draw(from_prior, correction, row_noise, law.x + at_rows + correction.deviation)

    def _with_a_draw(
        self, law: SiteApproximation, latent: Array, gradient: Values | None
    ) -> tuple[float, Array]:
        stack = self._system.stack
        inexact = law.rows.inexact
        draw = self._draw(law, latent)
        precision, linear = self._sites
        own_x = draw.x[inexact]
        terms = law.rows.terms(draw.x)
        log_ratio = terms[0, inexact].sum() - own_x @ (linear - precision * own_x / 2)
        logp = law.log_marginal + log_ratio - latent @ latent / 2
        if gradient is None:
            return logp, latent

        x_grad = np.zeros(len(draw.x))
        x_grad[inexact] = terms[1, inexact] - (linear - precision * own_x)
        adjoint = law.factorisation.solve(x_grad)
        offset_grad = x_grad - law.weights * adjoint.deviation
        prior_grad = stack.transposed @ offset_grad
        prior_noise = self._split(latent)[0]
        noise_grad = np.empty(stack.size)
        further = []
        by_block = map(law.factorisation.by_block, (adjoint, draw.correction))
        for prior, span, left, right in zip(
            law.factorisation.priors, stack.spans, *by_block, strict=True
        ):
            noise_grad[span], by_colour = prior.pull_back_colouring(
                prior_noise[span], prior_grad[span]
            )
            further.append(by_colour + prior.form_gradient(left, right))
        own = self._gradient(law, law.slopes + offset_grad, adjoint, further)
        # An exact row's own noise sets how far its observation pulls the draw.
        pull = (1 - self._is_inexact) * adjoint.deviation
        by_weight = pull * draw.row_noise / (2 * np.sqrt(law.weights))
        law.rows.add_gradient(draw.x, (self._is_inexact, pull, by_weight), own)
        gradient.vector += own.vector
        if not latent.size:
            return logp, latent
        row_grad = np.sqrt(law.weights) * adjoint.deviation
        row_grad = row_grad if self._row_axes is None else row_grad @ self._row_axes
        return logp, np.append(noise_grad, row_grad) - latent

    def unpack(self, position: Array) -> tuple[Array, Array]:
        """Return the parameter vector with a draw of any effects, and what else a draw keeps."""
        values = self.parameters_at(position)[0]
        if not (self.model.effect_count or self.model.latent_size):
            return values.vector, np.empty(0)
        # What was integrated out is drawn afresh, by a seed that the position decides.
        rng = np.random.default_rng(crc32(position.tobytes()))
        law = self._law(values, False)
        if self.model.is_exact:
            latent = law.mean[:, None] + law.factorisation.draw(1, rng)
        else:
            draw = self._draw(law, position[self.space.size :])
            correction = np.concatenate([u for u, _ in law.factorisation.by_block(draw.correction)])
            latent = (law.mean + draw.from_prior + correction)[:, None]
        theta = values.vector.copy()[None]
        kept = law.rows.latent_values(law.at_rows(latent, theta), None, rng)
        return theta[0], np.empty(0) if kept is None else kept[0]


def with_positive_sites(sites: Array, x: Array) -> Array:
    """Return sites with positive precisions, which pull on the rows at `x` as these do."""
    precision = np.maximum(sites[0], 1e-3 * np.abs(sites[0]).mean())
    return np.array([precision, sites[1] + (precision - sites[0]) * x])
