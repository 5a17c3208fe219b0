"""The likelihood of a continuous response, at O(n) a gradient."""

from copy import copy
from functools import lru_cache

import numpy as np

from skewfield.errors import InputError
from skewfield.fields import Field
from skewfield.models.base import Model
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.responses.continuous import Residuals, Window
from skewfield.solvers import SingularError, Solver
from skewfield.solvers.local import LocalSolver, Region


@lru_cache(maxsize=16)
def _information(field: Field, *law: float) -> float:
    return field.information(np.array(law))


class Regression:
    """The likelihood of a continuous response, tabulated to a tolerance or, with None, exact.

    Its field and its local table never change. `over` and `tabulated` return others, which share
    its work.
    """

    def __init__(self, model: Specification, tolerance: float | None) -> None:
        self._model = model
        self._tolerance = tolerance
        self._response = model.continuous
        self.field = model.field
        self.region: Region | None = None
        self._tables = dict[Window, Solver]()
        self._known = dict[Window, dict[bytes, Array]]()
        self._start = model.response.starting_values(model.data)
        self._windows = dict[Window, tuple[Residuals, Solver]]()
        self._is_fixed = not any(
            model.parameters.is_free(each.name) for each in model.response.parameters
        )
        self._constant = (
            self._response.log_jacobian(model.data, model.parameters.fixed.response)
            if self._is_fixed
            else 0.0
        )

    def parts(self, values: Values) -> tuple[Residuals, Solver]:
        """Return the residuals that serve these values, and a solver for their basis."""
        window = () if self._is_fixed else self._response.window(values.response, self._start)
        if window not in self._windows:
            data = self._model.data
            if self._is_fixed:
                residuals = Residuals(
                    data.trend.dense(), self._response.modelled(data.per_size, values.response)
                )
            else:
                residuals = self._response.residuals(data, window)
            self._windows[window] = residuals, self._model.solver(residuals.basis, self._tolerance)
        residuals, solver = self._windows[window]
        if self.region is None:
            return residuals, solver
        if window not in self._tables:
            known = self._known.setdefault(window, {})
            self._tables[window] = LocalSolver(solver, self.region, self.is_gaussian, known)
        return residuals, self._tables[window]

    @property
    def is_gaussian(self) -> bool:
        """Whether any root of C will do."""
        return self.field.is_gaussian

    def tabulated(self, region: Region | None, keeps_nodes: bool = False) -> "Regression":
        """Return it as read from a table over a region, or from none.

        With `keeps_nodes`, the new table reuses whichever of this one's nodes it shares.
        """
        other = copy(self)
        vars(other).update(region=region, _tables={}, _known=self._known if keeps_nodes else {})
        return other

    @property
    def direct(self) -> "Regression":
        """The same likelihood without any local table."""
        return self.tabulated(None)

    def over(self, field: Field) -> "Regression":
        """Return the likelihood under another field's law."""
        other = self.direct
        other.field = field
        return other

    def information(self, values: Values) -> Array:
        """Return the expected information about the weights on the design's columns."""
        residuals, solver = self.parts(values)
        white = residuals.trend.T @ solver.at(values.covariance, False).whitened_basis(True)
        return white @ white.T * (_information(self.field, *values.law.tolist()) / values.sigma**2)

    def prepare_to_vary_the_trend(self, values: Values) -> None:
        """Get ready for many evaluations that differ only in their coefficients and effects."""
        solver = self.parts(values)[1]
        if isinstance(solver, LocalSolver):
            if not solver.region.direct_share(values.covariance)[0]:
                return
            solver = solver.direct
        if not self.is_gaussian:
            solver.at(values.covariance, False).prepare_to_whiten_many()

    def log_likelihood(
        self, values: Values, gradient: Values | None, in_covariance: bool = True
    ) -> float:
        """Return the log likelihood, and add its gradient to `gradient`; if asked, C's part too."""
        try:
            residuals, solver = self.parts(values)
        except SingularError:
            return -np.inf
        share, slopes = self.region.direct_share(values.covariance) if self.region else (0, None)
        if slopes is None or not isinstance(solver, LocalSolver):
            return self._by(solver, residuals, values, gradient, in_covariance)
        own = [None if gradient is None else values.zeros() for _ in range(2)]
        table, direct = (
            self._by(each, residuals, values, part, in_covariance)
            for each, part in zip((solver, solver.direct), own, strict=True)
        )
        if gradient is not None and own[0] and own[1]:
            gradient.vector += (1 - share) * own[0].vector + share * own[1].vector
            gradient.covariance += in_covariance * (direct - table) * slopes
        return (1 - share) * table + share * direct

    def _by(
        self,
        solver: Solver,
        residuals: Residuals,
        values: Values,
        gradient: Values | None,
        in_covariance: bool,
    ) -> float:
        factor = solver.at(values.covariance, gradient is not None and in_covariance)
        modelled = residuals.modelled(values)
        logp, weights_grad = self.field.log_density(
            factor, residuals.weights(values, modelled), values, gradient
        )
        if gradient is not None:
            residuals.pull_back(modelled, weights_grad, gradient)
        return logp + self.log_jacobian(residuals, values, gradient)

    def log_jacobian(self, residuals: Residuals, values: Values, gradient: Values | None) -> float:
        """Return the log Jacobian from the response to the field, and add its gradient."""
        return self._constant + residuals.log_jacobian(values, gradient)

    def describe(self) -> str:
        """Say how the correlation matrix has been computed with."""
        solvers = self._tables.values() or [solver for _, solver in self._windows.values()]
        return "; ".join(dict.fromkeys(solver.describe() for solver in solvers))


def require_finite(value: float, model: Model) -> None:
    """Explain a density that is zero where a fit must start."""
    if not np.isfinite(value):
        raise InputError(
            f"The {model.kernel} correlation matrix is numerically singular: some sites are too "
            "close together for so smooth a kernel or so long a range. Use nugget=True, or a "
            "rougher kernel. A kernel of your own must be positive definite."
        )
