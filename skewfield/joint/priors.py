"""The default priors of a joint model's covariance, which follow the data's own scales."""

import math
from collections.abc import Sequence

import numpy as np

from skewfield.covariance import Sites
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array

LKJ = 2.0
"""The shape of the LKJ prior on each part's correlation matrix."""


def range_priors(points: Array, count: int) -> Array:
    """Return the mean and sd of each range's logarithm. The second leans to the long side."""
    sites = Sites(points)
    shortest = math.log(sites.spacing)
    longest = math.log(sites.extent / 3)
    first = (shortest + longest) / 2, max(1, (longest - shortest) / 2)
    return np.array([first, (longest, 0.8)][:count])


def sd_priors(models: Sequence[Specification]) -> Array:
    """Return the scale of the half-normal prior on each response's sd in each part."""
    return np.array([1.5 * model.response.scales(model.data)[2] for model in models])
