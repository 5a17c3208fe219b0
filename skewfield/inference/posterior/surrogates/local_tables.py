"""Finding the mode, and tabulating around it, where each direct evaluation is dear."""

import math
from collections.abc import Callable
from typing import Any, Protocol, Self

import numpy as np

from skewfield.inference.leapfrog import State, acceptance, transition
from skewfield.inference.objectives.regression import Regression
from skewfield.inference.optimise import Optimum, curvature, maximise, whitening
from skewfield.inference.space import Space
from skewfield.inference.starting import step_measure
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.numerics.polynomials import PolynomialBasis, ball_points, term_count
from skewfield.parameters import SmoothMap
from skewfield.runtime import thread_map
from skewfield.solvers import Region

TOLERANCE = 0.05
"""The sd of a table's error in the log density, over the posterior, that is aimed at."""
TOO_ROUGH = 0.5
"""The error beyond which what is read from a table cannot be relied on."""
_FIRST_REACH = 0.6
_WIDEST = 2.5
_ROUNDS = 30
_TANGENT_STEP = 1e-3
_PILOT_DRAWS = 320
_PROBES = 90
_CLOSE = 0.05
_TRUST_REGION_SITES = 3000
_MOST_TERMS = 220
_MOST_BYTES = 800_000_000


class Tabulable(Protocol):
    """A regression's log density, which can be read from a table instead."""

    model: Specification
    space: Space
    regression: Regression

    def __call__(self, position: Array, with_gradient: bool = True) -> tuple[float, Array]:
        """Return the log density and its gradient."""

    def tabulated(self, region: Region | None, keeps_nodes: bool = False) -> Self:
        """Return it as read from a table over a region, or from none."""


def climb_on_table(table: Tabulable, position: Array, options: dict[str, Any]) -> Optimum:
    """Ascend from a position, with steps scaled by the curvature there."""
    root = whitening(curvature(table, Optimum(position, *table(position))), 4.0)
    settings: dict[str, Any] = options | {"inverse": root @ root, "tolerance": 1e-4}
    return maximise(table, position, step_size=step_measure(table.space), **settings)


