"""The positive parts of hurdles. Zeros say nothing of these, and have a binomial model."""

import math
from typing import Any

import numpy as np
from scipy import special

from skewfield.errors import InputError
from skewfield.numerics import zero_terms
from skewfield.numerics.count_terms import Likelihood, address_of
from skewfield.numerics.jit import Array, helper
from skewfield.numerics.special import LOG_2PI
from skewfield.numerics.zero_terms import NO_WEIGHT
from skewfield.parameters import Parameter, Prior, Values
from skewfield.responses.amounts import AmountFamily, Gamma
from skewfield.responses.extra_zeros import ExpectedValue, NewRowOrZero, Presence
from skewfield.responses.families import NegativeBinomial, Poisson
from skewfield.responses.latent_family import LatentFamily, refuse_rows
from skewfield.responses.new_rows import NewContinuous
from skewfield.responses.quantities import Quantity
from skewfield.responses.rows import Rows

_gamma_terms = helper(Gamma.terms)
_gamma_by_shape = helper(Gamma.dispersion_terms)


class Hurdle(LatentFamily):
    """What the four share. Each one's law, moments and draws are those of a positive row."""

    is_hurdle = True

    @property
    def targets(self) -> dict[str, str]:
        return super().targets | {"positive": "positive"}

    def describe(self, column: str) -> str:
        law = self.name.removeprefix("hurdle_").replace("_", " ")
        return f"Where {column} is not zero it is {law}. Its {self.link_name}"

    def check_informative(self, rows: Rows, column: str) -> None:
        law = self.name.removeprefix("hurdle_")
        if rows.y.all():
            plain = f"family={law!r}" if law != "lognormal" else f"log({column}) ~ ..."
            raise InputError(
                f"{column!r} has no zeros, so a hurdle has none to model. Use {plain}."
            )
        if len(np.unique(rows.per_size[rows.y > 0])) < 2:
            raise InputError(
                f"{column!r} needs two different values above zero for a hurdle. Model whether it "
                "is zero, with family='binomial'."
            )

    def row_constants(self, rows: Any, own: Array) -> Array:
        is_positive = rows.y > 0
        y = np.where(is_positive, rows.y, 1.0)
        return is_positive * self.constant(y, rows.sizes, self.dispersion(own))

    def scales(self, rows: Rows) -> tuple[float, float, float]:
        has = rows.y > 0
        centre = np.log(rows.y[has].sum() / rows.sizes[has].sum()) - rows.offset[has].mean()
        return float(centre), *super().scales(rows)[1:]

    def empirical_predictor(self, rows: Rows) -> Array:
        logs = np.log(rows.per_size[rows.y > 0])
        rough = np.full(len(rows.y), logs.mean())
        rough[rows.y > 0] = logs
        return rough

    def with_presence(self, target: str, sizes: Array, draws: Array, presence: Any) -> Quantity:
        row = self.new_row_at(sizes, draws)
        if target == "positive":
            presence = Presence.known(np.ones((len(draws), len(sizes))))
        kind = NewRowOrZero if target == "response" else ExpectedValue
        return kind(
            growth=row.growth,
            has_median=row.has_median and target == "response",
            row=row,
            presence=presence,
        )


class HurdleGamma(Hurdle, Gamma):
    """A gamma amount with the mean exposure · exp(η)."""

    name = "hurdle_gamma"

    @staticmethod
    def terms(y: float, size: float, eta: float, shape: float) -> tuple[float, ...]:
        return _gamma_terms(y, size, eta, shape) if y > 0 else (0.0, 0.0, NO_WEIGHT, 0.0)

    @staticmethod
    def dispersion_terms(y: float, size: float, eta: float, shape: float) -> tuple[float, ...]:
        return _gamma_by_shape(y, size, eta, shape) if y > 0 else (0.0, 0.0, 0.0, 0.0)

    def check_values(self, y: Array, sizes: Array, labels: Any) -> None:
        refuse_rows(y < 0, labels, f"A {self.name} response cannot be negative")


