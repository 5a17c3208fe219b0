"""Where to evaluate the hyperparameters' posterior, in coordinates that whiten it at its mode."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.linalg import hadamard
from scipy.special import logsumexp, ndtri

from skewfield.numerics.jit import Array
from skewfield.numerics.orthant import sobol_points

MOST_FOR_A_GRID = 3
_DROP, _MOST_POINTS, _CLOUD = 9.0, 4000, 16384

type LogDensity = Callable[[Array], float]


@dataclass
class Design:
    """Weighted points that integrate over the hyperparameters, and a cloud for their shape."""

    name: str
    points: Array
    weights: Array
    log_integral: float
    cloud: Array
    cloud_weights: Array
    is_complete: bool = True


def explore(log_density: LogDensity, size: int, further: LogDensity) -> Design:
    """Use a grid, or a central composite design when there are too many axes for one.

    `further` gives the extra drop in log density that the grid may follow at a point.
    """
    if not size:
        point, one = np.empty((1, 0)), np.ones(1)
        return Design("none", point, one, log_density(point[0]), point, one)
    if size > MOST_FOR_A_GRID:
        return _composite(log_density, size)
    return _grid(log_density, size, further)


def _grid(log_density: LogDensity, size: int, further: LogDensity) -> Design:
    """Step along and between the axes until the log density has dropped by a set amount."""
    step, origin = (0.5, 0.9, 1.0)[size - 1], (0,) * size
    found, pending = {origin: log_density(np.zeros(size))}, deque([origin])
    while pending and len(found) < _MOST_POINTS:
        here = pending.pop()
        for axis, move in product(range(size), (-1, 1)):
            there = (*here[:axis], here[axis] + move, *here[axis + 1 :])
            if there not in found:
                found[there] = log_density(point := step * np.array(there))
                if found[there] > found[origin] - _DROP - further(point):
                    pending.append(there)
    points, logs = step * np.array(list(found)), np.array(list(found.values()))
    total = logsumexp(logs)
    weights = np.exp(logs - total)

    # Fill the cells evenly, heavier ones with more points, and weight by the interpolated density.
    uniform, shares = sobol_points(size + 1, _CLOUD).T, np.sqrt(weights) / np.sqrt(weights).sum()
    cell = np.minimum(np.searchsorted(np.cumsum(shares), uniform[:, 0]), len(shares) - 1)
    cloud = points[cell] + step * (uniform[:, 1:] - 0.5)
    # Flooring the far tail keeps a cliff there from rippling through the interpolant.
    smooth = RBFInterpolator(
        points, np.maximum(logs - total, logs.max() - total - 25), kernel="cubic", degree=2
    )
    cloud_weights = np.exp(smooth(cloud)) / shares[cell]
    log_integral = total + size * math.log(step)
    return Design(
        "grid",
        points,
        weights,
        log_integral,
        cloud,
        cloud_weights / cloud_weights.sum(),
        not pending,
    )


def _composite(log_density: LogDensity, size: int) -> Design:
    """Use the centre, the axes' ends and a fraction of the corners, all on one sphere."""
    radius, top = 1.1 * math.sqrt(size), log_density(np.zeros(size))
    drops = [[top - log_density(side * 2 * axis) for axis in np.eye(size)] for side in (-1, 1)]
    below, above = np.sqrt(2 / np.clip(drops, 0.2, 50))  # Each half-axis gets its own scale.
    if size <= 6:
        corners = np.array(list(product((-1.0, 1.0), repeat=size)))
    else:
        half = hadamard(2 ** math.ceil(math.log2(size + 1)))[:, 1 : size + 1]
        corners = np.vstack([half, -half])
    sphere = np.vstack([np.eye(size), -np.eye(size), corners / math.sqrt(size)])
    standard = np.vstack([np.zeros(size), radius * sphere])
    scales = np.where(standard > 0, above, np.where(standard < 0, below, (above + below) / 2))
    points = standard * scales
    # These weights integrate a standard normal's mass and variance exactly.
    rule = np.append(1 - size / radius**2, np.full(len(sphere), size / radius**2 / len(sphere)))
    logs = np.array([log_density(point) for point in points]) + np.log(rule * scales.prod(axis=1))
    logs += ((standard**2).sum(axis=1) + size * math.log(2 * math.pi)) / 2
    total = logsumexp(logs)

    uniform, left = sobol_points(size, _CLOUD).T, below / (above + below)
    is_left = uniform < left
    levels = np.where(is_left, uniform / left / 2, 0.5 + (uniform - left) / (1 - left) / 2)
    cloud = ndtri(levels) * np.where(is_left, below, above)
    return Design("ccd", points, np.exp(logs - total), total, cloud, np.full(_CLOUD, 1 / _CLOUD))
