"""The variances of some fixed combinations of the sites, as cheap curves in the parameters.

They are rough, so they only choose a sampler's coordinates and never enter a density.
"""

import math

import numpy as np
from scipy.spatial.distance import squareform

from skewfield.covariance.model import Covariance
from skewfield.numerics.jit import Array, brief
from skewfield.space import Sites, distinct_rows

_STEP = 0.5


@brief
def _read(logs: Array, noise: Array, first: float, values: Array) -> Array:
    """Evaluate a cubic B-spline in log φ, which is flat beyond its ends, and add the nugget."""
    phi = values[0]
    nugget = values[1]
    position = (math.log(phi) - first) / _STEP
    inside = min(max(position, 1.0), len(logs) - 2.000001)
    k = int(inside)
    rate = (inside == position) / (_STEP * phi)
    t = inside - k
    s = 1 - (inside - k)
    rows = np.zeros((1 + values.size, noise.size))
    for i in range(noise.size):
        a = logs[k - 1, i]
        b = logs[k, i]
        c = logs[k + 1, i]
        d = logs[k + 2, i]
        inner = (4 - 3 * t * t * (2 - t)) * b + (4 - 3 * s * s * (2 - s)) * c
        smooth = math.exp((s**3 * a + inner + t**3 * d) / 6)
        slope = rate * (t * t * d - s * s * a + t * (3 * t - 4) * b - s * (3 * s - 4) * c) / 2
        rows[2, i] = noise[i] - smooth
        rows[0, i] = smooth + nugget * rows[2, i]
        rows[1, i] = (1 - nugget) * smooth * slope
    return rows


class VarianceCurves:
    """The variance a'Ca of each column a of `combinations`; by default of the sites' average.

    Parameters other than the range and the nugget are held at `reference`, or where fits start.
    """

    def __init__(
        self,
        sites: Sites,
        covariance: Covariance,
        combinations: Array | None = None,
        reference: Array | None = None,
    ) -> None:
        nodes = np.arange(math.log(sites.spacing / 30), math.log(sites.extent * 30), _STEP)
        n = len(sites)
        step = 1 + len(sites) // 400
        self._noise = np.array([1 / n]) if combinations is None else (combinations**2).sum(axis=0)
        if reference is None:
            reference = np.array(
                [each.start or sites.time_scales[0] for each in covariance.parameters]
            )
        if combinations is None:  # The same sites, in whatever order they come.
            sites = sites.take(distinct_rows(sites.points)[0][::step]) if step > 1 else sites
        separations = covariance.pair_separations(sites)

        def between_sites(phi: float) -> Array | np.floating:
            pairs = covariance.between(separations, np.append([phi, 0.0], reference[2:]))
            if combinations is None:
                return (1 - 1 / n) * pairs.mean()
            return (squareform(pairs, checks=False) @ combinations * combinations).sum(axis=0)

        variances = self._noise + np.array([between_sites(math.exp(x)) for x in nodes]).reshape(
            len(nodes), -1
        )
        self._logs = np.log(np.maximum(variances, 1e-12 * self._noise))
        self._first = nodes[0]

    def __call__(self, values: Array) -> Array:
        """Return a row of variances, then a row of slopes for each parameter of the covariance."""
        return _read(self._logs, self._noise, self._first, values)
