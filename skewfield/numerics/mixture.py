"""At each of several sites, an equal mixture of one-dimensional laws, one for each draw."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from skewfield.numerics.jit import Array, compiled, helper

_HERMITE_NODES, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(32)


class Mixture(NamedTuple):
    """Components as (draw, site) arrays, with a last axis of grid points where they have grids.

    With no grid points the components are normal. One whose sd is 0 is a point mass.
    """

    mean: Array
    sd: Array
    start: Array
    step: Array
    masses: Array
    cumulative: Array

    @classmethod
    def normal(cls, mean: Array, sd: Array) -> "Mixture":
        """Return normal components."""
        mean, sd = np.atleast_2d(mean, sd)
        return cls(mean, sd, mean, sd, np.empty((*mean.shape, 0)), np.empty((*mean.shape, 0)))

    @classmethod
    def of(cls, parts: Sequence["Mixture"]) -> "Mixture":
        """Pool the draws of several mixtures."""
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def expect(self, function: Callable[[Array], Array]) -> Array:
        """Return each component's expectation of a smooth function of (draw, site, node) values."""
        if not self.masses.shape[-1]:
            nodes = self.mean[..., None] + self.sd[..., None] * _HERMITE_NODES
            return function(nodes) @ _HERMITE_WEIGHTS / _HERMITE_WEIGHTS.sum()
        nodes = self.start[..., None] + self.step[..., None] * np.arange(self.masses.shape[-1])
        return np.einsum("dsg,dsg->ds", function(nodes), self.masses)

    def cdf(self, values: Array) -> Array:
        """Return each component's CDF at its site's value."""
        return _cdfs(self, np.array(np.broadcast_to(values, self.mean.shape[1]), dtype=float))

    def quantile(self, level: float) -> Array:
        """Return a quantile of each site's mixture."""
        return _quantiles(self, level, float(ndtri(level)))

    def invert(self, levels: Array) -> Array:
        """Return the components' own quantiles, at (draw, site, k) levels."""
        shape = (*self.mean.shape, levels.shape[-1])
        if not self.masses.shape[-1]:
            return self.mean[..., None] + self.sd[..., None] * ndtri(levels)
        return _invert(self, np.array(np.broadcast_to(levels, shape), order="C"))


@helper
def _within_cell(masses: Array, cumulative: Array, g: int, t: float) -> tuple[float, float]:
    """Interpolate a CDF between grid points by its values and slopes."""
    rise, left, right = cumulative[g + 1] - cumulative[g], masses[g], masses[g + 1]
    square, cube = 3 * rise - 2 * left - right, left + right - 2 * rise
    return cumulative[g] + t * (left + t * (square + t * cube)), left + t * (
        2 * square + 3 * t * cube
    )


@helper
def _component(mixture: Mixture, d: int, s: int, x: float) -> tuple[float, float]:
    """Return one component's CDF and density."""
    sd, points = mixture.sd[d, s], mixture.masses.shape[2]
    if sd == 0:
        return (1.0 if x >= mixture.mean[d, s] else 0.0), 0.0
    if points == 0:
        z = (x - mixture.mean[d, s]) / sd
        return math.erfc(-z / math.sqrt(2)) / 2, math.exp(-z * z / 2) / (
            sd * math.sqrt(2 * math.pi)
        )
    position = (x - mixture.start[d, s]) / mixture.step[d, s]
    if not 0 < position < points - 1:
        return (1.0 if position > 0 else 0.0), 0.0
    g = int(position)
    value, slope = _within_cell(mixture.masses[d, s], mixture.cumulative[d, s], g, position - g)
    return min(max(value, 0.0), 1.0), slope / mixture.step[d, s]


@compiled
def _cdfs(mixture: Mixture, values: Array) -> Array:
    found = np.empty(mixture.mean.shape)
    for d in range(found.shape[0]):
        for s in range(found.shape[1]):
            found[d, s] = _component(mixture, d, s, values[s])[0]
    return found


@compiled
def _quantiles(mixture: Mixture, level: float, z: float) -> Array:
    """Solve by Newton's method, falling back on bisection."""
    draws, sites = mixture.mean.shape
    found = np.empty(sites)
    for s in range(sites):
        low, high, x = np.inf, -np.inf, 0.0
        for d in range(draws):
            mean, sd = mixture.mean[d, s], mixture.sd[d, s]
            low, high = min(low, mean - 40 * sd), max(high, mean + 40 * sd)
            x += (mean + z * sd) / draws
        tolerance = 1e-13 * (high - low)
        for _ in range(100):
            miss, density = -level, 0.0
            for d in range(draws):
                value, slope = _component(mixture, d, s, x)
                miss, density = miss + value / draws, density + slope / draws
            low, high = (x, high) if miss < 0 else (low, x)
            if abs(miss) < 1e-12 or high - low <= tolerance:
                break
            x -= miss / density
            x = x if low < x < high else (low + high) / 2
        found[s] = x
    return found


@compiled
def _invert(mixture: Mixture, levels: Array) -> Array:
    draws, sites, count = levels.shape
    for d in range(draws):
        for s in range(sites):
            masses, cumulative = mixture.masses[d, s], mixture.cumulative[d, s]
            for k in range(count):
                g, last, level = 0, masses.size - 1, levels[d, s, k]
                while last - g > 1:
                    middle = (g + last) // 2
                    g, last = (middle, last) if cumulative[middle] < level else (g, middle)
                t = 0.5
                for _ in range(4):
                    value, slope = _within_cell(masses, cumulative, g, t)
                    t = min(max(t + (level - value) / max(slope, 1e-300), 0.0), 1.0)
                levels[d, s, k] = mixture.start[d, s] + mixture.step[d, s] * (g + t)
    return levels
