"""What every field does, and the fields that colour independent innovations."""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import logsumexp

from skewfield.covariance import Covariance
from skewfield.fields.general_conditional import GRID_POINTS, GeneralLaws
from skewfield.fields.propagation import GaussianFactors, InnovationFactors
from skewfield.fields.site_laws import SiteLaws, nearest_on_lines
from skewfield.numerics.addresses import address, caller
from skewfield.numerics.jit import Array, brief
from skewfield.numerics.tilting import Tilted
from skewfield.parameters import Parameter, Values
from skewfield.solvers import Factorisation, SingularError
from skewfield.space import MAX_DENSE_SITES, Sites

MEAN, VARIANCE_FACTOR, SITE_PRECISION = range(3)
_STEP = 1e-5
_TILT_NODES = 64
_VECTOR = numba.float64[::1]
_SUM_LOG_PDF = numba.types.Tuple((numba.float64, _VECTOR))(_VECTOR, _VECTOR, _VECTOR)
call_sum_log_pdf = caller(_SUM_LOG_PDF)
"""Calls what `address_of_sum_log_pdf` found, from compiled code."""


@cache
def address_of_sum_log_pdf(function: Callable[..., Any]) -> int:
    """Return where the code is of a compiled `IndependentField.sum_log_pdf`."""
    return address(function, _SUM_LOG_PDF)


@brief
def _unscale(w: Array, w_grad: Array, sigma: float) -> float:
    """Turn a gradient in w into one in σw, in place, and return its product with w."""
    total = 0.0
    for i in range(w.size):
        w_grad[i] /= sigma
        total += w[i] * w_grad[i]
    return total


class GaussianMatch(NamedTuple):
    """The Gaussian field that is roughly like a skew one, for samplers to choose coordinates by."""

    values: Array
    """w's average `MEAN`, a `VARIANCE_FACTOR` on C, and a `SITE_PRECISION` added at each site."""
    by_covariance: Array
    """Their slopes, a row each, in the covariance's parameters."""
    by_law: Array


