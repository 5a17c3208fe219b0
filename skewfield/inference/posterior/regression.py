"""The log posterior of a continuous response, at O(n) a gradient."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from skewfield.fields import GaussianField, GaussianMatch
from skewfield.inference.integrated_effects import IntegratedRegression
from skewfield.inference.optimise import Climb, curvature, maximise, whitening
from skewfield.inference.posterior.emulator import LogLikelihood, emulator_of
from skewfield.inference.posterior.local_tables import TOO_ROUGH, LocalTables
from skewfield.inference.posterior.target import Target
from skewfield.inference.regression_likelihood import Regression, require_finite
from skewfield.inference.starting import law_starts, starting_space, starting_values, step_measure
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.results.thinning import evenly
from skewfield.runtime import thread_map
from skewfield.solvers import SingularError

_FEW_SITES = 30
"""Up to this many, a factorisation is as quick as a table."""


class RegressionTarget(Target):
    """The posterior, or with `use_priors` off the likelihood, of a continuous response."""

    def __init__(
        self, model: Specification, *, use_priors: bool = True, tolerance: float | None = 1e-9
    ) -> None:
        is_tabulated = model.covariance.is_plain and not (model.neighbours or model.groups)
        self.regression = regression = Regression(model, tolerance if is_tabulated else None)
        self.integrated = IntegratedRegression(model, regression) if model.groups else None
        self.likelihood: LogLikelihood = (self.integrated or regression).log_likelihood
        values, sample = starting_values(model)
        rows = regression.parts(values)[0].basis.size
        self.is_worth_threads = rows * (8 if model.fixed_nugget is None else 1) > 60_000
        self._starts = self._law_starts(model, values, sample, not model.neighbours)
        space = starting_space(model, self._starts[0], use_priors=use_priors)
        super().__init__(model, space, regression)
        self._tables = None if is_tabulated else LocalTables(self, regression)

    def _law_starts(
        self, model: Specification, values: Values, sample: Array, may_whiten: bool
    ) -> list[Values]:
        with suppress(SingularError):
            if values.law.size and may_whiten:
                residuals, solver = self.regression.parts(values)
                sample = solver.at(values.covariance, False).whiten(residuals.weights(values))
        return law_starts(model, values, sample)

    def log_likelihood(
        self, values: Values, match: GaussianMatch, latent: Array, gradient: Values | None
    ) -> tuple[float, Array]:
        """Return the log likelihood; there is nothing latent."""
        return self.likelihood(values, gradient), latent

    def gaussian_information(self, position: Array) -> Array:
        """Return the average information (Gilmour and others, 1995), to scale steps by."""
        values = self.space.values(position)
        residuals, solver = self.regression.parts(values)
        factor = solver.at(values.covariance)
        precision = factor.precision / values.sigma**2
        dual = precision @ factor.expand(residuals.weights(values))
        at = values.positions()
        information = np.zeros((len(values), len(values)))
        moves = np.vstack([2 * factor.matrix() @ dual, values.sigma * factor.slopes_times(dual)])
        own = np.append(at.sigma, at.covariance)
        information[np.ix_(own, own)] = values.sigma**2 * moves @ precision @ moves.T / 2
        # The response's own parameters move the residual, as the coefficients do.
        slopes = factor.expand(residuals.modelled(values)[1:])
        moves = np.vstack([-self.model.data.design.T, slopes])
        own = np.append(at.beta, at.response[: len(slopes)])
        information[np.ix_(own, own)] = moves @ precision @ moves.T
        return self.space.project(information, position)

    def climbs(self, **options: Any) -> list[Climb]:
        """Ascend from each of the field's starts, as one need not lead to another; best first."""
        climb = partial(maximise, self, step_size=step_measure(self.space), **options)
        starts = [self.space.position(start) for start in self._starts]
        if self.model.neighbours and self._tables:
            return [self._climb_by_tables(self._tables, climb, starts[0])]
        require_finite(self(starts[0])[0], self.model)
        return sorted(map(climb, starts), key=lambda climb: -climb.value)

    def _climb_by_tables(
        self, tables: LocalTables, ascend: Callable[..., Climb], start: Array
    ) -> Climb:
        """Find a Gaussian field's top first, which needs no root, and then the field's own."""
        model, regression = self.model, self.regression

        climb = partial(self._climb_from, ascend)
        try:
            regression.field = GaussianField()
            top = tables.approach(climb, tables.close_in(climb, start))
            regression.field = model.field
            if not regression.is_gaussian:
                tables.quadratic(top.position)
                values = self.space.values(top.position)
                sample = model.standardised_field(values, None)
                own = np.isin(self.space.free, values.positions().law)
                starts = [
                    self.space.position(each)
                    for each in self._law_starts(model, values, sample, True)
                ]
                best = max(
                    (climb(np.where(own, x, top.position)) for x in starts), key=lambda c: c.value
                )
                top = tables.approach(climb, best.position, is_tabulated=True)
            require_finite(top.value, model)
        except SingularError:
            require_finite(-np.inf, model)
        return top

    def _climb_from(self, ascend: Callable[..., Climb], position: Array) -> Climb:
        root = whitening(curvature(self, Climb(position, *self(position))), 4.0)
        return ascend(position, inverse=root @ root, tolerance=1e-4)

    def widened(self, top: Climb) -> tuple[Climb, float]:
        """Tabulate well around the top; return the top of that table, and its error."""
        assert self._tables
        try:
            error = self._tables.cover(top, curvature(self, top))
        except SingularError:
            require_finite(-np.inf, self.model)
        ascend = partial(maximise, self, step_size=step_measure(self.space))
        (last := self._climb_from(ascend, top.position)).converged &= top.converged
        return last, error

    def centred(self) -> "RegressionTarget":
        """Move the origin to the mode, and whiten by the curvature there."""
        climbs = self.climbs(tolerance=1e-4)
        climbs = [self.widened(climbs[0])[0]] if self.model.neighbours else climbs
        best = climbs[0]
        information = curvature(self, best)
        if self._tables and not self.model.neighbours and len(self.model.sites) > _FEW_SITES:
            try:
                self._tables.cover(best, information)
            except SingularError:
                self.regression.tabulate(None)
        scale = self.recentre(best.position, information)
        near = [climb for climb in climbs if climb.value > best.value - 3]
        self.centres = [np.linalg.solve(scale, climb.position - best.position) for climb in near]
        regression, model = self.regression, self.model
        if self.integrated:
            values = model.parameters.values(self.unpack(np.zeros(self.size))[0])
            values, self.likelihood = (
                self.integrated.with_effects(values)[0],
                regression.log_likelihood,
            )
            regression.log_likelihood(values, slope := values.zeros(), in_covariance=False)
            self.add_effects(values, regression.information(values), slope.beta)
        if regression.region and regression.is_gaussian:
            self.is_worth_threads = False
        elif regression.region and len(model.sites) > 2000 and not model.groups:
            found = emulator_of(self.likelihood, model.parameters, lambda x: self.unpack(x)[0])
            self.likelihood, self.is_worth_threads = found or self.likelihood, not found
        return self

    def findings(self, theta: Array) -> dict[str, Any]:
        """Add the error of any local table, measured at some draws against the direct solver."""
        found, regression = super().findings(theta), self.regression
        if (region := regression.region) is None:
            return found
        draws = self.model.parameters.values(np.concatenate(theta))
        some = draws[evenly(len(draws), 4 if region.is_fenced else 40)]
        tabulated = [self.likelihood(values, None) for values in some]
        with regression.directly():
            exact = thread_map(lambda values: regression.log_likelihood(values, None), some)
        radii = [
            region.chart.at(values).radius for values in draws.covariance[evenly(len(draws), 500)]
        ]
        found["table_error"] = error = float(np.std(np.subtract(exact, tabulated)))
        if not error <= TOO_ROUGH or (region.is_fenced and not np.max(radii) <= region.edge):
            found["failures"] = [
                f"The posterior outgrew the table that stood in for the likelihood, whose error is "
                f"{error:.2f} in the log. Fix a parameter of the covariance, or narrow its prior."
            ]
        return found
