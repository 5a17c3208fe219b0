"""A field's own density with the groups' effects integrated out, by Laplace's approximation.

It serves `ml` over a skew field, which is no latent Gaussian system, and centres the samplers.
"""

from collections.abc import Callable

import numpy as np

from skewfield.errors import list_some
from skewfield.inference.objectives.regression import Regression
from skewfield.inference.optimise import maximise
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
    found = np.empty(len(positions))
    for k, at in enumerate(positions):
        x = values.vector[at]
        room = min(x - parameters.lower[at], parameters.upper[at] - x)
        if at in parameters.free_beta:
            room = 10 / np.abs(model.data.design[:, at]).max()
        step = _STEP * (room if room < np.inf else 10.0)
        above = values.copy()
        below = values.copy()
        above.vector[at] = x + step
        below.vector[at] = x - step
        found[k] = (function(above) - function(below)) / (2 * step)
    return found


class IntegratedRegression:
    """A continuous response's. Under a skew field the effects' information is its expectation."""

    def __init__(self, model: Specification, regression: Regression) -> None:
        self._model = model
        self._regression = regression
        self._groups = model.groups

    def _precision(self, values: Values) -> Array:
        """Return the precision of the effects over their sds."""
        span = self._groups.span
        sds = self._groups.sds(values)
        return self._regression.information(values)[span, span] * np.outer(sds, sds) + np.eye(
            len(sds)
        )

    def with_effects(self, values: Values) -> tuple[Values, Array]:
        """Return the values with the effects at their mode, and a root of their covariance."""
        span = self._groups.span
        sds = self._groups.sds(values)
        found = values.copy()
        root = sds[:, None] * np.linalg.inv(np.linalg.cholesky(self._precision(values))).T

        def objective(white: Array) -> tuple[float, Array]:
            found.beta[span], gradient = root @ white, found.zeros()
            value = self._regression.log_likelihood(found, gradient, in_covariance=False)
            scaled = found.beta[span] / sds
            return value - float(scaled @ scaled) / 2, (gradient.beta[span] - scaled / sds) @ root

        optimum = maximise(
            objective, np.zeros(len(sds)), tolerance=1e-10, step_size=lambda step: 0.0
        )
        if not optimum.converged:
            raise FloatingPointError("the groups' effects did not reach their mode")
        found.beta[span] = root @ optimum.position
        return found, root

    def log_likelihood(self, values: Values, gradient: Values | None) -> float:
        """Return the log likelihood, and add its gradient to `gradient`."""
        try:
            found = self.with_effects(values)[0]
            sds = self._groups.sds(values)
            squares = (found.beta[self._groups.span] / sds) ** 2
            free = self._model.parameters.free
            value = self._regression.log_likelihood(found, gradient) - squares.sum() / 2
            if gradient is not None:
                gradient.groups += np.add.reduceat(
                    squares / sds, np.cumsum([0, *self._groups.sizes[:-1]])
                )
                others = free[free >= values.beta.size]
                gradient.vector[others] -= _differences(self._model, self._half_log, values, others)
            return value - self._half_log(values)
        except (FloatingPointError, np.linalg.LinAlgError):
            return -np.inf

    def cautions(self) -> list[str]:
        """Say where Laplace's approximation cannot be trusted.

        Its error in the score grows with the levels, and the score's own sd with the root of the
        rows, so it matters once the levels outnumber the rows in each.
        """
        rows = len(self._model.data.y)
        small = [
            f"{name} has {rows / len(levels):.2g} rows to a level"
            for name, levels in self._groups.levels.items()
            if rows / len(levels) < max(len(levels), _FEW_ROWS)
        ]
        if not small:
            return []
        return [
            f"Under the {self._model.field.name} field the groups' effects are integrated out only "
            f"approximately, and {list_some(small)}. With so few, the skewness can come out at "
            "half its size. Use nuts, which is exact, or field='gaussian'."
        ]

    def _half_log(self, values: Values) -> float:
        return np.linalg.slogdet(self._precision(values))[1] / 2

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        """Draw rows of values with their effects, the second half mirroring the first."""
        found, root = self.with_effects(values)
        draws = np.tile(found.vector, (count, 1))
        noise = matched_normals(count // 2, len(root), rng) @ root.T
        self._model.parameters.values(draws).beta[:, self._groups.span] += np.vstack(
            [noise, -noise]
        )
        return draws