class Field:
    """A law for w in x = μ + σw, given C. Methods take its own parameters as the array `law`.

    Attributes
    ----------
    name, description : str
        What users call it, and the report's phrase for it.
    parameters : tuple of Parameter
        Its own parameters.
    skew_name : str or None
        The one of them, if any, whose sign is that of the skewness.
    has_light_tails : bool
        Whether exp(w) is sure to have a mean and a variance.
    traits : frozenset of str
        What methods may ask for: "gaussian field", or a "skew-normal pair law".
    """

    name: str
    description = "a field with a law of your own"
    parameters: tuple[Parameter, ...] = ()
    skew_name: str | None = None
    traits: frozenset[str] = frozenset()
    max_sites = MAX_DENSE_SITES
    max_vecchia_sites = 0
    """Its limits with the dense solver, and with Vecchia's approximation."""
    usual_neighbours = 20
    has_light_tails = False
    has_several_peaks = False
    """Whether a posterior often has more than one peak in the skewness, for samplers to jump to."""
    slope_at_zero = 1.0
    """Below 1, it spreads out small skewnesses for samplers, where the density changes fast."""

    @property
    def is_gaussian(self) -> bool:
        """Whether it is the Gaussian field, for which any root of C will do."""
        return "gaussian field" in self.traits

    def log_density(
        self, factor: Factorisation, residual: Array, values: Values, gradient: Values | None
    ) -> tuple[float, Array]:
        """Return the log density of x - μ, and its gradient there; add the rest to `gradient`."""
        sigma = values.sigma
        n = len(factor.sites.points)
        w = residual / sigma
        try:
            value, w_grad = self.standard_log_density(factor, w, values.law, gradient)
        except SingularError:
            return -math.inf, np.zeros(w.size)
        if gradient is not None:
            gradient.sigma -= n / sigma + _unscale(w, w_grad, sigma)
        return value - n * math.log(sigma), w_grad

    def standard_log_density(
        self, factor: Factorisation, w: Array, law: Array, gradient: Values | None
    ) -> tuple[float, Array]:
        """Do the work of `log_density` for w. With no `gradient`, any array may stand for w's."""
        raise NotImplementedError

    def draw(
        self, factor: Factorisation, law: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """Draw `count` rows of w."""
        raise NotImplementedError

    def at_new_sites(
        self, factor: Factorisation, law: Array, w: Array, cross: Array, own: Array
    ) -> SiteLaws:
        """Return the law of w at each new site, as `Factorisation.krige` describes them."""
        raise NotImplementedError

    def left_out(self, factor: Factorisation, law: Array, w: Array) -> SiteLaws:
        """Return the law of each wᵢ given the rest."""
        raise NotImplementedError

    def factors(self, factor: Factorisation, values: Values) -> GaussianFactors:
        """Return the field as expectation propagation sees it."""
        raise NotImplementedError

    def information(self, law: Array) -> float:
        """Return how much more the field tells of its trend than a Gaussian one would."""
        return 1.0

    def wall(self, law: Array) -> tuple[float, float]:
        """Return how steeply the density ends at w = 0, from -1 to 1, and that number's slope."""
        return 0.0, 0.0

    def moved(self, laws: SiteLaws, law: Array, shift: Array) -> SiteLaws:
        """Return the laws at new sites, had their kriging means been higher by `shift`."""
        return laws.affine(shift, 1.0)

    def grid_points(self, laws: Array) -> int:
        """Return how many nodes resolve the one-site laws, under a row of parameters a draw."""
        return GRID_POINTS

    def innovation_moments(self, law: Array) -> tuple[float, float]:
        """Return the mean and sd of each whitened value, where they have a closed form."""
        return 0.0, 1.0

    def starting_values(self, sample: Array, least_skew: float = 0.0) -> list[Array]:
        """Return a start near each likely maximum, given a rough sample of the innovations."""
        return [np.array([each.start for each in self.parameters])]

    def skew_strength(self, law: Array) -> float:
        """Return how far the skewness is from zero, where 1 is clear of that stationary point."""
        return math.inf

    def boundaries(self, law: Array) -> dict[str, str]:
        """Return what each parameter tends to, if it has run to the edge of its range."""
        return {}

    def gaussian_match(
        self, sites: Sites, covariance: Covariance
    ) -> Callable[[Values], GaussianMatch]:
        """Return the function that matches this field. By default it has mean 0, covariance C."""
        slopes = (np.zeros((3, len(part.parameters))) for part in (covariance, self))
        match = GaussianMatch(np.array([0.0, 1.0, 0.0]), *slopes)
        return lambda values: match


class IndependentField(Field):
    """w = C^(1/2) z, where the innovations z are independent, with mean 0 and variance 1.

    A subclass needs only a `name`, its `parameters`, `log_pdf` and `draw_innovations`. The density
    must be smooth and positive on the whole line.
    """

    max_vecchia_sites = 300_000

    def information(self, law: Array) -> float:
        line, cdf = self.cdf_table(law)
        return float(self.sum_log_pdf(line, law, np.zeros(law.size))[1] ** 2 @ np.gradient(cdf))

    def log_pdf(self, z: Array, law: Array) -> Array:
        """Return the log density of each innovation."""
        raise NotImplementedError

    def draw_innovations(self, law: Array, shape: Any, rng: np.random.Generator) -> Array:
        """Draw an array of innovations."""
        raise NotImplementedError

    def sum_log_pdf(self, z: Array, law: Array, law_grad: Array) -> tuple[float, Array]:
        """Return the sum of `log_pdf` and its gradient in z, and add to `law_grad`.

        By default the derivatives are central differences.
        """
        law_grad += [slopes.sum() for slopes in self._law_slopes(z, law)]
        below, at, above = self.log_pdf(z + np.array([[-_STEP], [0], [_STEP]]), law)
        return at.sum(), (above - below) / (2 * _STEP)

    def density_address(self) -> int:
        """Return where `sum_log_pdf` is, if it is compiled and the innovations standard; else 0."""
        return 0

    def peak(self, law: Array) -> tuple[float, float]:
        """Return roughly where the density peaks, and the peak's width if that is under 1."""
        return 0.0, 1.0

    def moment_slopes(self, law: Array) -> Array:
        """Return the innovations' mean and sd, a row each with its slopes in `law`."""
        found = np.zeros((2, 1 + law.size))
        found[1, 0] = 1.0
        return found

    def cdf_table(self, law: Array) -> tuple[Array, Array]:
        """Return a fine line of innovations, and their CDF there."""
        centre, width = self.peak(law)
        line = centre + width * np.sinh(np.linspace(-9, 9, 8001))
        cdf = cumulative_trapezoid(np.exp(self.log_pdf(line, law)), line, initial=0)
        return line, cdf / cdf[-1]

    def tilt(self, law: Array, cavity: Array) -> tuple[Tilted, Array]:
        """Return the density times each Gaussian cavity, and the log masses' gradient in `law`."""
        (centre, width) = self.peak(law)
        (precision, linear) = cavity[..., None]
        lower, upper = (25 / min(rate, 2.5) for rate in self.tail_rates(law))
        reach = 7 / np.sqrt(precision + 1e-12)
        middle = np.clip(linear / (precision + 1e-12), -lower, upper)
        ends = np.maximum(middle - reach, -lower - 1), np.minimum(middle + reach, upper + 1)
        first, last = (np.arcsinh((end - centre) / width) for end in ends)
        t = first + (last - first) * np.linspace(0, 1, _TILT_NODES)
        z = centre + width * np.sinh(t)
        steps = width * np.cosh(t) * (t[:, 1:2] - first)
        logs = self.log_pdf(z, law) + z * (linear - precision * z / 2) + np.log(steps)
        weights = np.exp(logs - (log_mass := logsumexp(logs, axis=1))[:, None])
        mean = (weights * z).sum(axis=1)
        slopes = [np.vdot(weights, change) for change in self._law_slopes(z, law)]
        variance = (weights * (z - mean[:, None]) ** 2).sum(axis=1)
        return Tilted(log_mass, mean, variance), np.array(slopes)

    def factors(self, factor: Factorisation, values: Values) -> GaussianFactors:
        return InnovationFactors(factor, values, self.tilt)

    def _law_slopes(self, z: Array, law: Array) -> Iterator[Array]:
        for k, (value, declared) in enumerate(zip(law, self.parameters, strict=True)):
            room = min(max(abs(value), 1), value - declared.lower, declared.upper - value)
            step = _STEP * room * np.eye(len(law))[k]
            yield (self.log_pdf(z, law + step) - self.log_pdf(z, law - step)) / (2 * step[k])

    def tail_rates(self, law: Array) -> tuple[float, float]:
        """Return the exponential rates of the lower and upper tails, which decide moments."""
        with np.errstate(all="ignore"):
            near, far = self.log_pdf(np.array([[-1e6, 1e6], [-2e6, 2e6]]), law)
            return tuple(np.nan_to_num((near - far) / 1e6, nan=np.inf, posinf=np.inf))

    def standard_log_density(
        self, factor: Factorisation, w: Array, law: Array, gradient: Values | None
    ) -> tuple[float, Array]:
        law_grad = np.zeros(law.size) if gradient is None else gradient.law
        value, z_grad = self.sum_log_pdf(factor.whiten(w), law, law_grad)
        if gradient is not None:
            z_grad = factor.pull_back_whitening(w, z_grad, gradient.covariance)
        return value - factor.log_determinant / 2, z_grad

    def draw(
        self, factor: Factorisation, law: Array, count: int, rng: np.random.Generator
    ) -> Array:
        z = self.draw_innovations(law, (count, len(factor.sites)), rng)
        return factor.colour_rows(z, any_root=self.is_gaussian)

    def at_new_sites(
        self, factor: Factorisation, law: Array, w: Array, cross: Array, own: Array
    ) -> SiteLaws:
        mean, variance, z, direction = factor.border(w, cross, own)
        laws = self.along_lines(law, mean, z, direction)
        is_known = variance == 0
        laws.centre[is_known] = mean[is_known]
        laws.scale[is_known] = 0.0
        return laws

    def left_out(self, factor: Factorisation, law: Array, w: Array) -> SiteLaws:
        return self.along_lines(law, *factor.conditionals_left_out(w))

    def along_lines(self, law: Array, at: Array, z: Array, direction: Array) -> SiteLaws:
        """Return the laws of w₀, where the innovations are z + direction (w₀ - at), a row each."""
        move, scale = nearest_on_lines(z, direction, 0.0)
        lines = z + direction * move[:, None], direction * scale[:, None]
        shape = self.peak(law), self.tail_rates(law)
        return GeneralLaws(at + move, scale, *lines, lambda z: self.log_pdf(z, law), *shape)
