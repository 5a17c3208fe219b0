"""Shares that lie strictly between 0 and 1, such as of cover: the beta family."""

import math
from typing import Any

import numpy as np
from scipy import special

from skewfield.errors import InputError
from skewfield.numerics.jit import Array, helper, scipy_special
from skewfield.parameters import Parameter, Prior, Values
from skewfield.responses.latent_family import LatentFamily, refuse_rows
from skewfield.responses.new_rows import NewContinuous
from skewfield.responses.rows import Rows

_digamma = scipy_special("psi", 1)


@helper
def _polygammas(x: float) -> tuple[float, float]:
    """Return the digamma function's first two derivatives."""
    first = 0.0
    second = 0.0
    while x < 12:
        first += 1 / x**2
        second -= 2 / x**3
        x += 1
    t = 1 / (x * x)
    first += (1 + 0.5 / x + t * (1 / 6 - t * (1 / 30 - t * (1 / 42 - t / 30)))) / x
    second -= t * (1 + 1 / x + t * (0.5 - t * (1 / 6 - t * (1 / 6 - t * 0.3))))
    return first, second


@helper
def _mean_and_rest(eta: float) -> tuple[float, float]:
    held = min(max(eta, -100.0), 100.0)
    return 1 / (1 + math.exp(-held)), 1 / (1 + math.exp(held))


class Beta(LatentFamily):
    """A share with the mean m = expit(η), and the variance m (1 - m) / (1 + kappa)."""

    name = "beta"
    kind = "shares"
    new_row = NewContinuous
    size_name = None  # type: ignore[assignment]
    rate_name = "share"
    link_name = "log odds of the mean"
    is_log_concave = False
    parameters = (
        Parameter(
            "kappa",
            "how closely shares follow their mean: small means more scatter",
            Prior("LogNormal", mu=math.log(10), sigma=1.5),
            lower=0,
            start=10.0,
        ),
    )

    @staticmethod
    def terms(y: float, size: float, eta: float, kappa: float) -> tuple[float, ...]:
        mean, rest = _mean_and_rest(eta)
        a = kappa * mean
        b = kappa * rest
        log_odds = math.log(y) - math.log1p(-y)
        miss = log_odds - _digamma(a, 0) + _digamma(b, 0)
        a_first, a_second = _polygammas(a)
        b_first, b_second = _polygammas(b)
        growth = a * rest  # The slope of a in η, whose own slope is growth · turn.
        turn = rest - mean
        information = growth * growth * (a_first + b_first)
        weight_slope = 3 * turn * information + growth**3 * (a_second - b_second)
        weight_slope -= miss * growth * (turn * turn - 2 * mean * rest)
        value = a * log_odds - math.lgamma(a) - math.lgamma(b)
        return value, miss * growth, information - miss * growth * turn, weight_slope

    @staticmethod
    def dispersion_terms(y: float, size: float, eta: float, kappa: float) -> tuple[float, ...]:
        mean, rest = _mean_and_rest(eta)
        a = kappa * mean
        b = kappa * rest
        miss = math.log(y) - math.log1p(-y) - _digamma(a, 0) + _digamma(b, 0)
        a_first, a_second = _polygammas(a)
        b_first, b_second = _polygammas(b)
        growth = a * rest
        value = mean * miss + math.log1p(-y) - _digamma(b, 0) + _digamma(kappa, 0)
        slope = growth * (miss / kappa - mean * a_first + rest * b_first)
        information = 2 * (a_first + b_first) / kappa + mean * a_second + rest * b_second
        return value, slope, growth * growth * information - slope * (rest - mean), 0.0

    def constant(self, y: Array, size: Array, kappa: float) -> Array:
        return math.lgamma(kappa) - np.log(y) + (kappa - 1) * np.log1p(-y)

    def rate(self, eta: Any) -> Any:
        return special.expit(eta)

    def link(self, rate: Any) -> Any:
        return special.logit(rate)

    def variance(self, size: Any, rate: Any, kappa: Any) -> Any:
        return rate * (1 - rate) / (1 + kappa)

    def cdf(self, y: Any, size: Any, rate: Any, kappa: Any) -> Any:
        return special.betainc(*_shapes(rate, kappa), np.minimum(y, 1))

    def sample(self, size: Any, rate: Any, kappa: Any, rng: np.random.Generator) -> Array:
        # Rounding alone could give exactly 0 or 1.
        return rng.beta(*_shapes(rate, kappa)).clip(1e-300, np.nextafter(1, 0))

    def observe(self, pm: Any, eta: Any, size: Any, dispersion: Any, **kwargs: Any) -> Any:
        mean = pm.math.sigmoid(eta)
        return pm.Beta("y", mean * dispersion, (1 - mean) * dispersion, **kwargs)

    def extra_variance(self, kappa: float) -> tuple[float, float]:
        return 4 / kappa, -4 / kappa**2

    def below(self, y: Array, up_to: Array, rows_cdf: Any) -> Array:
        return up_to

    def empirical_predictor(self, rows: Rows) -> Array:
        return self.link(0.01 + 0.98 * rows.y)

    def check_values(self, y: Array, sizes: Array, labels: Any) -> None:
        rule = "A beta response is a share, from 0 to 1, so divide percentages by 100"
        refuse_rows((y < 0) | (y > 1), labels, rule)
        rule = (
            "A beta response cannot be exactly 0 or 1. Move such shares inward by half of the "
            "smallest that could be recorded, or count successes with family='binomial'"
        )
        refuse_rows((y == 0) | (y == 1), labels, rule)

    def check_informative(self, rows: Rows, column: str) -> None:
        if np.ptp(rows.y) == 0:
            raise InputError(f"The response {column!r} is constant, so there is nothing to model.")

    def boundaries(self, values: Values) -> dict[str, str]:
        edge = {"kappa": "infinity: model the log odds as a continuous response"}
        return super().boundaries(values) | (edge if values.response[0] > 1e5 else {})


def _shapes(rate: Any, kappa: Any) -> tuple[Any, Any]:
    return kappa * np.maximum(rate, 1e-100), kappa * np.maximum(1 - rate, 1e-16)
