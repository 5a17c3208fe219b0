"""Profile likelihood intervals."""

import math

import numpy as np

from skewfield.inference.mle.result import Z_95
from skewfield.inference.optimise import Objective, Optimum, maximise, whitening
from skewfield.inference.space import Space
from skewfield.models.base import Model
from skewfield.numerics.jit import Array

_FURTHEST = 9.0  # On the log or logit scale. Beyond it, an interval is taken to be open.


def profile_intervals(
    model: Model, objective: Objective, space: Space, optimum: Optimum, information: Array
) -> dict[str, tuple[float, float]]:
    """Return the intervals of the parameters whose likelihood is far from quadratic."""
    return {
        label: profile_interval(objective, space, optimum, information, space.coordinate(label))
        for label, declared in model.parameters.declared.items()
        if declared.is_profiled
        and model.parameters.is_free(label)
        and not (space.ellipse and label == "phi")
    }


def profile_interval(
    objective: Objective,
    space: Space,
    optimum: Optimum,
    information: Array,
    coordinate: int,
    patience: float = math.inf,
) -> tuple[float, float]:
    """Return the 95% interval for the parameter that one coordinate of a starting space moves.

    Each end is where the root of the deviance, which is nearly linear, reaches 1.96. An end that
    the likelihood never excludes is the parameter's own bound. So is one on the way to which the
    likelihood could not be computed, more than `patience` times. One that is not found is NaN.
    """
    others = np.arange(space.size) != coordinate
    axes = np.eye(space.size)[:, others] @ whitening(information[np.ix_(others, others)], 4.0)
    drift = np.eye(space.size)[coordinate] - axes @ axes.T @ information[:, coordinate]
    unit = space.scale[coordinate, coordinate]
    index = space.free[coordinate]
    error = 1 / math.sqrt(max(drift @ information @ drift, unit**2))

    failures: list[Array] = []

    def root_deviance(start: Array) -> tuple[float, float, Array]:
        slopes = {}

        def inner(free: Array) -> tuple[float, Array]:
            if len(failures) > patience:
                slopes[-math.inf] = 0.0
                return -math.inf, np.zeros(free.size)
            value, gradient = objective(start + axes @ free)
            failures.extend([] if math.isfinite(value) else [free])
            slopes[value] = gradient[coordinate]
            return value, gradient @ axes

        found = maximise(
            inner,
            np.zeros(axes.shape[1]),
            tolerance=1e-3,
            step_size=lambda s: np.abs(s).max(initial=0) / 3,
        )
        root = math.sqrt(2 * max(optimum.value - found.value, 1e-12))
        return root, -slopes[found.value] / root, start + axes @ found.position

    def end(side: int) -> float:
        inside = 0.0
        outside = math.inf
        at = min(Z_95 * error, 1.5 / unit)
        direction = side * drift
        failures.clear()
        for _ in range(60):
            root, slope, position = root_deviance(optimum.position + at * direction)
            if math.isfinite(root):
                direction = (position - optimum.position) / at
            inside, outside = (at, outside) if root < Z_95 else (inside, at)
            reached = min(inside, inside + side * optimum.position[coordinate]) * unit
            if reached > _FURTHEST or len(failures) > patience:
                return (space.parameters.upper if side > 0 else space.parameters.lower)[index]
            newton = at + (Z_95 - root) / (side * slope) if side * slope > 0 else math.inf
            following = min(newton, at + 1.5 / unit)
            is_close = abs(root - Z_95) < 0.05
            if inside < following < outside and (following == newton or not is_close):
                at = following
            elif not is_close:
                at = (inside + outside) / 2
            if is_close or (outside - inside) * unit < 1e-3:
                break
        else:
            return math.nan
        return space.values(optimum.position + at * direction).vector[index]

    return float(end(-1)), float(end(1))
