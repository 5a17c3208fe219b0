"""A design of few points, for a system whose every evaluation is dear.

Many rows make the hyperparameters' posterior nearly normal. It is traced along each axis of its
Hessian, and first taken for the product of those profiles. The ridge towards long ranges bends, so
the most lopsided axis is made to follow it. Rounds of further points then teach how the posterior
departs from that product, until a round changes little.
"""

from collections.abc import Callable

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline, make_interp_spline
from scipy.special import logsumexp, ndtr, ndtri, softmax

from skewfield.inference.inla.departure import Departure
from skewfield.inference.inla.design import IntegrationDesign, LogDensity, resample
from skewfield.numerics.jit import Array
from skewfield.numerics.orthant.probability import sobol_points
from skewfield.results.thinning import sigma_points
from skewfield.runtime import thread_map

_STEP = 1.5
_MOST_STEPS = 10
_DROP = 5.0
_CLOUD = 16384
_CANDIDATES = 3000
_MOST_ROUNDS = 5
_SETTLED = 0.03
_IRREGULAR = 0.1
"""These two are shares of the posterior's mass that a round moves."""
_MOST_MISFIT = 1.0
"""The sd, over the last points, of the error in the log density."""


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

    def score_of_mode(self) -> float:
        return ndtri(np.interp(0, self._line, self._cumulative) / self._cumulative[-1])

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


class _Product:
    """The product of the profiles. It is the standard normal law of a score for each axis."""

    def __init__(self, log_density: LogDensity, slope: Slope, size: int) -> None:
        self._peak = peak = log_density(np.zeros(size))
        profiles = thread_map(lambda axis: _Profile(log_density, axis, peak), np.eye(size))
        ridge = int(np.argmax([each.lopsidedness for each in profiles]))
        profiles[ridge] = _Profile(log_density, np.eye(size)[ridge], peak, slope)
        self._profiles = profiles
        self.log_integral = peak + sum(each.log_integral for each in profiles)
        self.is_complete = all(each.is_complete for each in profiles)

    def placed(self, scores: Array) -> tuple[Array, Array]:
        """Return the points at some rows of scores, and the product's log there."""
        pairs = zip(self._profiles, ndtr(scores.T), strict=True)
        steps = [(each, each.quantiles(levels)) for each, levels in pairs]
        points = np.sum([each.path(at) for each, at in steps], axis=0)
        return points, self._peak + np.sum([each(at) for each, at in steps], axis=0)

    def departure_on_axes(self) -> Departure:
        """Return what is known from the profiles alone: that along them there is none."""
        mode = np.array([each.score_of_mode() for each in self._profiles])
        axes = np.eye(len(mode), dtype=bool)
        along = [np.where(axis, score, mode) for axis in axes for score in (-3, -1.5, 1.5, 3)]
        return Departure(np.array([mode, *along]), np.zeros(1 + len(along)))


def axial_design(
    log_density: LogDensity, slope: Slope, size: int, count: int, may_give_up: bool
) -> IntegrationDesign | None:
    """Return a design of `count` points, which is incomplete if it misses the posterior.

    With `may_give_up`, return None as soon as the posterior proves to be far from the product.
    """
    product = _Product(log_density, slope, size)

    def departures_at(scores: Array) -> Array:
        points, expected = product.placed(scores)
        # A deep trough would only ripple through the rest.
        return np.maximum(np.array(thread_map(log_density, points)) - expected, -4.0)

    # The cloud is wider than the product, as far as its weights stay even enough.
    width = min(1.4, 1 + size**-0.5)
    cloud = width * ndtri(sobol_points(size, _CLOUD).T)
    log_normal = -(cloud**2).sum(axis=1) / 2
    log_weights = log_normal * (1 - width**-2)
    departure = product.departure_on_axes()
    learnt = np.zeros(_CLOUD)
    for round_ in range(_MOST_ROUNDS):
        # The tails count for more than their mass, since the sds rest on them.
        importance = np.exp(0.15 * (log_normal + learnt)[:_CANDIDATES])
        scores = departure.least_known(cloud[:_CANDIDATES], importance, 2 * (size + 2))
        departure = departure.with_more(scores, departures_at(scores))
        before = softmax(log_weights + learnt)
        learnt = departure(cloud)
        weights = softmax(log_weights + learnt)
        moved = np.abs(weights - before).sum() / 2
        if may_give_up and not round_ and (moved > _IRREGULAR or not product.is_complete):
            return None
        if moved < _SETTLED:
            break

    unbounded = np.full(size, np.inf)
    typical = resample(cloud, weights, 2000, np.random.default_rng(0))
    scores = sigma_points(typical, -unbounded, unbounded, count)
    misfits = departures_at(scores) - departure(scores)
    gain = logsumexp(log_weights + learnt) - logsumexp(log_weights) + misfits.mean()
    return IntegrationDesign(
        "axial",
        product.placed(scores)[0],
        np.full(count, 1 / count),
        product.log_integral + gain,
        product.placed(cloud)[0],
        weights,
        product.is_complete and misfits.std() <= _MOST_MISFIT,
    )
