"""A random slope that is correlated with its intercept: (x|lab)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, hstack

from skewfield.errors import InputError
from skewfield.formula.syntax import GroupSyntax
from skewfield.numerics.jit import Array
from skewfield.parameters import Parameter, Prior, Values
from skewfield.terms.base import Training
from skewfield.terms.effects import Effects, Loading
from skewfield.terms.group import Group, WithNewLevels
from skewfield.terms.precisions import VaryingPrecision


def _root(own: Array) -> Array:
    """Return Cholesky's factor of the covariance of a level's intercept and slope."""
    intercept, slope, correlation = own
    return np.array([[intercept, 0], [slope * correlation, slope * np.sqrt(1 - correlation**2)]])


@dataclass(frozen=True)
class _WithNewPairs(Loading):
    """`unseen` has what multiplies a new level's intercept and slope, and `codes` its level."""

    codes: Array
    unseen: Array

    def fixed_matrix(self, term: str) -> csr_array:
        raise InputError(
            f"New rows can bring their own responses only at levels that ({term}) was fitted at. "
            "Leave the responses out, or refit with those rows."
        )

    def unseen_variance(self, own: Array) -> Array:
        return ((self.unseen @ _root(own)) ** 2).sum(axis=1)

    def draw_unseen(self, own: Array, count: int, rng: np.random.Generator) -> Array:
        scores = rng.standard_normal((count, self.codes.max() + 1, 2))[:, self.codes]
        return (scores * (self.unseen @ _root(own))).sum(axis=2)


class CorrelatedSlope(Effects):
    """Every level's intercept, and then every level's slope."""

    def __init__(self, syntax: GroupSyntax, training: Training) -> None:
        self.name = syntax.name
        self.columns = syntax.columns
        self._parts = intercepts, slopes = (
            Group(replace(syntax, slope=None), training),
            Group(syntax, training),
        )
        covariate = self.name.rpartition("|")[0]
        self.levels = [*intercepts.levels, *(f"{covariate}|{level}" for level in slopes.levels)]
        self.loading = hstack([intercepts.loading, slopes.loading], format="csr")
        self.parameters = (
            *intercepts.parameters,
            *slopes.parameters,
            Parameter(
                f"cor[{self.name}]",
                f"the correlation between a level's effect and its slope on {covariate}",
                Prior("Uniform", lower=-1, upper=1),
                lower=-1,
                upper=1,
            ),
        )
        start = np.array([1.0, 1.0, 0.1])
        self.precision = VaryingPrecision(
            self.name, self.parameters, self._matrix, self._slopes, start
        )
        self.in_brief = f"{intercepts.in_brief}, each with a slope on {covariate}"
        self.in_words = (
            f"Each level of {intercepts.name} has its own effect and its own slope on {covariate}, "
            "which may go together."
        )

    def _for_each_level(self, matrix: Array) -> csr_array:
        first = np.tile(np.arange(self.size // 2), 2)
        columns = np.column_stack([first, first + self.size // 2])
        entries = np.repeat(matrix, self.size // 2, axis=0)
        return csr_array((entries.ravel(), columns.ravel(), 2 * np.arange(self.size + 1)))

    @staticmethod
    def _pair_precision(own: Array) -> Array:
        correlation = own[2]
        inverse = np.array([[1, -correlation], [-correlation, 1]]) / (1 - correlation**2)
        return inverse / np.outer(own[:2], own[:2])

    def _matrix(self, own: Array) -> csr_array:
        return self._for_each_level(self._pair_precision(own))

    def _slopes(self, own: Array) -> list[csr_array]:
        precision = self._pair_precision(own)
        by_sds = [-precision * np.add.outer(k, k) / (k @ own[:2]) for k in np.eye(2)]
        by_correlation = -own[0] * own[1] * precision @ (1 - np.eye(2)) @ precision
        return [self._for_each_level(each) for each in (*by_sds, by_correlation)]

    def locate(self, rows: pd.DataFrame) -> Loading:
        """Read each row's level and covariate. A level that the fit never saw has a new pair."""
        intercepts, slopes = (part.locate(rows) for part in self._parts)
        matrix = hstack([intercepts.matrix, slopes.matrix], format="csr")
        if isinstance(intercepts, WithNewLevels) and isinstance(slopes, WithNewLevels):
            unseen = np.column_stack([intercepts.unseen, slopes.unseen])
            return _WithNewPairs(matrix, intercepts.codes, unseen)
        return Loading(matrix)

    def starting_values(self, values: Values) -> Sequence[float]:
        """Start as independent groups would."""
        return [*(part.starting_values(values)[0] for part in self._parts), 0.0]

    def boundaries(self, own: Array, values: Values) -> dict[str, str]:
        """Say so if the covariance is singular."""
        intercepts, slopes = self._parts
        edges = intercepts.boundaries(own[:1], values) | slopes.boundaries(own[1:2], values)
        if edges:
            return edges | {self.parameters[2].name: "no value, since one of the two has gone"}
        if abs(own[2]) > 0.99:
            cure = f"({self.name.replace('|', '||')}), or the intercepts alone"
            return {self.parameters[2].name: f"{own[2]:.0f}: the fit is singular, so try {cure}"}
        return {}

    def cautions(self, own: Array, values: Values) -> Iterator[str]:
        """Say so if no level has rows that could show its slope."""
        intercepts, slopes = (part.loading for part in self._parts)
        means = slopes.sum(axis=0) / intercepts.sum(axis=0)
        covariate = slopes.sum(axis=1)
        if np.allclose(covariate, intercepts @ means, atol=1e-9 * np.ptp(covariate)):
            yield (
                f"The covariate in ({self.name}) is constant within each level, so the data cannot "
                "tell a level's slope from its intercept. Use the intercepts alone."
            )
