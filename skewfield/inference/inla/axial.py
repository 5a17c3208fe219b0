"""A design of few points, for a large system whose every evaluation is dear.

Many rows make the hyperparameters' posterior nearly normal. It is traced along each axis of its
Hessian, and taken for the product of those profiles. A few points that are spread as that product
is then carry the latent draws, and measure how far the posterior is from it.
"""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.special import ndtr

from skewfield.inference.inla.design import Design, LogDensity
from skewfield.numerics.jit import Array
from skewfield.numerics.matrices import matched_normals
from skewfield.numerics.orthant.probability import sobol_points
from skewfield.runtime import thread_map

_STEP = 1.5
_MOST_STEPS = 10
_DROP = 3.0
_CLOUD = 16384
MOST_MISFIT = 1.0
"""The sd, over the points, of the log of the posterior over the product."""


class _Profile:
    """The log density along one axis, relative to the mode."""

    def __init__(self, log_density: LogDensity, axis: Array, optimum: float) -> None:
        known = {0.0: 0.0}
        self.is_complete = True
        for side in (-1, 1):
            for at in side * _STEP * np.arange(1, _MOST_STEPS + 1) ** 1.2:
                known[at] = max(log_density(at * axis) - optimum, -50.0)
                if known[at] < -_DROP:
                    break
            else:
                self.is_complete = False
        nodes, logs = np.array(sorted(known.items())).T
        # The signed root of the deviance is nearly straight, so it also continues into the tails.
        peak = logs.max()
        roots = np.sign(nodes - nodes[logs.argmax()]) * np.sqrt(2 * (peak - logs))
        spline = CubicSpline(nodes, roots, bc_type="natural")
        self._line = np.linspace(1.6 * nodes[0], 1.6 * nodes[-1], 801)
        inside = self._line.clip(nodes[0], nodes[-1])
        self._logs = (
            peak - (spline(inside) + np.abs(spline(inside, 1)) * (self._line - inside)) ** 2 / 2
        )
        self._cumulative = cumulative_trapezoid(np.exp(self._logs), self._line, initial=0)
        self.log_integral = np.log(self._cumulative[-1])

    def quantiles(self, levels: Array) -> Array:
        return np.interp(levels * self._cumulative[-1], self._cumulative, self._line)

    def __call__(self, at: Array) -> Array:
        return np.interp(at, self._line, self._logs)


def axial_design(log_density: LogDensity, size: int) -> Design:
    """Return the design, which is incomplete if the product misses the posterior."""
    optimum = log_density(np.zeros(size))
    profiles = thread_map(lambda axis: _Profile(log_density, axis, optimum), np.eye(size))

    def placed(levels: Array) -> Array:
        return np.column_stack(
            [each.quantiles(u) for each, u in zip(profiles, levels, strict=True)]
        )

    scores = matched_normals(size + 2, size, np.random.default_rng(0))
    points = placed(ndtr(np.vstack([scores, -scores]).T))
    product = optimum + sum(each(at) for each, at in zip(profiles, points.T, strict=True))
    misfits = np.array(thread_map(log_density, points)) - product
    weights = np.full(len(points), 1 / len(points))
    log_integral = optimum + sum(each.log_integral for each in profiles) + misfits.mean()
    is_complete = all(each.is_complete for each in profiles) and misfits.std() <= MOST_MISFIT
    cloud = placed(sobol_points(size, _CLOUD)), np.full(_CLOUD, 1 / _CLOUD)
    return Design("axial", points, weights, log_integral, *cloud, is_complete, (points, weights))
