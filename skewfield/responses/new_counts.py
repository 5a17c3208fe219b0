"""The predictive law of a new count, which adds counting noise to the rate's."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from skewfield.numerics.jit import Array
from skewfield.numerics.mixture import Mixture
from skewfield.responses.quantities import Quantity, pooled_moments

_GOLDEN = (math.sqrt(5) - 1) / 2
_COUNT_POINTS = 1000


@dataclass(frozen=True, kw_only=True)
class NewCount(Quantity):
    """A count at each site, from a family with each site's own size and each draw's dispersion."""

    is_whole = True
    family: Any
    sizes: Array
    dispersion: Array

    def moments(self, mixture: Mixture) -> tuple[Array, Array]:
        (mean, variance) = super().moments(mixture)
        (nodes, weights) = mixture.quadrature()
        with np.errstate(over="ignore", invalid="ignore"):
            noise = self.family.variance(
                self.sizes[:, None], self.value(nodes), self.dispersion[:, None, None]
            )
            noise = np.where(np.isfinite(variance), np.einsum("dsg,dsg->ds", noise, weights), 0)
        return self.sizes * mean, self.sizes**2 * variance + noise

    def draw(self, eta: Array, owners: Array, rng: np.random.Generator) -> Array:
        return self.family.sample(self.sizes, self.value(eta), self.dispersion[owners, None], rng)

    def quantile(self, mixture: Mixture, level: float) -> Array:
        """Return the smallest count at each site whose CDF reaches the level."""
        rates = self._rates(mixture)
        centre, sd = pooled_moments(*self.moments(mixture))
        centre = np.where(np.isfinite(sd), centre, 0)
        # Cantelli's inequality brackets any quantile.
        low = np.maximum(np.floor(centre - sd * math.sqrt((1 - level) / level)) - 1, -1)
        high = np.minimum(np.ceil(centre + sd * math.sqrt(level / (1 - level))), 2.0**52)
        while (open_ := np.flatnonzero(high - low > 1)).size:
            middle = (low[open_] + high[open_]) // 2
            reached = self.cdf_at_rates(middle, rates[:, open_], open_).mean(axis=0) >= level
            high[open_[reached]], low[open_[~reached]] = middle[reached], middle[~reached]
        return high

    def cdf(self, mixture: Mixture, values: Array) -> Array:
        return self.cdf_at_rates(np.floor(values), self._rates(mixture)).mean(axis=0)

    def cdf_at_rates(self, counts: Array, rates: Array, sites: Any = slice(None)) -> Array:
        """Average the family's CDF over the last axis of (draw, site, k) rates."""
        sizes = self.sizes[sites, None]
        dispersion = self.dispersion[:, None, None]
        values = self.family.cdf(np.maximum(counts, 0)[:, None], sizes, rates, dispersion)
        return values.mean(axis=-1) * (counts >= 0)

    def _rates(self, mixture: Mixture) -> Array:
        """Return rates at evenly spread quantiles: a large count's CDF is too steep for a grid."""
        draws = len(mixture.mean)
        each = math.ceil(_COUNT_POINTS / draws)
        phase = (0.5 + _GOLDEN * np.arange(draws)) % 1
        return self.family.rate(mixture.invert((np.arange(each) + phase[:, None, None]) / each))
