"""Finding the mode, and tabulating around it, where each direct evaluation is dear."""

import math
from collections.abc import Callable

import numpy as np

from skewfield.inference.leapfrog import State, acceptance, transition
from skewfield.inference.optimise import Climb, curvature, maximise, whitening
from skewfield.inference.posterior.target import Target
from skewfield.inference.regression_likelihood import Regression
from skewfield.numerics.chart import Chart, ball_points, term_count
from skewfield.numerics.jit import Array
from skewfield.parameters import SmoothMap
from skewfield.runtime import thread_map
from skewfield.solvers import Region

TOLERANCE = 0.05
"""The sd of a table's error in the log density, over the posterior, that is aimed at."""
TOO_ROUGH = 0.5
"""The error beyond which what is read from a table cannot be relied on."""
_FIRST_REACH, _WIDEST, _ROUNDS, _TANGENT_STEP = 0.6, 2.5, 30, 1e-3
_PILOT_DRAWS, _PROBES, _CLOSE = 320, 90, 0.05
_FENCED_SITES, _MOST_TERMS, _MOST_BYTES = 3000, 220, 800_000_000


class LocalTables:
    """Places a regression's tables, in the coordinates of a target that has a starting space."""

    def __init__(self, target: Target, regression: Regression) -> None:
        self._target, self._regression, self._model = target, regression, target.model
        self._names = [each.name for each in target.model.covariance.parameters]
        self._own = np.flatnonzero(np.isin(list(target.space.parameters.free_priors), self._names))
        self._unit = np.diag(target.space.scale)[self._own, None]
        self._axes = _FIRST_REACH * np.eye(len(self._own))

    def _nodes(self, position: Array, offsets: Array) -> Array:
        positions = np.tile(position, (len(offsets), 1))
        positions[:, self._own] += offsets / self._unit.T
        return np.array([self._target.space.values(each).covariance for each in positions])

    def _region(
        self, position: Array, offsets: Array, degree: int, edge: float, is_fenced: bool
    ) -> Region:
        """Return the region whose nodes are offset from a position, on the unconstrained scales."""
        model, nodes = self._model, self._nodes(position, offsets)
        smooth = model.covariance.with_nugget(nodes[0], 0.0)
        rough = 1 - model.covariance.at_distance(np.array([model.sites.spacing]), smooth).item()
        chart = Chart(
            SmoothMap(self._names, model.parameters.declared, rough**2 / 2), nodes, degree
        )
        return Region(chart, nodes, edge, is_fenced)

    def _spread(self, information: Array, reach: float, widest: float) -> Array:
        """Return axes that reach some sds along the covariance's parameters, but no wider."""
        if not self._own.size:
            return np.eye(0)
        vectors, sds, _ = np.linalg.svd(whitening(information, 20.0)[self._own] * self._unit, False)
        return (vectors * np.minimum(reach * sds, widest)).T

    def quadratic(self, position: Array) -> Region:
        """Tabulate over the present axes, from as few nodes as a quadratic needs."""
        unit = np.eye(len(self._own))
        corners = [(unit[i] + unit[j]) / math.sqrt(2) for i in range(len(unit)) for j in range(i)]
        pattern = np.array([np.zeros(len(unit)), *unit, *-unit, *corners])
        region = self._region(position, pattern @ self._axes, 2, 1.0, True)
        if self._regression.is_gaussian:  # Free of Lanczos's noise, close nodes give derivatives.
            region = region._replace(nodes=self._nodes(position, pattern @ self._axes / 20))
        self._regression.tabulate(region)
        return region

    def close_in(self, climb: Callable[[Array], Climb], position: Array) -> Array:
        """Near a Gaussian field's top by Gauss-Newton steps, which climb the residuals' tangents.

        Its likelihood is that of a sum of squares, so tangents give the curvature too, from one
        node for each parameter. Far from the top, a quadratic would zigzag along the ridges.
        """
        unit, basis = (
            np.eye(len(self._own)),
            self._regression.parts(self._target.space.values(position))[0].basis,
        )
        if not len(unit) or 8 * basis.size * (len(unit) + 1) > _MOST_BYTES:
            return position
        reach, best = 1.0, Climb(position, -math.inf, position)
        for _ in range(_ROUNDS):
            ball = self._region(
                position, reach * np.vstack([0 * unit[0], unit, -unit]), 1, 1.0, True
            )
            nodes = self._nodes(position, _TANGENT_STEP * np.vstack([0 * unit[0], unit]))
            self._regression.tabulate(ball._replace(nodes=nodes, is_tangent=True))
            if not (here := self._settled(position)).value > best.value:
                if not np.isfinite(best.value):
                    break
                position, reach = (position + best.position) / 2, reach / 2
                continue
            top, gain, best = climb(here.position), here.value - best.value, here
            position, reach = top.position, min(1.0, 1.5 * reach)
            if min(top.value - here.value, gain) < 0.5:
                self._axes = self._spread(curvature(self._target, top), 4.0, _FIRST_REACH)
                break
        return position

    def _settled(self, position: Array) -> Climb:
        """Climb in all but the covariance's parameters, where the table is exact."""
        others = np.delete(np.eye(len(position)), self._own, axis=0)

        def objective(move: Array) -> tuple[float, Array]:
            value, gradient = self._target(position + move @ others)
            return value, others @ gradient

        start = np.zeros(len(others))
        root = whitening(curvature(objective, Climb(start, *objective(start))), 4.0)
        top = maximise(objective, start, inverse=root @ root, tolerance=1e-2)
        return Climb(position + top.position @ others, top.value, top.gradient)

    def approach(
        self, climb: Callable[[Array], Climb], position: Array, is_tabulated: bool = False
    ) -> Climb:
        """Climb each table and move it there, until it holds its top at the posterior's scale."""
        for _ in range(_ROUNDS):
            region = self._regression.region if is_tabulated else self.quadratic(position)
            top, is_tabulated = climb(position), False
            if not np.isfinite(top.value) or not self._own.size or region is None:
                return top
            centre, position, is_gaussian = position, top.position, self._regression.is_gaussian
            if is_gaussian and top.value - self._settled(centre).value < _CLOSE:
                return top  # Its table is exact only near the centre.
            if region.chart.at(self._target.space.values(position).covariance).radius > 0.95:
                lengths = np.linalg.norm(self._axes, axis=1, keepdims=True)
                self._axes *= np.clip(_FIRST_REACH / lengths, 1, 2)
                continue
            wanted = self._spread(curvature(self._target, top), 4.0, _FIRST_REACH)
            is_fine = np.linalg.norm(self._axes @ np.linalg.inv(wanted), 2) < 4
            # Shrinking all at once could leave the true top far outside.
            floor = (
                np.linalg.norm(self._axes, -2) / 8 / np.linalg.norm(wanted, axis=1, keepdims=True)
            )
            self._axes = wanted * np.maximum(floor, 1)
            if is_fine and not is_gaussian:
                return top
        top.converged = False
        return top

    def cover(self, top: Climb, information: Array) -> float:
        """Tabulate over the posterior, to `TOLERANCE` if possible, and return the error.

        With few sites it is far from normal, so a pilot chain on a rough table places the nodes,
        and the direct solver serves wherever no degree reaches the tolerance.
        """
        count, root, rng = len(self._own), whitening(information, 3.0), np.random.default_rng(0)
        axes = self._spread(information, 3 + math.sqrt(count), _WIDEST)
        is_fenced = len(self._model.sites) > _FENCED_SITES

        def on_ball(degree: int) -> Region:
            offsets = ball_points(count, math.ceil(1.4 * term_count(count, degree))) @ axes
            return self._region(top.position, offsets, degree, 1.6 if is_fenced else 1.1, is_fenced)

        probes = top.position + rng.standard_normal((4 if is_fenced else 12, len(root))) @ root
        if is_fenced or not count or not self._target.space.use_priors:
            return self._refine(on_ball, top.position, probes, is_fenced)
        self._regression.tabulate(on_ball(3)._replace(edge=1.3))
        draws = rng.permutation(self._pilot(top.position, root, rng))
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

        return self._refine(on_draws, top.position, draws[:_PROBES], False)

    def _pilot(self, centre: Array, root: Array, rng: np.random.Generator) -> Array:
        """Move on the rough table, which can have false peaks, so the direct solver has a veto."""

        def density(white: Array) -> tuple[float, Array]:
            value, gradient = self._target(centre + root @ white)
            return value, gradient @ root

        def shortfall(state: State) -> float:
            with self._regression.directly():
                return self._target(centre + root @ state[0], False)[0] - state[1]

        state: State = (np.zeros(len(root)), *density(np.zeros(len(root))))
        gap, draws, between_vetoes = (
            shortfall(state),
            list[Array](),
            1 + len(self._model.sites) // 400,
        )
        with np.errstate(all="ignore"):
            while len(draws) < _PILOT_DRAWS:
                run = [state]
                for _ in range(between_vetoes):
                    run.append(transition(density, run[-1], rng.uniform(0.15, 0.6), 6, rng)[0])
                if is_kept := rng.random() < acceptance((new_gap := shortfall(run[-1])) - gap):
                    state, gap = run[-1], new_gap
                draws += [centre + root @ (each if is_kept else state)[0] for each in run[1:]]
        return np.array(draws)

    def _refine(
        self, region_at: Callable[[int], Region], centre: Array, probes: Array, is_fenced: bool
    ) -> float:
        target, regression, values = (
            self._target,
            self._regression,
            self._target.space.values(centre),
        )

        def heights() -> Array:
            return np.array(thread_map(lambda probe: target(probe, False)[0], probes))

        regression.tabulate(None)
        exact, rows = heights(), len(regression.parts(values)[0].basis)
        probes, exact = probes[np.isfinite(exact)], exact[np.isfinite(exact)]

        def table_error() -> float:
            return np.nan_to_num(heights() - exact, neginf=-1e9).std()

        width = rows if regression.is_gaussian else len(self._model.sites)
        tolerance, most = TOLERANCE, _MOST_TERMS
        if not target.space.use_priors:  # With many sites its top is sharp, and nodes are dear.
            tolerance, most = (2 * TOLERANCE, 60) if is_fenced else (TOLERANCE / 10, most)
        errors, most = dict[int, float](), min(most, _MOST_BYTES // (8 * rows * width))
        for degree in range(2, 9):
            regression.tabulate(region_at(degree), keeps_nodes=True)
            regression.parts(values)  # Built once, on every core.
            errors[degree] = table_error()
            if errors[degree] < tolerance or term_count(len(self._own), degree + 1) > most:
                break
        best = min(errors, key=lambda each: errors[each])
        region = region_at(best)
        if best != degree:
            regression.tabulate(region, keeps_nodes=True)
        if is_fenced or errors[best] < tolerance:
            return errors[best]
        # Errors grow outwards, so the edge is drawn in until the direct solver takes the worst.
        radii = [region.chart.at(target.space.values(probe).covariance).radius for probe in probes]
        for edge in np.quantile(radii, np.arange(0.95, 0.3, -0.1)):
            regression.tabulate(region._replace(edge=min(edge, region.edge)), keeps_nodes=True)
            if (error := table_error()) < TOLERANCE:
                return error
        regression.tabulate(None)
        return 0.0
