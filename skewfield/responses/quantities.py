"""What can be predicted: functions of the linear predictor, whose law is a `Mixture`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from skewfield.numerics.jit import Array
from skewfield.numerics.mixture import Mixture


@dataclass(frozen=True)
class Quantity:
    """An increasing function of the linear predictor; by default the predictor itself."""

    forward: Callable[[Any], Any] | None = None
    inverse: Callable[[Array], Array] | None = None
    growth: float = 0.0
    """The exponential rate at which it grows with the predictor."""
    has_median: bool = False
    """Whether predictions give its median beside its mean."""
    is_whole: ClassVar[bool] = False
    """Whether its values are whole numbers."""

    def moments(self, mixture: Mixture) -> tuple[Array, Array]:
        """Return each component's mean and variance, which are infinite if its tail is too long."""
        if self.forward is None:
            return mixture.mean, mixture.sd**2
        nodes, weights = mixture.quadrature()
        with np.errstate(invalid="ignore", over="ignore"):
            mean = np.einsum("dsg,dsg->ds", values := self.forward(nodes), weights)
            variance = np.einsum("dsg,dsg->ds", (values - mean[..., None]) ** 2, weights)
        mean = np.where(mixture.tail_rate > self.growth, mean, np.inf)
        has_variance = np.isfinite(mean) & (mixture.tail_rate > 2 * self.growth)
        return mean, np.where(has_variance, variance, np.inf)

    def quantile(self, mixture: Mixture, level: float) -> Array:
        """Return a quantile at each site."""
        return self.value(mixture.quantile(level))

    def around_quantile(self, mixture: Mixture, level: float) -> tuple[Array, Array]:
        """Return bounds on that quantile, where they are quicker to find than it is."""
        exact = self.quantile(mixture, level)
        return exact, exact

    def cdf(self, mixture: Mixture, values: Array) -> Array:
        """Return the probability at each site of lying at or below its own value."""
        return mixture.cdf(values if self.inverse is None else self.inverse(values)).mean(axis=0)

    def p_zero(self, mixture: Mixture) -> Array | None:
        """Return the point mass at zero at each site, if a continuous quantity has one."""
        return None

    def positive_mean(self, mixture: Mixture) -> Array | None:
        """Return the mean at each site given that it is not zero, if a hurdle models that apart."""
        return None

    def value(self, eta: Array) -> Array:
        """Return the quantity at values of the predictor."""
        return eta if self.forward is None else self.forward(eta)

    def draw(self, eta: Array, owners: Array, rng: np.random.Generator) -> Array:
        """Return it at (sample, site) values of the predictor, each from the draw that owns it."""
        return self.value(eta)


def pooled_moments(mean: Array, variance: Array) -> tuple[Array, Array]:
    """Return a mixture's mean and sd at each site, from its components' means and variances."""
    between = np.where(np.isfinite(mean), mean, 0).var(axis=0)
    return mean.mean(axis=0), np.sqrt(variance.mean(axis=0) + between)
