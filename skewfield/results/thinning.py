"""Choosing a few posterior draws to stand for all of them."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from skewfield.numerics.jit import Array
from skewfield.numerics.matrices import symmetric_root

_CANDIDATES = 2000


def evenly(total: int, count: int) -> Array:
    """Return up to `count` positions spread over `total`."""
    count = min(count, total)
    return ((np.arange(count) + 0.5) * total / count).astype(np.int64)


def sigma_points(draws: Array, lower: Array, upper: Array, count: int, held: Any = ()) -> Array:
    """Return a few rows that have the mean and covariance of all, on log and logit scales.

    A dozen such rows give the averages of smooth functions as well as several dozen draws do.
    Any `held` columns are kept at their centre, and the rest vary as they do given that.
    """
    found = draws[representative(draws, count)].copy()
    varying = np.ptp(draws, axis=0) > 0
    lower = lower[varying]
    upper = upper[varying]
    has_lower = np.isfinite(lower)
    has_upper = np.isfinite(upper)

    def unbounded(x: Array) -> Array:
        above = np.where(has_lower, x - lower, 1)
        below = np.where(has_upper, upper - x, 1)
        return np.where(has_lower | has_upper, np.log(above.clip(1e-300) / below.clip(1e-300)), x)

    whole = unbounded(draws[:, varying])
    few = unbounded(found[:, varying])
    centre = whole.mean(axis=0)
    sds = whole.std(axis=0)
    root = symmetric_root(np.atleast_2d(np.corrcoef(whole.T)))
    # The nearest rows that are exactly white come from the singular vectors.
    left, _, right = np.linalg.svd((few - few.mean(axis=0)) / sds @ np.linalg.pinv(root), False)
    u = centre + len(few) ** 0.5 * left @ right @ root * sds
    if (is_held := np.isin(np.flatnonzero(varying), held)).any():
        away = (u - centre)[:, is_held]
        u -= away @ np.linalg.lstsq(away, u - centre)[0]
        u[:, is_held] = centre[is_held]
    with np.errstate(all="ignore"):
        options = lower + (upper - lower) / (1 + np.exp(-u)), lower + np.exp(u), upper - np.exp(-u)
    found[:, varying] = np.select([has_lower & has_upper, has_lower, has_upper], options, u)
    return found


def representative(features: Array, count: int) -> Array:
    """Pick rows whose distribution is close to that of all the rows, in energy distance.

    Averages over them err several times less than averages over as many random rows.
    """
    if count >= min(len(features), _CANDIDATES) // 4 or not np.ptp(features, axis=0).any():
        return evenly(len(features), count)
    candidates = evenly(len(features), _CANDIDATES)
    varying = features[candidates][:, np.ptp(features, axis=0) > 0]
    ranks = varying.argsort(axis=0).argsort(axis=0)
    white = np.linalg.qr(ranks - ranks.mean(axis=0))[0]
    distances = cdist(white, white)
    chosen = evenly(len(candidates), count)
    attraction = count * distances.mean(axis=1)
    repulsion = distances[chosen].sum(axis=0)
    for slot in np.tile(np.arange(count), 5):
        repulsion -= distances[chosen[slot]]
        chosen[slot] = np.argmin(attraction - repulsion)
        repulsion += distances[chosen[slot]]
    return candidates[chosen]
