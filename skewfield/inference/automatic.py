"""What ``method="auto"`` tries: each kind of posterior, from the quickest."""

from collections.abc import Iterator

from skewfield.models.base import Model
from skewfield.models.specification import Specification
from skewfield.results.check.approximation import is_notably_rough
from skewfield.results.outcome import Result
from skewfield.results.record import FitRecord

AUTO = "auto"


def attempts(model: Model) -> Iterator[tuple[str, Model]]:
    """Yield each method that might serve, and the model that it would be given."""
    if quicker := model.approximated():
        yield "inla", quicker
    yield "inla", model
    yield "nuts", model


def fault_of(model: Model, result: Result) -> str | None:
    """Say why an approximate posterior of a model will not do, if it will not."""
    _, info, plan = result
    if failures := info.get("failures"):
        return failures[0]
    has_added_neighbours = plan.neighbours and not model.neighbours
    if has_added_neighbours and isinstance(model, Specification):
        is_rough = is_notably_rough(FitRecord(model, *result))
        return "Vecchia's approximation is too rough." if is_rough else None
    return None
