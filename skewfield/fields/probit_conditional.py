"""One-site laws that are a normal times probit factors, as the Gaussian and CSN fields' are.

They are log-concave. In the normal's standard units v the log density is, up to a constant,
-v²/2 + Σⱼ log Φ(offsetⱼ + slopeⱼ v), plus the log likelihood of any counts at the site.
"""

import math

import numpy as np

from skewfield.fields.site_laws import SiteCounts, SiteLaws, count_terms_at
from skewfield.numerics.jit import Array, compiled, helper
from skewfield.numerics.mixture import Mixture
from skewfield.numerics.special import LOG_2PI, log_cdf

# A factor with a slope under this is replaced, within ± _REACH, by its sextic Taylor polynomial.
# Most of a root field's n + 1 factors are that flat. The error in a moment is under 1e-5 sd.
_FLAT = 0.18
_REACH = 9.0
_DROP = 20.0


class ProbitLaws(SiteLaws):
    """A normal times probit factors, of which there may be none."""

    @classmethod
    def normal(cls, mean: Array, variance: Array) -> "ProbitLaws":
        """Return laws with no probit factor."""
        return cls(mean, np.sqrt(variance), *np.empty((2, len(mean), 0)))

    def convolved(self, sd: Array, score: float) -> "ProbitLaws":
        if self.offsets.shape[1]:
            return super().convolved(sd, score)
        return self.normal(self.centre, self.scale**2 + sd**2)

    def integrate(
        self, points: int, growth: float = 0.0, counts: SiteCounts | None = None
    ) -> tuple[Mixture, Array]:
        if counts is None and not self.offsets.shape[1]:
            return Mixture.normal(self.centre, self.scale), np.full(len(self.scale), LOG_2PI / 2)
        laws = (self.centre, self.scale, self.offsets, self.slopes)
        none = SiteCounts.none(len(self.scale))
        (log_mass, mean, sd, start, step), *grids = _integrate(
            *laws, counts or none, points, growth
        )
        return Mixture.on_even_grids(mean, sd, start, step, *grids), log_mass

    def log_kernel(self, v: Array) -> Array:
        return _log_kernel(self.offsets, self.slopes, v)


def probit_grid_points(shape: float) -> int:
    """Return how many points resolve a probit factor as sharp as this skew-normal shape gives."""
    return min(32 + math.ceil(4 * abs(shape)), 256)


@helper
def _probits(offsets: Array, slopes: Array, v: float) -> tuple[float, float, float]:
    value = 0.0
    slope = 0.0
    curve = 0.0
    for j in range(offsets.size):
        x = offsets[j] + slopes[j] * v
        log_mass, ratio = log_cdf(x)
        value += log_mass
        slope += slopes[j] * ratio
        curve += slopes[j] ** 2 * ratio * (x + ratio)
    return value, slope, curve


@helper
def _sort_factors(offsets: Array, slopes: Array, steep: Array, taylor: Array) -> int:
    """Copy the steep factors out and count them; sum the rest into `taylor`."""
    count = 0
    c0 = 0.0
    c1 = 0.0
    c2 = 0.0
    c3 = 0.0
    c4 = 0.0
    c5 = 0.0
    c6 = 0.0
    for j in range(offsets.size):
        x = offsets[j]
        b = slopes[j]
        if abs(b) > _FLAT:
            steep[0, count] = x
            steep[1, count] = b
            count += 1
            continue
        log_mass, first = log_cdf(x)
        second = -first * (x + first)
        third = -second * (x + 2 * first) - first
        fourth = -third * (x + 2 * first) - 2 * second * (1 + second)
        fifth = -fourth * (x + 2 * first) - 3 * third * (1 + 2 * second)
        sixth = -fifth * (x + 2 * first) - 4 * fourth * (1 + 2 * second) - 6 * third**2
        c0 = c0 + log_mass
        c1 = c1 + first * b
        c2 = c2 + second * b**2
        c3 = c3 + third * b**3
        c4 = c4 + fourth * b**4
        c5 = c5 + fifth * b**5
        c6 = c6 + sixth * b**6
    taylor[0] = c0
    taylor[1] = c1
    taylor[2] = c2 / 2
    taylor[3] = c3 / 6
    taylor[4] = c4 / 24
    taylor[5] = c5 / 120
    taylor[6] = c6 / 720
    return count


