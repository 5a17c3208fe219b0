"""E-steps for pairs of sites, compiled.

A pair's field is f = A (u - shift), with A = σ C^(1/2) / gain, and u independent skew-normals. The
sum and the difference of the two sites are the eigenvectors of every 2 by 2 correlation matrix.
"""

import math
from typing import NamedTuple

import numpy as np

from skewfield.numerics.count_terms import Likelihood, row_dispersion_slope, row_terms
from skewfield.numerics.jit import Array, compiled, helper
from skewfield.numerics.orthant.bivariate import log_bivariate_cdf
from skewfield.numerics.special import log_cdf

SCALE, CORRELATION, SKEWNESS, DISPERSION = range(-4, 0)
"""The columns of `pair_scores` that follow the coefficients'."""


class SiteRows(NamedTuple):
    """Rows in order of site; those from `starts[s]` to `starts[s + 1]` are site s's."""

    likelihood: Likelihood
    starts: Array
    y: Array
    sizes: Array
    trend: Array
    design: Array


@helper
def _site(rows: SiteRows, site: int, f: float) -> tuple[float, float, float]:
    """Return a site's log likelihood (less a constant), slope and weight."""
    value, slope, weight = 0.0, 0.0, 0.0
    for r in range(rows.starts[site], rows.starts[site + 1]):
        term = row_terms(rows.likelihood, rows.y[r], rows.sizes[r], rows.trend[r] + f)
        value, slope, weight = value + term[0], slope + term[1], weight + term[2]
    return value, slope, weight


@compiled
def site_modes(rows: SiteRows, sigma: float) -> Array:
    """Return each site's own mode, slope and weight, from which its pairs start.

    A mode that is not found is NaN, which makes the score NaN and the fit unconverged.
    """
    found = np.empty((rows.starts.size - 1, 3))
    for site in range(len(found)):
        f, slope, weight = 0.0, 0.0, 0.0
        for _ in range(100):
            _, slope, weight = _site(rows, site, f)
            step = (slope - f / sigma**2) / (weight + 1 / sigma**2)
            if abs(step) < 1e-3:
                break
            f += min(max(step, -1.0), 1.0)
        else:
            f = np.nan
        found[site, 0], found[site, 1], found[site, 2] = f, slope, weight
    return found


@helper
def _linearised(
    a: float, b: float, shift: float, f: float, g: float, s: float, t: float, v: float, w: float
) -> tuple[float, float, float, float, float]:
    """Return u's precision (three entries) and linear term, for the likelihood taken as quadratic.

    A is [[a, b], [b, a]]. The sites have slopes s, t and weights v, w at the field values f, g.
    """
    first, second = s + v * (f + (a + b) * shift), t + w * (g + (a + b) * shift)
    p, q, r = 1 + a * a * v + b * b * w, a * b * (v + w), 1 + b * b * v + a * a * w
    return p, q, r, a * first + b * second, b * first + a * second


@helper
def _pair_mode(
    rows: SiteRows, modes: Array, i: int, j: int, a: float, b: float, shape: float, shift: float
) -> tuple[float, float, float, float, float, float]:
    """Return the field, slopes and weights at the mode of the pair's posterior, or NaN."""
    f, s, v, g, t, w = modes[i, 0], modes[i, 1], modes[i, 2], modes[j, 0], modes[j, 1], modes[j, 2]
    u0, u1, d0, d1, h0, h1 = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for iteration in range(200):
        p, q, r, h0, h1 = _linearised(a, b, shift, f, g, s, t, v, w)
        h0, h1 = h0 - p * u0 - q * u1, h1 - q * u0 - r * u1
        if shape:
            k0, k1 = shape * log_cdf(shape * u0)[1], shape * log_cdf(shape * u1)[1]
            h0, h1 = h0 + k0, h1 + k1
            p, r = p + k0 * (shape**2 * u0 + k0), r + k1 * (shape**2 * u1 + k1)
        d0, d1 = (r * h0 - q * h1) / (p * r - q * q), (p * h1 - q * h0) / (p * r - q * q)
        if iteration and not d0 * h0 + d1 * h1 >= 1e-13:
            return f, g, s, t, v, w
        damping = 1 / max(1.0, abs(a * d0 + b * d1), abs(b * d0 + a * d1)) if iteration else 1.0
        u0, u1 = u0 + damping * d0, u1 + damping * d1
        f, g = a * (u0 - shift) + b * (u1 - shift), b * (u0 - shift) + a * (u1 - shift)
        (_, s, v), (_, t, w) = _site(rows, i, f), _site(rows, j, g)
    # With huge counts rounding keeps the last step from vanishing.
    return (f if d0 * h0 + d1 * h1 < 1e-6 else np.nan), g, s, t, v, w


