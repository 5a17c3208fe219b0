"""The quantities that can be predicted, each a function of the linear predictor's mixture law."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from skewfield.errors import InputError, choose
from skewfield.models.families import CountFamily
from skewfield.models.spatial_model import SpatialModel
from skewfield.numerics.jit import Array
from skewfield.numerics.mixture import Mixture

_GOLDEN = (math.sqrt(5) - 1) / 2
_COUNT_POINTS = 1000


@dataclass(frozen=True)
class Transformed:
    """An increasing function of the linear predictor; by default the predictor itself."""

    forward: Callable[[Any], Any] | None = None
    inverse: Callable[[float], float] = float
    tilt: float = 0.0
    """The exponential rate at which the quantity's square grows."""

    def moments(self, mixture: Mixture) -> tuple[Array, Array]:
        """Return each component's mean and variance."""
        if (forward := self.forward) is None:
            return mixture.mean, mixture.sd**2
        mean = mixture.expect(forward)
        with np.errstate(invalid="ignore"):
            variance = mixture.expect(lambda eta: (forward(eta) - mean[..., None]) ** 2)
        return mean, np.where(np.isfinite(mean), variance, np.inf)

    def quantile(self, mixture: Mixture, level: float) -> Array:
        """Return a quantile at each site."""
        return self.value(mixture.quantile(level))

    def exceedance(self, mixture: Mixture, threshold: float) -> Array:
        """Return the probability at each site of lying above a threshold."""
        return 1 - mixture.cdf(np.array(self.inverse(threshold))).mean(axis=0)

    def value(self, eta: Array) -> Array:
        """Return the quantity at values of the predictor."""
        return eta if self.forward is None else self.forward(eta)


@dataclass(frozen=True)
class NewCount:
    """A new count at each site, with its own exposure or trials."""

    family: CountFamily
    sizes: Array
    alpha: Array
    """Each draw's α."""

    def moments(self, mixture: Mixture) -> tuple[Array, Array]:
        """Return each component's mean and variance."""
        family, sizes, alpha = self.family, self.sizes[:, None], self.alpha[:, None, None]
        mean, variance = Transformed(lambda eta: sizes * family.rate(eta)).moments(mixture)
        noise = mixture.expect(lambda eta: family.variance(sizes, family.rate(eta), alpha))
        return mean, variance + noise

    def quantile(self, mixture: Mixture, level: float) -> Array:
        """Return the smallest count at each site whose CDF reaches the level."""
        rates = self._rates(mixture)
        mean, variance = self.moments(mixture)
        centre, sd = mean.mean(axis=0), np.sqrt(variance.mean(axis=0) + mean.var(axis=0))
        # Cantelli's inequality brackets any quantile.
        low = np.maximum(np.floor(centre - sd * math.sqrt((1 - level) / level)) - 1, -1)
        high = np.minimum(np.ceil(centre + sd * math.sqrt(level / (1 - level))), 2.0**52)
        while (open_ := np.flatnonzero(high - low > 1)).size:
            middle = (low[open_] + high[open_]) // 2
            reached = self.cdf(middle, rates[:, open_], open_).mean(axis=0) >= level
            high[open_[reached]], low[open_[~reached]] = middle[reached], middle[~reached]
        return high

    def exceedance(self, mixture: Mixture, threshold: float) -> Array:
        """Return the probability at each site of a count above a threshold."""
        counts = np.full(len(self.sizes), np.floor(threshold))
        return 1 - self.cdf(counts, self._rates(mixture)).mean(axis=0)

    def cdf(self, counts: Array, rates: Array, sites: Any = slice(None)) -> Array:
        """Average the family's CDF over the last axis of (draw, site, k) rates."""
        sizes, alpha = self.sizes[sites, None], self.alpha[:, None, None]
        values = self.family.cdf(np.maximum(counts, 0)[:, None], sizes, rates, alpha)
        return values.mean(axis=-1) * (counts >= 0)

    def _rates(self, mixture: Mixture) -> Array:
        """Return rates at evenly spread quantiles: a large count's CDF is too steep for a grid."""
        draws = len(mixture.mean)
        each = math.ceil(_COUNT_POINTS / draws)
        phase = (0.5 + _GOLDEN * np.arange(draws)) % 1
        return self.family.rate(mixture.invert((np.arange(each) + phase[:, None, None]) / each))


def rate_of(family: CountFamily) -> Transformed:
    """Return the rate or prevalence."""

    def inverse(rate: float) -> float:
        return (
            -math.inf
            if rate <= 0
            else math.inf
            if rate >= family.rate(math.inf)
            else family.link(rate)
        )

    return Transformed(family.rate, inverse, 2.0 * math.isinf(family.rate(math.inf)))


def original_scale(model: SpatialModel) -> Transformed | None:
    """Return the response before the formula transformed it, if there is a way back."""
    if (scale := model._reader.original_scale) is None:
        return None
    return Transformed(scale.to_original, scale.from_original, 2 * scale.growth)


def check_target(model: SpatialModel, target: str) -> str:
    """Return a target's usual name, if the model has such a target."""
    targets = {"response": "response", "field": "field"}
    if isinstance(family := model._family, CountFamily):
        targets |= {"link": "link", "rate": "rate", family.rate_name: "rate"}
    return choose(targets, target, "target")


def sizes_of(model: SpatialModel, frame: Any) -> Array:
    """Return new rows' exposure or trials, which never come from the training rows."""
    try:
        return model._reader.sizes(frame)
    except InputError as error:
        raise InputError(
            f"New counts need each new row's own {model._family.size_name}. {error} To map "
            "without it, use target='rate'."
        ) from error
