"""The two fields whose innovations are skew-normal, and what they share with the `csn` field."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from skewfield.covariance import Covariance, VarianceCurves
from skewfield.fields.base import (
    MEAN,
    VARIANCE_FACTOR,
    Field,
    GaussianMatch,
    IndependentField,
    address_of_sum_log_pdf,
)
from skewfield.fields.probit_conditional import ProbitLaws, probit_grid_points
from skewfield.fields.site_laws import nearest_on_lines
from skewfield.numerics.jit import Array, brief
from skewfield.numerics.special import HALF_NORMAL_MEAN, LOG_2PI, log_cdf
from skewfield.numerics.tilting import Tilted, tilt_by_probit
from skewfield.parameters import Parameter, Prior, Values
from skewfield.space import Sites

_MOST_SHAPE = 100.0
_LEANING = "above zero, high values stand out more than low ones"
_SKEWNESS_PER_CUBE = (4 - math.pi) / 2


class SkewNormalShape(Field):
    """A field with one parameter, which sets a skew-normal's shape. By default it is γ."""

    skew_name = "gamma"
    has_light_tails = True
    parameters = (
        Parameter(
            "gamma",
            f"skewness, from -1 to 1: {_LEANING}",
            Prior("Uniform", lower=-1, upper=1),
            lower=-1,
            upper=1,
            is_profiled=True,
            search_limit=_MOST_SHAPE / math.hypot(1, _MOST_SHAPE),
        ),
    )

    def form(self, law: Array) -> tuple[float, ...]:
        """Return (shape, gain, shift) that make gain·z + shift skew-normal, then their slopes."""
        inverse = 1 / math.sqrt(1 - (gamma := law.item()) * gamma)
        return gamma * inverse, 1.0, 0.0, inverse**3, 0.0, 0.0

    def from_shape(self, shape: float) -> float:
        """Return the parameter that gives a skew-normal shape."""
        return shape / math.hypot(1, shape)

    def innovation_moments(self, law: Array) -> tuple[float, float]:
        shape, gain, shift = self.form(law)[:3]
        mean = HALF_NORMAL_MEAN * shape / math.hypot(1, shape)
        return (mean - shift) / gain, math.sqrt(1 - mean**2) / gain

    def grid_points(self, laws: Array) -> int:
        return probit_grid_points(self.form(np.abs(laws).max(axis=0))[0])

    def starting_values(self, sample: Array, least_skew: float = 0.0) -> list[Array]:
        # Zero is a stationary point of the likelihood, and each sign can have its own maximum.
        centred = sample - sample.mean()
        skewness = np.mean(centred**3) / max(np.mean(centred**2) ** 1.5, 1e-300)
        ratio = np.cbrt(np.clip(abs(skewness), 0.1, 0.85) / _SKEWNESS_PER_CUBE)
        delta = ratio / math.hypot(1, ratio) / HALF_NORMAL_MEAN
        shape = math.copysign(max(delta / math.sqrt(1 - delta**2), least_skew), skewness)
        return [np.array([self.from_shape(side * shape)]) for side in (1, -1)]

    def skew_strength(self, law: Array) -> float:
        return abs(self.form(law)[0])

    def boundaries(self, law: Array) -> dict[str, str]:
        if self.skew_strength(law) > 20:
            return {self.skew_name: "the most skewness there is: try a prior"}
        if self.skew_strength(law) < 0.1:
            return {self.skew_name: "0, where the likelihood is flat: use field='gaussian'"}
        return {}


@brief
def _sum_log_pdf(z: Array, form: tuple[float, ...], law_grad: Array) -> tuple[float, Array]:
    shape, gain, shift, d_shape, d_gain, d_shift = form
    total = z.size * (math.log(2 * gain) - LOG_2PI / 2)
    z_grad = np.empty(z.size)
    slope = z.size * d_gain / gain
    for i in range(z.size):
        u = gain * z[i] + shift
        log_mass, ratio = log_cdf(shape * u)
        total = total + log_mass - u * u / 2
        u_grad = shape * ratio - u
        slope += d_shape * u * ratio + u_grad * (d_gain * z[i] + d_shift)
        z_grad[i] = gain * u_grad
    law_grad[0] += slope
    return total, z_grad