@helper
def _add_rows(
    rows: SiteRows, site: int, at: float, mean: float, share: float, score: Array
) -> None:
    """Add `share` of a site's score in β, linearised at `at`, for a field whose mean is `mean`."""
    for r in range(rows.starts[site], rows.starts[site + 1]):
        _, slope, weight, _ = row_terms(
            rows.likelihood, rows.y[r], rows.sizes[r], rows.trend[r] + at
        )
        for k in range(rows.design.shape[1]):
            score[k] += share * (slope - weight * (mean - at)) * rows.design[r, k]


@helper
def _by_dispersion(rows: SiteRows, site: int, f: float) -> float:
    total = 0.0
    for r in range(rows.starts[site], rows.starts[site + 1]):
        total += row_dispersion_slope(rows.likelihood, rows.y[r], rows.sizes[r], rows.trend[r] + f)
    return total


@helper
def _approximate(
    rows: SiteRows,
    modes: Array,
    i: int,
    j: int,
    a: float,
    b: float,
    form: tuple[float, ...],
    score: Array,
) -> tuple[float, float, float, float]:
    """Take expectations under the pair's CSN₂,₂ approximation, which is normal for a shape of 0.

    Adds the scores in β and the dispersion. Returns those in a, b and, with A fixed, the skewness;
    and the approximation's log likelihood.
    """
    shape, _, shift, d_shape, _, d_shift = form
    f, g, s, t, v, w = _pair_mode(rows, modes, i, j, a, b, shape, shift)
    p, q, r, h0, h1 = _linearised(a, b, shift, f, g, s, t, v, w)
    det = p * r - q * q
    v00, v01, v11 = r / det, -q / det, p / det
    m0, m1, by_shape = v00 * h0 + v01 * h1, v01 * h0 + v11 * h1, 0.0
    df, dg = -(a + b) * shift - f, -(a + b) * shift - g
    value = (
        _site(rows, i, f)[0] + _site(rows, j, g)[0] + df * (s - v * df / 2) + dg * (t - w * dg / 2)
    )
    value += (h0 * m0 + h1 * m1 - math.log(det)) / 2
    if shape:  # The moments follow from the gradient of the hidden orthant's log probability.
        o0, o1, o01 = 1 + shape**2 * v00, 1 + shape**2 * v11, shape**2 * v01
        s0, s1 = math.sqrt(o0), math.sqrt(o1)
        mass, k0, k1, k01 = log_bivariate_cdf(shape * m0 / s0, shape * m1 / s1, o01 / (s0 * s1))
        value += mass + math.log(4)
        k0, k1, k01 = k0 / s0, k1 / s1, k01 / (s0 * s1)
        k00, k11 = -(shape * m0 * k0 + o01 * k01) / o0, -(shape * m1 * k1 + o01 * k01) / o1
        by_shape = k0 * m0 + k1 * m1 + shape * (k00 * v00 + 2 * k01 * v01 + k11 * v11)
        m0, m1 = m0 + shape * (v00 * k0 + v01 * k1), m1 + shape * (v01 * k0 + v11 * k1)
        c00 = shape**2 * (k00 - k0 * k0)
        c01 = shape**2 * (k01 - k0 * k1)
        c11 = shape**2 * (k11 - k1 * k1)
        v00, v01, v11 = (
            v00 + v00 * v00 * c00 + 2 * v00 * v01 * c01 + v01 * v01 * c11,
            v01 + v00 * v01 * c00 + (v00 * v11 + v01 * v01) * c01 + v01 * v11 * c11,
            v11 + v01 * v01 * c00 + 2 * v01 * v11 * c01 + v11 * v11 * c11,
        )
    m0, m1 = m0 - shift, m1 - shift
    mean_f, mean_g = a * m0 + b * m1, b * m0 + a * m1
    s, t = s - v * (mean_f - f), t - w * (mean_g - g)
    f0, f1, g0, g1 = a * v00 + b * v01, a * v01 + b * v11, b * v00 + a * v01, b * v01 + a * v11
    for site, at, mean, variance in (
        (i, f, mean_f, a * f0 + b * f1),
        (j, g, mean_g, b * g0 + a * g1),
    ):
        _add_rows(rows, site, at, mean, 1.0, score)
        if rows.likelihood[1]:  # Three-point Gauss-Hermite.
            for node in range(-1, 2):
                by_dispersion = _by_dispersion(rows, site, mean + node * math.sqrt(3 * variance))
                score[DISPERSION] += by_dispersion * (1 / 6 if node else 2 / 3)
    by_a, by_b = s * m0 - v * f0 + t * m1 - w * g1, s * m1 - v * f1 + t * m0 - w * g0
    return by_a, by_b, by_shape * d_shape - (s + t) * (a + b) * d_shift, value


