"""Freeing the intercept from the field's parameters.

Its posterior widens with σ and φ, which makes a funnel, and in the two `csn` fields it trades off
against γ along a curved ridge. So samplers move a stand-in, from which the intercept follows by a
stretch and a shift. The Jacobian is exact, so rough amounts cost speed, never accuracy.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from skewfield.inference.posterior.level import RANGE_STEP, SHIFT, RowSums
from skewfield.inference.space import Space
from skewfield.models.parameters import BETA, NUGGET, PHI, SIGMA, SKEW
from skewfield.numerics.jit import Array, compiled
from skewfield.numerics.roots import dot
from skewfield.numerics.spline import smooth


class Stretch(NamedTuple):
    """Scales the trend's average about `centre`, by (its variance / `variance`)^(`power`/2)."""

    index_: int
    covariates: Array
    mean_correlation: Array
    first_node: float
    noise: float
    centre: float = 0.0
    variance: float = 1.0
    power: float = 0.0


def calibrated(stretch: Stretch, space: Space) -> Stretch:
    """Set a stretch to be neutral at the origin of a whitened space."""
    origin = np.zeros(space.size)
    theta, is_beta = space.theta(origin), space.free < len(stretch.covariates)
    spread = stretch.covariates[space.free[is_beta]] @ space.jacobian(origin)[is_beta]
    variance = _variance(stretch, theta)[0]
    # Where a tight prior holds the average, the field's variance no longer sets its spread.
    power = min(1.0, 2 * float(spread @ spread) / variance)
    centre = float(stretch.covariates @ theta[BETA])
    return stretch._replace(centre=centre, variance=variance, power=power)


def unit_stretch(index: int, design: Array, sums: RowSums, n: int, noise: float) -> Stretch:
    """Return a stretch that does nothing until it is `calibrated`."""
    return Stretch(index, design.mean(axis=0), sums.values / n, sums.first_node, noise)


@compiled
def _variance(stretch: Stretch, theta: Array) -> tuple[float, float, float, float]:
    """Return the variance of the field's average, and its slopes in σ, φ and the nugget."""
    sigma, phi, nugget = theta[SIGMA], theta[PHI], theta[NUGGET]
    curve = smooth(stretch.mean_correlation, (math.log(phi) - stretch.first_node) / RANGE_STEP)
    spatial, floor = curve[0, 0], stretch.mean_correlation[0, 0]
    share = (1 - nugget) * spatial + nugget * floor
    by_phi = sigma**2 * (1 - nugget) * curve[1, 0] / (RANGE_STEP * phi)
    return sigma**2 * share + stretch.noise, 2 * sigma * share, by_phi, sigma**2 * (floor - spatial)


@compiled
def to_intercept(theta: Array, level: Array, *fields: Any) -> float:
    """Turn the stand-in in θ into the intercept, and return the log Jacobian.

    A `Stretch` is passed field by field, which Numba dispatches several times faster.
    """
    stretch = Stretch(*fields)
    log_factor = stretch.power / 2 * math.log(_variance(stretch, theta)[0] / stretch.variance)
    average = dot(stretch.covariates, theta) - stretch.centre
    theta[stretch.index_] += average * math.expm1(log_factor) - theta[SIGMA] * level[SHIFT, 0]
    return log_factor


@compiled
def pull_back_intercept(theta: Array, level: Array, theta_bar: Array, *fields: Any) -> None:
    """Turn a gradient in the intercept into one in the stand-in, with the Jacobian's own."""
    stretch = Stretch(*fields)
    variance, by_sigma, by_phi, by_nugget = _variance(stretch, theta)
    along, sigma = theta_bar[stretch.index_], theta[SIGMA]
    growth = math.expm1(stretch.power / 2 * math.log(variance / stretch.variance))
    for j in range(stretch.covariates.size):
        theta_bar[j] += along * growth * stretch.covariates[j]
    stretched = dot(stretch.covariates, theta) - stretch.centre + sigma * level[SHIFT, 0]
    variance_bar = (along * stretched + 1) * stretch.power / (2 * variance)
    theta_bar[SIGMA] += variance_bar * by_sigma - along * level[SHIFT, 0]
    theta_bar[PHI] += variance_bar * by_phi - along * sigma * level[SHIFT, 1]
    theta_bar[NUGGET] += variance_bar * by_nugget - along * sigma * level[SHIFT, 2]
    theta_bar[SKEW] -= along * sigma * level[SHIFT, 3]