class HurdleLogNormal(Hurdle, AmountFamily):
    """An amount whose logarithm is normal, with the mean η + log(exposure)."""

    name = "hurdle_lognormal"
    link_name = "mean logarithm"
    new_row = NewContinuous
    parameters = (
        Parameter(
            "sd_log",
            "the sd of a positive amount's logarithm about its mean",
            Prior("HalfNormal", sigma=1.5),
            lower=0,
            start=0.7,
        ),
    )

    @staticmethod
    def terms(y: float, size: float, eta: float, sd: float) -> tuple[float, ...]:
        if y == 0:
            return 0.0, 0.0, NO_WEIGHT, 0.0
        miss = math.log(y / size) - eta
        return -((miss / sd) ** 2) / 2, miss / sd**2, 1 / sd**2, 0.0

    @staticmethod
    def dispersion_terms(y: float, size: float, eta: float, sd: float) -> tuple[float, ...]:
        if y == 0:
            return 0.0, 0.0, 0.0, 0.0
        miss = math.log(y / size) - eta
        return ((miss / sd) ** 2 - 1) / sd, -2 * miss / sd**3, -2 / sd**3, 0.0

    def constant(self, y: Array, size: Array, sd: float) -> Array:
        return -np.log(sd * y) - LOG_2PI / 2

    def mean(self, size: Any, rate: Any, sd: Any) -> Any:
        return size * rate * np.exp(sd**2 / 2)

    def variance(self, size: Any, rate: Any, sd: Any) -> Any:
        return self.mean(size, rate, sd) ** 2 * np.expm1(sd**2)

    def cdf(self, y: Any, size: Any, rate: Any, sd: Any) -> Any:
        return special.ndtr((np.log(np.maximum(y, 1e-300)) - np.log(size * rate)) / sd)

    def sample(self, size: Any, rate: Any, sd: Any, rng: np.random.Generator) -> Array:
        return rng.lognormal(np.log(size * rate), sd)

    def observe(self, pm: Any, eta: Any, size: Any, dispersion: Any, **kwargs: Any) -> Any:
        return pm.LogNormal("y", eta + np.log(size), dispersion, **kwargs)

    def extra_variance(self, sd: float) -> tuple[float, float]:
        return sd**2, 2 * sd

    def less_dispersed(self, own: Array) -> Array:
        return own / 3

    def boundaries(self, values: Values) -> dict[str, str]:
        edge = {"sd_log": "0: the field takes up all of the scatter"}
        return super().boundaries(values) | (edge if values.response[0] < 0.01 else {})


class _Truncated(Hurdle, Poisson):
    """A count that is cut off at zero. Its rate is that of the count before the cut."""

    def likelihood(self, own: Array) -> Likelihood:
        by_alpha = address_of(zero_terms.truncated_by_alpha) if own.size else 0
        return address_of(zero_terms.truncated), by_alpha, float(own.sum()), 0, 0.0

    def _uncut(self, size: Any, rate: Any, alpha: Any) -> tuple[Any, Any]:
        """Return the mean before the cut, and the chance of a count above zero."""
        mean = np.maximum(size * rate, 1e-12)
        return mean, -np.expm1(-alpha * np.log1p(mean / alpha) if self.parameters else -mean)

    def mean(self, size: Any, rate: Any, alpha: Any) -> Any:
        return np.divide(*self._uncut(size, rate, alpha))

    def variance(self, size: Any, rate: Any, alpha: Any) -> Any:
        mean, chance = self._uncut(size, rate, alpha)
        square = super().variance(1.0, mean, alpha) + mean**2
        return np.maximum(square / chance - (mean / chance) ** 2, 0)

    def cdf(self, count: Any, size: Any, rate: Any, alpha: Any) -> Any:
        mean, chance = self._uncut(size, rate, alpha)
        if self.parameters:
            above = special.betainc(count + 1, alpha, mean / (alpha + mean))
        else:
            above = special.gammainc(count + 1, mean)
        return np.maximum(1 - above / chance, 0) * (count > 0)

    def sample(self, size: Any, rate: Any, alpha: Any, rng: np.random.Generator) -> Array:
        """Draw when a Poisson process has its first event, and then how many follow."""
        mean, chance = self._uncut(size, rate, alpha)
        reached = -np.log1p(-chance * rng.random(np.shape(chance)))
        if not self.parameters:
            return 1 + rng.poisson(np.maximum(mean - reached, 0))
        elapsed = alpha * np.expm1(reached / alpha)
        return 1 + rng.poisson(
            rng.gamma(alpha + 1, np.maximum(mean - elapsed, 0) / (alpha + elapsed))
        )

    def observe(self, pm: Any, eta: Any, size: Any, dispersion: Any, **kwargs: Any) -> Any:
        mean = size * pm.math.exp(eta)
        if self.parameters:
            return pm.Truncated("y", pm.NegativeBinomial.dist(mean, dispersion), 1, **kwargs)
        return pm.Truncated("y", pm.Poisson.dist(mean), 1, **kwargs)

    def fit_without_field(self, rows: Rows, values: Values, free: Array) -> Array:
        return LatentFamily.fit_without_field(self, rows, values, free)


class HurdlePoisson(_Truncated):
    """A positive Poisson count."""

    name = "hurdle_poisson"


class HurdleNegativeBinomial(_Truncated, NegativeBinomial):
    """A positive negative binomial count."""

    name = "hurdle_negative_binomial"
    is_log_concave = False
