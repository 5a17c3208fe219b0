"""The law of a field at each of several sites, given its values at the others.

A new site is predicted from the field on the data sites plus that site alone. The skew fields are
not marginally consistent, so adding all new sites at once would change the model.
"""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np

from skewfield.numerics.count_terms import Likelihood, row_terms
from skewfield.numerics.jit import Array, helper
from skewfield.numerics.mixture import Mixture


class SiteCounts(NamedTuple):
    """Counts to condition on: those from `starts[i]` to `starts[i + 1]` belong to law i."""

    likelihood: Likelihood
    starts: Array
    y: Array
    sizes: Array
    base: Array
    """What each count's linear predictor has beyond the site's value."""

    @classmethod
    def none(cls, laws: int) -> "SiteCounts":
        """Return no counts, for this many laws."""
        return cls((0, 0, 0.0, 0, 0.0), np.zeros(laws + 1, dtype=np.int64), *np.empty((3, 0)))


@helper
def count_terms_at(
    counts: SiteCounts, i: int, centre: float, scale: float, v: float
) -> tuple[float, ...]:
    """Return the log likelihood of law i's counts at v, its slope, and any downward curvature."""
    value = 0.0
    slope = 0.0
    weight = 0.0
    for r in range(counts.starts[i], counts.starts[i + 1]):
        eta = counts.base[r] + centre + scale * v
        term = row_terms(counts.likelihood, counts.y[r], counts.sizes[r], eta)
        value = value + term[0]
        slope = slope + term[1]
        weight = weight + term[2]
    return value, scale * slope, scale * scale * max(weight, 0.0)


@dataclass
class SiteLaws:
    """Laws of x = centre + scale·v, where v's density is a product over j of f(offsetⱼ + slopeⱼ v).

    A subclass says what f is. A scale of 0 means that the value is known.
    """

    centre: Array
    scale: Array
    offsets: Array
    slopes: Array

    def affine(self, shift: Array | float, factor: float) -> Self:
        """Return the laws of shift + factor·x."""
        return replace(self, centre=shift + factor * self.centre, scale=factor * self.scale)

    def convolved(self, sd: Array, score: float) -> Self:
        """Add independent normal noise, as one of several draws with standard normal scores."""
        return self.affine(sd * score, 1.0)

    def take(self, index: Array) -> Self:
        """Return the laws at some positions."""
        return replace(self, **{f.name: getattr(self, f.name)[index] for f in fields(SiteLaws)})

    def integrate(
        self, points: int, growth: float = 0.0, counts: SiteCounts | None = None
    ) -> tuple[Mixture, Array]:
        """Put each law, times the likelihood of any counts, on a grid of `points` nodes.

        The grids reach far enough to integrate exp(growth·x) too. Returns the laws as one draw of
        a mixture, and the logs of their masses over v.
        """
        raise NotImplementedError

    def log_kernel(self, v: Array) -> Array:
        """Return each law's log density at its own v, before normalising."""
        raise NotImplementedError

    def log_density(self, x: Array, log_mass: Array) -> Array:
        """Return each law's log density at its own x, given the masses from `integrate`."""
        return self.log_kernel((x - self.centre) / self.scale) - log_mass - np.log(self.scale)


def nearest_on_lines(z: Array, direction: Array, target: float) -> tuple[Array, Array]:
    """Return by row the t that brings z + direction·t nearest a constant, and 1/|direction|."""
    precision = np.einsum("ij,ij->i", direction, direction)
    move = (target * direction.sum(axis=1) - np.einsum("ij,ij->i", z, direction)) / precision
    return move, precision**-0.5
