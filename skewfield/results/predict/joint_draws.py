"""Joint draws of new rows, from any fit or stack of fits."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from skewfield.errors import InputError, whole_number
from skewfield.numerics.jit import Array
from skewfield.results.posterior import posterior_of
from skewfield.results.posterior.base import JointDraws
from skewfield.results.record import FitRecord
from skewfield.results.request import Request
from skewfield.results.stack import Stack
from skewfield.space import MAX_DENSE_SITES

MOST_VALUES = 2e8


def joint_draws_of(
    fit: FitRecord, request: Request, count: int, most_dense: int = MAX_DENSE_SITES
) -> JointDraws:
    """Return what draws a request's rows together."""
    request.rows.warn_if_misplaced(fit.model)
    return posterior_of(fit).joint_draws(request, count, most_dense)


def joint_draws(
    stack: Stack, request: Request, count: int, rng: np.random.Generator, progress: bool
) -> xr.Dataset:
    """Do the work of `Fit.predict_draws`."""
    if whole_number(count, "count") * len(request.rows.points) > MOST_VALUES:
        raise InputError(
            "Joint draws hold at most 200 million values. Use fewer draws or rows, or "
            "predict_regions, which keeps only each region's summaries."
        )
    order = rng.permutation(count)
    parts = dict[str, list[Array]]()
    for fit, share in stack.for_target(request.target).shares(count):
        for prefix, values in _values(fit, request.under(fit.model), share, rng, progress):
            parts.setdefault(f"{prefix}value", []).append(values)
    return request.labelled({k: (("draw", "row"), np.vstack(v)[order]) for k, v in parts.items()})


def _values(
    fit: FitRecord, request: Request, count: int, rng: np.random.Generator, progress: bool
) -> Iterator[tuple[str, Array]]:
    """Yield one fit's draws of each quantity, with the prefix of its name."""
    joint = joint_draws_of(fit, request, count)
    draws, parts = zip(*joint.batches(rng, progress), strict=True)
    eta = np.vstack(parts)
    owners = np.repeat(draws, list(map(len, parts)))
    if request.original:
        beyond = (eta < request.reach[0]) | (eta > request.reach[1])
        request.warn_if_out_of_reach(float(beyond.mean(axis=0).max()))
    for prefix, quantity in request.quantities(joint.draws).items():
        yield prefix, quantity.draw(eta, owners, rng)
