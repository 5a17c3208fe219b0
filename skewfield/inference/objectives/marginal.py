"""The marginal likelihood of a latent Gaussian system, as an objective to maximise or explore."""

from typing import Any

import numpy as np

from skewfield.inference.optimise import Optimum, maximise, on_space
from skewfield.inference.space import Space
from skewfield.inference.starting import step_measure
from skewfield.latent import APPROXIMATIONS, Approximation, LatentSystem
from skewfield.models.base import Model
from skewfield.numerics.jit import Array
from skewfield.parameters import Values

_FEW_COEFFICIENTS = 12


class MarginalLikelihood:
    """log p(y | θ), as a model's plan has it, for its own system or another like it.

    Each evaluation starts from the last, which changes only its speed.
    """

    def __init__(self, model: Model, system: LatentSystem | None = None) -> None:
        self.model = model
        self.system = system or model.system()
        self.is_small = model.plan.is_small
        self._approximate = APPROXIMATIONS[model.plan.approximation]
        self._tolerance = 1e-5 if self.is_small else 1e-3
        self._last: Approximation | None = None
        self._first_start: Array | None = None

    def start_from(self, law: Approximation) -> None:
        """Start its first evaluation from a like model's law for the same rows."""
        self._first_start = law.restart

    def approximation(
        self,
        values: Values,
        with_gradient: bool = True,
        tolerance: float | None = None,
        start: Array | None = None,
        slack: float = 0.0,
    ) -> Approximation:
        """Return the latent vector's law, or raise FloatingPointError."""
        last = self._last
        if last and start is None and np.array_equal(last.values.vector, values.vector):
            return last
        if start is None:
            start = last.restart if last else self._first_start
        with np.errstate(all="ignore"):
            conditional = self.system.at(values.copy(), with_gradient)
            self._last = law = self._approximate(
                conditional, start, tolerance or self._tolerance, slack
            )
        return law

    def __call__(self, values: Values, start: Array | None = None) -> tuple[float, Values]:
        """Return the value and its gradient; -inf where it cannot be computed."""
        try:
            law = self.approximation(values, start=start)
            return law.log_marginal, law.gradient()
        except FloatingPointError:
            return -np.inf, values.zeros()

    def information(self, space: Space, position: Array) -> Array:
        """Return a rough curvature in a space's coordinates, from solves alone."""
        law = self.approximation(space.values(position))
        return space.project(law.information(space.free), position)

    def maximise(self, space: Space, start: Array | None = None, **options: Any) -> Optimum:
        """Ascend in a space, with its prior if it has one."""
        tolerance = 1e-6 if self.is_small else 2e-3 if self.system.factoriser.is_exact else 0.02
        options.setdefault("tolerance", tolerance)
        return maximise(
            on_space(space, self),
            np.zeros(space.size) if start is None else start,
            step_size=step_measure(space),
            information=lambda at: (
                self.information(space, at) + space.use_priors * np.eye(len(at)) / 8
            ),
            **options,
        )

    def highest(self, space: Space, **options: Any) -> Optimum:
        """Ascend from a space's origin, and look for a second maximum where one is likely."""
        optimum = self.maximise(space, **options)
        first, last = (space.values(at) for at in (np.zeros(space.size), optimum.position))
        if (again := self.model.second_start(first, last)) is None:
            return optimum
        again = space.parameters.with_fixed(again)
        other = self.maximise(space, space.position(again), **options)
        return other if other.converged and other.value > optimum.value else optimum

    def curvature(self, space: Space, optimum: Optimum) -> Array:
        """Return minus the Hessian at a maximum, from differences of the gradient.

        In a large system with many coefficients, their own block is their information given the
        rows' weights.
        """
        objective = on_space(space, self)
        known = len(space.parameters.free_beta)
        known = 0 if self.is_small or known <= _FEW_COEFFICIENTS else known
        matrix = self.information(space, optimum.position)
        steps = (0.003 if self.is_small else 0.2) / np.sqrt(np.maximum(np.diag(matrix), 1))
        for k in range(known, space.size):
            gradient = objective(optimum.position + steps[k] * np.eye(space.size)[k])[1]
            matrix[:, k] = (optimum.gradient - gradient) / steps[k]
        matrix[known:, :known] = matrix[:known, known:].T
        return (matrix + matrix.T) / 2
