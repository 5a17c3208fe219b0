"""Random intercepts and slopes: an independent normal effect for each level of some columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from skewfield.data import columns
from skewfield.data.levels import TimeColumn
from skewfield.data.suspects import warn_of_similar_levels
from skewfield.errors import InputError
from skewfield.formula.slopes import slope_design
from skewfield.formula.syntax import GroupSyntax
from skewfield.numerics.jit import Array
from skewfield.parameters import Parameter, Prior, Scales, Values

_FEW_LEVELS = 500
_MOST_LEVELS = 5000
_MOST_CELLS = 1e8


class Group:
    """One term such as (1|lab), (1|farm:plot) or (0 + depth|well).

    Attributes
    ----------
    levels : list of str
        Its levels' labels, in order.
    parameter : Parameter
        Their effects' sd.
    """

    def __init__(self, syntax: GroupSyntax, training: pd.DataFrame, times: TimeColumn) -> None:
        self.name = syntax.name
        self._spellings = {name: times.levels(training[name]) for name in syntax.columns}
        self._slope = syntax.slope and slope_design(syntax.slope, f"({self.name})", training, times)
        self.levels = sorted(set(self.labels(training)), key=_natural)
        most = int(np.clip(_MOST_CELLS // len(training), _FEW_LEVELS, _MOST_LEVELS))
        if not 2 <= len(self.levels) <= most:
            raise InputError(
                f"The group {self.name} needs from 2 to {most:,} levels. "
                f"It has {len(self.levels):,}. For a level in every row, use nugget=True."
            )
        if self._slope and (len(self._slope.names) != 1 or not self._slope.matrix.any()):
            raise InputError(f"The slope in {self.name} must be one column that is not all zero.")
        for name, spelling in self._spellings.items():
            warn_of_similar_levels(name, spelling.labels)
        meaning = f"how much the levels of {':'.join(syntax.columns)} differ"
        if self._slope:
            meaning += f" in their slope on {self._slope.names[0]}"
        size = float(np.sqrt(np.mean(self.multipliers(training) ** 2)))
        self.parameter = Parameter(f"sd[{self.name}]", meaning, partial(_sd_prior, size), lower=0)

    def labels(self, frame: pd.DataFrame) -> pd.Series:
        """Return each row's level, or None where it names none."""
        if not all(columns.has_column(frame, name) for name in self._spellings):
            return pd.Series(None, frame.index, dtype=object)
        first, *rest = (spell(columns.column(frame, k)) for k, spell in self._spellings.items())
        return (
            first.str.cat([each.to_numpy() for each in rest], ":").astype(object) if rest else first
        )

    def multipliers(self, frame: pd.DataFrame) -> Array:
        """Return what each row's effect is multiplied by."""
        return self._slope(frame)[:, 0] if self._slope else np.ones(len(frame))


@dataclass(frozen=True)
class NewLevels:
    """The rows whose levels the fit never saw. Both arrays have a column for each group.

    Attributes
    ----------
    codes : ndarray of int
        A code for each new level. A row that names no level is a new level by itself.
    multipliers : ndarray
        What the new effect is multiplied by, and 0 where the level is known.
    """

    codes: Array
    multipliers: Array

    def __getitem__(self, rows: slice | Array) -> "NewLevels":
        return NewLevels(self.codes[rows], self.multipliers[rows])

    def sd(self, group_sds: Array) -> Array:
        """Return the sd of the sum of each row's new effects."""
        return np.sqrt(self.multipliers**2 @ group_sds**2)

    def draw(self, group_sds: Array, count: int, rng: np.random.Generator) -> Array:
        """Draw that sum, a row for each draw."""
        found = np.zeros((count, len(self.codes)))
        for codes, multipliers, sd in zip(self.codes.T, self.multipliers.T, group_sds, strict=True):
            if multipliers.any():
                found += rng.normal(0, sd, (count, codes.max() + 1))[:, codes] * multipliers
        return found


class Groups:
    """A formula's groups. Their effects weight the design's columns from `first` on.

    Attributes
    ----------
    levels : dict of str to list of str
        Each group's labels, in order.
    spans : dict of str to slice
        Where each group's effects are in `Values.beta`; `span` covers them all.
    """

    def __init__(self, groups: Sequence[Group], first: int) -> None:
        self._groups = groups
        self.levels = {group.name: group.levels for group in groups}
        self.sizes = [len(group.levels) for group in groups]
        ends = np.cumsum([first, *self.sizes]).tolist()
        self.spans = {group.name: slice(*ends[k : k + 2]) for k, group in enumerate(groups)}
        self.span = slice(first, ends[-1])
        self.parameters = tuple(group.parameter for group in groups)

    def __bool__(self) -> bool:
        return bool(self._groups)

    @property
    def labels(self) -> list[str]:
        """A label for each effect."""
        return [f"effect[{name}][{level}]" for name, each in self.levels.items() for level in each]

    def sds(self, values: Values) -> Array:
        """Return each effect's prior sd."""
        return np.repeat(values.groups, self.sizes)

    def scales(self, design: Array) -> Array:
        """Return the root mean square of each group's multipliers, from the design's columns."""
        return (
            np.array([np.linalg.norm(design[:, s]) for s in self.spans.values()])
            / len(design) ** 0.5
        )

    def columns(self, frame: pd.DataFrame) -> Array:
        """Return the design's column for each effect. A level that the fit never saw has none."""
        found = np.zeros((len(frame), sum(self.sizes)))
        for group, span in zip(self._groups, self.spans.values(), strict=True):
            level = pd.Index(group.levels, dtype=object).get_indexer(group.labels(frame))
            known = np.flatnonzero(level >= 0)
            found[known, span.start - self.span.start + level[known]] = group.multipliers(frame)[
                known
            ]
        return found

    def new_levels(self, frame: pd.DataFrame) -> NewLevels:
        """Return which rows have levels that the fit never saw."""
        shape = len(frame), len(self._groups)
        found = NewLevels(np.empty(shape, dtype=np.int64), np.empty(shape))
        for k, group in enumerate(self._groups):
            labels = group.labels(frame)
            codes = pd.factorize(labels)[0]
            codes[codes < 0] = codes.max() + 1 + np.arange(np.sum(codes < 0))
            found.codes[:, k] = codes
            found.multipliers[:, k] = np.where(
                labels.isin(group.levels), 0, group.multipliers(frame)
            )
        return found


def _sd_prior(size: float, scales: Scales) -> Prior:
    return Prior("HalfNormal", sigma=scales.field / size)


def _natural(label: str) -> tuple[int, str]:
    return len(label) if label.isdigit() else 1000, label
