"""The correlation matrix C = (1 - nugget) R(phi) + nugget I."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist, squareform

from skewfield.covariance.kernels import Kernel
from skewfield.numerics.jit import Array
from skewfield.numerics.sparse_factor import pair_distances
from skewfield.parameters import Parameter, Prior, Scales
from skewfield.space import Sites, repeated_rows


def _range_prior(scales: Scales) -> Prior:
    shortest = math.log(scales.spacing)
    longest = math.log(scales.extent / 3)
    return Prior("LogNormal", mu=(shortest + longest) / 2, sigma=max(1, (longest - shortest) / 2))


def with_nugget(smooth: Any, nugget: Any, noise: Any = 1.0) -> Any:
    """Mix anything that is linear in C, given its values under R and under I."""
    return (1 - nugget) * smooth + nugget * noise


class Covariance:
    """An isotropic kernel and a nugget. Methods take its two parameters as the array `values`."""

    is_plain = True
    """Whether it has only these two, so that tables can cover every value of them."""
    parameters: tuple[Parameter, ...] = (
        Parameter(
            "phi",
            "the range over which correlation fades, in {distance}",
            _range_prior,
            lower=0,
            is_profiled=True,
        ),
        Parameter(
            "nugget",
            "the share of variance that even the closest neighbours do not have in common",
            Prior("Beta", alpha=1, beta=2),
            lower=0,
            upper=1,
            may_be_zero=True,
        ),
    )

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel

    @property
    def key(self) -> Any:
        """What identifies this covariance, among tables that are kept for reuse."""
        return self.kernel if isinstance(self.kernel, Hashable) else self

    def range(self, values: Array) -> Any:
        """Return φ."""
        return values.T[0]

    def nugget(self, values: Array) -> Any:
        """Return the share of the variance that is independent between sites."""
        return values.T[1]

    def with_nugget(self, values: Array, nugget: float) -> Array:
        """Return the same values, with another nugget."""
        return np.concatenate([values[:1], [nugget], values[2:]])

    def at_distance(self, h: Array, values: Array, bearing: float | None = None) -> Array:
        """Return the correlation at one time: along a bearing, or averaged over all."""
        return self.between(h, values)

    def separations(self, points: Array, others: Array) -> Array:
        """Return what `between` needs to know of each point and each other one."""
        return cdist(points, others)

    def measure(self, differences: Array) -> Array:
        """Return the `separations` of points that differ by these, a row for each coordinate."""
        return np.sqrt(np.einsum("k...,k...->...", differences, differences))

    def coincide(self, separations: Array) -> Array:
        """Mark the separations of a site from itself."""
        return separations == 0

    def pair_separations(self, sites: Sites) -> Array:
        """Return the separations within every pair of sites."""
        return sites.pair_distances

    def stretched(self, points: Array, values: Array) -> Array:
        """Return points that are nearer to each other the more they are correlated."""
        return points

    def within(self, points: Array, values: Array) -> Callable[[Array], Array]:
        """Return the function from rows of indices to their points' pairs' correlations."""
        scaled = points / values[0]
        return lambda near: (1 - values[1]) * self.kernel.of_scaled(pair_distances(scaled, near))

    def kernel_at(self, values: Array) -> Kernel:
        """Return the kernel, with any parameters of its own filled in."""
        return self.kernel

    def between(self, separations: Array, values: Array) -> Array:
        """Return the correlation between different sites."""
        return (1 - values[1]) * self.kernel(separations, values[0])

    def between_with_slopes(self, separations: Array, values: Array) -> tuple[Array, list[Array]]:
        """Return `between`, and its derivative in each parameter."""
        smooth, slope = self.kernel.with_slope(separations / values[0])
        return (1 - values[1]) * smooth, [(1 - values[1]) / values[0] * slope, -smooth]

    def matrix(self, sites: Sites, values: Array) -> Array:
        """Return C."""
        return from_pairs(self.between(self.pair_separations(sites), values))

    def pairs_with_slopes(self, sites: Sites, values: Array) -> tuple[Array, list[Array]]:
        """Return `between_with_slopes` for every pair of sites, as `from_pairs` takes them."""
        return self.between_with_slopes(self.pair_separations(sites), values)

    def starting_values(self, sites: Sites, residual: Array) -> Array:
        """Match the correlation between each site's residual and a few of its neighbours'."""
        distance, neighbour = sites.tree.query(sites.places, k=min(5, len(sites)))
        centred = residual - residual.mean()
        observed = np.mean(centred[:, None] * centred[neighbour[:, 1:]]) / (centred.var() or 1)
        reach = max(float(np.median(distance[:, 1:])), sites.spacing)
        multiples = np.geomspace(0.5, 8, 25)
        best = np.argmin(np.abs(self.kernel(1 / multiples, 1.0) - observed))
        return np.array([reach * multiples[best], 0.2])

    def boundaries(self, sites: Sites, values: Array) -> dict[str, str]:
        """Return what each parameter tends to, if it has run to the edge of its range."""
        (phi, nugget) = values[:2]
        found = {}
        if self.kernel_at(values)(np.array([sites.spacing]), phi)[0] < 0.005:
            found["phi"] = "0: neighbours are uncorrelated"
        if phi > 30 * sites.extent:
            found["phi"] = "infinity: try a trend in the coordinates"
        if nugget < 1e-3:
            has_repeats = repeated_rows(sites.points).size
            found["nugget"] = (
                "0: look for rows entered twice" if has_repeats else "0: try nugget=False"
            )
        if nugget > 0.995:
            found["nugget"] = "1: the field is all noise"
        return found

    def is_degenerate(self, sites: Sites, values: Array) -> bool:
        """Say whether the field is noise or a constant, so that no parameter here is identified."""
        return "phi" in self.boundaries(sites, values) or values[1] > 0.995


def from_pairs(pairs: Array, diagonal: float = 1.0) -> Array:
    """Return the symmetric matrix that has a value for each pair, and a constant diagonal."""
    matrix = squareform(pairs, checks=False)
    np.fill_diagonal(matrix, diagonal)
    return matrix
