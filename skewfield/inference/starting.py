"""Starting values, and natural step sizes, from the data."""

import math
from collections.abc import Callable

import numpy as np

from skewfield.inference.space import Space
from skewfield.models.base import Model
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.parameters import Parameters, Values


def law_starts(
    model: Specification, values: Values, sample: Array, least_skew: float = 0.0
) -> list[Values]:
    """Return a copy of some values for each of the field's starts that the fixed ones allow."""
    starts = {}
    for law in model.field.starting_values(sample, least_skew):
        (start := values.copy()).law[:] = law
        start = model.parameters.with_fixed(start)
        starts[start.law.tobytes()] = start
    return list(starts.values())


def starting_space(
    model: Model, theta: Values, *, use_priors: bool, parameters: Parameters | None = None
) -> Space:
    """Return a space centred on θ, where a unit step is roughly one standard error."""
    space = Space(parameters or model.parameters, use_priors=use_priors)
    space = space.moved(space.position(theta))
    design = model.trend.design
    slopes = np.diag(space.jacobian(np.zeros(space.size)))
    free_beta = space.parameters.free_beta
    count = len(free_beta)
    rows = min(len(design), 400)
    scale = np.eye(space.size) * max(0.25, 2 / math.sqrt(rows))
    scale *= _units(space)
    if count:
        scaled = design[:, free_beta] * slopes[:count] / model.spreads(theta)[:, None]
        triangle = np.linalg.qr(scaled, mode="r")
        scale[:count, :count] = 2 * math.sqrt(len(design) / rows) * np.linalg.inv(triangle)
    return space.moved(np.zeros(space.size), scale)


def _units(space: Space) -> Array:
    """Return a large step on each unconstrained scale: 1, or for an angle by itself 30 degrees."""
    declared = space.parameters.declared
    angles = [
        k for k in declared if declared[k].ellipse and not space.ellipse and space.is_unbounded(k)
    ]
    labels = list(space.parameters.free_priors)
    units = [declared[k].unit if k in declared else 1.0 for k in labels]
    return np.where(np.isin(labels, angles), 30.0, units)


def step_measure(space: Space) -> Callable[[Array], float]:
    """Return the size of a step: 1 for a unit on a log or logit scale, or many standard errors."""
    others = (space.scale / _units(space)[:, None])[len(space.parameters.free_beta) :]
    return lambda step: max(
        float(np.abs(others @ step).max(initial=0)), np.abs(step).max(initial=0) / 20
    )
