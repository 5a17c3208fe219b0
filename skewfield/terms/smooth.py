"""A penalised smooth of one covariate: s(x), or s(x, period=...) for a cycle."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from scipy.sparse import csr_array, eye_array

from skewfield.errors import InputError, whole_number
from skewfield.formula.along import Along
from skewfield.formula.expressions import MAX_DEGREES_OF_FREEDOM
from skewfield.formula.syntax import CallSyntax
from skewfield.numerics.jit import Array
from skewfield.parameters import Parameter, Values
from skewfield.terms.base import Training
from skewfield.terms.effects import Effects, Loading, has_gone, sd_prior
from skewfield.terms.precisions import ScaledPrecision

_USUAL_SIZE = 10
_FEWEST_VALUES = 4


class Smooth(Effects):
    """Cubic B-splines on even knots, with a penalty on second differences (Wood, 2017, 5.8).

    The effects are independent, and weight the penalised curves. Each of those is centred and has
    no straight line in it, over the fitted rows. They are scaled so that the sd is the prior's
    typical departure from the line. Beyond the data, a smooth goes straight on.
    """

    is_continuous = True

    def __init__(self, syntax: CallSyntax, training: Training) -> None:
        syntax.require_only("k", "period")
        self.name = syntax.name
        self.columns = tuple(syntax.argument.uses)
        self._along = Along(syntax, training.rows, training.times)
        x = self._along.fitted
        self._period = syntax.settings.get("period")
        count = whole_number(syntax.settings.get("k", _USUAL_SIZE), f"k in {self.name}", least=4)
        if count > MAX_DEGREES_OF_FREEDOM or self._period == 0:
            raise InputError(
                f"{self.name} takes a k of up to {MAX_DEGREES_OF_FREEDOM}, and a period above zero."
            )
        if (distinct := len(np.unique(x % self._period if self._period else x))) < _FEWEST_VALUES:
            label = syntax.argument.label
            raise InputError(
                f"{self.name} needs {_FEWEST_VALUES} distinct values, and {label} has {distinct}. "
                f"Write {label} for a straight line, or C({label}) for a level at each value."
            )
        self._ends = (x.min(), x.min() + self._period) if self._period else (x.min(), x.max())
        self._splines = BSpline(self._knots(count), self._penalised_curves(count), 3)
        curves = self._curves(x)
        self._straight = np.linalg.lstsq(self._unpenalised(x), curves)[0]
        curves -= self._unpenalised(x) @ self._straight
        self._scale = float(np.sqrt(np.mean(np.sum(curves**2, axis=1))))
        self.loading = csr_array(curves / self._scale)
        self.levels = [str(k) for k in range(curves.shape[1])]
        self.precision = ScaledPrecision(eye_array(self.size))
        self._covariate = syntax.argument.label
        self._unbent = "flat" if self._period else "a straight line"
        meaning = f"how far {self.name} bends: near 0 it is {self._unbent}"
        self.parameters = (Parameter(f"sd[{self.name}]", meaning, partial(sd_prior, 1.0), lower=0),)
        repeats = f" that repeats every {self._period:g}" if self._period else ""
        self.in_brief = f"a smooth of {syntax.argument.label}"
        self.in_words = f"The effect of {syntax.argument.label} is a smooth curve{repeats}."

    def _knots(self, count: int) -> Array:
        pieces = count if self._period else count - 3
        return np.arange(-3, pieces + 4) / pieces

    def _penalised_curves(self, count: int) -> Array:
        """Return the B-splines' weights in each curve, so that the penalty is a sum of squares."""
        units = np.eye(count)
        if self._period:
            differences = np.roll(units, 1, axis=0) - 2 * units + np.roll(units, -1, axis=0)
            # The sum of squares is the same without the constant, which has no penalty.
            roots = np.linalg.cholesky(differences[:, 1:].T @ differences[:, 1:])
            weights = units[:, 1:] @ np.linalg.inv(roots).T
            return np.vstack([weights, weights[:3]])
        return np.linalg.pinv(np.diff(units, 2, axis=0))

    def _shares(self, x: Array) -> Array:
        return (x - self._ends[0]) / (self._ends[1] - self._ends[0])

    def _curves(self, x: Array) -> Array:
        shares = self._shares(x)
        if self._period:
            return self._splines(shares % 1)
        inside = shares.clip(0, 1)
        return self._splines(inside) + (shares - inside)[:, None] * self._splines(inside, 1)

    def _unpenalised(self, x: Array) -> Array:
        return np.vander(self._shares(x), 1 if self._period else 2)

    def locate(self, rows: pd.DataFrame) -> Loading:
        """Read each curve's height at some rows."""
        x = self._along(rows)
        curves = self._curves(x) - self._unpenalised(x) @ self._straight
        return Loading(csr_array(curves / self._scale))

    def line_at(self, rows: pd.DataFrame, coefficients: list[str]) -> Array | None:
        """Return a design that has only its straight line, which is centred as its curves are."""
        if self._period:
            return None
        centred = self._along(rows) - self._along.fitted.mean()
        return np.outer(centred, np.array(coefficients) == self._covariate)

    def reported(self) -> tuple[list[str], csr_array]:
        """Report nothing, since only the curve has a meaning."""
        return [], csr_array((0, self.size))

    def starting_values(self, values: Values) -> Sequence[float]:
        """Start at half of the rows' whole spread."""
        return [values.sigma / 2]

    def boundaries(self, own: Array, values: Values) -> dict[str, str]:
        """Say so if the curve has no bend left."""
        edge = f"0: {self.name} is {self._unbent}"
        return {self.parameters[0].name: edge} if has_gone(own[0], values) else {}
