"""The marginal likelihood of a latent Gaussian system, as an objective to maximise or explore."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skewfield.inference.optimise import Optimum, maximise, on_space
from skewfield.inference.space import Space
from skewfield.inference.starting import step_measure
from skewfield.latent import Approximation, LatentSystem, laplace, propagate
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.parameters import Values

type Approximator = Callable[..., Approximation]

_FEW_VALUES = 1000
_FEW_PAIRS = 1.5e6
"""Of a row and a latent value."""
_FEW_COEFFICIENTS = 12


def usual_approximator(model: Specification) -> Approximator:
    """Return Laplace's method for counts, and EP, which is exact without limits, for the rest."""
    return laplace if model.response.has_latent_field else propagate


class MarginalLikelihood:
    """log p(y | θ). Each evaluation starts from the last, which changes only its speed.

    Attributes
    ----------
    is_small : bool
        Whether evaluations are cheap enough to be taken to many digits, and at many points.
    """

    def __init__(self, system: LatentSystem, approximator: Approximator) -> None:
        self.system = system
        self.approximator = approximator
        size = system.stack.size
        is_few = size <= _FEW_VALUES and size * len(system.design) <= _FEW_PAIRS
        self.is_small = is_few and system.factoriser.is_exact
        self._tolerance = 1e-5 if self.is_small else 1e-3
        self._last: Approximation | None = None

    def approximation(
        self,
        values: Values,
        with_gradient: bool = True,
        tolerance: float | None = None,
        start: Array | None = None,
    ) -> Approximation:
        """Return the latent vector's law, or raise FloatingPointError."""
        last = self._last
        if last and np.array_equal(last.values.vector, values.vector):
            return last
        if start is None and last:
            start = last.restart
        with np.errstate(all="ignore"):
            conditional = self.system.at(values.copy(), with_gradient)
            self._last = found = self.approximator(conditional, start, tolerance or self._tolerance)
        return found

    def __call__(self, values: Values) -> tuple[float, Values]:
        """Return the value and its gradient; -inf where it cannot be computed."""
        try:
            found = self.approximation(values)
            return found.log_marginal, found.gradient()
        except FloatingPointError:
            return -np.inf, values.zeros()

    def for_results(self, model: Specification) -> dict[str, str]:
        """Return the entry of `Fit.info` that has predictions made from the system, if they are.

        A small system with one field is left to its draws, which carry every correction.
        """
        if self.is_small and not model.has_several_parts:
            return {}
        return {"approximation": "laplace" if self.approximator is laplace else "ep"}

    def information(self, space: Space, position: Array) -> Array:
        """Return a rough curvature in a space's coordinates, from solves alone."""
        found = self.approximation(space.values(position))
        return space.project(found.information(space.free), position)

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

    def highest(self, space: Space, model: Specification, **options: Any) -> Optimum:
        """Ascend from a space's origin, and look for a second maximum where one is likely.

        A family's dispersion can pass for a short range, and send the range to the next scale up.
        """
        optimum = self.maximise(space, **options)
        first, last = (space.values(at) for at in (np.zeros(space.size), optimum.position))
        growth = model.covariance.range(last.covariance) / model.covariance.range(first.covariance)
        if not (growth > 10 and model.response.has_latent_field and first.response.size):
            return optimum
        again = last.copy()
        again.sigma = first.sigma
        again.response[:] = model.family.less_dispersed(first.response)
        again.covariance[0] = first.covariance[0]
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
