"""Response families: how an observation arises from the linear predictor η."""

import math
from typing import Any

import numpy as np
from scipy import special

from skewfield.errors import InputError, name_rows
from skewfield.models.default_priors import Scales
from skewfield.numerics import likelihoods
from skewfield.numerics.jit import Array


class Family:
    """A continuous response, which is the field itself. Count families derive from this."""

    name = "gaussian"
    code = likelihoods.CONTINUOUS
    is_count = False
    size_name: str | None = None
    """The argument that names each row's size: "exposure" or "trials"."""
    has_alpha = False

    def check_sizes(self, sizes: Array, rows: Any) -> None:
        """Refuse sizes that the family cannot have, naming their rows."""

    def check_values(self, y: Array, sizes: Array, rows: Any) -> None:
        """Refuse responses that the family cannot produce, naming their rows."""

    def check_informative(self, y: Array, sizes: Array, design: Array, name: str) -> None:
        """Refuse a response that has nothing to say about the field."""
        if np.ptp(y) == 0:
            raise InputError(f"The response {name!r} is constant, so there is nothing to model.")
        if self.scales(y, sizes, design).field <= 1e-9 * y.std():
            raise InputError(
                f"The covariates reproduce {name!r} exactly, which leaves nothing for the field. "
                "Remove the covariate that was derived from it."
            )

    def scales(self, y: Array, sizes: Array, design: Array) -> Scales:
        """Return the sizes that default priors and starting values follow."""
        q = np.linalg.qr(design)[0]
        residual = y - q @ (q.T @ y)
        return Scales(float(y.mean()), 10 * float(y.std()), math.sqrt(np.mean(residual**2)))


class CountFamily(Family):
    """Counts that are independent given a latent field."""

    is_count = True
    rate_name: str
    """What the inverse link of η is called."""

    def rate(self, eta: Any) -> Any:
        """Apply the inverse link."""
        raise NotImplementedError

    def link(self, rate: Any) -> Any:
        """Apply the link."""
        raise NotImplementedError

    def variance(self, size: Any, rate: Any, alpha: Any) -> Any:
        """Return the variance of a count whose mean is size · rate."""
        raise NotImplementedError

    def cdf(self, count: Any, size: Any, rate: Any, alpha: Any) -> Any:
        """Return P(y ≤ count), for whole counts from 0 up."""
        raise NotImplementedError

    def draw(self, size: Any, rate: Any, alpha: Any, rng: np.random.Generator) -> Array:
        """Draw counts."""
        raise NotImplementedError

    def empirical_rate(self, y: Any, sizes: Any) -> Any:
        """Return the observed rate, nudged so that its link is finite."""
        raise NotImplementedError

    def observe(self, pm: Any, eta: Any, size: Any, alpha: Any, **kwargs: Any) -> Any:
        """Add the observed variable to the current PyMC model."""
        raise NotImplementedError

    def check_values(self, y: Array, sizes: Array, rows: Any) -> None:
        """Refuse negative and fractional counts."""
        _refuse(y < 0, rows, "Counts cannot be negative")
        _refuse(y % 1 != 0, rows, "Counts must be whole numbers, not rates or proportions")

    def check_informative(self, y: Array, sizes: Array, design: Array, name: str) -> None:
        """Refuse counts that are all zero."""
        if not y.any():
            raise InputError(
                f"Every count in {name!r} is zero, so the data can only bound the rate from above "
                "and say nothing about where it is higher."
            )

    def scales(self, y: Array, sizes: Array, design: Array) -> Scales:
        """Return sizes for the link scale, which has no units."""
        return Scales(float(self.link(y.sum() / sizes.sum())), 5.0, 1.0)


