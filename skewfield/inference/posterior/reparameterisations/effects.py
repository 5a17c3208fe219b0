"""Coordinates for the terms' effects that are nearly independent of the parameters.

As for a latent field, each term's effects are standardised by their approximate posterior given
the parameters, on axes that make both their prior and the likelihood diagonal at the mode. Those
that many rows inform come out centred, and the others non-centred. The Jacobian is exact.
"""

from typing import Any

import numpy as np
from scipy.linalg import eigh

from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.terms import Effects, Terms
from skewfield.terms.precisions import ScaledPrecision


class _ScaledPrior:
    """A prior that an sd only scales, and so stays diagonal on the axes."""

    def __init__(self, reference: Array, size: int) -> None:
        self._variance = reference.item() ** 2
        self._size = size

    def __call__(self, own: Array) -> tuple[Any, Any]:
        """Return its precision along each axis, and what the other two methods take."""
        precision = self._variance / own.item() ** 2
        return precision, (precision, own.item())

    def log_density(self, state: Any, turned: Array, effects: Array) -> float:
        return (self._size * np.log(state[0]) - state[0] * turned.dot(turned)) / 2

    def slope(self, state: Any, turned: Array, effects: Array) -> Array:
        return -state[0] * turned

    def pull_back(self, state: Any, turned: Array, effects: Array, precision_grad: Array) -> Any:
        precision, sd = state
        total = precision_grad.sum() + (self._size / precision - turned.dot(turned)) / 2
        return -2 * precision / sd * total


class _AnyPrior:
    """Any other prior, of which the coordinates use just the diagonal on the axes."""

    def __init__(self, term: Effects, reference: Array, axes: Array) -> None:
        self._term = term
        self._axes = axes
        self._level = term.prior(reference).log_determinant

    def __call__(self, own: Array) -> tuple[Any, Any]:
        prior = self._term.prior(own)
        return self._diagonal(prior.entries), prior

    def _diagonal(self, entries: Array) -> Array:
        product = self._term.precision.pattern.times(entries, self._axes)
        return np.einsum("ij,ij->j", self._axes, product)

    def log_density(self, prior: Any, turned: Array, effects: Array) -> float:
        return (prior.log_determinant - self._level - effects @ prior.precision_times(effects)) / 2

    def slope(self, prior: Any, turned: Array, effects: Array) -> Array:
        return -prior.precision_times(effects) @ self._axes

    def pull_back(self, prior: Any, turned: Array, effects: Array, precision_grad: Array) -> Any:
        entries_grad = prior.log_determinant_gradient() - prior.pattern.form_gradient(
            effects, effects
        )
        through_axes = [self._diagonal(slope) @ precision_grad for slope in prior.slopes]
        return prior.pull_back(entries_grad) / 2 + through_axes


class _TermCoordinates:
    def __init__(
        self, term: Effects, terms: Terms, values: Values, information: Array, slope: Array
    ) -> None:
        self._span = span = terms.spans[term.name]
        self._own = terms.own[term.name]
        self._fixed = slice(terms.span.start)
        self.scores = slice(span.start - terms.span.start, span.stop - terms.span.start)
        reference = values.terms[self._own]
        prior = term.prior(reference)
        seen, self._axes = eigh(
            information[span, span], prior.pattern.matrix(prior.entries).toarray()
        )
        self._precisions = seen.clip(0)
        self._by_trend = self._axes.T @ information[span, self._fixed]
        self._linear = (slope[span] + information[span, span] @ values.beta[span]) @ self._axes
        self._linear += self._by_trend @ values.beta[self._fixed]
        is_scaled = isinstance(term.precision, ScaledPrecision)
        self._prior = (
            _ScaledPrior(reference, term.size)
            if is_scaled
            else _AnyPrior(term, reference, self._axes)
        )

    def apply(self, values: Values, scores: Array) -> tuple[float, tuple]:
        precision, prior = self._prior(values.terms[self._own])
        variance = 1 / (self._precisions + precision)
        mean = variance * (self._linear - self._by_trend.dot(values.beta[self._fixed]))
        sd = np.sqrt(variance)
        turned = mean + sd * scores
        values.beta[self._span] = effects = self._axes.dot(turned)
        logp = self._prior.log_density(prior, turned, effects) + np.log(sd).sum()
        return logp, (prior, variance, mean, sd, turned, effects)

    def pull_back(self, state: tuple, gradient: Values) -> Array:
        prior, variance, mean, sd, turned, effects = state
        turned_grad = gradient.beta[self._span].dot(self._axes)
        turned_grad += self._prior.slope(prior, turned, effects)
        gradient.beta[self._span] = 0.0
        gradient.beta[self._fixed] -= (turned_grad * variance).dot(self._by_trend)
        precision_grad = -variance * (1 + turned_grad * (mean + turned)) / 2
        gradient.terms[self._own] += self._prior.pull_back(prior, turned, effects, precision_grad)
        return turned_grad * sd


class EffectCoordinates:
    """From the likelihood's `information` about `Values.beta`, and its `slope`, at `values`."""

    def __init__(self, terms: Terms, values: Values, information: Array, slope: Array) -> None:
        self.size = terms.effect_count
        self._parts = [
            _TermCoordinates(k, terms, values, information, slope) for k in terms.effects
        ]

    def apply(self, values: Values, scores: Array) -> tuple[float, list[tuple]]:
        """Fill in the effects; return their log density and Jacobian, and `pull_back`'s input."""
        total = 0.0
        states = []
        for part in self._parts:
            try:
                logp, state = part.apply(values, scores[part.scores])
            except FloatingPointError:
                return -np.inf, []
            total += logp
            states.append(state)
        return total, states

    def pull_back(self, states: list[tuple], gradient: Values) -> Array:
        """Move the effects' gradient to the other parameters, and return that in the scores."""
        pairs = zip(self._parts, states, strict=True)
        return np.concatenate([part.pull_back(state, gradient) for part, state in pairs])