class SkewNormalField(SkewNormalShape, IndependentField):
    """w = C^(1/2) z, where gain·z + shift is skew-normal."""

    traits = frozenset({"skew-normal pair law"})

    def log_pdf(self, z: Array, law: Array) -> Array:
        shape, gain, shift = self.form(law)[:3]
        u = gain * z + shift
        return math.log(2 * gain) - (u * u + LOG_2PI) / 2 + log_ndtr(shape * u)

    def sum_log_pdf(self, z: Array, law: Array, law_grad: Array) -> tuple[float, Array]:
        return _sum_log_pdf(z, self.form(law), law_grad)

    def draw_innovations(self, law: Array, shape: Any, rng: np.random.Generator) -> Array:
        (slant, gain, shift) = self.form(law)[:3]
        (folded, free) = rng.standard_normal((2, *shape))
        return ((slant * np.abs(folded) + free) / math.hypot(1, slant) - shift) / gain

    def tilt(self, law: Array, cavity: Array) -> tuple[Tilted, Array]:
        (shape, gain, shift, d_shape, d_gain, d_shift) = self.form(law)
        (p, h) = cavity
        inner = np.array([1 + p / gain**2, (h + p * shift / gain) / gain])
        log_mass, mean, variance, by_shape, _ = tilt_by_probit(inner, shape)
        log_mass += math.log(2) - LOG_2PI / 2 - shift / gain * (h + p * shift / (2 * gain))
        mean = (mean - shift) / gain
        variance = variance / gain**2
        dual = h - p * mean
        stretch = h * mean - p * (mean**2 + variance)
        slope = by_shape * d_shape - (dual * d_shift + stretch * d_gain) / gain
        return Tilted(log_mass, mean, variance), slope.sum(keepdims=True)

    def along_lines(self, law: Array, at: Array, z: Array, direction: Array) -> ProbitLaws:
        shape, gain, shift = self.form(law)[:3]
        move, length = nearest_on_lines(z, direction, -shift / gain)
        offsets = direction * move[:, None]
        offsets += z
        offsets *= shape * gain
        offsets += shape * shift
        return ProbitLaws(at + move, length / gain, offsets, direction * (shape * length)[:, None])


@brief
def _standard_form(lam: float) -> tuple[float, ...]:
    inverse = 1 / math.hypot(1, lam)
    shift = HALF_NORMAL_MEAN * lam * inverse
    d_shift = HALF_NORMAL_MEAN * inverse**3
    gain = math.sqrt(1 - shift * shift)
    return lam, gain, shift, 1.0, -shift * d_shift / gain, d_shift


@brief
def _standard_sum_log_pdf(z: Array, law: Array, law_grad: Array) -> tuple[float, Array]:
    return _sum_log_pdf(z, _standard_form(law[0]), law_grad)


class FlexibleField(SkewNormalField):
    """The innovations are standardised, so w has mean 0 and covariance C for every shape λ."""

    name = "fcsn"
    skew_name = "lam"
    description = "a flexible closed skew-normal field, which can lean to either side"
    parameters = (
        Parameter(
            "lam",
            f"skewness: {_LEANING}",
            Prior("Normal", mu=0, sigma=3),
            is_profiled=True,
            search_limit=_MOST_SHAPE,
        ),
    )

    def form(self, law: Array) -> tuple[float, ...]:
        return _standard_form(law.item())

    def density_address(self) -> int:
        return address_of_sum_log_pdf(_standard_sum_log_pdf)

    def from_shape(self, shape: float) -> float:
        return shape


class StationaryField(SkewNormalField):
    """The innovations are γ|t| + √(1 - γ²) e, whose mean is not zero."""

    name = "stationary_csn"
    usual_neighbours = 40  # Its mean, C^½ times a constant, rests on correlations far away.
    description = "a stationary closed skew-normal field; its intercept is a location, not a mean"

    def moment_slopes(self, law: Array) -> Array:
        sd = math.sqrt(1 - (mean := HALF_NORMAL_MEAN * law.item()) ** 2)
        return np.array([(mean, HALF_NORMAL_MEAN), (sd, -mean * HALF_NORMAL_MEAN / sd)])

    def gaussian_match(
        self, sites: Sites, covariance: Covariance
    ) -> Callable[[Values], GaussianMatch]:
        average = VarianceCurves(sites, covariance)

        def match(values: Values) -> GaussianMatch:
            # C^(1/2) magnifies the innovations' mean by about the root of C's row sums.
            variance = average(values.covariance)[:, 0]
            mean = HALF_NORMAL_MEAN * values.law.item()
            root = math.sqrt(len(sites) * variance[0])
            found = GaussianMatch(np.zeros(3), np.zeros((3, len(variance) - 1)), np.zeros((3, 1)))
            found.values[MEAN] = mean * root
            found.by_law[MEAN] = HALF_NORMAL_MEAN * root
            found.by_covariance[MEAN] = mean * len(sites) / (2 * root) * variance[1:]
            found.values[VARIANCE_FACTOR] = 1 - mean**2
            found.by_law[VARIANCE_FACTOR] = -2 * mean * HALF_NORMAL_MEAN
            return found

        return match
