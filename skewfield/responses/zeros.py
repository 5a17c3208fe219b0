"""Exact zeros: all of a predictive law below a limit is a point mass at zero."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from skewfield.numerics.jit import Array
from skewfield.numerics.mixture import Mixture
from skewfield.responses.quantities import Quantity

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(32)


class Zeros(NamedTuple):
    """The limit and a zero, on the scale of the formula's response; and the limit in y's units."""

    limit: Any
    atom: float
    original_limit: float


@dataclass(frozen=True, kw_only=True)
class WithZeros(Quantity):
    """A quantity that is `atom` wherever it would be at most `limit`, as it is for η ≤ `cut`."""

    inner: Quantity
    cut: Array
    limit: Any
    atom: float

    @classmethod
    def of(cls, inner: Quantity, cut: Array | float, limit: Any, atom: float) -> "WithZeros":
        """Wrap a quantity. `cut` and `limit` may vary by site, and `cut` by draw too."""
        shared = {"growth": inner.growth, "has_median": inner.has_median}
        return cls(inner=inner, cut=np.asarray(cut), limit=limit, atom=atom, **shared)  # type: ignore[arg-type]

    def p_zero(self, mixture: Mixture) -> Array:
        return mixture.cdf(self.cut).mean(axis=0)

    def moments(self, mixture: Mixture) -> tuple[Array, Array]:
        # The kink would spoil a rule over the whole law, so only the part above it is integrated.
        rest = 1 - mixture.cdf(self.cut)
        weights = _WEIGHTS / _WEIGHTS.sum()
        levels = np.clip(1 - rest[..., None] * ndtr(_NODES), 1e-15, 1 - 1e-15)
        above = self.inner.value(mixture.invert(levels))
        excess = np.maximum(above, np.asarray(self.limit)[..., None]) - self.atom
        mean = rest * (excess @ weights)
        square = rest * (excess**2 @ weights)
        variance = np.where(mixture.tail_rate > 2 * self.growth, square - mean**2, np.inf)
        return np.where(mixture.tail_rate > self.growth, self.atom + mean, np.inf), variance.clip(0)

    def quantile(self, mixture: Mixture, level: float) -> Array:
        return self._floored(self.inner.quantile(mixture, level))

    def cdf(self, mixture: Mixture, values: Array) -> Array:
        return self.inner.cdf(mixture, np.maximum(values, self.limit)) * (values >= self.atom)

    def value(self, eta: Array) -> Array:
        values = self.inner.value(eta)
        return np.where(values <= np.asarray(self.limit)[..., None], self.atom, values)

    def draw(self, eta: Array, owners: Array, rng: np.random.Generator) -> Array:
        return self._floored(self.inner.draw(eta, owners, rng))

    def _floored(self, values: Array) -> Array:
        return np.where(values <= self.limit, self.atom, values)
