"""Random intercepts: an independent normal effect for each level of some columns."""

import numpy as np
import pandas as pd

from skewfield.data import columns
from skewfield.data.levels import Levels
from skewfield.data.suspects import warn_of_similar_levels
from skewfield.errors import InputError
from skewfield.models.design import MAX_COEFFICIENTS
from skewfield.numerics.jit import Array
from skewfield.parameters import Parameter, Prior, Values


class Groups:
    """The levels of each (1|column). Their effects weight the design's columns from `first` on.

    Attributes
    ----------
    levels : dict of str to list of str
        Each column's labels, in order.
    spans : dict of str to slice
        Where each column's effects are in `Values.beta`; `span` covers them all.
    """

    def __init__(self, spellings: dict[str, Levels], first: int) -> None:
        self._spellings = spellings
        names = tuple(spellings)
        self.levels, self.spans, start = dict[str, list[str]](), dict[str, slice](), first
        for name in names:
            found = self.levels[name] = sorted(spellings[name].labels, key=_natural)
            if not 2 <= len(found) <= MAX_COEFFICIENTS or "/" in name:
                raise InputError(
                    f"(1|{name}) needs from 2 to {MAX_COEFFICIENTS} levels, "
                    "and a name with no '/'. "
                    f"It has {len(found):,}. For a level in every row, use nugget=True."
                )
            warn_of_similar_levels(name, found)
            self.spans[name], start = slice(start, start + len(found)), start + len(found)
        self.span, self.sizes = slice(first, start), [len(each) for each in self.levels.values()]
        self.parameters = tuple(
            Parameter(
                f"sd[{name}]",
                f"how much the levels of {name} differ",
                lambda scales: Prior("HalfNormal", sigma=scales.field),
                lower=0,
            )
            for name in names
        )

    def __reduce__(self) -> tuple:
        return Groups, (self._spellings, self.span.start)

    def __bool__(self) -> bool:
        return bool(self.levels)

    @property
    def labels(self) -> list[str]:
        """A label for each effect."""
        return [f"effect[{name}][{level}]" for name, each in self.levels.items() for level in each]

    def sds(self, values: Values) -> Array:
        """Return each effect's prior sd."""
        return np.repeat(values.groups, self.sizes)

    def indicators(self, frame: pd.DataFrame) -> Array:
        """Return a column for each effect. A level that the fit never saw has none."""
        parts = [
            self._labels(frame, k).to_numpy()[:, None] == np.array(v, object)
            for k, v in self.levels.items()
        ]
        return np.hstack([np.empty((len(frame), 0)), *parts])

    def unseen(self, frame: pd.DataFrame) -> Array:
        """Return a code for each row and group: -1 for a known level, or one for each new level.

        A row that names no level is a new level by itself.
        """
        codes = np.empty((len(frame), len(self.levels)), dtype=np.int64)
        for k, (name, known) in enumerate(self.levels.items()):
            found = pd.factorize(labels := self._labels(frame, name))[0]
            found[found < 0] = found.max() + 1 + np.arange(np.sum(found < 0))
            codes[:, k] = np.where(labels.isin(known), -1, found)
        return codes

    def _labels(self, frame: pd.DataFrame, name: str) -> pd.Series:
        if not columns.has_column(frame, name):
            return pd.Series(None, frame.index, dtype=object)
        return self._spellings[name](columns.column(frame, name))


def _natural(label: str) -> tuple[int, str]:
    return len(label) if label.isdigit() else 1000, label


def new_effects(unseen: Array, sds: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw the sum of each row's new levels' effects, given the codes from `Groups.unseen`."""
    found = np.zeros((count, len(unseen)))
    for codes, sd in zip(unseen.T, sds, strict=True):
        found += rng.normal(0, sd, (count, codes.max() + 2))[:, codes] * (codes >= 0)
    return found
