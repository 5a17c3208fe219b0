"""The law of a field at one site, given its values at the others.

A new site is predicted from the field on the data sites plus that site alone. The skew fields are
not marginally consistent, so adding all new sites at once would change the model.
"""

import math
from typing import NamedTuple

import numpy as np

from skewfield.numerics.fields import Field
from skewfield.numerics.jit import Array
from skewfield.numerics.mixture import Mixture
from skewfield.numerics.special import LOG_2PI
from skewfield.numerics.univariate import SiteCounts, integrate, log_kernel

KNOWN_VARIANCE = 1e-11
"""A kriging variance under this is rounding error, at a site whose value is known."""

# C^(-1/2) = (2/π) ∫ (C + t²)⁻¹ dt, by the trapezoid rule in log t. Below the first node the
# integrand is flat, so its weight takes in the whole geometric tail.
_STEP = 0.5
_NODES = np.exp(np.arange(-16.5, 9.6, _STEP))
_WEIGHTS = 2 / math.pi * _STEP * _NODES
_WEIGHTS[0] /= 1 - math.exp(-_STEP)


class Conditional(NamedTuple):
    """Laws ∝ N(x; centre, scale²) ∏ⱼ Φ(offsetⱼ + slopeⱼ (x - centre)/scale), one for each site."""

    centre: Array
    scale: Array
    offsets: Array
    slopes: Array

    @classmethod
    def normal(cls, centre: Array, scale: Array) -> "Conditional":
        """Return laws with no probit factor."""
        return cls(centre, scale, np.empty((len(centre), 0)), np.empty((len(centre), 0)))

    def affine(self, shift: Array | float, factor: float) -> "Conditional":
        """Return the laws of shift + factor · x."""
        return self._replace(centre=shift + factor * self.centre, scale=factor * self.scale)

    def take(self, index: Array) -> "Conditional":
        """Return the laws at some positions."""
        return Conditional(*(part[index] for part in self))

    def resolve(
        self, points: int, tilt: float = 0.0, counts: SiteCounts | None = None
    ) -> tuple[Mixture, Array]:
        """Integrate the laws, times any counts' likelihoods; return them and their log masses."""
        if counts is None:
            if not self.offsets.shape[1]:
                return Mixture.normal(self.centre, self.scale), np.full(
                    len(self.scale), LOG_2PI / 2
                )
            nothing, starts = np.empty(0), np.zeros(len(self.scale) + 1, dtype=np.int64)
            counts = SiteCounts(0, 0.0, starts, nothing, nothing, nothing)
        summary, masses, cumulative = integrate(*self, counts, points, tilt)
        return Mixture(*(part[None] for part in (*summary[1:], masses, cumulative))), summary[0]

    def log_density(self, values: Array, log_mass: Array) -> Array:
        """Return each law's log density at its value, given the masses from `resolve`."""
        standard = (values - self.centre) / self.scale
        return log_kernel(self.offsets, self.slopes, standard) - log_mass - np.log(self.scale)


def grid_points(field: Field, skews: Array) -> int:
    """Return how many points resolve the sharpest probit factor that these skewnesses give."""
    shape = abs(field.form(float(np.abs(skews).max()))[0])
    return min(32 + math.ceil(4 * shape), 256)


def _from_kriging(field: Field, skew: float, mean: Array, sd: Array) -> Conditional:
    if not field.has_normaliser:
        return Conditional.normal(mean, sd)
    shape = field.form(skew)[0]
    return Conditional(mean, sd, shape * mean[:, None], shape * sd[:, None])


def _from_lines(field: Field, skew: float, at: Array, z: Array, direction: Array) -> Conditional:
    """Return the laws of w, where the whitened field is z + direction (w - at), a row for each."""
    shape, gain, shift = field.form(skew)
    precision = np.einsum("ij,ij->i", direction, direction)
    move = -(np.einsum("ij,ij->i", z, direction) + shift / gain * direction.sum(axis=1)) / precision
    scale = 1 / (gain * np.sqrt(precision))
    if not field.has_skewed_root:
        return _from_kriging(field, skew, at + move, scale)
    offsets = direction * move[:, None]
    offsets += z
    offsets *= shape * gain
    offsets += shape * shift
    return Conditional(at + move, scale, offsets, direction * (shape * gain * scale)[:, None])


def leave_one_out(field: Field, skew: float, inverse_root: Array, w: Array) -> Conditional:
    """Return the law of each wᵢ given the rest."""
    z = np.broadcast_to(inverse_root @ w, inverse_root.shape)
    return _from_lines(field, skew, w, z, inverse_root)


def at_new_sites(
    field: Field, skew: float, spectrum: tuple[Array, Array], w: Array, cross: Array, own: Array
) -> Conditional:
    """Return the law of w at each new site, given its values at the data sites.

    Parameters
    ----------
    spectrum : tuple of ndarray
        The eigenvalues and eigenvectors of the data sites' correlation matrix.
    cross : ndarray
        The correlations with the data sites, a row for each new site.
    own : ndarray
        Each new site's variance.
    """
    values, vectors = spectrum
    rotated, w_rotated = cross @ vectors, w @ vectors
    squares = rotated * rotated
    mean, variance = rotated @ (w_rotated / values), own - squares @ (1 / values)
    is_known = variance < KNOWN_VARIANCE
    if not field.has_skewed_root:
        return _from_kriging(field, skew, mean, np.sqrt(np.where(is_known, 0, variance)))

    # The bordered matrix's inverse root, from its Schur complement at each node of the integral.
    resolvent = 1 / (values[:, None] + _NODES**2)
    alone, explained = own[:, None] + _NODES**2, squares @ resolvent
    explained[is_known] = 0
    weights = _WEIGHTS / (alone - explained)
    smoothed = rotated @ (resolvent * w_rotated[:, None])
    z, direction = np.empty((2, len(own), len(w) + 1))
    change = ((smoothed - mean[:, None]) * weights) @ resolvent.T
    change *= rotated
    change += w_rotated / np.sqrt(values)
    z[:, :-1] = change @ vectors.T
    direction[:, :-1] = (rotated * (weights @ resolvent.T)) @ -vectors.T
    direction[:, -1] = own**-0.5 + (weights * explained / alone).sum(axis=1)
    z[:, -1] = direction[:, -1] * mean - (weights * smoothed).sum(axis=1)
    law = _from_lines(field, skew, mean, z, direction)
    law.centre[is_known], law.scale[is_known] = mean[is_known], 0.0
    return law
