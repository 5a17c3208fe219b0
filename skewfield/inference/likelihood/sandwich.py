"""Standard errors for methods whose score is not that of a true likelihood."""

from collections.abc import Callable

import numpy as np

from skewfield.fields import IndependentField
from skewfield.inference.likelihood.result import interior
from skewfield.inference.space import Space
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.responses import Rows
from skewfield.runtime import thread_map
from skewfield.solvers.sequential import SequentialField

SIMULATIONS = 64

type Score = Callable[[Array, Rows], Array]


def sandwich(
    model: Specification,
    space: Space,
    position: Array,
    score: Score,
    rng: np.random.Generator,
    field_mean: float = 0.0,
) -> Array:
    """Return H⁻¹JH⁻ᵀ, where H is the score's slope and J its variance over simulated data."""
    theta, data, law = space.values(position), model.data, model.field
    assert isinstance(law, IndependentField)
    keep = interior(model, theta)
    cov = np.full((space.size, space.size), np.nan)
    if not keep.any():
        return cov
    centre = score(position, data)
    slope = np.array([centre - score(position + h, data) for h in 1e-3 * np.eye(space.size)[keep]])
    field = SequentialField(model.sites, model.covariance, theta.covariance, rng)
    trend = data.design @ theta.beta + field_mean

    def simulated(generator: np.random.Generator) -> Array:
        z = law.draw_innovations(theta.law, (len(model.sites),), generator)
        eta = (
            trend
            + theta.sigma * field.colour(z - law.innovation_moments(theta.law)[0])[data.site_of]
        )
        y = model.response.draw(eta, data.sizes, theta.response, generator)
        return score(position, data.with_response(y))

    try:
        scores = np.array(thread_map(simulated, rng.spawn(max(SIMULATIONS, 3 * space.size))))
        moves = np.linalg.solve(slope[:, keep].T / 1e-3, scores[:, keep].T)
    except (np.linalg.LinAlgError, ValueError):  # Rates overflow, or the score is flat.
        return cov
    cov[np.ix_(keep, keep)] = np.cov(moves)
    return cov
