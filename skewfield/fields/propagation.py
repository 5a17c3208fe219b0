"""Each field as expectation propagation (EP) sees it: a Gaussian, and factors that become sites.

The field here is f = σw. Sites are rows of precisions and of linear terms, as `settle` has them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skewfield.numerics.jit import Array
from skewfield.numerics.special import LOG_2PI
from skewfield.numerics.tilting import Tilted, cavity_of, tilt_by_probit
from skewfield.parameters import Values
from skewfield.solvers import Factorisation


class Belief(NamedTuple):
    """The Gaussian approximation to f given the data, where its prior is N(m, K)."""

    mean: Array
    variance: Array
    dual: Array
    """K⁻¹(mean - m)."""
    explained: Callable[[Array], Array]
    """As `Curvature.explained`."""


class GaussianFactors:
    """N(0, σ²C), which has no factors to approximate."""

    def __init__(self, factor: Factorisation, values: Values) -> None:
        self.factor = factor
        self.values = values
        self.size = len(factor.sites)
        self.mean = np.zeros(self.size)
        self.cov = values.sigma**2 * factor.matrix()

    def first_sites(self) -> Array:
        """Return the sites to start from."""
        return np.empty((2, 0))

    def take(self, sites: Array) -> Array:
        """Set the prior's `mean` and `cov` for some sites, and return any that act on f itself."""
        return np.zeros((2, self.size))

    def update(self, sites: Array, belief: Belief) -> tuple[Array, Array, float]:
        """Return new sites, the moments that they act on, and their part of the log likelihood."""
        return sites, sites, 0.0

    def pull_back(self, dual: Array, cov_grad: Array, gradient: Values) -> None:
        """Add θ's gradient at the last update, given those in the prior's mean and covariance."""
        gradient.covariance += self.values.sigma**2 * self.factor.pull_back_matrix(cov_grad)


class SiteFactors(GaussianFactors):
    """N(0, σ²C) times Φ(shape·wᵢ) at each site, over a normaliser.

    `shape` has the shape and its slope in the law. `log_z` has the normaliser's log and its slopes
    in the covariance's parameters and the law's.
    """

    def __init__(
        self, factor: Factorisation, values: Values, shape: tuple[float, float], log_z: Array
    ) -> None:
        super().__init__(factor, values)
        self._shape = shape
        self._log_z = log_z
        self._by_shape = 0.0

    def first_sites(self) -> Array:
        return np.outer([0.1, np.sign(self._shape[0]) * 0.2], np.ones(self.size))

    def take(self, sites: Array) -> Array:
        return sites / self.values.sigma ** np.array([[2], [1]])

    def update(self, sites: Array, belief: Belief) -> tuple[Array, Array, float]:
        moments = np.array(
            [belief.mean / self.values.sigma, belief.variance / self.values.sigma**2]
        )
        found = tilt_by_probit(cavity := cavity_of(sites, *moments), self._shape[0])
        tilted = Tilted(*found[:3])
        self._by_shape = found[3].sum()
        return tilted.sites(cavity), moments, tilted.log_ratio(*moments) - self._log_z[0]

    def pull_back(self, dual: Array, cov_grad: Array, gradient: Values) -> None:
        super().pull_back(dual, cov_grad, gradient)
        gradient.sigma -= self._by_shape * self._shape[0] / self.values.sigma
        gradient.covariance -= self._log_z[1:-1]
        gradient.law += self._by_shape * self._shape[1] - self._log_z[-1]


class InnovationFactors(GaussianFactors):
    """σ C^(1/2) z, with a site for each innovation's density. `tilt` is `IndependentField.tilt`."""

    def __init__(
        self, factor: Factorisation, values: Values, tilt: Callable[..., tuple[Tilted, Array]]
    ) -> None:
        self.factor = factor
        self.values = values
        self.size = len(factor.sites)
        self._root = values.sigma * factor.root()
        self._tilt = tilt

    def first_sites(self) -> Array:
        flat = np.zeros((2, 1))
        return np.tile(self._tilt(self.values.law, flat)[0].sites(flat), self.size)

    def take(self, sites: Array) -> Array:
        self._centres = sites[1] / sites[0]
        self._cross = self._root / sites[0]
        half = self._root / np.sqrt(sites[0])
        self.mean = self._root @ self._centres
        self.cov = half @ half.T
        return super().take(sites)

    def update(self, sites: Array, belief: Belief) -> tuple[Array, Array, float]:
        half = belief.explained(self._cross)
        mean = self._centres + belief.dual @ self._cross
        moments = np.array([mean, 1 / sites[0] - np.einsum("ij,ij->j", half, half)])
        tilted, self._law_grad = self._tilt(self.values.law, cavity := cavity_of(sites, *moments))
        log_sites = (sites[1] @ self._centres - np.log(sites[0]).sum() + self.size * LOG_2PI) / 2
        return tilted.sites(cavity, 0.01), moments, tilted.log_ratio(*moments) + log_sites

    def pull_back(self, dual: Array, cov_grad: Array, gradient: Values) -> None:
        root_grad = 2 * cov_grad @ self._cross + np.outer(dual, self._centres)
        gradient.covariance += self.values.sigma * self.factor.pull_back_root(root_grad)
        gradient.law += self._law_grad
