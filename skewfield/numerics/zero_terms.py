"""The log likelihood of a count whose zeros are inflated, or cut off, with its derivatives.

Each function returns what `LatentFamily.terms` or `dispersion_terms` does. An `alpha` of 0 stands
for the Poisson. Under inflation a zero is passed as minus the odds that it is an extra one.
"""

import math

from skewfield.numerics.jit import helper, scipy_special

_digamma = scipy_special("psi", 1)
NO_WEIGHT = 1e-10
"""The weight of a row that says nothing, which a factorisation could not take as zero."""


@helper
def count_terms(y: float, size: float, eta: float, alpha: float) -> tuple[float, ...]:
    """Return those of a plain count."""
    mean = size * math.exp(eta)
    if alpha == 0:
        return y * eta - mean, y - mean, mean, mean
    p = mean / (alpha + mean)
    value = y * eta - (y + alpha) * math.log1p(mean / alpha)
    weight = (y + alpha) * p * (1 - p)
    return value, y - (y + alpha) * p, weight, weight * (1 - 2 * p)


@helper
def count_by_alpha(y: float, size: float, eta: float, alpha: float) -> tuple[float, ...]:
    """Return their derivatives in `alpha`."""
    if alpha == 0:
        return 0.0, 0.0, 0.0, 0.0
    mean = size * math.exp(eta)
    p = mean / (alpha + mean)
    ratio = (y + alpha) / (alpha + mean)
    value = _digamma(y + alpha, 0) - _digamma(alpha, 0) - math.log1p(mean / alpha) + 1 - ratio
    return value, p * (ratio - 1), p * (1 - p - ratio * (1 - 2 * p)), 0.0


@helper
def _of_sum(r: float, zero: tuple[float, ...]) -> tuple[float, float, float]:
    """Differentiate log(c + P(0)) in η, where r is P(0) over that sum."""
    _, slope, weight, weight_slope = zero
    spread = r * (1 - r)
    third = r * weight_slope + spread * slope * (3 * weight - (1 - 2 * r) * slope * slope)
    return r * slope, r * weight - spread * slope * slope, third


@helper
def _moved(r: float, zero: tuple[float, ...], by: tuple[float, ...]) -> tuple[float, float, float]:
    """Return how that value, slope and weight move, when those of log P(0) move `by` so much."""
    _, slope, weight, _ = zero
    spread = r * (1 - r)
    r_moves = spread * by[0]
    weight_moves = r_moves * (weight - (1 - 2 * r) * slope * slope) + r * by[2]
    return r * by[0], r_moves * slope + r * by[1], weight_moves - 2 * spread * slope * by[1]


@helper
def _true_share(y: float, log_zero: float) -> float:
    return 1 / (1 - y * math.exp(min(-log_zero, 600.0)))


def inflated(y: float, size: float, eta: float, alpha: float, unused: float) -> tuple[float, ...]:
    """Leave out the log of the chance that a row is no extra zero."""
    if y > 0:
        return count_terms(y, size, eta, alpha)
    zero = count_terms(0.0, size, min(eta, 50.0), alpha)
    slope, weight, weight_slope = _of_sum(_true_share(y, zero[0]), zero)
    return math.log(math.exp(zero[0]) - y), slope, weight, weight_slope


def inflated_by_alpha(
    y: float, size: float, eta: float, alpha: float, unused: float
) -> tuple[float, ...]:
    """Return the derivatives of `inflated` in `alpha`."""
    if y > 0:
        return count_by_alpha(y, size, eta, alpha)
    zero = count_terms(0.0, size, min(eta, 50.0), alpha)
    by_alpha = count_by_alpha(0.0, size, min(eta, 50.0), alpha)
    value, slope, weight = _moved(_true_share(y, zero[0]), zero, by_alpha)
    return value, slope, weight, 0.0


def inflated_by_log_odds(
    y: float, size: float, eta: float, alpha: float, unused: float
) -> tuple[float, ...]:
    """Return the derivatives of `inflated` in the log odds."""
    if y > 0:
        return 0.0, 0.0, 0.0, 0.0
    zero = count_terms(0.0, size, min(eta, 50.0), alpha)
    value, slope, weight = _moved(_true_share(y, zero[0]), zero, (-1.0, 0.0, 0.0, 0.0))
    return 1 + value, slope, weight, 0.0


def truncated(y: float, size: float, eta: float, alpha: float) -> tuple[float, ...]:
    """Return those of a count that is known to be positive. A zero says nothing of it."""
    if y == 0:
        return 0.0, 0.0, NO_WEIGHT, 0.0
    eta = max(eta, -30.0 - math.log(size))  # Below that, the count is surely 1.
    own = count_terms(y, size, eta, alpha)
    zero = count_terms(0.0, size, eta, alpha)
    slope, weight, weight_slope = _of_sum(-1 / math.expm1(-zero[0]), zero)
    weight = own[2] - weight if alpha else max(own[2] - weight, NO_WEIGHT)
    return own[0] - math.log(-math.expm1(zero[0])), own[1] - slope, weight, own[3] - weight_slope


def truncated_by_alpha(y: float, size: float, eta: float, alpha: float) -> tuple[float, ...]:
    """Return the derivatives of `truncated` in `alpha`."""
    if y == 0:
        return 0.0, 0.0, 0.0, 0.0
    eta = max(eta, -30.0 - math.log(size))
    own = count_by_alpha(y, size, eta, alpha)
    zero = count_terms(0.0, size, eta, alpha)
    by_alpha = count_by_alpha(0.0, size, eta, alpha)
    value, slope, weight = _moved(-1 / math.expm1(-zero[0]), zero, by_alpha)
    return own[0] - value, own[1] - slope, own[2] - weight, 0.0
