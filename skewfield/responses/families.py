"""The Poisson, binomial and negative binomial families."""

import math
from typing import Any

import numpy as np
from scipy import special

from skewfield.errors import InputError
from skewfield.numerics.jit import Array
from skewfield.numerics.special import softplus_below_zero
from skewfield.numerics.zero_terms import count_by_alpha, count_terms
from skewfield.parameters import Parameter, Prior, Values
from skewfield.responses.counts import CountFamily
from skewfield.responses.latent_family import refuse_rows
from skewfield.responses.rows import Rows


class Poisson(CountFamily):
    """Counts with mean exposure · exp(η)."""

    name = "poisson"

    @staticmethod
    def terms(y: float, size: float, eta: float, dispersion: float) -> tuple[float, ...]:
        mean = size * math.exp(eta)
        return y * eta - mean, y - mean, mean, mean

    def constant(self, y: Array, size: Array, dispersion: float) -> Array:
        return y * np.log(size) - special.gammaln(y + 1)

    def variance(self, size: Any, rate: Any, dispersion: Any) -> Any:
        return size * rate

    def cdf(self, count: Any, size: Any, rate: Any, dispersion: Any) -> Any:
        return special.gammaincc(count + 1, size * rate)

    def sample(self, size: Any, rate: Any, dispersion: Any, rng: np.random.Generator) -> Array:
        return rng.poisson(size * rate)

    def observe(self, pm: Any, eta: Any, size: Any, dispersion: Any, **kwargs: Any) -> Any:
        return pm.Poisson("y", mu=size * pm.math.exp(eta), **kwargs)


class NegativeBinomial(Poisson):
    """Counts with mean m = exposure · exp(η) and variance m + m²/α. The dispersion is α."""

    name = "negative_binomial"
    parameters = (
        Parameter(
            "alpha",
            "how closely the counts follow a Poisson: small means more scatter",
            Prior("LogNormal", mu=math.log(10), sigma=1.5),
            lower=0,
            start=10.0,
        ),
    )

    @staticmethod
    def terms(y: float, size: float, eta: float, alpha: float) -> tuple[float, ...]:
        return count_terms(y, size, eta, alpha)

    @staticmethod
    def dispersion_terms(y: float, size: float, eta: float, alpha: float) -> tuple[float, ...]:
        return count_by_alpha(y, size, eta, alpha)

    def constant(self, y: Array, size: Array, alpha: float) -> Array:
        own = special.gammaln(y + alpha) - math.lgamma(alpha) - y * math.log(alpha)
        return super().constant(y, size, alpha) + own

    def variance(self, size: Any, rate: Any, alpha: Any) -> Any:
        return size * rate * (1 + size * rate / alpha)

    def cdf(self, count: Any, size: Any, rate: Any, alpha: Any) -> Any:
        return special.betainc(alpha, count + 1, alpha / (alpha + size * rate))

    def sample(self, size: Any, rate: Any, alpha: Any, rng: np.random.Generator) -> Array:
        return rng.poisson(rng.gamma(alpha, size * rate / alpha))

    def observe(self, pm: Any, eta: Any, size: Any, dispersion: Any, **kwargs: Any) -> Any:
        return pm.NegativeBinomial("y", mu=size * pm.math.exp(eta), alpha=dispersion, **kwargs)

    def extra_variance(self, alpha: float) -> tuple[float, float]:
        return 1 / alpha, -1 / alpha**2

    def boundaries(self, values: Values) -> dict[str, str]:
        edge = (
            {"alpha": "infinity: the poisson family is enough"} if values.response[0] > 1e4 else {}
        )
        return super().boundaries(values) | edge

    def fit_without_field(self, rows: Rows, values: Values, free: Array) -> Array:
        return Poisson().fit_without_field(rows, values, free)


class Binomial(CountFamily):
    """Successes in trials, each with probability expit(η)."""

    name = "binomial"
    size_name = "trials"
    rate_name = "prevalence"
    link_name = "log odds of success"

    @staticmethod
    def terms(y: float, size: float, eta: float, dispersion: float) -> tuple[float, ...]:
        excess, rarer = softplus_below_zero(-abs(eta))
        p = 1 - rarer if eta > 0 else rarer
        weight = size * rarer * (1 - rarer)
        return y * eta - size * (max(eta, 0.0) + excess), y - size * p, weight, weight * (1 - 2 * p)

    def constant(self, y: Array, size: Array, dispersion: float) -> Array:
        return special.gammaln(size + 1) - special.gammaln(y + 1) - special.gammaln(size - y + 1)

    def rate(self, eta: Any) -> Any:
        return special.expit(eta)

    def link(self, rate: Any) -> Any:
        return special.logit(rate)

    def variance(self, size: Any, rate: Any, dispersion: Any) -> Any:
        return size * rate * (1 - rate)

    def cdf(self, count: Any, size: Any, rate: Any, dispersion: Any) -> Any:
        below = special.betainc(np.maximum(size - count, 1), count + 1, 1 - rate)
        return np.where(count >= size, 1.0, below)

    def sample(self, size: Any, rate: Any, dispersion: Any, rng: np.random.Generator) -> Array:
        return rng.binomial(np.asarray(size, dtype=np.int64), rate)

    def observe(self, pm: Any, eta: Any, size: Any, dispersion: Any, **kwargs: Any) -> Any:
        return pm.Binomial("y", n=size, logit_p=eta, **kwargs)

    def check_sizes(self, sizes: Array, labels: Any) -> None:
        refuse_rows((sizes < 1) | (sizes % 1 != 0), labels, "Trials must be positive whole numbers")

    def check_values(self, y: Array, sizes: Array, labels: Any) -> None:
        super().check_values(y, sizes, labels)
        rule = "Successes cannot exceed trials (1, unless trials= names a column)"
        refuse_rows(y > sizes, labels, rule)

    def check_informative(self, rows: Rows, column: str) -> None:
        super().check_informative(rows, column)
        if (rows.y == rows.sizes).all():
            raise InputError(f"Every trial in {column!r} succeeded, so the data locate nothing.")
