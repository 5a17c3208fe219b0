"""Cheap smooth curves, for quantities that steer a sampler but never enter a density."""

import numpy as np

from skewfield.numerics.jit import Array, compiled


@compiled
def smooth(nodes: Array, position: float) -> Array:
    """Return the cubic B-spline on rows of `nodes`, and its slope; flat beyond the ends."""
    inside = min(max(position, 1.0), len(nodes) - 2.000001)
    k = int(inside)
    t, s = inside - k, 1 - (inside - k)
    live = 1.0 if inside == position else 0.0
    rows = np.empty((2, nodes.shape[1]))
    for i in range(nodes.shape[1]):
        a, b, c, d = nodes[k - 1, i], nodes[k, i], nodes[k + 1, i], nodes[k + 2, i]
        inner = (4 - 3 * t * t * (2 - t)) * b + (4 - 3 * s * s * (2 - s)) * c
        rows[0, i] = (s**3 * a + inner + t**3 * d) / 6
        rows[1, i] = live * (t * t * d - s * s * a + t * (3 * t - 4) * b - s * (3 * s - 4) * c) / 2
    return rows
