"""The log posterior of a continuous response, at O(n) a gradient."""

from contextlib import suppress
from copy import copy
from typing import Any

import numpy as np

from skewfield.fields import GaussianField, GaussianMatch
from skewfield.inference.objectives.integrated_effects import IntegratedRegression
from skewfield.inference.objectives.regression import Regression, require_finite
from skewfield.inference.optimise import Optimum, curvature, maximise
from skewfield.inference.posterior.surrogates.emulator import LogLikelihood, emulator_of
from skewfield.inference.posterior.surrogates.local_tables import (
    TOO_ROUGH,
    LocalTables,
    climb_on_table,
)
from skewfield.inference.posterior.target import Target
from skewfield.inference.starting import law_starts, starting_space, step_measure
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.results.thinning import evenly
from skewfield.runtime import thread_map
from skewfield.solvers import Region, SingularError


class RegressionTarget(Target[Specification]):
    """The posterior, or with `use_priors` off the likelihood, of a continuous response.

    A method that places a surrogate returns a new target, and leaves this one as it was.
    """

    def __init__(self, model: Specification, *, use_priors: bool = True) -> None:
        tolerance = 10.0**-model.plan.table_digits
        regression = Regression(model, tolerance if model.plan.table == "whole" else None)
        self.regression = regression
        self.likelihood = _likelihood_of(model, regression)
        values, sample = model.rough_fit()
        residuals, solver = regression.parts(values)
        self.is_dense = solver.is_dense
        self.climbs_on_tables = model.plan.table == "local" and not solver.is_dense
        self.is_worth_threads = residuals.basis.size * (1 + 7 * (model.fixed_nugget is None)) > 6e4
        self._starts = self.law_starts(model, values, sample, self.is_dense)
        space = starting_space(model, self._starts[0], use_priors=use_priors)
        super().__init__(model, space, regression)

    def using(self, regression: Regression) -> "RegressionTarget":
        """Return the target of another form of the likelihood, in the same coordinates."""
        other = copy(self)
        other.regression = regression
        other.solver = regression
        other.likelihood = _likelihood_of(self.model, regression)
        return other

    def tabulated(self, region: Region | None, keeps_nodes: bool = False) -> "RegressionTarget":
        """Return the target as read from a table over a region, or from none."""
        return self.using(self.regression.tabulated(region, keeps_nodes))

    def law_starts(
        self, model: Specification, values: Values, sample: Array, may_whiten: bool
    ) -> list[Values]:
        """Return a start for each of the field's shapes that a sample of it suggests."""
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
        moves = np.vstack([-self.model.trend.dense().T, slopes])
        own = np.append(at.beta, at.response[: len(slopes)])
        information[np.ix_(own, own)] = moves @ precision @ moves.T
        return self.space.project(information[np.ix_(self.space.free, self.space.free)], position)

    def optima(self, **options: Any) -> tuple["RegressionTarget", list[Optimum]]:
        """Ascend from each of the field's starts, as one need not lead to another.

        Returns the target that was climbed, which may be a surrogate, and its optima, best first.
        """
        starts = [self.space.position(start) for start in self._starts]
        if self.climbs_on_tables:
            try:
                table, optimum = self._climb_by_tables(starts[0], options)
            except SingularError:
                require_finite(-np.inf, self.model)
            require_finite(optimum.value, self.model)
            return table, [optimum]
        require_finite(self(starts[0])[0], self.model)
        step_size = step_measure(self.space)
        found = [maximise(self, start, step_size=step_size, **options) for start in starts]
        return self, sorted(found, key=lambda optimum: -optimum.value)

    def _climb_by_tables(
        self, start: Array, options: dict[str, Any]
    ) -> tuple["RegressionTarget", Optimum]:
        """Find a Gaussian field's mode first, which needs no root, and then the field's own."""
        tables = LocalTables(self.using(self.regression.over(GaussianField())), options)
        table, optimum = tables.follow_surrogate(tables.gauss_newton(start))
        if self.regression.is_gaussian:
            return table, optimum
        tables = LocalTables(self, options, tables.axes)
        table = tables.quadratic(optimum.position)
        values = self.space.values(optimum.position)
        sample = self.model.standardised_field(values, None)
        is_shape = np.isin(self.space.free, values.positions().law)
        starts = [
            np.where(is_shape, self.space.position(each), optimum.position)
            for each in table.law_starts(self.model, values, sample, True)
        ]
        climbed = [climb_on_table(table, position, options) for position in starts]
        return tables.follow_surrogate(max(climbed, key=lambda each: each.value).position, table)

    def widened(self, optimum: Optimum) -> tuple["RegressionTarget", Optimum, float]:
        """Tabulate well around the mode; return that table, its own mode, and its error."""
        try:
            table, error = LocalTables(self).fit_surrogate(optimum, curvature(self, optimum))
        except SingularError:
            require_finite(-np.inf, self.model)
        last = climb_on_table(table, optimum.position, {})
        last.converged &= optimum.converged
        return table, last, error

    def centred(self) -> "RegressionTarget":
        """Return the target to sample: centred on the mode, and whitened by the curvature there."""
        target, optima = self.optima(tolerance=1e-4)
        if self.climbs_on_tables:
            target, optima[0], _ = target.widened(optima[0])
        best = optima[0]
        information = curvature(target, best)
        if self.is_dense and self.model.plan.table == "local":
            with suppress(SingularError):  # The direct solver then serves everywhere.
                target = LocalTables(target).fit_surrogate(best, information)[0]
        target = copy(target)
        scale = target.recentre(best.position, information)
        near = [optimum for optimum in optima if optimum.value > best.value - 3]
        target.centres = [np.linalg.solve(scale, each.position - best.position) for each in near]
        return target.with_effects_sampled() if self.model.effect_count else target.emulated()

    def with_effects_sampled(self) -> "RegressionTarget":
        """Return the target whose positions hold the terms' effects too."""
        regression = self.regression
        values = self.model.parameters.values(self.unpack(np.zeros(self.size))[0])
        values = IntegratedRegression(self.model, regression).with_effects(values)[0]
        slope = values.zeros()
        regression.log_likelihood(values, slope, in_covariance=False)
        other = copy(self)
        other.likelihood = regression.log_likelihood
        other.add_effects(values, regression.information(values), slope.beta)
        other.is_worth_threads &= not (regression.region and regression.is_gaussian)
        return other

    def emulated(self) -> "RegressionTarget":
        """Return the target with a polynomial for its likelihood, where a table is still O(n)."""
        other = copy(self)
        if self.regression.region and self.regression.is_gaussian:
            other.is_worth_threads = False
        elif self.regression.region and self.model.plan.is_emulated:
            found = emulator_of(self.likelihood, self.model.parameters, lambda x: self.unpack(x)[0])
            other.likelihood = found or self.likelihood
            other.is_worth_threads = not found
        return other

    def findings(self, theta: Array) -> dict[str, Any]:
        """Add the error of any local table, measured at some draws against the direct solver."""
        found = super().findings(theta)
        regression = self.regression
        if (region := regression.region) is None:
            return found
        draws = self.model.parameters.values(np.concatenate(theta))
        some = draws[evenly(len(draws), 4 if region.has_trust_region else 40)]
        tabulated = [self.likelihood(values, None) for values in some]
        direct = regression.direct
        exact = thread_map(lambda values: direct.log_likelihood(values, None), some)
        radii = [
            region.chart.at(values).radius for values in draws.covariance[evenly(len(draws), 500)]
        ]
        found["table_error"] = error = float(np.std(np.subtract(exact, tabulated)))
        if not error <= TOO_ROUGH or (region.has_trust_region and not np.max(radii) <= region.edge):
            found["failures"] = [
                f"The posterior outgrew the table that stood in for the likelihood, whose error is "
                f"{error:.2f} in the log. Fix a parameter of the covariance, or narrow its prior."
            ]
        return found


def _likelihood_of(model: Specification, regression: Regression) -> LogLikelihood:
    """Return the likelihood of the parameters alone, with any effects integrated out."""
    return (
        IntegratedRegression(model, regression) if model.effect_count else regression
    ).log_likelihood
