"""Climbing a smooth function of a few parameters, and measuring its curvature."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from skewfield.inference.space import Space
from skewfield.numerics.jit import Array
from skewfield.parameters import Values

type Objective = Callable[[Array], tuple[float, Array]]
"""A function that returns its value and gradient."""


@dataclass
class Optimum:
    """Where an ascent ended, and the positions and values that it passed through."""

    position: Array
    value: float
    gradient: Array
    converged: bool = False
    path: list[tuple[Array, float]] = field(default_factory=list)


def on_space(space: Space, function: Callable[[Values], tuple[float, Values]]) -> Objective:
    """Turn a function of θ into one of the position, with the space's prior if it has one."""

    def objective(position: Array) -> tuple[float, Array]:
        theta, slopes, log_jacobian = space.constrain(position)
        if log_jacobian > -np.inf:
            value, theta_grad = function(theta)
            if np.isfinite(value):
                value += log_jacobian + space.add_prior(theta, theta_grad)
                return value, space.pull_back(theta_grad, slopes)
        return -np.inf, np.zeros(space.size)

    return objective


def secant_update(inverse: Array, step: Array, change: Array) -> Array:
    """Update an inverse curvature by BFGS, after a step lowered the gradient by `change`."""
    bend = change @ step
    if not bend > 1e-12 * np.linalg.norm(change) * np.linalg.norm(step):
        return 2 * inverse  # The function is not concave here, so be bolder.
    reflect = np.eye(len(step)) - np.outer(step, change) / bend
    return reflect @ inverse @ reflect.T + np.outer(step, step) / bend


def maximise(
    objective: Objective,
    start: Array,
    *,
    tolerance: float = 1e-7,
    max_iterations: int = 300,
    information: Callable[[Array], Array] | None = None,
    inverse: Array | None = None,
    step_size: Callable[[Array], float] = lambda step: float(np.abs(step).max()),
) -> Optimum:
    """Ascend by BFGS, until less than `tolerance` is left to gain.

    SciPy's line searches do not cap a step or back off from -inf. Here a wild step would build
    table cells that nothing else needs, or land on a singular matrix, so no step has a
    `step_size` above 1. `information`, a rough curvature at the position just evaluated, guides
    the steps until it misleads, or they are small enough for the secants to be better. `inverse`
    is a measured inverse curvature to start from.
    """
    position = np.array(start, dtype=float)
    value, gradient = objective(position)
    climb = Optimum(position, value, gradient, not position.size, [(position, value)])
    is_scaled = inverse is not None
    is_fresh = True
    inverse = np.eye(position.size) if inverse is None else inverse
    for _ in range(max_iterations if np.isfinite(value) and position.size else 0):
        if information:
            root = whitening(information(position), widest=8.0)
            inverse = root @ root
            information = information if gradient @ inverse @ gradient > 1 else None
        step = inverse @ gradient
        if gradient @ step < tolerance and (is_scaled or gradient @ gradient < 1000 * tolerance):
            climb.converged = True
            break
        step /= max(1.0, step_size(step))
        for _ in range(25):
            new_value, new_gradient = objective(position + step)
            if new_value >= value + 1e-4 * gradient @ step:
                break
            # The top of the parabola through what is known, kept from shrinking too far.
            promised = float(gradient @ step)
            information = None  # It has misled, so secants take over from it.
            step *= min(max(promised / max(2 * (promised + value - new_value), 1e-300), 0.1), 0.5)
        else:
            # Rounding may stop the search early, but only a tenth of a standard error short.
            allowed = max(tolerance, min(1e3 * tolerance, 0.01))
            climb.converged = bool(gradient @ inverse @ gradient < allowed)
            if is_fresh or climb.converged:
                break
            inverse = np.eye(position.size)
            is_fresh = True
            continue
        inverse = secant_update(inverse, step, gradient - new_gradient)
        is_fresh = False
        position = position + step
        value = new_value
        gradient = new_gradient
        climb.position = position
        climb.value = value
        climb.gradient = gradient
        climb.path.append((position, value))
    return climb


def curvature(objective: Objective, optimum: Optimum, step: float = 1e-3) -> Array:
    """Return minus the Hessian at the end of a climb, from differences of the gradient."""
    position = optimum.position
    columns = [
        (optimum.gradient - objective(position + h)[1]) / step for h in step * np.eye(position.size)
    ]
    matrix = np.array(columns).reshape(position.size, position.size)
    return (matrix + matrix.T) / 2


def whitening(precision: Array, widest: float) -> Array:
    """Return the symmetric matrix that whitens a precision, with no axis over `widest` long."""
    values, vectors = np.linalg.eigh(precision)
    return (vectors / np.sqrt(np.maximum(np.abs(values), widest**-2))) @ vectors.T
