"""An exact maximum at many sites, reached from that of Vecchia's approximation.

The two lie a small part of a standard error apart, so an exact step or two finishes the climb.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from skewfield.inference import plans
from skewfield.inference.optimise import Objective, Optimum, maximise, whitening
from skewfield.inference.space import Space
from skewfield.models.base import Model
from skewfield.numerics.jit import Array

_TOLERANCE = 2e-3


class Maximum(NamedTuple):
    """Where a climb ended in its space, the curvature there, and any profile intervals."""

    space: Space
    optimum: Optimum
    information: Array
    intervals: dict[str, tuple[float, float]]


def guided_maximum(
    model: Model,
    climb: Callable[[Model], Maximum],
    exact_objective: Callable[[Space], Objective],
    max_iterations: int,
) -> Maximum:
    """Climb the approximation, and then the exact likelihood by the approximation's curvature."""
    guide = model.approximated()
    assert guide is not None
    plan = plans.for_maximum(guide)
    # The quicker forms are rougher, and would cost more exact steps than they save.
    if plan.factorisation:
        plan = replace(plan, factorisation="sparse")
    elif guide.parameters.is_free("nugget"):
        plan = replace(plan, density="latent vecchia")
    near = climb(guide.planned(plan))
    root = whitening(near.information, widest=8.0)
    optimum = maximise(
        exact_objective(near.space),
        near.optimum.position,
        tolerance=_TOLERANCE,
        max_iterations=max_iterations,
        inverse=root @ root,
    )
    optimum.path[:0] = near.optimum.path[:-1]
    return near._replace(optimum=optimum)
