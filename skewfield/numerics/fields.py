"""The four fields. Everything that differs between them is reached through a `Field`."""

import math
from dataclasses import dataclass

import numpy as np

from skewfield.numerics import density
from skewfield.numerics.jit import Array
from skewfield.numerics.orthant import draw_orthant
from skewfield.numerics.special import HALF_NORMAL_MEAN


def symmetric_root(matrix: Array) -> Array:
    """Return the symmetric root of a matrix that is positive semi-definite but for rounding."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


@dataclass(frozen=True)
class Field:
    """A law for w in x = μ + σw, given the correlation matrix C and a skewness parameter.

    Attributes
    ----------
    name : str
        What users call it.
    code : int
        Its branch in the compiled densities.
    skew_name : str or None
        The name of its skewness parameter, if it has one.
    skew_bound : float
        The skewness lies strictly within ± this.
    """

    name: str
    code: int
    skew_name: str | None = None
    skew_bound: float = math.inf

    @property
    def has_skewed_root(self) -> bool:
        """Whether w = C^(1/2) z with z independent and skew-normal."""
        return self.code in (density.FCSN, density.STATIONARY_CSN)

    @property
    def has_normaliser(self) -> bool:
        """Whether the density is a normal times probit factors in w, over an orthant's mass."""
        return self.code == density.CSN

    def form(self, skew: float) -> tuple[float, float, float]:
        """Return (shape, gain, shift), as `density.skew_normal_form` defines them."""
        return density.skew_normal_form(self.code, skew)[:3]

    def skew_from_shape(self, shape: float) -> float:
        """Return the skewness parameter that gives this skew-normal shape."""
        return shape if math.isinf(self.skew_bound) else shape / math.hypot(1, shape)

    def whitened_moments(self, skew: float) -> tuple[float, float]:
        """Return the mean and sd of each z, for a field that has no normaliser."""
        shape, gain, shift = self.form(skew)
        mean = HALF_NORMAL_MEAN * shape / math.hypot(1, shape)
        return (mean - shift) / gain, math.sqrt(1 - mean**2) / gain

    def draw(self, correlation: Array, skew: float, size: int, rng: np.random.Generator) -> Array:
        """Draw `size` rows of w."""
        n = len(correlation)
        if self.has_normaliser:
            omega = skew**2 * correlation + (1 - skew**2) * np.eye(n)
            seeds = rng.integers(2**63, size=size)
            hidden = np.array([draw_orthant(np.zeros(n), omega, seed) for seed in seeds])
            gain = skew * np.linalg.solve(omega, correlation)
            spread = symmetric_root((1 - skew**2) * np.linalg.solve(omega, correlation))
            return hidden @ gain + rng.standard_normal((size, n)) @ spread
        return self.draw_whitened(skew, (size, n), rng) @ symmetric_root(correlation)

    def draw_whitened(self, skew: float, size: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Draw the independent z behind a field that has no normaliser."""
        shape, gain, shift = self.form(skew)
        folded, free = rng.standard_normal((2, *size))
        return ((shape * np.abs(folded) + free) / math.hypot(1, shape) - shift) / gain


FIELDS = {
    field.name: field
    for field in (
        Field("gaussian", density.GAUSSIAN),
        Field("fcsn", density.FCSN, "lam"),
        Field("stationary_csn", density.STATIONARY_CSN, "gamma", 1.0),
        Field("csn", density.CSN, "gamma", 1.0),
    )
}


def shape_from_sample(sample: Array) -> float:
    """Match a skew-normal's shape to a sample's skewness, staying clear of 0 and of infinity.

    Zero is a stationary point of every skew likelihood here, so nothing may start there.
    """
    centred = sample - sample.mean()
    skewness = np.mean(centred**3) / max(np.mean(centred**2) ** 1.5, 1e-300)
    ratio = np.cbrt(2 * np.clip(abs(skewness), 0.1, 0.85) / (4 - math.pi))
    delta = ratio / math.hypot(1, ratio) / HALF_NORMAL_MEAN
    return math.copysign(delta / math.sqrt(1 - delta**2), skewness)
