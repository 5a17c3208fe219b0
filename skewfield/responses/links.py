"""The binomial family's links other than the logit."""

import math
from typing import Any

import numpy as np
from scipy import special

from skewfield.numerics.special import log_cdf
from skewfield.responses.families import Binomial


class Probit(Binomial):
    """Successes in trials, each with probability Φ(η)."""

    link_name = "probit of success"

    @staticmethod
    def terms(y: float, size: float, eta: float, dispersion: float) -> tuple[float, ...]:
        log_success, up = log_cdf(eta)
        log_failure, down = log_cdf(-eta)
        up_bend = up * (eta + up)
        down_bend = down * (down - eta)
        failures = size - y
        weight_slope = y * (up - up_bend * (eta + 2 * up))
        weight_slope -= failures * (down - down_bend * (2 * down - eta))
        weight = max(y * up_bend + failures * down_bend, 1e-20)
        return (
            y * log_success + failures * log_failure,
            y * up - failures * down,
            weight,
            weight_slope,
        )

    def rate(self, eta: Any) -> Any:
        return special.ndtr(eta)

    def link(self, rate: Any) -> Any:
        return special.ndtri(rate)

    def observe(self, pm: Any, eta: Any, size: Any, dispersion: Any, **kwargs: Any) -> Any:
        return pm.Binomial("y", n=size, p=pm.math.invprobit(eta), **kwargs)


class ComplementaryLogLog(Binomial):
    """Successes in trials, each with probability 1 - exp(-exp(η)): that of a count above zero."""

    link_name = "complementary log-log of success"

    @staticmethod
    def terms(y: float, size: float, eta: float, dispersion: float) -> tuple[float, ...]:
        rate = math.exp(min(max(eta, -700.0), 300.0))
        chance = -math.expm1(-rate)
        slope = rate * math.exp(-rate) / chance
        excess = rate / 2 + rate * rate / 12 if rate < 1e-4 else rate / chance - 1
        bend = slope * excess
        bend_slope = slope * (rate - bend) - bend * excess
        failed = (size - y) * rate
        weight = max(y * bend + failed, 1e-20)
        return y * math.log(chance) - failed, y * slope - failed, weight, y * bend_slope + failed

    def rate(self, eta: Any) -> Any:
        return -np.expm1(-np.exp(np.minimum(eta, 300)))

    def link(self, rate: Any) -> Any:
        return np.log(-np.log1p(-rate))

    def observe(self, pm: Any, eta: Any, size: Any, dispersion: Any, **kwargs: Any) -> Any:
        return pm.Binomial("y", n=size, p=1 - pm.math.exp(-pm.math.exp(eta)), **kwargs)


LINKS = {"logit": Binomial(), "probit": Probit(), "cloglog": ComplementaryLogLog()}
