"""Maximising the sparse Laplace likelihood, which has no gradient, in few evaluations."""

from contextlib import suppress

import numpy as np

from skewfield.inference.optimise import (
    Climb,
    by_differences,
    maximise,
    second_differences,
    whitening,
)
from skewfield.inference.regression_likelihood import require_finite
from skewfield.inference.space import Space
from skewfield.inference.sparse_laplace import SparseLaplace
from skewfield.inference.starting import step_measure
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array


class SparseClimb:
    """Climbs first with the trend at its joint mode with the field, and then in everything.

    That mode is near the trend's estimate, and costs no differences.
    """

    def __init__(self, model: Specification, likelihood: SparseLaplace, space: Space) -> None:
        self._model, self._likelihood = model, likelihood
        self._count, self._step = (
            len(model.parameters.free_beta),
            min(0.2, 10 / len(model.sites) ** 0.5),
        )
        # More sites hardly narrow a smooth trend, so its differences stay as long as with few.
        lengths = np.where(np.arange(space.size) < self._count, 0.3 / self._step, 1.0)
        self._latest, self._positions = np.zeros(space.size), dict[bytes, Array]()
        self._space = space.moved(self._latest, np.diag(lengths))

    def _height(self, position: Array) -> float:
        values, _, outside = self._space.constrain(position)
        if outside:
            return outside
        return self._likelihood.log_marginal(values) + self._space.add_prior(values, values.zeros())

    def _with_trend(self, others: Array) -> Array:
        if (key := others.tobytes()) not in self._positions:
            count, position = self._count, np.append(self._latest[: self._count], others)
            values, _, outside = self._space.constrain(position)
            with suppress(FloatingPointError):  # Then the height there is -inf too.
                if count and not outside:
                    step = self._likelihood.trend_step(values)
                    position[:count] += np.linalg.solve(self._space.scale[:count, :count], step)
                    self._latest = position
            self._positions[key] = position
        return self._positions[key]

    def run(self, limit: int) -> tuple[Space, Climb, Array]:
        """Return the space that it climbed in, the top, and the information there."""
        step, measure, count = self._step, step_measure(self._space), self._count

        def with_trend(others: Array) -> float:
            return self._height(self._with_trend(others))

        require_finite(self._height(self._latest), self._model)
        rough = maximise(
            by_differences(with_trend, step),
            self._latest[count:],
            tolerance=0.5,
            max_iterations=limit,
            information=lambda others: second_differences(with_trend, others, step),
            step_size=lambda move: measure(np.pad(move, (count, 0))),
        )
        near = self._with_trend(rough.position)
        root = whitening(information := second_differences(self._height, near, step), 8.0)
        top = maximise(
            by_differences(self._height, step),
            near,
            tolerance=0.02,
            max_iterations=limit,
            inverse=root @ root,
            step_size=measure,
        )
        moved = np.abs(top.position - near) / np.linalg.norm(root, axis=1)
        if (moved[count:] > 0.5).any():  # The curvature hardly depends on the trend.
            information = second_differences(self._height, top.position, step)
        top.path[:0] = [(self._with_trend(others), value) for others, value in rough.path[:-1]]
        return self._space, top, information
