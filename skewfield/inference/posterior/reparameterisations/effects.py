"""Coordinates for the groups' effects that are nearly independent of the parameters.

As for a latent field, each group's effects are standardised by their approximate posterior given
the parameters. Levels with many rows come out centred, and those with few non-centred.
"""

import numpy as np

from skewfield.models.groups import Groups
from skewfield.numerics.jit import Array
from skewfield.parameters import Values


class EffectCoordinates:
    """From the likelihood's `information` about `Values.beta`, and its `slope`, at `values`."""

    def __init__(self, groups: Groups, values: Values, information: Array, slope: Array) -> None:
        self.size = sum(groups.sizes)
        self._groups = groups
        span = groups.span
        self._axes = np.zeros((self.size, self.size))
        self._precisions = np.empty(self.size)
        seen = np.empty(self.size)
        for own in groups.spans.values():
            block = slice(own.start - span.start, own.stop - span.start)
            self._precisions[block], self._axes[block, block] = np.linalg.eigh(
                information[own, own]
            )
            seen[block] = slope[own] + information[own, own] @ values.beta[own]
        self._precisions = self._precisions.clip(0)
        self._fixed = slice(span.start)
        self._by_trend = self._axes.T @ information[span, self._fixed]
        self._seen = seen @ self._axes + self._by_trend @ values.beta[self._fixed]
        self._owners = np.repeat(np.eye(len(groups.sizes)), groups.sizes, axis=1)

    def apply(self, values: Values, scores: Array) -> tuple[float, tuple]:
        """Fill in the effects; return their log density and Jacobian, and `pull_back`'s input."""
        prior = (values.groups**-2).dot(self._owners)
        variance = 1 / (self._precisions + prior)
        mean = variance * (self._seen - self._by_trend.dot(values.beta[self._fixed]))
        sd = np.sqrt(variance)
        turned = mean + sd * scores
        values.beta[self._groups.span] = self._axes.dot(turned)
        logp = np.log(prior * variance).sum() - turned.dot(prior * turned)
        return logp / 2, (prior, variance, mean, sd, turned)

    def pull_back(self, values: Values, state: tuple, gradient: Values) -> Array:
        """Move the effects' gradient to the trend and the sds, and return that in the scores."""
        (prior, variance, mean, sd, turned) = state
        span = self._groups.span
        turned_grad = gradient.beta[span].dot(self._axes) - prior * turned
        gradient.beta[span] = 0.0
        gradient.beta[self._fixed] -= (turned_grad * variance).dot(self._by_trend)
        prior_grad = 1 / prior - variance - turned**2 - turned_grad * variance * (mean + turned)
        gradient.groups -= self._owners.dot(prior_grad) / values.groups**3
        return turned_grad * sd
