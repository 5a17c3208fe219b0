"""Standard errors for methods whose score is not that of a true likelihood."""

from collections.abc import Callable

import numpy as np

from skewfield.inference.likelihood.result import interior
from skewfield.inference.space import Space
from skewfield.models.families import CountFamily
from skewfield.models.observations import Observations
from skewfield.models.parameters import ALPHA, BETA, NUGGET, PHI, SIGMA, SKEW
from skewfield.models.spatial_model import SpatialModel
from skewfield.numerics.jit import Array
from skewfield.numerics.sequential import SequentialField
from skewfield.runtime import thread_map

SIMULATIONS = 64

type Score = Callable[[Array, Observations], Array]


def sandwich(
    model: SpatialModel,
    space: Space,
    position: Array,
    score: Score,
    rng: np.random.Generator,
    field_mean: float = 0.0,
) -> Array:
    """Return H⁻¹JH⁻ᵀ, where H is the score's slope and J its variance over simulated data."""
    theta, data, family = space.theta(position), model._observed, model._family
    assert isinstance(family, CountFamily)
    keep = interior(model, space, theta)
    cov = np.full((space.size, space.size), np.nan)
    if not keep.any():
        return cov
    centre = score(position, data)
    slope = np.array([centre - score(position + h, data) for h in 1e-3 * np.eye(space.size)[keep]])
    field = SequentialField(data.sites, model.kernel, theta[PHI], theta[NUGGET], rng)
    trend = data.design @ theta[BETA] + field_mean

    def simulated(generator: np.random.Generator) -> Array:
        z = model._field.draw_whitened(theta[SKEW], (len(data.sites),), generator)
        w = field.colour(z - model._field.whitened_moments(theta[SKEW])[0])
        rate = family.rate(trend + theta[SIGMA] * w[data.site_of])
        return score(
            position, data.with_response(family.draw(data.sizes, rate, theta[ALPHA], generator))
        )

    try:
        scores = np.array(thread_map(simulated, rng.spawn(max(SIMULATIONS, 3 * space.size))))
        moves = np.linalg.solve(slope[:, keep].T / 1e-3, scores[:, keep].T)
    except (np.linalg.LinAlgError, ValueError):  # Rates overflow, or the score is flat.
        return cov
    cov[np.ix_(keep, keep)] = np.cov(moves)
    return cov
