"""Whole new data sets at the fitted rows, recorded as the data were."""

import numpy as np

from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.responses.zero_inflated import ZeroInflated
from skewfield.results.posterior import posterior_of
from skewfield.results.record import FitRecord


def replicates(fit: FitRecord, chosen: Array) -> Array:
    """Return a data set under each of some of a fit's draws, a row each."""
    # One seed for every response of a joint fit gives them the same fields.
    seed = 0 if fit.zero is None else 1
    etas = posterior_of(fit).replicated_predictors(chosen, np.random.default_rng(seed))
    rng = np.random.default_rng([*fit.model.reader.response_name.encode()])
    values = responses_at(fit.model, etas, fit.draws[chosen], rng)
    if isinstance(family := fit.model.response, ZeroInflated):
        presence = family.presence(fit.model.data.zero_design, fit.draws.response[chosen])
        return values * (rng.random(values.shape) < presence)
    return values * (1 - replicates(fit.zero, chosen % len(fit.zero.draws))) if fit.zero else values


def responses_at(
    model: Specification, etas: Array, draws: Values, rng: np.random.Generator
) -> Array:
    """Draw the fitted rows' responses, given a row of η for each draw."""
    sizes = model.data.sizes
    pairs = zip(etas, draws.response, strict=True)
    values = np.array([model.response.draw(eta, sizes, own, rng) for eta, own in pairs])
    return values.clip(*_limits(model)) if model.has_limits else values


def _limits(model: Specification) -> tuple[Array, Array]:
    """Return each row's lower and upper limit. A measured row takes the data's widest."""
    data = model.data
    bounds = []
    for side in (-1, 1):
        hidden = data.hidden[data.sides == side]
        outward = side * data.y
        widest = outward[hidden].max() if hidden.size else np.inf
        limits = np.where(outward <= widest, widest, np.inf)
        limits[hidden] = outward[hidden]
        bounds.append(side * limits)
    return bounds[0], bounds[1]
