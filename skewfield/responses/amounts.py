"""Amounts that are never negative, with a log link: the gamma and Tweedie families."""

import math
from typing import Any

import numpy as np
from scipy import special

from skewfield.errors import InputError
from skewfield.numerics import tweedie
from skewfield.numerics.count_terms import Likelihood, address_of
from skewfield.numerics.jit import Array, scipy_special
from skewfield.parameters import Parameter, Prior, Scales, Values
from skewfield.responses.latent_family import LatentFamily, refuse_rows
from skewfield.responses.new_rows import NewAmount
from skewfield.responses.rows import Rows

_digamma = scipy_special("psi", 1)
_SERIES_TERMS = 50


class AmountFamily(LatentFamily):
    """An amount with the mean exposure · exp(η)."""

    kind = "amounts"
    new_row = NewAmount

    def check_values(self, y: Array, sizes: Array, labels: Any) -> None:
        refuse_rows(y < 0, labels, f"A {self.name} response cannot be negative")

    def check_informative(self, rows: Rows, column: str) -> None:
        if np.ptp(rows.per_size) == 0:
            raise InputError(f"The response {column!r} is constant, so there is nothing to model.")

    def empirical_predictor(self, rows: Rows) -> Array:
        return np.log(rows.per_size + 0.1 * np.median(rows.per_size[rows.y > 0]))

    def below(self, y: Array, up_to: Array, rows_cdf: Any) -> Array:
        return np.where(y > 0, up_to, 0.0)

    def as_tweedie(self, own: Array) -> tuple[Array, Array]:
        """Return the dispersion and the power of the mean whose product is the variance."""
        raise NotImplementedError


class Gamma(AmountFamily):
    """A positive amount with the variance mean² / shape. The dispersion is the shape."""

    name = "gamma"
    parameters = (
        Parameter(
            "shape",
            "how closely amounts follow their mean: their relative sd is 1 over its square root",
            Prior("LogNormal", mu=math.log(4), sigma=1.5),
            lower=0,
            start=4.0,
        ),
    )

    @staticmethod
    def terms(y: float, size: float, eta: float, shape: float) -> tuple[float, ...]:
        weight = shape * y / size * math.exp(-eta)
        return -weight - shape * eta, weight - shape, weight, -weight

    @staticmethod
    def dispersion_terms(y: float, size: float, eta: float, shape: float) -> tuple[float, ...]:
        ratio = y / size * math.exp(-eta)
        own = math.log(shape * y / size) + 1 - _digamma(shape, 0)
        return own - ratio - eta, ratio - 1, ratio, 0.0

    def constant(self, y: Array, size: Array, shape: float) -> Array:
        return shape * np.log(shape * y / size) - np.log(y) - math.lgamma(shape)

    def variance(self, size: Any, rate: Any, shape: Any) -> Any:
        return (size * rate) ** 2 / shape

    def as_tweedie(self, own: Array) -> tuple[Array, Array]:
        return 1 / own[..., 0], np.full(own.shape[:-1], 2.0)

    def cdf(self, y: Any, size: Any, rate: Any, shape: Any) -> Any:
        return special.gammainc(shape, shape * y / (size * rate))

    def sample(self, size: Any, rate: Any, shape: Any, rng: np.random.Generator) -> Array:
        return rng.gamma(shape, size * rate / shape)

    def observe(self, pm: Any, eta: Any, size: Any, dispersion: Any, **kwargs: Any) -> Any:
        return pm.Gamma("y", dispersion, dispersion / (size * pm.math.exp(eta)), **kwargs)

    def extra_variance(self, shape: float) -> tuple[float, float]:
        return 1 / shape, -1 / shape**2

    def check_values(self, y: Array, sizes: Array, labels: Any) -> None:
        super().check_values(y, sizes, labels)
        refuse_rows(y == 0, labels, "A gamma response cannot be zero, as family='tweedie' can")

    def boundaries(self, values: Values) -> dict[str, str]:
        is_noiseless = values.response[0] > 1e4
        edge = {"shape": "infinity: model the logarithm as a continuous response"}
        return super().boundaries(values) | (edge if is_noiseless else {})


def _dispersion_prior(scales: Scales) -> Prior:
    """Widen it the further y is from 1, since the dispersion has the units of y^(2 - p)."""
    log_level = math.log(scales.level)
    return Prior("LogNormal", mu=log_level / 2, sigma=2 + abs(log_level) / 2)


