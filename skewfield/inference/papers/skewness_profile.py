"""The likelihood of counts, profiled over the skewness by expectation propagation (EP).

Each sign can have its own maximum, and sparse counts often leave the whole range plausible. The
curvature at one maximum then says little, of the skewness or of what trades off against it.
"""

import math
from typing import NamedTuple

import numpy as np

from skewfield.fields import MEAN
from skewfield.inference.mle.result import Z_95
from skewfield.inference.objectives.propagated import PropagatedLikelihood
from skewfield.inference.optimise import (
    Objective,
    Optimum,
    curvature,
    maximise,
    on_space,
    whitening,
)
from skewfield.inference.space import Space
from skewfield.inference.starting import starting_space, step_measure
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.runtime import thread_map

_LEVELS = (0.55, 0.82, 0.94, 0.99)  # Shares of the most skewness there is.
_WIDEST = 40.0


class Node(NamedTuple):
    """The maximum at one skewness, and if it is plausible the others' errors on their scales."""

    skewness: float
    loglik: float
    values: Values
    errors: Array


class SkewnessProfile:
    """Maxima along a line of skewnesses, from a Gaussian field's `values`.

    Raises
    ------
    FloatingPointError
        If EP does not settle even with no skewness.
    """

    def __init__(self, model: Specification, values: Values) -> None:
        self._model = model
        self.name = str(model.field.skew_name)
        self._at = model.parameters.position[self.name]
        self._match = model.field.gaussian_match(model.sites, model.covariance)
        self._is_unbounded = math.isinf(model.parameters.upper[self._at])
        self._limit = model.parameters.declared[self.name].search_limit or 1.0
        has_intercept = model.parameters.is_free("beta[Intercept]")
        self._intercept = [model.coefficients.index("Intercept")] if has_intercept else []
        (start := values.copy()).vector[self._at] = 0.0
        centre, axes = self._climb(PropagatedLikelihood(model, 1e-2), start, None, -math.inf)
        if not math.isfinite(centre.loglik):
            raise FloatingPointError("expectation propagation did not settle")
        below, above = thread_map(lambda side: self._walk(centre, axes, side), (-1, 1))
        self.nodes = [*below[::-1], centre, *above]
        self.best = max(self.nodes, key=lambda node: node.loglik)
        self._roots = np.sqrt([2 * (self.best.loglik - node.loglik) for node in self.nodes])

    @property
    def is_regular(self) -> bool:
        """Whether the plausible skewnesses have one sign and stop short of the limit."""
        inside = np.flatnonzero(self._roots < Z_95)
        sides = {np.sign(self.nodes[k].skewness) for k in inside}
        return sides in ({1}, {-1}) and not {0, len(self.nodes) - 1} & set(inside)

    def intervals(self, estimates: Values) -> dict[str, tuple[float, float]]:
        """Return each parameter's range over the 95% region, whose slices are taken as ellipses."""
        parameters = self._model.parameters
        ends = [estimates.vector[self._model.parameters.free]]
        inside = np.flatnonzero(self._roots < Z_95)
        for k in inside:
            space = self._space(self.nodes[k].values)
            room = math.sqrt(Z_95**2 - self._roots[k] ** 2)
            for side in (-room, room):
                vector = self.nodes[k].values.vector.copy()
                vector[space.free] = space.shifted(
                    np.zeros(space.size), side * self.nodes[k].errors
                )
                ends.append(vector[parameters.free])
        lower = np.min(ends, axis=0).tolist()
        upper = np.max(ends, axis=0).tolist()
        found = dict(zip(parameters.free_priors, zip(lower, upper, strict=True), strict=True))
        return found | {self.name: (self._end(inside[0], -1), self._end(inside[-1], 1))}

    def _end(self, last: int, side: int) -> float:
        """Return where the root deviance reaches 1.96 beyond a node, or the parameter's bound."""
        if not 0 <= last + side < len(self.nodes) or math.isinf(self._roots[last + side]):
            parameters = self._model.parameters
            return float((parameters.upper if side > 0 else parameters.lower)[self._at])
        pair = [last, last + side]
        return float(np.interp(Z_95, self._roots[pair], [self.nodes[k].skewness for k in pair]))

    def _walk(self, node: Node, axes: Array, side: int) -> list[Node]:
        likelihood = PropagatedLikelihood(self._model, 1e-2)
        nodes = []
        highest = node.loglik
        for level in _LEVELS:
            start = self._shifted(node.values, 1)
            before = node.values.law
            value = level / math.sqrt(1 - level**2) if self._is_unbounded else level * self._limit
            start.vector[self._at] = side * value
            if self._model.parameters.is_free("sigma"):
                moments = self._model.field.innovation_moments
                start.sigma *= moments(before)[1] / moments(start.law)[1]
            found, axes = self._climb(likelihood, start, axes, highest)
            node = found if math.isfinite(found.loglik) else node
            highest = max(highest, found.loglik)
            nodes.append(found)
        return nodes

    def _shifted(self, values: Values, sign: int) -> Values:
        """Add the field's mean to the intercept, which straightens their ridge, or take it off."""
        (found := values.copy()).beta[self._intercept] += (
            sign * values.sigma * self._match(values).values[MEAN]
        )
        return found

    def _space(self, values: Values) -> Space:
        held = self._model.parameters.fixing({self.name: float(values.vector[self._at])})
        return starting_space(self._model, values, use_priors=False, parameters=held)

    def _objective(self, likelihood: PropagatedLikelihood, space: Space) -> Objective:
        def by_level(values: Values) -> tuple[float, Values]:
            (loglik, gradient) = likelihood(self._shifted(values, -1))
            match = self._match(values)
            along = gradient.beta[self._intercept].sum()
            gradient.sigma -= along * match.values[MEAN]
            gradient.covariance -= along * values.sigma * match.by_covariance[MEAN]
            gradient.law -= along * values.sigma * match.by_law[MEAN]
            return loglik, gradient

        return on_space(space, by_level)

    def _climb(
        self, likelihood: PropagatedLikelihood, start: Values, axes: Array | None, highest: float
    ) -> tuple[Node, Array]:
        """Maximise from a start whose intercept is the level; return the node and its axes."""
        space = self._space(start)
        measure = step_measure(space)
        axes = np.eye(space.size) if axes is None else axes
        turned = space.moved(np.zeros(space.size), axes)
        optimum: Optimum = maximise(
            self._objective(likelihood, turned),
            np.zeros(space.size),
            tolerance=0.02,
            max_iterations=25,
            step_size=lambda step: measure(axes @ step),
        )
        values = self._shifted(turned.values(optimum.position), -1)
        errors = np.zeros(space.size)
        if optimum.value > highest - Z_95**2 / 2:
            optimum.position = axes @ optimum.position
            optimum.gradient = np.linalg.solve(axes.T, optimum.gradient)
            information = curvature(self._objective(likelihood, space), optimum, 0.3)
            plain = self._space(values)
            moves = [
                plain.position(self._shifted(space.values(optimum.position + h), -1))
                for h in 1e-4 * whitening(information, _WIDEST)
            ]
            errors = 1e4 * np.linalg.norm(np.reshape(moves, axes.shape) @ plain.scale.T, axis=0)
            axes = whitening(information, 4.0)
        return Node(float(values.vector[self._at]), optimum.value, values, errors), axes
