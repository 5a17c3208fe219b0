"""The log posterior of a model whose field lies on a lattice, at O(n) a gradient.

The weights on the sine basis are standardised by their approximate posterior given the
parameters, on axes that make both their prior and the likelihood diagonal at the mode. The
Jacobian is exact, so a rough approximation costs speed, never accuracy.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from skewfield.fields import GaussianField
from skewfield.fields.base import GaussianMatch
from skewfield.inference.objectives.regression import require_finite
from skewfield.inference.optimise import curvature, maximise
from skewfield.inference.posterior.target import Target
from skewfield.inference.starting import starting_space, step_measure
from skewfield.latent.factorisation import State
from skewfield.latent.laplace import newton
from skewfield.latent.likelihoods import RowLikelihood, with_positive_weights
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.numerics.separable import SeparableBasis
from skewfield.parameters import Values
from skewfield.space import Sites

_MOST_ROUNDS = 8


class _Curvature:
    """The precision of the standardised weights, as Newton's method asks for it."""

    reuses = 8

    def __init__(self, basis: SeparableBasis, sds: Array, weights: Array) -> None:
        self._basis = basis
        self._sds = sds
        self.information = np.zeros((len(sds), len(sds)))
        for rows, block in basis.blocks():
            scaled = block * np.sqrt(weights[rows])[:, None]
            self.information += scaled.T @ scaled
        self.information *= np.outer(sds, sds)
        self._factor = cho_factor(self.information + np.eye(len(sds)))

    def solve(self, linear: Array, near: State | None = None) -> State:
        u = cho_solve(self._factor, self._sds * self._basis.transposed_times(linear))
        return State(u, u, self._basis.times(self._sds * u))


class _Placed(NamedTuple):
    """The weights at one position, and what their gradient needs."""

    weights: Array
    log_sds: Array
    narrowing: Array
    """Each weight's prior precision, over that at the reference."""
    sharpening: float
    """The same for the rows."""
    variance: Array
    mean: Array
    turned: Array


class _WeightCoordinates:
    """Built about the weights' mode at some reference values."""

    def __init__(self, model: Specification, values: Values, rows: RowLikelihood) -> None:
        assert model.lattice
        self._field = field = model.lattice
        self._log_sds = field.log_sds(values)
        self._noise = field.noise(values).variance
        sds = np.exp(self._log_sds)
        offset = model.trend @ values.beta - rows.anchor
        start = np.zeros(len(offset)) + rows.rough_predictor()
        mode, bend = newton(
            lambda x: with_positive_weights(rows.terms(x)),
            offset,
            lambda weights: _Curvature(field.basis, sds, weights),
            start,
            1e-3,
        )
        seen, self._axes = np.linalg.eigh(bend.information)
        self._precisions = seen.clip(0)
        self._squares = self._axes**2
        self._sds = sds
        _, slopes, weights, _ = mode.terms
        trend = model.trend.dense()
        crossed = np.array([field.basis.transposed_times(weights * k) for k in trend.T])
        self._by_trend = (crossed.reshape(-1, len(sds)) * sds @ self._axes).T
        self._linear = (1 + self._precisions) * (mode.state.u @ self._axes)
        self._linear += self._by_trend @ values.beta
        explained = self._by_trend.T / (1 + self._precisions) @ self._by_trend
        self.trend_information = (trend.T * weights) @ trend - explained
        self.trend_slope = slopes @ trend

    def apply(self, values: Values, scores: Array) -> _Placed:
        log_sds = self._field.log_sds(values)
        narrowing = np.exp(2 * (self._log_sds - log_sds))
        sharpening = self._noise / self._field.noise(values).variance if self._noise else 1.0
        variance = 1 / (sharpening * self._precisions + narrowing @ self._squares)
        mean = variance * sharpening * (self._linear - self._by_trend @ values.beta)
        turned = mean + np.sqrt(variance) * scores
        weights = self._sds * (self._axes @ turned)
        return _Placed(weights, log_sds, narrowing, sharpening, variance, mean, turned)

    def pull_back(
        self, values: Values, at: _Placed, by_weight: Array, by_log_sd: Array, gradient: Values
    ) -> Array:
        """Add the gradient in the parameters, with the Jacobian's; return that in the scores."""
        by_turned = (self._sds * by_weight) @ self._axes
        by_precision = -at.variance * (1 + by_turned * (at.mean + at.turned)) / 2
        gradient.beta -= at.sharpening * (by_turned * at.variance) @ self._by_trend
        by_log_sd = by_log_sd - 2 * at.narrowing * (self._squares @ by_precision)
        self._field.pull_back(values, by_log_sd, gradient)
        if self._noise:
            noise = self._field.noise(values)
            by_log_sharpening = (
                at.sharpening * by_precision @ self._precisions + by_turned @ at.mean
            )
            gradient.vector -= by_log_sharpening * noise.slopes / noise.variance
        return by_turned * np.sqrt(at.variance)


