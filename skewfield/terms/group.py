"""Random intercepts and slopes: an independent normal effect for each level of some columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, eye_array

from skewfield.data import columns
from skewfield.data.suspects import warn_of_similar_levels
from skewfield.errors import InputError
from skewfield.formula.slopes import slope_design
from skewfield.formula.syntax import GroupSyntax
from skewfield.latent.blocks import Block, EffectsBlock
from skewfield.numerics.jit import Array
from skewfield.parameters import Parameter, Values
from skewfield.terms.base import Placement, Training
from skewfield.terms.effects import Effects, Loading, has_gone, sd_prior
from skewfield.terms.precisions import ScaledPrecision

_MOST_LEVELS = 100_000


@dataclass(frozen=True)
class WithNewLevels(Loading):
    """Some rows, whose levels the fit may never have seen.

    Attributes
    ----------
    codes : ndarray of int
        A code for each level. A row that names no level is a new level by itself.
    unseen : ndarray
        What a new level's effect is multiplied by, and 0 where the level is known.
    """

    codes: Array
    unseen: Array

    def unseen_variance(self, own: Array) -> Array:
        """Return the variance that a new level adds to each row."""
        return (own[0] * self.unseen) ** 2

    def draw_unseen(self, own: Array, count: int, rng: np.random.Generator) -> Array:
        """Draw that, a row for each draw."""
        return rng.normal(0, own[0], (count, self.codes.max() + 1))[:, self.codes] * self.unseen


class Group(Effects):
    """One term such as (1|lab), (1|farm:plot) or (0 + depth|well)."""

    def __init__(self, syntax: GroupSyntax, training: Training) -> None:
        rows, times = training.rows, training.times
        self.name = syntax.name
        self.columns = syntax.columns
        self._spellings = {name: times.levels(rows[name]) for name in syntax.columns}
        self._slope = syntax.slope and slope_design(syntax.slope, f"({self.name})", rows, times)
        for name in syntax.columns:
            columns.labels(rows[name])
        self.levels = sorted(set(self._labels(rows)), key=_natural)
        if not 2 <= len(self.levels) <= _MOST_LEVELS:
            raise InputError(
                f"The group {self.name} needs from 2 to {_MOST_LEVELS:,} levels. "
                f"It has {len(self.levels):,}. For a level in every row, use nugget=True."
            )
        if self._slope and (len(self._slope.names) != 1 or not self._slope.matrix.any()):
            raise InputError(f"The slope in {self.name} must be one column that is not all zero.")
        for name, spelling in self._spellings.items():
            warn_of_similar_levels(name, spelling.labels)
        self.loading = self.locate(rows).matrix
        self.precision = ScaledPrecision(eye_array(len(self.levels)))
        self._scale = self.spread(np.ones(1))

        whose = ":".join(syntax.columns)
        what = f"slope on {self._slope.names[0]}" if self._slope else "effect"
        meaning = f"how much the levels of {whose} differ" + f" in their {what}" * bool(self._slope)
        prior = partial(sd_prior, self._scale)
        self.parameters = (Parameter(f"sd[{self.name}]", meaning, prior, lower=0),)
        self.in_brief = f"{len(self.levels):,} levels of {self.name}"
        self.in_words = f"Each level of {whose} has its own {what}."

    def locate(self, rows: pd.DataFrame) -> Loading:
        """Read each row's level. One that the fit never saw has a new effect."""
        labels = self._labels(rows)
        multipliers = self._slope(rows)[:, 0] if self._slope else np.ones(len(rows))
        level = pd.Index(self.levels, dtype=object).get_indexer(labels)
        known = np.flatnonzero(level >= 0)
        matrix = csr_array((multipliers[known], (known, level[known])), (len(rows), self.size))
        if len(known) == len(rows):
            return Loading(matrix)
        codes = pd.factorize(labels)[0]
        codes[codes < 0] = codes.max() + 1 + np.arange(np.sum(codes < 0))
        return WithNewLevels(matrix, codes, np.where(level < 0, multipliers, 0.0))

    def blocks_with(self, more: pd.DataFrame, placement: Placement) -> list[Block]:
        """Give the new levels among some more rows a block of their own."""
        blocks = super().blocks_with(more, placement)
        if isinstance(located := self.locate(more), WithNewLevels):
            first = self.loading.shape[0]
            loading = csr_array((located.unseen, (first + np.arange(len(more)), located.codes)))
            precision = ScaledPrecision(eye_array(loading.shape[1]))
            blocks.append(
                EffectsBlock("", loading, precision, placement.effects[:0], placement.own)
            )
        return blocks

    def starting_values(self, values: Values) -> Sequence[float]:
        """Start at half of the rows' whole spread."""
        return [values.sigma / 2 / self._scale]

    def boundaries(self, own: Array, values: Values) -> dict[str, str]:
        """Say so if the sd has run to zero."""
        is_idle = has_gone(own[0] * self._scale, values)
        return {self.parameters[0].name: "0: the levels do not differ"} if is_idle else {}

    def _labels(self, rows: pd.DataFrame) -> pd.Series:
        """Return each row's level, or None where it names none."""
        if not all(columns.has_column(rows, name) for name in self._spellings):
            return pd.Series(None, rows.index, dtype=object)
        first, *rest = (spell(columns.column(rows, k)) for k, spell in self._spellings.items())
        return (
            first.str.cat([each.to_numpy() for each in rest], ":").astype(object) if rest else first
        )


def _natural(label: str) -> tuple[int, str]:
    return len(label) if label.isdigit() else 1000, label