class Tweedie(AmountFamily):
    """An amount that can be exactly zero, with the variance dispersion · mean^p.

    Its methods take the pair of parameters where other families' take one.
    """

    name = "tweedie"
    has_mass_at_zero = True
    parameters = (
        Parameter(
            "dispersion",
            "how much amounts scatter about their mean: more of it also means more zeros",
            _dispersion_prior,
            lower=0,
        ),
        Parameter(
            "p",
            "how the variance grows with the mean: near 1 as a count's, and near 2 as a gamma's",
            Prior("TruncatedNormal", mu=1.5, sigma=0.3, lower=1.01, upper=1.99),
            lower=1,
            upper=2,
        ),
    )

    def likelihood(self, own: Array) -> Likelihood:
        first, second, third = (address_of(each, 5) for each in (_terms, _by_dispersion, _by_p))
        return first, second, own.item(0), third, own.item(1)

    def dispersion(self, own: Array) -> Any:
        return own[..., 0], own[..., 1]

    as_tweedie = dispersion

    def starting_values(self, rows: Rows) -> Array:
        return np.array([min(rows.y.var() / rows.y.mean() ** 2, 4) / 2 * rows.y.mean() ** 0.5, 1.5])

    def less_dispersed(self, own: Array) -> Array:
        return own / [3, 1]

    def row_constants(self, rows: Any, own: Array) -> Array:
        return tweedie.log_series(rows.y, own.item(0), own.item(1))[0]

    def constant_slopes(self, rows: Rows, own: Array) -> Array:
        return tweedie.log_series(rows.y, own.item(0), own.item(1))[1:]

    def variance(self, size: Any, rate: Any, pair: Any) -> Any:
        return pair[0] * (size * rate) ** pair[1]

    def cdf(self, y: Any, size: Any, rate: Any, pair: Any) -> Any:
        arrays = np.broadcast_arrays(y, size * rate, *pair)
        flat = (np.array(each, dtype=float, order="C").ravel() for each in arrays)
        return tweedie.cdf(*flat).reshape(arrays[0].shape)

    def sample(self, size: Any, rate: Any, pair: Any, rng: np.random.Generator) -> Array:
        dispersion, p = pair
        mean = size * rate
        count = rng.poisson(mean ** (2 - p) / (dispersion * (2 - p)))
        return rng.gamma(count * (2 - p) / (p - 1), dispersion * (p - 1) * mean ** (p - 1))

    def observe(self, pm: Any, eta: Any, size: Any, *pair: Any, **kwargs: Any) -> Any:
        def draw(mean: Any, dispersion: Any, p: Any, rng: Any, size: Any) -> Array:
            return self.sample(np.ones(size or ()), mean, (dispersion, p), rng)

        mean = size * pm.math.exp(eta)
        return pm.CustomDist("y", mean, *pair, logp=_symbolic_log_density, random=draw, **kwargs)

    def boundaries(self, values: Values) -> dict[str, str]:
        found = super().boundaries(values)
        if values.response[1] < 1.005:
            found["p"] = "1: the amounts are multiples of one unit, so model them as counts"
        if values.response[1] > 1.995:
            found["p"] = "2: use family='gamma'"
        return found


def _terms(y: float, size: float, eta: float, dispersion: float, p: float) -> tuple[float, ...]:
    mean = size * math.exp(eta)
    power = math.exp((1 - p) * (eta + math.log(size))) / dispersion
    seen = y * power
    expected = mean * power
    weight = (p - 1) * seen + (2 - p) * expected
    weight_slope = (2 - p) ** 2 * expected - (p - 1) ** 2 * seen
    return seen / (1 - p) - expected / (2 - p), seen - expected, weight, weight_slope


def _by_dispersion(
    y: float, size: float, eta: float, dispersion: float, p: float
) -> tuple[float, ...]:
    power = math.exp((1 - p) * (eta + math.log(size))) / dispersion**2
    seen = y * power
    expected = size * math.exp(eta) * power
    weight = (p - 1) * seen + (2 - p) * expected
    return expected / (2 - p) - seen / (1 - p), expected - seen, -weight, 0.0


def _by_p(y: float, size: float, eta: float, dispersion: float, p: float) -> tuple[float, ...]:
    log_mean = eta + math.log(size)
    power = math.exp((1 - p) * log_mean) / dispersion
    seen = y * power
    expected = size * math.exp(eta) * power
    value = seen / (1 - p) * (1 / (1 - p) - log_mean)
    value -= expected / (2 - p) * (1 / (2 - p) - log_mean)
    weight = seen - expected - log_mean * ((p - 1) * seen + (2 - p) * expected)
    return value, log_mean * (expected - seen), weight, 0.0


def _symbolic_log_density(y: Any, mean: Any, dispersion: Any, p: Any) -> Any:
    """Return the log density in PyTensor, summing a fixed number of terms about the largest."""
    import pytensor.tensor as pt
    from pytensor.gradient import disconnected_grad

    positive = pt.where(y > 0, y, 1.0)
    shape = (2 - p) / (p - 1)
    z = shape * pt.log(positive / ((p - 1) * dispersion)) - pt.log(dispersion * (2 - p))
    peak = disconnected_grad(pt.maximum(1, pt.round(positive ** (2 - p) / ((2 - p) * dispersion))))
    stride = disconnected_grad(pt.maximum(1, (peak > 50) * pt.floor(pt.sqrt(peak * (p - 1)) / 1.5)))
    j = peak[..., None] + stride[..., None] * np.arange(-_SERIES_TERMS, _SERIES_TERMS + 1)
    safe = pt.maximum(j, 1)
    logs = safe * z[..., None] - pt.gammaln(safe + 1) - pt.gammaln(safe * shape[..., None])
    series = pt.logsumexp(logs - 1e9 * (j < 1), axis=-1) + pt.log(stride / positive)
    by_mean = (y * mean ** (1 - p) / (1 - p) - mean ** (2 - p) / (2 - p)) / dispersion
    return pt.where(y < 0, -np.inf, by_mean + pt.where(y > 0, series, 0.0))
