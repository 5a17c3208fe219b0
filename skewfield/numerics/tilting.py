"""The moments of a Gaussian cavity exp(hx - px²/2) times one factor, as EP needs them."""

import math
from typing import NamedTuple

import numpy as np

from skewfield.numerics.jit import Array, compiled
from skewfield.numerics.special import LOG_2PI, log_cdf

LEAST_PRECISION = 1e-10


class Tilted(NamedTuple):
    """For each factor: the log of the integral, and the mean and variance that it leaves."""

    log_mass: Array
    mean: Array
    variance: Array

    def sites(self, cavity: Array, least: Array | float = LEAST_PRECISION) -> Array:
        """Return Gaussian sites that give those moments, or with too low a precision the mean."""
        precision = np.maximum(1 / self.variance - cavity[0], least)
        return np.array([precision, self.mean * (precision + cavity[0]) - cavity[1]])

    def log_ratio(self, mean: Array, variance: Array) -> float:
        """Return what the factors add to the log integral of a Gaussian with these moments."""
        return float(np.sum(self.log_mass - (mean**2 / variance + np.log(variance) + LOG_2PI) / 2))


def cavity_of(sites: Array, mean: Array, variance: Array) -> Array:
    """Return rows of p and h, for marginals with each one's own site taken out."""
    return np.array(
        [np.maximum(1 / variance - sites[0], 1e-12 / variance), mean / variance - sites[1]]
    )


@compiled
def tilt_by_probit(cavity: Array, shape: float) -> Array:
    """Return rows of `Tilted` for Φ(shape·x), the log mass's slope in the shape, and the skewness.

    An infinite shape is the step at zero.
    """
    found = np.empty((5, cavity.shape[1]))
    for i in range(cavity.shape[1]):
        variance = 1 / cavity[0, i]
        mean = cavity[1, i] * variance
        room = 1 + shape * shape * variance
        slope = shape / math.sqrt(room) if room < np.inf else variance**-0.5
        z = slope * mean
        reach = slope * variance
        log_mass, ratio = log_cdf(z)
        found[0, i] = log_mass + (mean * cavity[1, i] + math.log(variance) + LOG_2PI) / 2
        found[1, i] = mean + reach * ratio
        found[2, i] = max(variance - reach * reach * ratio * (z + ratio), 1e-9 * variance)
        found[3, i] = ratio * mean / room**1.5
        found[4, i] = reach**3 * ratio * ((z + ratio) * (z + 2 * ratio) - 1) / found[2, i] ** 1.5
    return found


def skewness_correction(cov: Array, skewness: Array) -> float:
    """Return the leading error of EP's log integral (Opper, Paquet and Winther, 2013).

    `cov` is the approximation's covariance, and `skewness` that of each tilted law.
    """
    scaled = skewness / np.diag(cov) ** 1.5
    return float(scaled @ (cov * cov * cov) @ scaled - skewness @ skewness) / 12
