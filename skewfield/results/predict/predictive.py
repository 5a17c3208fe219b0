"""The predictive law of one quantity at some rows: under one fit, or under a stack of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skewfield.numerics.jit import Array
from skewfield.numerics.mixture import Mixture
from skewfield.numerics.roots import invert_cdf, invert_count_cdf
from skewfield.responses.quantities import Quantity, pooled_moments


class Predictive(NamedTuple):
    """A quantity, and the law of the linear predictor that it is a function of."""

    quantity: Quantity
    mixture: Mixture


class Stacked(NamedTuple):
    """A mixture of laws, with weights that sum to 1."""

    members: Sequence[Predictive]
    weights: Array

    def moments(self) -> tuple[Array, Array]:
        """Return each row's mean and sd."""
        each = [pooled_moments(*quantity.moments(mixture)) for quantity, mixture in self.members]
        means, sds = np.swapaxes(each, 0, 1)
        finite = np.where(np.isfinite(means), means, 0)
        between = self.weights @ (finite - self.weights @ finite) ** 2
        return self.weights @ means, np.sqrt(self.weights @ sds**2 + between)

    def cdf(self, values: Array) -> Array:
        """Return each row's probability of lying at or below its own value."""
        return self.weights @ [quantity.cdf(mixture, values) for quantity, mixture in self.members]

    def quantile(self, level: float) -> Array:
        """Return a quantile at each row. It lies among the members' own."""
        if len(self.members) == 1:
            return self.members[0].quantity.quantile(self.members[0].mixture, level)
        each = np.vstack([k.quantity.around_quantile(k.mixture, level) for k in self.members])
        invert = invert_count_cdf if self.members[0].quantity.is_whole else invert_cdf
        return invert(self.cdf, level, each.min(axis=0), np.minimum(each.max(axis=0), 1e300))

    def exceedance(self, threshold: float) -> Array:
        """Return each row's probability of lying above a threshold."""
        return 1 - self.cdf(np.full(self.members[0].mixture.mean.shape[1], float(threshold)))

    def p_zero(self) -> Array | None:
        """Return each row's point mass at zero, if the quantity has one."""
        each = [quantity.p_zero(mixture) for quantity, mixture in self.members]
        return None if each[0] is None else self.weights @ np.array(each)

    def positive_mean(self) -> Array | None:
        """Return each row's mean given that it is not zero, if a hurdle models that."""
        each = [quantity.positive_mean(mixture) for quantity, mixture in self.members]
        return None if each[0] is None else self.weights @ np.array(each)
