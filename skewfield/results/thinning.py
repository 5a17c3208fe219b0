"""Choosing a few posterior draws to stand for all of them."""

import numpy as np
from scipy.spatial.distance import cdist

from skewfield.numerics.jit import Array

_CANDIDATES = 2000


def evenly(total: int, count: int) -> Array:
    """Return up to `count` positions spread over `total`."""
    count = min(count, total)
    return ((np.arange(count) + 0.5) * total / count).astype(np.int64)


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
    attraction, repulsion = count * distances.mean(axis=1), distances[chosen].sum(axis=0)
    for slot in np.tile(np.arange(count), 5):
        repulsion -= distances[chosen[slot]]
        chosen[slot] = np.argmin(attraction - repulsion)
        repulsion += distances[chosen[slot]]
    return candidates[chosen]
