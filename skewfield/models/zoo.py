"""The papers' models. Each is a `SpatialModel` with its paper's field, kernel and prior families."""

from collections.abc import Sequence
from typing import Any

from skewfield.errors import InputError
from skewfield.models.spatial_model import SpatialModel


class _PaperModel(SpatialModel):
    _prior_set = "paper"


def _build(
    citation: str, defining: dict[str, Any], usual: dict[str, Any], *args: Any, **options: Any
) -> SpatialModel:
    """Build a model in which `options` may override what is usual, but not what defines it."""
    for name, value in defining.items():
        if options.get(name, value) != value:
            raise InputError(f"This model has {name}={value!r}. For another, use SpatialModel.")
    model = _PaperModel(*args, **(usual | options | defining))
    model.citation = citation
    return model


def fcsn_regression(
    formula: str, data: Any, coords: Sequence[str] = ("x", "y"), **options: Any
) -> SpatialModel:
    """Return the skew spatial regression of Hosseini and Karimi (2025).

    An `fcsn` field with the exponential kernel and no nugget; normal priors for β and λ, inverse
    gamma for σ and gamma for φ. The paper fits it by `hmc` and `metropolis`.

    Parameters
    ----------
    formula, data, coords, **options
        As for `SpatialModel`.
    """
    citation = (
        "Hosseini and Karimi (2025), Bayesian assessment of a skew spatial regression model based "
        "on a flexible closed skew-normal random field using HMC (in Persian)."
    )
    defining = {"family": "gaussian", "field": "fcsn"}
    return _build(citation, defining, {"nugget": False}, formula, data, coords, **options)
