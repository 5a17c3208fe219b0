"""A random walk: rw(t)."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, diags_array

from skewfield.formula.syntax import CallSyntax
from skewfield.numerics.intrinsic import scaled_intrinsic
from skewfield.numerics.jit import Array
from skewfield.parameters import Parameter, Values
from skewfield.terms.base import Training
from skewfield.terms.effects import Effects, Loading, has_gone, sd_prior
from skewfield.terms.precisions import ScaledPrecision
from skewfield.terms.series import Series


class RandomWalk(Effects):
    """Steps whose variance is in proportion to the gap, summing to zero over the distinct times.

    It is scaled so that the sd is its typical distance from that mean, whatever the times.
    """

    is_continuous = True

    def __init__(self, syntax: CallSyntax, training: Training) -> None:
        syntax.require_only()
        self.name = syntax.name
        self.columns = tuple(syntax.argument.uses)
        self._series = Series(syntax, training)
        unit = float(self._series.gaps.mean())
        ties = unit / self._series.gaps
        walk = scaled_intrinsic(csr_array(diags_array([ties, ties], offsets=[1, -1])))
        self._to_knots = walk.contrasts
        self._variance_of_a_step = 1 / (walk.scaling[0] * unit)
        self.levels = [f"contrast {k}" for k in range(walk.precision.shape[0])]
        self.loading = self.locate(training.rows).matrix
        self.precision = ScaledPrecision(walk.precision)
        label = syntax.argument.label
        meaning = f"how far the walk along {label} strays from its mean"
        self.parameters = (Parameter(f"sd[{self.name}]", meaning, partial(sd_prior, 1.0), lower=0),)
        self.in_brief = f"a random walk along {label}"
        self.in_words = f"The level drifts along {label}, as a random walk."

    def step(self, own: Array, gaps: Array) -> tuple[Array, Array]:
        """Return the slope and the variance after some gaps."""
        return 1.0 * np.isfinite(gaps), own[0] ** 2 * self._variance_of_a_step * gaps

    def locate(self, rows: pd.DataFrame) -> Loading:
        """Read any times, which may lie between the fitted ones or beyond them."""
        return self._series.locate(rows, self, self._to_knots)

    def reported(self) -> tuple[list[str], csr_array]:
        """Return the fitted times, and the map to the walk at each."""
        return self._series.labels, self._to_knots

    def starting_values(self, values: Values) -> Sequence[float]:
        """Start at half of the rows' whole spread."""
        return [values.sigma / 2]

    def boundaries(self, own: Array, values: Values) -> dict[str, str]:
        """Say so if the sd has run to zero."""
        return {self.parameters[0].name: "0: nothing drifts"} if has_gone(own[0], values) else {}