class Poisson(CountFamily):
    """Counts with mean exposure · exp(η)."""

    name, code, size_name, rate_name = "poisson", likelihoods.POISSON, "exposure", "rate"

    def rate(self, eta: Any) -> Any:
        return np.exp(eta)

    def link(self, rate: Any) -> Any:
        return np.log(rate)

    def variance(self, size: Any, rate: Any, alpha: Any) -> Any:
        return size * rate

    def cdf(self, count: Any, size: Any, rate: Any, alpha: Any) -> Any:
        return special.gammaincc(count + 1, size * rate)

    def draw(self, size: Any, rate: Any, alpha: Any, rng: np.random.Generator) -> Array:
        return rng.poisson(size * rate)

    def empirical_rate(self, y: Any, sizes: Any) -> Any:
        return (y + 0.5) / sizes

    def observe(self, pm: Any, eta: Any, size: Any, alpha: Any, **kwargs: Any) -> Any:
        return pm.Poisson("y", mu=size * pm.math.exp(eta), **kwargs)

    def check_sizes(self, sizes: Array, rows: Any) -> None:
        _refuse(sizes <= 0, rows, "Exposure must be positive")


class NegativeBinomial(Poisson):
    """Counts with mean m = exposure · exp(η) and variance m + m²/α."""

    name, code, has_alpha = "negative_binomial", likelihoods.NEGATIVE_BINOMIAL, True

    def variance(self, size: Any, rate: Any, alpha: Any) -> Any:
        return size * rate * (1 + size * rate / alpha)

    def cdf(self, count: Any, size: Any, rate: Any, alpha: Any) -> Any:
        return special.betainc(alpha, count + 1, alpha / (alpha + size * rate))

    def draw(self, size: Any, rate: Any, alpha: Any, rng: np.random.Generator) -> Array:
        return rng.poisson(rng.gamma(alpha, size * rate / alpha))

    def observe(self, pm: Any, eta: Any, size: Any, alpha: Any, **kwargs: Any) -> Any:
        return pm.NegativeBinomial("y", mu=size * pm.math.exp(eta), alpha=alpha, **kwargs)


class Binomial(CountFamily):
    """Successes in trials, each with probability expit(η)."""

    name, code, size_name, rate_name = "binomial", likelihoods.BINOMIAL, "trials", "prevalence"

    def rate(self, eta: Any) -> Any:
        return special.expit(eta)

    def link(self, rate: Any) -> Any:
        return special.logit(rate)

    def variance(self, size: Any, rate: Any, alpha: Any) -> Any:
        return size * rate * (1 - rate)

    def cdf(self, count: Any, size: Any, rate: Any, alpha: Any) -> Any:
        below = special.betainc(np.maximum(size - count, 1), count + 1, 1 - rate)
        return np.where(count >= size, 1.0, below)

    def draw(self, size: Any, rate: Any, alpha: Any, rng: np.random.Generator) -> Array:
        return rng.binomial(np.asarray(size, dtype=np.int64), rate)

    def empirical_rate(self, y: Any, sizes: Any) -> Any:
        return (y + 0.5) / (sizes + 1)

    def observe(self, pm: Any, eta: Any, size: Any, alpha: Any, **kwargs: Any) -> Any:
        return pm.Binomial("y", n=size, logit_p=eta, **kwargs)

    def check_sizes(self, sizes: Array, rows: Any) -> None:
        _refuse((sizes < 1) | (sizes % 1 != 0), rows, "Trials must be positive whole numbers")

    def check_values(self, y: Array, sizes: Array, rows: Any) -> None:
        super().check_values(y, sizes, rows)
        _refuse(
            y > sizes, rows, "Successes cannot exceed trials (1, unless trials= names a column)"
        )

    def check_informative(self, y: Array, sizes: Array, design: Array, name: str) -> None:
        super().check_informative(y, sizes, design, name)
        if (y == sizes).all():
            raise InputError(f"Every trial in {name!r} succeeded, so the data locate nothing.")


def _refuse(bad: Array, rows: Any, rule: str) -> None:
    if bad.any():
        raise InputError(f"{rule}: see {name_rows(rows[bad])}.")


FAMILIES = {f.name: f for f in (Family(), Poisson(), Binomial(), NegativeBinomial())}
