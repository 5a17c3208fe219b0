"""Joint draws of new rows, from any fit or stack of fits."""

import warnings
from collections.abc import Iterator
from itertools import islice

import numpy as np
import xarray as xr
from scipy.special import expit

from skewfield.errors import InputError, SkewfieldWarning, whole_number
from skewfield.numerics.jit import Array
from skewfield.responses.extra_zeros import Presence
from skewfield.responses.quantities import Quantity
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


def drawn_quantities(
    fit: FitRecord,
    request: Request,
    joint: JointDraws,
    count: int,
    rng: np.random.Generator,
    most_dense: int = MAX_DENSE_SITES,
) -> dict[str, Quantity]:
    """Return what turns so many draws of η into a request's values, with any hurdle's zeros."""
    if not (fit.zero and request.has_zero_part):
        return request.quantities(joint.draws)
    with warnings.catch_warnings(action="ignore", category=SkewfieldWarning):  # Said already.
        of_zeros = Request(fit.zero.model, request.rows.frame, "link")
    batches = posterior_of(fit.zero).joint_draws(of_zeros, count, most_dense).batches(rng, False)
    log_odds = (row for _, batch in batches for row in batch)

    def drawn(owners: Array) -> Array:
        return expit(-np.array(list(islice(log_odds, len(owners)))))

    unused = np.empty(0)
    return request.quantities(joint.draws, presence=Presence(unused, unused, unused, drawn))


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
    for prefix, quantity in drawn_quantities(fit, request, joint, count, rng).items():
        yield prefix, quantity.draw(eta, owners, rng)