@compiled
def _integrate(
    centres: Array,
    scales: Array,
    offsets: Array,
    slopes: Array,
    counts: SiteCounts,
    points: int,
    growth: float,
) -> tuple[Array, Array, Array]:
    """Lay an even grid over each law, out to where its density has fallen by exp(-20).

    `growth` extends the grids upwards, far enough to integrate exp(growth · value) as well.

    Returns
    -------
    summary : ndarray
        Rows of log normalisers (over v), means, sds, grid starts and grid steps.
    masses, cumulative : ndarray
        For each law and grid point, the density times the step, and the CDF.
    """
    size = centres.size
    summary = np.empty((5, size))
    masses = np.empty((size, points))
    cumulative = np.empty((size, points))
    steep = np.empty((2, offsets.shape[1]))
    c = np.empty(7)
    bends = np.empty(points)
    for i in range(size):
        centre = centres[i]
        scale = scales[i]
        count = _sort_factors(offsets[i], slopes[i], steep, c)
        near_offsets = steep[0, :count]
        near_slopes = steep[1, :count]
        # One loop serves the three stages, so that the density is written once: Newton's method
        # for the mode, then for each end, and then the grid.
        stage = -3
        v = 0.0
        low = -np.inf
        high = np.inf
        tries = 0
        mode = 0.0
        top = 0.0
        reach = 0.0
        start = 0.0
        step = 0.0
        while stage < points:
            if abs(v) > _REACH:
                value, slope, curve = _probits(offsets[i], slopes[i], v)
            else:
                value, slope, curve = _probits(near_offsets, near_slopes, v)
                flat = c[6]
                flat_slope = 0.0
                for k in range(5, -1, -1):
                    flat, flat_slope = flat * v + c[k], flat_slope * v + flat
                value = value + flat
                slope = slope + flat_slope
                curve = curve - 2 * c[2]
            term = count_terms_at(counts, i, centre, scale, v)
            value = value + term[0] - v * v / 2
            slope = slope + term[1] - v
            curve += 1 + term[2]
            tries += 1
            if stage == -3:
                if slope * slope > 1e-4 * curve and tries < 500:
                    low, high = (v, high) if slope > 0 else (low, v)
                    most = max(3.0, abs(v))
                    v += min(max(slope / curve, -most), most)
                    v = v if low < v < high else (low + high) / 2
                    continue
                mode = v
                top = value
                reach = math.sqrt(2 * _DROP / curve)
                v = mode - reach
            elif stage < 0:
                if abs(value - top + _DROP) > 1 and tries < 500:
                    v -= (value - top + _DROP) / slope
                    continue
                if stage == -2:
                    start = v
                    v = mode + reach
                else:
                    step = (v + growth * scale - start) / (points - 1)
                    v = start
            else:
                masses[i, stage] = math.exp(value - top)
                bends[stage] = masses[i, stage] * slope * step / 12
                v = start + (stage + 1) * step
            stage = stage + 1
            tries = 0

        total = 0.0
        first = 0.0
        second = 0.0
        for g in range(points):  # The trapezoid rule, with its Euler-Maclaurin correction.
            cumulative[i, g] = total + masses[i, g] / 2 - bends[g]
            away = start + g * step - mode
            total += masses[i, g]
            first += masses[i, g] * away
            second += masses[i, g] * away * away
        for g in range(points):
            masses[i, g] /= total
            cumulative[i, g] /= total
        summary[0, i] = top + math.log(total * step)
        summary[1, i] = centre + scale * (mode + first / total)
        summary[2, i] = scale * math.sqrt(second / total - (first / total) ** 2)
        summary[3, i] = centre + scale * start
        summary[4, i] = scale * step
    return summary, masses, cumulative


@compiled
def _log_kernel(offsets: Array, slopes: Array, v: Array) -> Array:
    """Return each law's log density at its own v, with no counts and before normalising."""
    values = np.empty(v.size)
    for i in range(v.size):
        values[i] = _probits(offsets[i], slopes[i], v[i])[0] - v[i] ** 2 / 2
    return values
