"""Where to evaluate the hyperparameters' posterior, in coordinates that whiten it at its mode."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.special import chdtri, logsumexp, ndtri, softmax
from scipy.stats import multivariate_t

from skewfield.numerics.jit import Array
from skewfield.numerics.orthant.probability import sobol_points
from skewfield.runtime import thread_map

MOST_FOR_A_GRID = 3
_PILOT_SIZES = (128, 256)
_SAMPLE_SIZE = 512
_PATCH_SIZE = 128
_MOST_PATCHES = 6
_HEAVY = 0.008
_FAR = 3.5
_TAIL = 6
_DROP = 9.0
_MOST_POINTS = 4000
_CLOUD = 16384

type LogDensity = Callable[[Array], float]


@dataclass
class IntegrationDesign:
    """Weighted points that integrate over the hyperparameters, and a cloud for their shape."""

    name: str
    points: Array
    weights: Array
    log_integral: float
    cloud: Array
    cloud_weights: Array
    is_complete: bool = True


def resample(points: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw systematically along the widest axis, in shuffled order."""
    ordered = np.argsort(points[:, 0])
    levels = (np.arange(count) + rng.random()) / count
    picked = np.searchsorted(np.cumsum(weights[ordered])[:-1], levels)
    return points[rng.permutation(ordered[picked])]


def explore(log_density: LogDensity, scale: Array, further: LogDensity) -> IntegrationDesign:
    """Use a grid, or importance sampling when there are too many axes for one.

    `scale` has a row for each parameter, which gives it from a point.
    `further` gives the extra drop in log density that the grid may follow at a point.
    """
    size = len(scale)
    if not size:
        point = np.empty((1, 0))
        one = np.ones(1)
        return IntegrationDesign("none", point, one, log_density(point[0]), point, one)
    if size > MOST_FOR_A_GRID:
        return _importance(log_density, scale)
    return _grid(log_density, size, further)


def _grid(log_density: LogDensity, size: int, further: LogDensity) -> IntegrationDesign:
    """Step along and between the axes until the log density has dropped by a set amount."""
    step = (0.5, 0.9, 1.0)[size - 1]
    origin = (0,) * size
    found = {origin: log_density(np.zeros(size))}
    pending = deque([origin])
    while pending and len(found) < _MOST_POINTS:
        here = pending.pop()
        for axis, move in product(range(size), (-1, 1)):
            there = (*here[:axis], here[axis] + move, *here[axis + 1 :])
            if there not in found:
                found[there] = log_density(point := step * np.array(there))
                if found[there] > found[origin] - _DROP - further(point):
                    pending.append(there)
    points = step * np.array(list(found))
    logs = np.array(list(found.values()))
    total = logsumexp(logs)
    weights = np.exp(logs - total)

    # Fill the cells evenly, heavier ones with more points, and weight by the interpolated density.
    uniform = sobol_points(size + 1, _CLOUD).T
    shares = np.sqrt(weights) / np.sqrt(weights).sum()
    cell = np.minimum(np.searchsorted(np.cumsum(shares), uniform[:, 0]), len(shares) - 1)
    cloud = points[cell] + step * (uniform[:, 1:] - 0.5)
    # Flooring the far tail keeps a cliff there from rippling through the interpolant.
    smooth = RBFInterpolator(
        points, np.maximum(logs - total, logs.max() - total - 25), kernel="cubic", degree=2
    )
    cloud_weights = np.exp(smooth(cloud)) / shares[cell]
    log_integral = total + size * math.log(step)
    return IntegrationDesign(
        "grid",
        points,
        weights,
        log_integral,
        cloud,
        cloud_weights / cloud_weights.sum(),
        not pending,
    )


class _Batch(NamedTuple):
    """Sobol points from a Student-t, and the posterior's log density at each."""

    proposal: Any
    points: Array
    logs: Array


def _batch(log_density: LogDensity, centre: Array, factor: Array, count: int) -> _Batch:
    uniform = sobol_points(len(centre) + 1, count).T
    standard = ndtri(uniform[:, 1:]) / np.sqrt(chdtri(_TAIL, uniform[:, :1]) / _TAIL)
    points = centre + standard @ factor.T
    logs = np.array(thread_map(log_density, points))
    return _Batch(multivariate_t(centre, factor @ factor.T, _TAIL), points, logs)


def _pooled(batches: list[_Batch]) -> tuple[Array, Array]:
    """Return all the points, and their log weights as a sample of the proposals' mixture."""
    points = np.vstack([each.points for each in batches])
    offered = [each.proposal.logpdf(points) + math.log(len(each.points)) for each in batches]
    return points, np.concatenate([each.logs for each in batches]) - logsumexp(offered, axis=0)


def _long_tails(log_density: LogDensity, centre: Array, spread: Array, scale: Array) -> list[Array]:
    """Return a point in each parameter's tail that falls far more slowly than a normal's."""
    moves = scale @ spread
    moves /= np.sqrt((moves * scale).sum(axis=1, keepdims=True))
    least = log_density(centre) - 0.75 * _FAR**2 / 2
    far = (centre + side * _FAR * move for move in moves for side in (-1, 1))
    return [point for point in far if log_density(point) > least]


def _importance(log_density: LogDensity, scale: Array) -> IntegrationDesign:
    """Weight Sobol points from a Student-t, which pilot runs move and stretch to the posterior.

    The logarithm of an sd that may be zero has a long tail on one side, which that would miss. So
    more points are put in such tails, and around any point that carries too much weight.
    """
    size = len(scale)
    centre = np.zeros(size)
    factor = 1.2 * np.eye(size)
    batches = list[_Batch]()
    for count in _PILOT_SIZES:
        batches = [*batches, _batch(log_density, centre, factor, count)]
        points, logs = _pooled(batches)
        damped = softmax(np.minimum(logs, np.sort(logs)[-5]))
        centre = damped @ points
        factor = np.linalg.cholesky(np.cov(points.T, aweights=damped) + 0.1 * np.eye(size))
    batches.append(_batch(log_density, centre, factor, _SAMPLE_SIZE))
    for tail in _long_tails(log_density, centre, factor @ factor.T, scale):
        batches.append(_batch(log_density, tail, factor, _PATCH_SIZE))
    points, logs = _pooled(batches)
    for _ in range(_MOST_PATCHES):
        if softmax(logs).max() < _HEAVY:
            break
        batches.append(_batch(log_density, points[logs.argmax()], factor, _PATCH_SIZE))
        points, logs = _pooled(batches)
    weights = softmax(logs)
    is_complete = weights @ weights < 1 / 100
    return IntegrationDesign(
        "importance", points, weights, logsumexp(logs), points, weights, is_complete
    )