@helper
def _quadrature(
    rows: SiteRows,
    modes: Array,
    i: int,
    j: int,
    a: float,
    b: float,
    rule: Array,
    work: Array,
    score: Array,
) -> tuple[float, float, float]:
    """Take a Gaussian pair's expectations by Gauss-Hermite, centred and scaled at its mode.

    Adds the scores in β and the dispersion. Returns those in a and b, and the log likelihood.
    """
    f, g, _, _, v, w = _pair_mode(rows, modes, i, j, a, b, 0.0, 0.0)
    wide, narrow = (a + b) ** 2, (a - b) ** 2
    diagonal, off = (1 / wide + 1 / narrow) / 2, (1 / wide - 1 / narrow) / 2
    det = 1 / (wide * narrow) + diagonal * (v + w) + v * w
    sd_f = math.sqrt((diagonal + w) / det)
    sd_g = 1 / math.sqrt(diagonal + w)
    lean = -off / (diagonal + w)
    optimum = (
        _site(rows, i, f)[0]
        + _site(rows, j, g)[0]
        - (f + g) ** 2 / (4 * wide)
        - (f - g) ** 2 / (4 * narrow)
    )
    total, sums, gaps, per_sum, per_gap = 0.0, 0.0, 0.0, 1 / (2 * wide), 1 / (2 * narrow)
    for c in range(work.size):
        work[c] = 0.0
    for k in range(rule.shape[1]):
        x = f + sd_f * rule[0, k]
        own, row_total = _site(rows, i, x)[0] + rule[1, k] - optimum, 0.0
        for m in range(rule.shape[1]):
            y = g + lean * (x - f) + sd_g * rule[0, m]
            along, across = (x + y) ** 2 * per_sum, (x - y) ** 2 * per_gap
            value, slope, _ = _site(rows, j, y)
            mass = math.exp(own + value + rule[1, m] - (along + across) / 2)
            row_total, sums, gaps = row_total + mass, sums + mass * along, gaps + mass * across
            if rows.starts[j + 1] - rows.starts[j] == 1:  # The slope is at hand, so reuse it.
                for c in range(rows.design.shape[1]):
                    work[c] += mass * slope * rows.design[rows.starts[j], c]
            else:
                _add_rows(rows, j, y, y, mass, work)
            work[DISPERSION] += mass * _by_dispersion(rows, j, y) if rows.likelihood[1] else 0.0
        _add_rows(rows, i, x, x, row_total, work)
        work[DISPERSION] += row_total * _by_dispersion(rows, i, x) if rows.likelihood[1] else 0.0
        total += row_total
    for c in range(score.size):
        score[c] += work[c] / total
    by_sum, by_gap = (sums / total - 1) / (a + b), (gaps / total - 1) / (a - b)
    return (
        by_sum + by_gap,
        by_sum - by_gap,
        optimum + math.log(total * sd_f * sd_g / (a * a - b * b)),
    )


@compiled
def pair_scores(
    forms: Array, sigma: float, rows: SiteRows, modes: Array, pairs: Array, rhos: Array, rule: Array
) -> tuple[Array, float]:
    """Return each pair's expected scores, and their log likelihood.

    `forms` has a column for each pair, as the field's `form`, and `rhos` their correlations.
    The rule has a row of nodes and a
    row of log weights; with no columns, the closed-form approximation is used.
    """
    size = rows.design.shape[1] - SCALE
    scores, work, loglik = np.zeros((len(pairs), size)), np.empty(size), 0.0
    for k in range(len(pairs)):
        i, j, score, rho = pairs[k, 0], pairs[k, 1], scores[k], min(rhos[k], 1 - 1e-12)
        form = forms[0, k], forms[1, k], forms[2, k], forms[3, k], forms[4, k], forms[5, k]
        wide, narrow = sigma / form[1] * math.sqrt(1 + rho), sigma / form[1] * math.sqrt(1 - rho)
        a, b, by_skew = (wide + narrow) / 2, (wide - narrow) / 2, 0.0
        if rule.shape[1]:
            by_a, by_b, value = _quadrature(rows, modes, i, j, a, b, rule, work, score)
        else:
            by_a, by_b, by_skew, value = _approximate(rows, modes, i, j, a, b, form, score)
        loglik += value
        by_scale = by_a * a + by_b * b
        by_rho = ((by_a + by_b) * wide / (1 + rho) - (by_a - by_b) * narrow / (1 - rho)) / 4
        score[SCALE], score[CORRELATION] = by_scale / sigma, by_rho
        score[SKEWNESS] = by_skew - by_scale * form[4] / form[1]
    return scores, loglik
