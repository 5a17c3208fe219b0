"""A design of few points, for a large system whose every evaluation is dear.

Many rows make the hyperparameters' posterior nearly normal. It is traced along each axis of its
Hessian, and taken for the product of those profiles. The ridge towards long ranges bends, so the
most lopsided axis is made to follow it. A few points that are spread as that product
is then carry the latent draws, and measure how far the posterior is from it.
"""

from collections.abc import Callable

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline, make_interp_spline
from scipy.special import ndtr

from skewfield.inference.inla.design import IntegrationDesign, LogDensity
from skewfield.numerics.jit import Array
from skewfield.numerics.matrices import matched_normals
from skewfield.numerics.orthant.probability import sobol_points
from skewfield.runtime import thread_map

_STEP = 1.5
_MOST_STEPS = 10
_DROP = 5.0
_CLOUD = 16384
MOST_MISFIT = 1.0
"""The sd, over the points, of the log of the posterior over the product."""


type Slope = Callable[[Array], Array]


class _Profile:
    """The log density along one axis, relative to the mode; with a `slope`, along its ridge."""

    def __init__(
        self, log_density: LogDensity, axis: Array, optimum: float, slope: Slope | None = None
    ) -> None:
        known = {0.0: 0.0}
        places = {0.0: 0 * axis}
        self.is_complete = True
        for side in (-1, 1):
            for at in side * _STEP * np.arange(1, _MOST_STEPS + 1) ** 1.2:
                last = max(places, key=lambda each: side * each)
                start = places[last] + (at - last) * axis
                places[at], height = _highest_across(log_density, slope, start, axis)
                known[at] = max(height - optimum, -50.0)
                if known[at] < -_DROP:
                    break
            else:
                self.is_complete = False
        nodes, logs = np.array(sorted(known.items())).T
        self.lopsidedness = abs(known[_STEP] - known[-_STEP])
        self.path = make_interp_spline(nodes, [places[at] for at in nodes], k=1)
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


def _highest_across(
    log_density: LogDensity, slope: Slope | None, start: Array, axis: Array
) -> tuple[Array, float]:
    """Take one Newton step at right angles to an axis, if it gains; return the end and height."""
    points = [start]
    if slope is not None:
        step = slope(start)
        points.append(start + step - axis * (step @ axis))
    return max(((point, log_density(point)) for point in points), key=lambda each: each[1])


def axial_design(log_density: LogDensity, slope: Slope, size: int) -> IntegrationDesign:
    """Return the design, which is incomplete if the product misses the posterior."""
    optimum = log_density(np.zeros(size))
    profiles = thread_map(lambda axis: _Profile(log_density, axis, optimum), np.eye(size))

    ridge = int(np.argmax([each.lopsidedness for each in profiles]))
    profiles[ridge] = _Profile(log_density, np.eye(size)[ridge], optimum, slope)

    def placed(levels: Array) -> tuple[Array, Array]:
        """Return the points at a row of levels for each axis, and the product's log there."""
        steps = [(each, each.quantiles(u)) for each, u in zip(profiles, levels, strict=True)]
        points = np.sum([each.path(at) for each, at in steps], axis=0)
        return points, optimum + np.sum([each(at) for each, at in steps], axis=0)

    scores = matched_normals(size + 2, size, np.random.default_rng(0))
    points, product = placed(ndtr(np.vstack([scores, -scores]).T))
    misfits = np.array(thread_map(log_density, points)) - product
    weights = np.full(len(points), 1 / len(points))
    log_integral = optimum + sum(each.log_integral for each in profiles) + misfits.mean()
    is_complete = all(each.is_complete for each in profiles) and misfits.std() <= MOST_MISFIT
    cloud = placed(sobol_points(size, _CLOUD))[0], np.full(_CLOUD, 1 / _CLOUD)
    return IntegrationDesign(
        "axial", points, weights, log_integral, *cloud, is_complete, (points, weights)
    )
