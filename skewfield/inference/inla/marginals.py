"""Smooth marginal densities and their summaries, from weighted pieces."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import gaussian_filter1d

from skewfield.numerics.jit import Array
from skewfield.numerics.mixture import Mixture

POINTS = 400


class Marginal(NamedTuple):
    """A density on a grid, with its summary."""

    values: Array
    density: Array
    mean: float
    sd: float
    lower: float
    upper: float


def mixed(mixture: Mixture, weights: Array, variable: int) -> Marginal:
    """Return one variable's marginal, mixed over the design's points."""
    means = mixture.mean[:, variable]
    sds = mixture.sd[:, variable]
    mean = float(weights @ means)
    sd = np.sqrt(weights @ (sds**2 + (means - mean) ** 2))
    values = mean + sd * np.sinh(np.linspace(-3, 3, POINTS))
    start = mixture.nodes[:, variable, :1]
    step = np.diff(mixture.nodes[:, variable, :2])
    position = (values - start) / step
    logs = np.log(np.maximum(mixture.masses[:, variable], 1e-300))
    # Quadratic interpolation of the log density is exact for a normal.
    node = np.clip(np.rint(position), 1, logs.shape[1] - 2).astype(np.int64)
    before, at, after = (np.take_along_axis(logs, node + k, axis=1) for k in (-1, 0, 1))
    t = position - node
    inside = np.minimum(at + t * (after - before + t * (after + before - 2 * at)) / 2, 0)
    density = (weights / step[:, 0]) @ (np.exp(inside) * (np.abs(t) <= 1))
    cumulative = cumulative_trapezoid(density, values, initial=0)
    return Marginal(
        values, density, mean, sd, *np.interp([0.025, 0.975], cumulative / cumulative[-1], values)
    )


def smoothed(unconstrained: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Return a grid, a density on it and the 95% interval, from a weighted cloud."""
    order = np.argsort(unconstrained)
    levels = np.cumsum(weights[order]) - weights[order] / 2
    low, lower, upper, high = np.interp(
        [1e-5, 0.025, 0.975, 1 - 1e-5], levels, unconstrained[order]
    )
    margin = (upper - lower) / 10
    heights, edges = np.histogram(
        unconstrained, POINTS, (low - margin, high + margin), weights=weights, density=True
    )
    width = (upper - lower) * max(1 / 30, (weights @ weights) ** 0.2 / 6)
    density = gaussian_filter1d(heights, width / (edges[1] - edges[0]), mode="constant")
    return (edges[1:] + edges[:-1]) / 2, density, np.array([lower, upper])
