"""At each of several sites, an equal mixture of one-dimensional laws, one for each draw."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from skewfield.numerics.jit import Array, compiled, helper
from skewfield.numerics.special import LOG_2PI

_GOLDEN = (math.sqrt(5) - 1) / 2
_HERMITE_NODES, _HERMITE_WEIGHTS = np.polynomial.hermite_e.hermegauss(32)


class Mixture(NamedTuple):
    """Components as (draw, site) arrays, with a last axis of grid points where they have grids.

    With no grid points the components are normal. One whose sd is 0 is a point mass.
    """

    mean: Array
    sd: Array
    tail_rate: Array
    """The exponential rate at which the upper tail falls; infinite if it falls faster."""
    nodes: Array
    masses: Array
    """The density at each node, times the node's quadrature weight."""
    density: Array
    cumulative: Array

    @classmethod
    def normal(cls, mean: Array, sd: Array) -> "Mixture":
        """Return normal components."""
        mean, sd = np.atleast_2d(mean, sd)
        return cls(mean, sd, np.full(mean.shape, np.inf), *np.empty((4, *mean.shape, 0)))

    @classmethod
    def on_even_grids(
        cls, mean: Array, sd: Array, start: Array, step: Array, masses: Array, cumulative: Array
    ) -> "Mixture":
        """Return one draw's components, whose tails are light."""
        nodes = start[:, None] + step[:, None] * np.arange(masses.shape[1])
        density = masses / np.where(step, step, 1)[:, None]
        parts = mean, sd, np.full(len(mean), np.inf), nodes, masses, density, cumulative
        return cls(*(part[None] for part in parts))

    @classmethod
    def of(cls, parts: Sequence["Mixture"]) -> "Mixture":
        """Pool the draws of several mixtures."""
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def quadrature(self) -> tuple[Array, Array]:
        """Return (draw, site, node) nodes and weights, for expectations of smooth functions."""
        if self.masses.shape[-1]:
            return self.nodes, self.masses
        nodes = self.mean[..., None] + self.sd[..., None] * _HERMITE_NODES
        return nodes, np.broadcast_to(_HERMITE_WEIGHTS / _HERMITE_WEIGHTS.sum(), nodes.shape)

    def cdf(self, values: Array) -> Array:
        """Return each component's CDF at its site's value, or at its own."""
        return _cdfs(self, np.array(np.broadcast_to(values, self.mean.shape), float, order="C"))

    def quantile(self, level: float) -> Array:
        """Return a quantile of each site's mixture."""
        return _quantiles(self, level, float(ndtri(level)))

    def spread_values(self, points: int = 1000) -> Array:
        """Return about so many evenly spread quantiles of each site's mixture, as (draw, site, k).

        They serve functions that are too steep for `quadrature`.
        """
        draws = len(self.mean)
        each = math.ceil(points / draws)
        phase = (0.5 + _GOLDEN * np.arange(draws)) % 1
        return self.invert((np.arange(each) + phase[:, None, None]) / each)

    def at_scores(self, scores: Array) -> Array:
        """Return the components' own quantiles, at (draw, site, k) normal scores."""
        if not self.masses.shape[-1]:
            return self.mean[..., None] + self.sd[..., None] * scores
        return self.invert(ndtr(scores))

    def invert(self, levels: Array) -> Array:
        """Return the components' own quantiles, at (draw, site, k) levels."""
        shape = (*self.mean.shape, levels.shape[-1])
        if not self.masses.shape[-1]:
            return self.mean[..., None] + self.sd[..., None] * ndtri(levels)
        return _invert(self, np.array(np.broadcast_to(levels, shape), order="C"))


@helper
def _cell_of(rising: Array, value: float) -> int:
    g = 0
    last = rising.size - 1
    while last - g > 1:
        middle = (g + last) // 2
        g, last = (middle, last) if rising[middle] < value else (g, middle)
    return g


@helper
def _within_cell(mixture: Mixture, d: int, s: int, g: int, t: float) -> tuple[float, float, float]:
    """Interpolate a CDF by its values and slopes; return it, its slope in t, and the width."""
    width = mixture.nodes[d, s, g + 1] - mixture.nodes[d, s, g]
    below = mixture.cumulative[d, s, g]
    left = mixture.density[d, s, g] * width
    right = mixture.density[d, s, g + 1] * width
    rise = mixture.cumulative[d, s, g + 1] - below
    square = 3 * rise - 2 * left - right
    cube = left + right - 2 * rise
    slope = left + t * (2 * square + 3 * t * cube)
    return below + t * (left + t * (square + t * cube)), slope, width


@helper
def _component(mixture: Mixture, d: int, s: int, x: float) -> tuple[float, float]:
    """Return one component's CDF and density."""
    sd = mixture.sd[d, s]
    nodes = mixture.nodes[d, s]
    if sd == 0:
        return (1.0 if x >= mixture.mean[d, s] else 0.0), 0.0
    if nodes.size == 0:
        z = (x - mixture.mean[d, s]) / sd
        return math.erfc(-z / math.sqrt(2)) / 2, math.exp(-(z * z + LOG_2PI) / 2) / sd
    if not nodes[0] < x < nodes[-1]:
        return (1.0 if x > nodes[0] else 0.0), 0.0
    g = _cell_of(nodes, x)
    value, slope, width = _within_cell(mixture, d, s, g, (x - nodes[g]) / (nodes[g + 1] - nodes[g]))
    return min(max(value, 0.0), 1.0), slope / width


@compiled
def _cdfs(mixture: Mixture, values: Array) -> Array:
    found = np.empty(mixture.mean.shape)
    for d in range(found.shape[0]):
        for s in range(found.shape[1]):
            found[d, s] = _component(mixture, d, s, values[d, s])[0]
    return found


@compiled
def _quantiles(mixture: Mixture, level: float, z: float) -> Array:
    """Solve by Newton's method, falling back on bisection."""
    draws, sites = mixture.mean.shape
    found = np.empty(sites)
    for s in range(sites):
        low = np.inf
        high = -np.inf
        x = 0.0
        for d in range(draws):
            mean = mixture.mean[d, s]
            sd = mixture.sd[d, s]
            low = min(low, mean - 40 * sd)
            high = max(high, mean + 40 * sd)
            x += (mean + z * sd) / draws
        tolerance = 1e-13 * (high - low)
        for _ in range(100):
            miss = -level
            density = 0.0
            for d in range(draws):
                value, slope = _component(mixture, d, s, x)
                miss = miss + value / draws
                density = density + slope / draws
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
            for k in range(count):
                g = _cell_of(mixture.cumulative[d, s], levels[d, s, k])
                t = 0.5
                width = 0.0
                for _ in range(4):
                    value, slope, width = _within_cell(mixture, d, s, g, t)
                    t = min(max(t + (levels[d, s, k] - value) / max(slope, 1e-300), 0.0), 1.0)
                levels[d, s, k] = mixture.nodes[d, s, g] + width * t
    return levels
