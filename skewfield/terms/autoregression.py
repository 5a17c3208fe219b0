"""An autoregression with uneven gaps: ar1(t), or one series for each level, ar1(t, by=hole)."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, diags_array, eye_array

from skewfield.formula.syntax import CallSyntax
from skewfield.numerics.jit import Array
from skewfield.parameters import Parameter, Prior, Values
from skewfield.terms.base import Training
from skewfield.terms.effects import Effects, Loading, has_gone, sd_prior
from skewfield.terms.precisions import VaryingPrecision
from skewfield.terms.series import Series


class Autoregression(Effects):
    """Stationary series with the sd given, whose correlation is rho to the power of the gap."""

    is_continuous = True

    def __init__(self, syntax: CallSyntax, training: Training) -> None:
        syntax.require_only("by")
        self.name = syntax.name
        self.columns = tuple(syntax.argument.uses)
        self._series = series = Series(syntax, training)
        self._usual_gap = float(np.median(series.gaps[np.isfinite(series.gaps)]))
        self.levels = series.labels
        self.loading = self.locate(training.rows).matrix
        label = syntax.argument.label
        self.parameters = (
            Parameter(
                f"sd[{self.name}]",
                f"how much the series along {label} varies",
                partial(sd_prior, 1.0),
                lower=0,
            ),
            Parameter(
                f"rho[{self.name}]",
                f"the correlation between two values that are 1 apart in {label}",
                # The correlation across the usual gap is then uniform, whatever the units.
                Prior("Beta", alpha=self._usual_gap, beta=1),
                lower=0,
                upper=1,
            ),
        )
        start = np.array([1.0, self._starting_rho])
        self.precision = VaryingPrecision(
            self.name, self.parameters, self._matrix, self._slopes, start
        )
        whose = f" in each {syntax.by}" if syntax.by else ""
        self.in_brief = f"an autoregression along {label}{whose}"
        self.in_words = f"Values that are near in {label} are alike{whose}, as an autoregression."

    @property
    def _starting_rho(self) -> float:
        return 0.5 ** (1 / self._usual_gap)

    def step(self, own: Array, gaps: Array) -> tuple[Array, Array]:
        """Return the slope and the variance after some gaps."""
        logs = gaps * np.log(own[1])
        return np.exp(logs), -(own[0] ** 2) * np.expm1(2 * logs)

    def _matrix(self, own: Array) -> csr_array:
        slopes, variances = self.step(own, self._series.gaps)
        return _tridiagonal(own[0] ** -2, slopes**2 / variances, -slopes / variances)

    def _slopes(self, own: Array) -> list[csr_array]:
        sd, rho = own
        gaps = self._series.gaps
        slopes, variances = self.step(own, gaps)
        growth = np.where(np.isfinite(gaps), gaps, 0) / rho * slopes * (sd / variances) ** 2
        by_rho = _tridiagonal(0.0, 2 * slopes * growth, -(1 + slopes**2) * growth)
        return [-2 / sd * self._matrix(own), by_rho]

    def locate(self, rows: pd.DataFrame) -> Loading:
        """Read any times. A series that the fit never saw is a new one."""
        return self._series.locate(rows, self, eye_array(self.size, format="csr"))

    def starting_values(self, values: Values) -> Sequence[float]:
        """Start at half of the rows' whole spread, and of the correlation across a usual gap."""
        return [values.sigma / 2, self._starting_rho]

    def boundaries(self, own: Array, values: Values) -> dict[str, str]:
        """Say so if the series has gone, is noise, or is constant."""
        sd, rho = (each.name for each in self.parameters)
        if has_gone(own[0], values):
            return {sd: f"0: leave {self.name} out", rho: "no value, since that series has gone"}
        correlation = own[1] ** self._usual_gap
        if correlation < 0.005:
            return {rho: "0: successive values are not positively correlated"}
        return {rho: "1: each series is constant, as (1|column) is"} if correlation > 0.9995 else {}


def _tridiagonal(constant: float, to_both_ends: Array, between: Array) -> csr_array:
    diagonal = constant + np.append(to_both_ends, 0) + np.append(0, to_both_ends)
    return csr_array(diags_array([between, diagonal, between], offsets=[-1, 0, 1]))