class LatticeTarget(Target[Specification]):
    """The joint posterior of the parameters and the lattice's coefficients."""

    def __init__(self, model: Specification) -> None:
        assert model.lattice
        self._field = model.lattice
        values = model.starting_values()
        values.law[:] = [each.start for each in model.field.parameters]
        values = model.parameters.with_fixed(values)
        super().__init__(model, starting_space(model, values, use_priors=True), model.lattice)
        self.match = model.field.gaussian_match(Sites(self._field.lattice.nodes), model.covariance)
        self.is_worth_threads = len(model.trend) * model.latent_size > 1e6
        self._fixed_rows = None
        if model.has_counts and not values.response.size:
            self._fixed_rows = self._rows_at(values)
        # At scores of zero, a Gaussian field's density is Laplace's marginal of the parameters.
        self._innovations: Any = GaussianField()
        with np.errstate(all="ignore"):
            self._centre(values)
        self._innovations = model.field

    def _centre(self, values: Values) -> None:
        """Build the coordinates and climb in them by turns, until the climb gains little."""
        size = self.space.size

        def marginal(position: Array) -> tuple[float, Array]:
            value, gradient = self(np.append(position, np.zeros(self.latent_size)))
            return value, gradient[:size]

        position = np.zeros(size)
        options: dict[str, Any] = {"tolerance": 1e-2, "step_size": step_measure(self.space)}
        for _ in range(_MOST_ROUNDS):
            self._coordinates = own = _WeightCoordinates(self.model, values, self._rows_at(values))
            self.latent_size = self.model.latent_size
            if self.model.effect_count:
                self.add_effects(values, own.trend_information, own.trend_slope)
            best = maximise(marginal, position, max_iterations=30, **options)
            require_finite(best.value, self.model)
            position = best.position
            values = values.like(self.unpack(np.append(position, np.zeros(self.latent_size)))[0])
            if best.value - best.path[0][1] < 0.5:
                break
        self.recentre(position, curvature(marginal, best))

    def _rows_at(self, values: Values) -> RowLikelihood:
        model = self.model
        noise = self._field.noise(values)
        return self._fixed_rows or model.row_likelihood(model.data, values, noise, values.sigma)

    def log_likelihood(
        self, values: Values, match: GaussianMatch, latent: Array, gradient: Values | None
    ) -> tuple[float, Array]:
        """Return the log density of the rows and of the scores, given θ."""
        lattice, basis = self._field.lattice, self._field.basis
        into = values.zeros() if gradient is None else gradient
        with np.errstate(all="ignore"):
            at = self._coordinates.apply(values, latent)
            coefficients = at.weights * np.exp(-at.log_sds)
            innovations = lattice.sine_transform(coefficients)
            prior, by_innovation = self._innovations.sum_log_pdf(innovations, values.law, into.law)
            rows = self._rows_at(values)
            x = self.model.trend @ values.beta - rows.anchor + basis.times(at.weights)
            terms = rows.terms(x)
            log_jacobian = np.log(at.variance).sum() / 2 - at.log_sds.sum()
            logp = terms[0].sum() + rows.constant + prior + log_jacobian
            if gradient is None or not np.isfinite(logp):
                return logp, latent
            gradient.beta += terms[1] @ self.model.trend
            rows.add_gradient(x, (1.0, 0.0, 0.0), gradient)
            rows.add_anchor_gradient(terms[1], gradient)
            by_coefficient = lattice.sine_transform(by_innovation)
            by_weight = basis.transposed_times(terms[1]) + by_coefficient * np.exp(-at.log_sds)
            by_log_sd = -1 - coefficients * by_coefficient
            return logp, self._coordinates.pull_back(values, at, by_weight, by_log_sd, gradient)

    def latent_field(self, values: Values, match: GaussianMatch, latent: Array) -> Array:
        """Return the lattice's coefficients, which a draw keeps in place of the field."""
        at = self._coordinates.apply(values, latent)
        return at.weights * np.exp(-at.log_sds)
