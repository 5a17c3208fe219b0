"""A field's own density with the terms' effects integrated out, by Laplace's approximation.

It serves `ml` over a skew field, which is no latent Gaussian system, and centres the samplers.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from skewfield.errors import list_some
from skewfield.inference.objectives.regression import Regression
from skewfield.inference.optimise import maximise
from skewfield.latent.priors import BlockValue, PrecisionPrior
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.numerics.matrices import matched_normals
from skewfield.parameters import Values

_STEP = 1e-4
_FEW_ROWS = 10


def _differences(
    model: Specification, function: Callable[[Values], float], values: Values, positions: Array
) -> Array:
    """Return a function's slopes in some of the parameters."""
    parameters = model.parameters
    slopes = np.empty(len(positions))
    for k, at in enumerate(positions):
        x = values.vector[at]
        room = min(x - parameters.lower[at], parameters.upper[at] - x)
        step = _STEP * (room if room < np.inf else 10.0)
        above = values.copy()
        below = values.copy()
        above.vector[at] = x + step
        below.vector[at] = x - step
        slopes[k] = (function(above) - function(below)) / (2 * step)
    return slopes


class _Curvature(NamedTuple):
    """The terms' priors, and roots of the effects' covariance given the data.

    `to_scores` is for the effects as their priors whiten them, and `root` for the effects.
    """

    priors: list[PrecisionPrior]
    to_scores: Array
    root: Array


class IntegratedRegression:
    """A continuous response's. Under a skew field the effects' information is its expectation."""

    def __init__(self, model: Specification, regression: Regression) -> None:
        self._model = model
        self._regression = regression
        self._terms = model.terms

    def _information(self, values: Values) -> Array:
        span = self._terms.span
        return self._regression.information(values)[span, span]

    def _curvature(self, values: Values) -> _Curvature:
        terms = self._terms
        priors = [term.prior(values.terms[terms.own[term.name]]) for term in terms.effects]
        root = block_diag(*(prior.roots[0] @ np.eye(prior.pattern.size) for prior in priors))
        precision = root.T @ self._information(values) @ root + np.eye(len(root))
        to_scores = np.linalg.inv(np.linalg.cholesky(precision)).T
        return _Curvature(priors, to_scores, root @ to_scores)

    def with_effects(self, values: Values) -> tuple[Values, Array]:
        """Return the values with the effects at their mode, and a root of their covariance."""
        curvature = self._curvature(values)
        return self._mode(values, curvature), curvature.root

    def _mode(self, values: Values, curvature: _Curvature) -> Values:
        span = self._terms.span
        mode = values.copy()
        _, to_scores, root = curvature
        self._regression.prepare_to_vary_the_trend(values)

        def objective(white: Array) -> tuple[float, Array]:
            mode.beta[span] = root @ white
            gradient = mode.zeros()
            value = self._regression.log_likelihood(mode, gradient, in_covariance=False)
            scores = to_scores @ white
            slopes = gradient.beta[span] @ root - scores @ to_scores
            return value - float(scores @ scores) / 2, slopes

        optimum = maximise(
            objective, np.zeros(len(root)), tolerance=1e-10, step_size=lambda step: 0.0
        )
        if not optimum.converged:
            raise FloatingPointError("the effects did not reach their mode")
        mode.beta[span] = root @ optimum.position
        return mode

    def log_likelihood(self, values: Values, gradient: Values | None) -> float:
        """Return the log likelihood, and add its gradient to `gradient`."""
        terms = self._terms
        try:
            curvature = self._curvature(values)
            mode = self._mode(values, curvature)
            value = self._regression.log_likelihood(mode, gradient)
            for (name, span), prior in zip(terms.spans.items(), curvature.priors, strict=True):
                effects = BlockValue(mode.beta[span], prior.precision_times(mode.beta[span]))
                value -= effects.u @ effects.dual / 2
                if gradient is not None:
                    by_own = prior.pull_back(prior.form_gradient(effects, effects))
                    gradient.terms[terms.own[name]] += by_own / 2
            if gradient is not None:
                self._add_determinant_gradient(values, curvature, gradient)
            return value + np.log(np.diag(curvature.to_scores)).sum()
        except (FloatingPointError, np.linalg.LinAlgError):
            return -np.inf

    def _add_determinant_gradient(
        self, values: Values, curvature: _Curvature, gradient: Values
    ) -> None:
        terms = self._terms
        for (name, span), prior in zip(terms.spans.items(), curvature.priors, strict=True):
            own = curvature.to_scores[span.start - terms.span.start : span.stop - terms.span.start]
            by_entries = prior.whitened_determinant_gradient(own @ own.T)
            gradient.terms[terms.own[name]] += prior.pull_back(by_entries)
        covariance = curvature.root @ curvature.root.T

        def half_trace(at: Values) -> float:
            return np.sum(covariance * self._information(at)) / 2

        at = values.positions()
        of_the_field = np.hstack([at.sigma, at.covariance, at.law])
        free = np.intersect1d(self._model.parameters.free, of_the_field).astype(int)
        gradient.vector[free] -= _differences(self._model, half_trace, values, free)

    def cautions(self) -> list[str]:
        """Say where Laplace's approximation cannot be trusted.

        Its error in the score grows with the levels, and the score's own sd with the root of the
        rows, so it matters once the levels outnumber the rows in each.
        """
        rows = len(self._model.data.y)
        small = [
            f"{term.name} has {rows / term.size:.2g} rows to a level"
            for term in self._terms.effects
            if rows / term.size < max(term.size, _FEW_ROWS)
        ]
        if not small:
            return []
        return [
            f"Under the {self._model.field.name} field the terms' effects are integrated out only "
            f"approximately, and {list_some(small)}. With so few, the skewness can come out at "
            "half its size. Use nuts, which is exact, or field='gaussian'."
        ]

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        """Draw rows of values with their effects, the second half mirroring the first."""
        mode, root = self.with_effects(values)
        draws = np.tile(mode.vector, (count, 1))
        noise = matched_normals(count // 2, len(root), rng) @ root.T
        draws[:, self._terms.span] += np.vstack([noise, -noise])
        return draws
