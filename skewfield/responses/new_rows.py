"""The predictive law of a new count or amount, which adds the family's own noise to the rate's."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtr

from skewfield.numerics.amount_quantiles import quantiles
from skewfield.numerics.jit import Array
from skewfield.numerics.mixture import Mixture
from skewfield.numerics.roots import invert_cdf
from skewfield.responses.quantities import Quantity, pooled_moments

_BLOCK_SCORES = np.linspace(-3.5, 3.5, 71)


@dataclass(frozen=True, kw_only=True)
class NewRow(Quantity):
    """A response at each site, with the site's own size. `own` has a row for each draw."""

    family: Any
    sizes: Array
    own: Array

    def mean_at(self, eta: Array) -> Array:
        """Return the response's mean at (draw, site, k) values of η."""
        dispersion = self.family.dispersion(self.own[:, None, None])
        return self.family.mean(self.sizes[:, None], self.value(eta), dispersion)

    def means(self, mixture: Mixture) -> tuple[Array, Array]:
        """Return the mean and variance of the response's mean, under each component."""
        return Quantity(self.mean_at, growth=self.growth).moments(mixture)

    def moments(self, mixture: Mixture) -> tuple[Array, Array]:
        mean, variance = self.means(mixture)
        nodes, weights = mixture.quadrature()
        dispersion = self.family.dispersion(self.own[:, None, None])
        with np.errstate(over="ignore", invalid="ignore"):
            noise = self.family.variance(self.sizes[:, None], self.value(nodes), dispersion)
            noise = np.where(np.isfinite(variance), np.einsum("dsg,dsg->ds", noise, weights), 0)
        return mean, variance + noise

    def draw(self, eta: Array, owners: Array, rng: np.random.Generator) -> Array:
        dispersion = self.family.dispersion(self.own[owners, None])
        return self.family.sample(self.sizes, self.value(eta), dispersion, rng)

    def cdf_at_rates(self, values: Array, rates: Array, sites: Any = slice(None)) -> Array:
        """Average the family's CDF over the last axis of (draw, site, k) rates."""
        sizes = self.sizes[sites, None]
        dispersion = self.family.dispersion(self.own[:, None, None])
        found = self.family.cdf(np.maximum(values, 0)[:, None], sizes, rates, dispersion)
        return found.mean(axis=-1) * (values >= 0)


@dataclass(frozen=True, kw_only=True)
class NewCount(NewRow):
    """A whole number."""

    is_whole = True

    def cdf(self, mixture: Mixture, values: Array) -> Array:
        rates = self.value(mixture.spread_values())
        return self.cdf_at_rates(np.floor(values), rates).mean(axis=0)

    def quantile(self, mixture: Mixture, level: float) -> Array:
        """Return the smallest count at each site whose CDF reaches the level."""
        rates = self.value(mixture.spread_values())
        centre, sd = pooled_moments(*self.moments(mixture))
        centre = np.where(np.isfinite(sd), centre, 0)
        # Cantelli's inequality brackets any quantile.
        low = np.maximum(np.floor(centre - sd * math.sqrt((1 - level) / level)) - 1, -1)
        high = np.minimum(np.ceil(centre + sd * math.sqrt(level / (1 - level))), 2.0**52)
        while (open_ := np.flatnonzero(high - low > 1)).size:
            middle = (low[open_] + high[open_]) // 2
            reached = self.cdf_at_rates(middle, rates[:, open_], open_).mean(axis=0) >= level
            high[open_[reached]] = middle[reached]
            low[open_[~reached]] = middle[~reached]
        return high


@dataclass(frozen=True, kw_only=True)
class NewAmount(NewRow):
    """An amount, whose CDF is dear. So each site's values of η are first merged into blocks."""

    has_median: bool = True
    _merged: list[Any] = field(default_factory=list, init=False, repr=False)

    def cdf(self, mixture: Mixture, values: Array) -> Array:
        rates, own, weights = self._blocks(mixture)
        given = np.maximum(values, 0)[:, None], self.sizes[:, None], rates
        return self.family.cdf(*given, self.family.dispersion(own)) @ weights * (values >= 0)

    def p_zero(self, mixture: Mixture) -> Array | None:
        zeros = np.zeros(len(self.sizes))
        return self.cdf(mixture, zeros) if self.family.has_mass_at_zero else None

    def quantile(self, mixture: Mixture, level: float) -> Array:
        rates, own, weights = self._blocks(mixture)
        dispersions, ps = (np.array(each, order="C") for each in self.family.as_tweedie(own))
        return quantiles(self.sizes[:, None] * rates, dispersions, ps, weights, level)

    def _blocks(self, mixture: Mixture) -> tuple[Array, Array, Array]:
        if not self._merged or self._merged[0] is not mixture:
            self._merged[:] = mixture, self._merge(mixture)
        return self._merged[1]

    def _merge(self, mixture: Mixture) -> tuple[Array, Array, Array]:
        """Return (site, block) rates and parameters, and weights; the tails have small blocks."""
        eta = np.swapaxes(mixture.spread_values(), 0, 1).reshape(len(self.sizes), -1)
        count = eta.shape[1]
        order = np.argsort(eta, axis=1)
        edges = np.unique([0, *np.rint(count * ndtr(_BLOCK_SCORES)), count]).astype(int)
        lengths = np.diff(edges)
        means = np.add.reduceat(np.take_along_axis(eta, order, 1), edges[:-1], axis=1) / lengths
        owners = order // (count // len(self.own))
        own = np.add.reduceat(self.own[owners], edges[:-1], axis=1) / lengths[:, None]
        return self.value(means), own, lengths / count


@dataclass(frozen=True, kw_only=True)
class NewContinuous(NewAmount):
    """Any other positive value, whose quantiles come from its CDF alone."""

    def quantile(self, mixture: Mixture, level: float) -> Array:
        rates, own, weights = self._blocks(mixture)
        means = self.family.mean(self.sizes[:, None], rates, self.family.dispersion(own)) @ weights
        high = np.log(np.minimum(means / (1 - level), self.family.rate(np.inf)))  # Markov's bound.
        return np.exp(
            invert_cdf(lambda logs: self.cdf(mixture, np.exp(logs)), level, high - 60, high)
        )