class LocalTables[T: Tabulable]:
    """Places a regression's tables, in the coordinates of a target that has a starting space.

    Attributes
    ----------
    axes : ndarray
        The trust region's axes, which the search adapts as it goes.
    """

    def __init__(
        self, target: T, options: dict[str, Any] | None = None, axes: Array | None = None
    ) -> None:
        self._target = target.tabulated(None)
        self._options = options or {}
        self._is_gaussian = target.regression.is_gaussian
        self._model = target.model
        self._names = [each.name for each in target.model.covariance.parameters]
        self._own = np.flatnonzero(np.isin(list(target.space.parameters.free_priors), self._names))
        self._unit = np.diag(target.space.scale)[self._own, None]
        self.axes = _FIRST_REACH * np.eye(len(self._own)) if axes is None else axes

    def _nodes(self, position: Array, offsets: Array) -> Array:
        positions = np.tile(position, (len(offsets), 1))
        positions[:, self._own] += offsets / self._unit.T
        return np.array([self._target.space.values(each).covariance for each in positions])

    def _region(
        self, position: Array, offsets: Array, degree: int, edge: float, has_trust_region: bool
    ) -> Region:
        """Return the region whose nodes are offset from a position, on the unconstrained scales."""
        model = self._model
        nodes = self._nodes(position, offsets)
        smooth = model.covariance.with_nugget(nodes[0], 0.0)
        rough = 1 - model.covariance.at_distance(np.array([model.sites.spacing]), smooth).item()
        chart = PolynomialBasis(
            SmoothMap(self._names, model.parameters.declared, rough**2 / 2), nodes, degree
        )
        return Region(chart, nodes, edge, has_trust_region)

    def _spread(self, information: Array, reach: float, widest: float) -> Array:
        """Return axes that reach some sds along the covariance's parameters, but no wider."""
        if not self._own.size:
            return np.eye(0)
        vectors, sds, _ = np.linalg.svd(whitening(information, 20.0)[self._own] * self._unit, False)
        return (vectors * np.minimum(reach * sds, widest)).T

    def quadratic(self, position: Array) -> T:
        """Tabulate over the present axes, from as few nodes as a quadratic needs."""
        unit = np.eye(len(self._own))
        corners = [(unit[i] + unit[j]) / math.sqrt(2) for i in range(len(unit)) for j in range(i)]
        pattern = np.array([np.zeros(len(unit)), *unit, *-unit, *corners])
        region = self._region(position, pattern @ self.axes, 2, 1.0, True)
        if self._is_gaussian:  # Free of Lanczos's noise, close nodes give derivatives.
            region = region._replace(nodes=self._nodes(position, pattern @ self.axes / 20))
        return self._target.tabulated(region)

    def gauss_newton(self, position: Array) -> Array:
        """Near a Gaussian field's mode by Gauss-Newton steps, which climb the residuals' tangents.

        Its likelihood is that of a sum of squares, so tangents give the curvature too, from one
        node for each parameter. Far from the mode, a quadratic would zigzag along the ridges.
        """
        unit = np.eye(len(self._own))
        basis = self._target.regression.parts(self._target.space.values(position))[0].basis
        if not len(unit) or 8 * basis.size * (len(unit) + 1) > _MOST_BYTES:
            return position
        reach = 1.0
        best = Optimum(position, -math.inf, position)
        for _ in range(_ROUNDS):
            ball = self._region(
                position, reach * np.vstack([0 * unit[0], unit, -unit]), 1, 1.0, True
            )
            nodes = self._nodes(position, _TANGENT_STEP * np.vstack([0 * unit[0], unit]))
            table = self._target.tabulated(ball._replace(nodes=nodes, is_tangent=True))
            here = self._settled(table, position)
            if not here.value > best.value:
                if not np.isfinite(best.value):
                    break
                position = (position + best.position) / 2
                reach = reach / 2
                continue
            optimum = climb_on_table(table, here.position, self._options)
            gain = here.value - best.value
            best = here
            position = optimum.position
            reach = min(1.0, 1.5 * reach)
            if min(optimum.value - here.value, gain) < 0.5:
                self.axes = self._spread(curvature(table, optimum), 4.0, _FIRST_REACH)
                break
        return position

    def _settled(self, table: T, position: Array) -> Optimum:
        """Climb in all but the covariance's parameters, where the table is exact."""
        others = np.delete(np.eye(len(position)), self._own, axis=0)

        def objective(move: Array) -> tuple[float, Array]:
            value, gradient = table(position + move @ others)
            return value, others @ gradient

        start = np.zeros(len(others))
        root = whitening(curvature(objective, Optimum(start, *objective(start))), 4.0)
        optimum = maximise(objective, start, inverse=root @ root, tolerance=1e-2)
        return Optimum(position + optimum.position @ others, optimum.value, optimum.gradient)

    def follow_surrogate(self, position: Array, first: T | None = None) -> tuple[T, Optimum]:
        """Climb each table and move it there, until it holds its mode at the posterior's scale."""
        for attempt in range(_ROUNDS):
            table = first if first and not attempt else self.quadratic(position)
            region = table.regression.region
            optimum = climb_on_table(table, position, self._options)
            if not np.isfinite(optimum.value) or not self._own.size or region is None:
                return table, optimum
            centre = position
            position = optimum.position
            if self._is_gaussian and optimum.value - self._settled(table, centre).value < _CLOSE:
                return table, optimum  # It is exact only near the centre.
            if region.chart.at(self._target.space.values(position).covariance).radius > 0.95:
                lengths = np.linalg.norm(self.axes, axis=1, keepdims=True)
                self.axes *= np.clip(_FIRST_REACH / lengths, 1, 2)
                continue
            wanted = self._spread(curvature(table, optimum), 4.0, _FIRST_REACH)
            is_fine = np.linalg.norm(self.axes @ np.linalg.inv(wanted), 2) < 4
            # Shrinking all at once could leave the true mode far outside.
            floor = (
                np.linalg.norm(self.axes, -2) / 8 / np.linalg.norm(wanted, axis=1, keepdims=True)
            )
            self.axes = wanted * np.maximum(floor, 1)
            if is_fine and not self._is_gaussian:
                return table, optimum
        optimum.converged = False
        return table, optimum

    def fit_surrogate(self, optimum: Optimum, information: Array) -> tuple[T, float]:
        """Tabulate over the posterior, to `TOLERANCE` if possible, and return it with its error.

        With few sites it is far from normal, so a pilot chain on a rough table places the nodes,
        and the direct solver serves wherever no degree reaches the tolerance.
        """
        count = len(self._own)
        root = whitening(information, 3.0)
        rng = np.random.default_rng(0)
        axes = self._spread(information, 3 + math.sqrt(count), _WIDEST)
        has_trust_region = len(self._model.sites) > _TRUST_REGION_SITES

        def on_ball(degree: int) -> Region:
            offsets = ball_points(count, math.ceil(1.4 * term_count(count, degree))) @ axes
            return self._region(
                optimum.position,
                offsets,
                degree,
                1.6 if has_trust_region else 1.1,
                has_trust_region,
            )

        probes = (
            optimum.position
            + rng.standard_normal((4 if has_trust_region else 12, len(root))) @ root
        )
        if has_trust_region or not count or not self._target.space.use_priors:
            return self._refine(on_ball, optimum.position, probes, has_trust_region)
        rough = self._target.tabulated(on_ball(3)._replace(edge=1.3))
        draws = rng.permutation(self._pilot(rough, optimum.position, root, rng))
        middle = draws.mean(axis=0)
        spread = (draws[_PROBES:] - middle)[:, self._own] * self._unit.T
        spread = np.vstack([spread * rng.uniform(1, 1.6, (len(spread), 1)) for _ in range(2)])

        def on_draws(degree: int) -> Region:
            nodes = 2 * term_count(count, degree) + 10
            jitter = np.random.default_rng(0).standard_normal(spread.shape) @ axes / 25
            region = self._region(middle, (spread + jitter)[:nodes], degree, 1.0, False)
            return region._replace(
                edge=np.quantile([region.chart.at(x).radius for x in region.nodes], 0.97)
            )

        return self._refine(on_draws, optimum.position, draws[:_PROBES], False)

    def _pilot(self, table: T, centre: Array, root: Array, rng: np.random.Generator) -> Array:
        """Move on the rough table, which can have false peaks, so the direct solver has a veto."""

        def density(white: Array) -> tuple[float, Array]:
            value, gradient = table(centre + root @ white)
            return value, gradient @ root

        def shortfall(state: State) -> float:
            return self._target(centre + root @ state[0], False)[0] - state[1]

        state: State = (np.zeros(len(root)), *density(np.zeros(len(root))))
        gap = shortfall(state)
        draws = list[Array]()
        between_vetoes = 1 + len(self._model.sites) // 400
        with np.errstate(all="ignore"):
            while len(draws) < _PILOT_DRAWS:
                run = [state]
                for _ in range(between_vetoes):
                    run.append(transition(density, run[-1], rng.uniform(0.15, 0.6), 6, rng)[0])
                if is_kept := rng.random() < acceptance((new_gap := shortfall(run[-1])) - gap):
                    state = run[-1]
                    gap = new_gap
                draws += [centre + root @ (each if is_kept else state)[0] for each in run[1:]]
        return np.array(draws)

    def _refine(
        self,
        region_at: Callable[[int], Region],
        centre: Array,
        probes: Array,
        has_trust_region: bool,
    ) -> tuple[T, float]:
        direct = self._target
        values = direct.space.values(centre)

        def densities(target: T) -> Array:
            return np.array(thread_map(lambda probe: target(probe, False)[0], probes))

        exact = densities(direct)
        rows = len(direct.regression.parts(values)[0].basis)
        probes = probes[np.isfinite(exact)]
        exact = exact[np.isfinite(exact)]

        def error_of(table: T) -> float:
            table.regression.parts(values)  # Built once, on every core.
            return np.nan_to_num(densities(table) - exact, neginf=-1e9).std()

        width = rows if self._is_gaussian else len(self._model.sites)
        tolerance = TOLERANCE
        most = _MOST_TERMS
        if not direct.space.use_priors:  # With many sites its mode is sharp, and nodes are dear.
            tolerance, most = (2 * TOLERANCE, 60) if has_trust_region else (TOLERANCE / 10, most)
        errors = dict[int, float]()
        most = min(most, _MOST_BYTES // (8 * rows * width))
        table = direct
        for degree in range(2, 9):
            table = table.tabulated(region_at(degree), keeps_nodes=degree > 2)
            errors[degree] = error_of(table)
            if errors[degree] < tolerance or term_count(len(self._own), degree + 1) > most:
                break
        best = min(errors, key=lambda each: errors[each])
        region = region_at(best)
        if best != degree:
            table = table.tabulated(region, keeps_nodes=True)
        if has_trust_region or errors[best] < tolerance:
            return table, errors[best]
        # Errors grow outwards, so the edge is drawn in until the direct solver takes the worst.
        radii = [region.chart.at(direct.space.values(probe).covariance).radius for probe in probes]
        for edge in np.quantile(radii, np.arange(0.95, 0.3, -0.1)):
            table = table.tabulated(region._replace(edge=min(edge, region.edge)), keeps_nodes=True)
            if (error := error_of(table)) < TOLERANCE:
                return table, error
        return direct, 0.0
