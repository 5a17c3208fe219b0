"""One-site laws for any law of the innovations, by adaptive quadrature.

The log density is Σⱼ log f(offsetⱼ + slopeⱼ v), plus the log likelihood of any counts. With heavy
tails it can have sharp peaks, long tails and several modes. Compiled code reads f from a table, so
a new law needs no compiled code of its own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skewfield.fields.site_laws import SiteCounts, SiteLaws, count_terms_at
from skewfield.numerics.jit import Array, compiled, helper
from skewfield.numerics.mixture import Mixture
from skewfield.numerics.spline import polynomial_pieces

_PANELS = 22
_PIECES = 256
_STRETCH = 8.0
GRID_POINTS = 4 * _PANELS + 1
# A factor is flat if a unit of v moves it by under this share of the scale on which f bends there.
# Within _REACH of the highest peak, the flat ones are replaced by one parabola.
_FLAT = 0.02
_REACH = 8.0
_DROP = 18.0
# The five-point Lobatto rule on (0, 1): row k integrates up to node k.
_NODES = (1 + np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1])) / 2
_INTEGRALS = _NODES[:, None] ** np.arange(1, 6) / np.arange(1, 6)
_RULE = _INTEGRALS @ np.linalg.inv(np.vander(_NODES, increasing=True))
_ERROR = _RULE[4] - np.array([1, 0, 4, 0, 1]) / 6


@dataclass
class GeneralLaws(SiteLaws):
    """Laws whose factor f has the log density `log_pdf`, with its peak's centre and width."""

    log_pdf: Callable[[Array], Array]
    peak: tuple[float, float]
    tail_rates: tuple[float, float]

    def integrate(
        self, points: int, growth: float = 0.0, counts: SiteCounts | None = None
    ) -> tuple[Mixture, Array]:
        centre, width = self.peak

        def damped(t: Array) -> Array:  # Smooth and bounded over t = x / (1 + |x|).
            z = centre + _STRETCH * width * t / (1 - np.abs(t))
            return np.maximum(self.log_pdf(z) * (1 - np.abs(t)) ** 2, -1e9)

        pieces = polynomial_pieces(damped, np.arange(-_PIECES, _PIECES) / _PIECES, 3)
        rising = np.maximum(self.slopes, 0).sum(axis=1)
        falling = np.minimum(self.slopes, 0).sum(axis=1)
        with np.errstate(all="ignore"):
            rate = np.nansum([rising * self.tail_rates[1], -falling * self.tail_rates[0]], axis=0)
            rate = np.where(self.scale > 0, rate / self.scale, np.inf)
        # The grid need reach only as far as the moments that exist.
        growths = np.select([rate > growth, rate > growth / 2], [growth, growth / 2]) * self.scale
        laws = (self.centre, self.scale, self.offsets, self.slopes)
        none = SiteCounts.none(len(rate))
        edges, logs = _panels(laws, pieces, (float(centre), float(width)), counts or none, growths)
        top = logs.max(axis=(1, 2), keepdims=True)
        lengths = np.diff(edges)[..., None]
        density = np.exp(logs - top)
        cumulative = lengths * (density @ _RULE.T)
        cumulative += np.cumsum(cumulative[..., 4:], axis=1) - cumulative[..., 4:]
        mass = cumulative[:, -1:, 4:]
        v = edges[:, :-1, None] + lengths * _NODES
        masses = density * lengths * _RULE[4] / mass
        scale = self.scale[:, None, None]
        mean = np.einsum("ijk,ijk->i", masses, v)
        sd = np.sqrt(np.einsum("ijk,ijk->i", masses, (v - mean[:, None, None]) ** 2))
        masses[:, 1:, 0] += masses[:, :-1, 4]  # Neighbouring panels share a node.
        density /= mass * np.where(scale, scale, 1)
        grids = self.centre[:, None, None] + scale * v, masses, density, cumulative / mass
        flat = (np.column_stack([x[..., :4].reshape(len(x), -1), x[:, -1, 4]]) for x in grids)
        parts = self.centre + self.scale * mean, self.scale * sd, rate, *flat
        return Mixture(*(part[None] for part in parts)), (top + np.log(mass)).ravel()

    def log_kernel(self, v: Array) -> Array:
        return self.log_pdf(self.offsets + self.slopes * v[:, None]).sum(axis=1)


class _Law(NamedTuple):
    """One law, with its factors in the table's units and the steep ones first."""

    pieces: Array
    factors: Array
    steep: int
    counts: SiteCounts
    row: int
    centre: float
    scale: float


@helper
def _sum_factors(law: _Law, start: int, stop: int, v: float) -> float:
    total = 0.0
    pieces = law.pieces
    for j in range(start, stop):
        x = law.factors[0, j] + law.factors[1, j] * v
        position = (1 + x / (1 + abs(x))) * _PIECES
        k = np.uint64(position if position < 2 * _PIECES else 2 * _PIECES - 1)
        t = position - k
        cubic = pieces[k, 0] + t * (pieces[k, 1] + t * (pieces[k, 2] + t * pieces[k, 3]))
        total += cubic * (1 + abs(x)) ** 2
    return total


@helper
def _log_density(law: _Law, parabola: tuple[float, ...], v: float) -> float:
    """`parabola` stands for the flat factors: its centre, and then its coefficients."""
    value = count_terms_at(law.counts, law.row, law.centre, law.scale, v)[0]
    t = v - parabola[0]
    if not abs(t) < _REACH:
        return value + _sum_factors(law, 0, law.factors.shape[1], v)
    value += parabola[1] + t * (parabola[2] + t * parabola[3])
    return value + _sum_factors(law, 0, law.steep, v)


@compiled
def _first_panels(law: _Law, peaks: Array, growth: float, edges: Array) -> tuple[int, float, tuple]:
    """End panels at the peaks that matter, then outwards until the density has gone.

    `peaks` has a row of positions and a row of widths. Returns the number of panels, the highest
    log density seen, and the parabola.
    """
    v = 0.0
    weight = 0.0
    n = law.factors.shape[1]
    for _ in range(200):  # The second peak is a Gaussian field's, given the counts.
        _, slope, weight = count_terms_at(law.counts, law.row, law.centre, law.scale, v)
        step = (slope - v) / (1 + weight)
        v += step / max(1.0, abs(step) * law.scale)
        if abs(step) < 1e-4:
            break
    peaks[0, 1] = v
    peaks[1, 1] = (1 + weight) ** -0.5
    peaks[1, 0] = 1.0
    heights = np.array([_log_density(law, (np.inf, 0.0, 0.0, 0.0), at) for at in peaks[0]])
    about = peaks[0, heights.argmax()]
    top = heights.max()
    reach = min(peaks[1, heights.argmax()], peaks[1, 1])
    left, middle, right = [_sum_factors(law, law.steep, n, about + t) for t in (-1.7, 0.0, 1.7)]
    parabola = about, middle, (right - left) / 3.4, (right + left - 2 * middle) / (2 * 1.7**2)
    edges[0] = about
    count = 1
    for k in range(heights.size):
        if heights[k] > top - _DROP and np.abs(edges[:count] - peaks[0, k]).min() > reach:
            edges[count], count = peaks[0, k], count + 1
    for side, end in ((-1, edges[:count].min()), (1, edges[:count].max())):
        for power in range(8):
            v = end + side * 2 * reach * 4**power
            value = _log_density(law, parabola, v)
            edges[count], count, top = v, count + 1, max(top, value)
            if value + max(v - about, 0) * growth < top - _DROP:
                break
    edges[:count].sort()
    return count - 1, top, parabola


@helper
def _fill_panel(
    law: _Law, parabola: tuple, top: float, growth: float, edges: Array, logs: Array, p: int
) -> float:
    """Put the log density at a panel's inner nodes, and return the two rules' gap there."""
    width = edges[p + 1] - edges[p]
    error = 0.0
    for k in range(5):
        v = edges[p] + width * _NODES[k]
        if 0 < k < 4:
            logs[p, k] = _log_density(law, parabola, v)
        t = v - parabola[0]  # The weight makes the tails count as they do in moments.
        weighted = math.exp(logs[p, k] - top + max(t, 0) * growth / 2) * (4 + t * t)
        error += _ERROR[k] * weighted
    return width * abs(error)


@compiled
def _refine(law: _Law, peaks: Array, growth: float, edges: Array, logs: Array) -> None:
    """Halve the panel where Simpson's rule and Lobatto's differ most, until the nodes run out."""
    count, top, parabola = _first_panels(law, peaks, growth, edges)
    errors = np.zeros(len(logs))
    for p in range(count):
        logs[p, 0] = logs[p - 1, 4] if p else _log_density(law, parabola, edges[0])
        logs[p, 4] = _log_density(law, parabola, edges[p + 1])
        errors[p] = _fill_panel(law, parabola, top, growth, edges, logs, p)
    while count < len(logs):
        worst = int(errors[:count].argmax())
        for p in range(count, worst, -1):
            edges[p + 1] = edges[p]
            errors[p] = errors[p - 1]
            for k in range(5):
                logs[p, k] = logs[p - 1, k]
        count += 1
        edges[worst + 1] = (edges[worst] + edges[worst + 2]) / 2
        logs[worst, 4] = logs[worst + 1, 0] = logs[worst, 2]
        for p in range(worst, worst + 2):
            errors[p] = _fill_panel(law, parabola, top, growth, edges, logs, p)


@compiled
def _panels(
    laws: tuple, pieces: Array, peak: tuple[float, float], counts: SiteCounts, growths: Array
) -> tuple[Array, Array]:
    """Return the edges of each law's panels, and its log density at each panel's nodes."""
    (centres, scales, offsets, slopes) = laws
    (centre, width) = peak
    edges = np.empty((centres.size, _PANELS + 1))
    logs = np.empty((centres.size, _PANELS, 5))
    factors = np.empty((2, offsets.shape[1]))
    peaks = np.empty((2, 5))
    for i in range(centres.size):
        steep = 0
        flat = offsets.shape[1]
        peaks[0] = 0.0
        peaks[1] = np.inf
        for j in range(offsets.shape[1]):
            x = offsets[i, j] - centre
            slope = slopes[i, j]
            is_steep = slope * slope > _FLAT**2 * (width * width + x * x)
            steep = steep + is_steep
            flat = flat - (not is_steep)
            at = steep - 1 if is_steep else flat
            factors[0, at] = x / (_STRETCH * width)
            factors[1, at] = slope / (_STRETCH * width)
            # The last three peaks are those of the steepest factors.
            if abs(slope) > 0.1 and width / abs(slope) < peaks[1, 2:].max():
                k = 2 + peaks[1, 2:].argmax()
                peaks[0, k], peaks[1, k] = -x / slope, width / abs(slope)
        law = _Law(pieces, factors, steep, counts, i, centres[i], scales[i])
        _refine(law, peaks, growths[i], edges[i], logs[i])
    return edges, logs
