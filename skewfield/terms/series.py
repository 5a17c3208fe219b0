"""What a walk and an autoregression share: a Markov series that is seen at uneven times."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from skewfield.data import columns
from skewfield.data.times import as_dates, time_label
from skewfield.errors import InputError
from skewfield.formula.along import Along
from skewfield.formula.syntax import CallSyntax
from skewfield.numerics.jit import Array
from skewfield.terms.base import Training
from skewfield.terms.effects import Loading


class Steps(Protocol):
    """A Markov law."""

    def step(self, own: Array, gaps: Array) -> tuple[Array, Array]:
        """Return the slope and the variance of the series after some gaps, given it before.

        They are the same backwards. After an infinite gap, the slope is 0.
        """
        ...


class Series:
    """The distinct times of each series in the fitted rows, one series after another.

    Attributes
    ----------
    times, owners : ndarray
        Each knot's time, and which series it is in.
    gaps : ndarray
        From each knot to the next, which is infinite at the end of a series.
    """

    def __init__(self, syntax: CallSyntax, training: Training) -> None:
        self._along = Along(syntax, training.rows, training.times)
        self._by = syntax.by
        self._names = pd.Index([""], dtype=object)
        if self._by:
            column = columns.column(training.rows, self._by)
            columns.labels(column)
            self._spelling = training.times.levels(column)
            self._names = pd.Index(self._spelling.labels, dtype=object)
        pairs = np.column_stack([self._owners_of(training.rows), self._along.fitted])
        owners, self.times = np.unique(pairs, axis=0).T
        self.owners = owners.astype(int)
        self.gaps = np.where(np.diff(owners) == 0, np.diff(self.times), np.inf)
        if np.isfinite(self.gaps).sum() < 2:
            raise InputError(
                f"{syntax.name} needs three values of {syntax.argument.label} in a series, or two "
                "in each of several. For fewer, use a factor or (1|column)."
            )
        self._distinct = np.unique(self.times)

    @property
    def labels(self) -> list[str]:
        """A label for each knot."""
        times = as_dates(self.times) if self._along.has_dates else self.times
        texts = [time_label(k) if self._along.has_dates else columns.label(float(k)) for k in times]
        return [
            f"{k}:{t}" if self._by else t
            for k, t in zip(self._names[self.owners], texts, strict=True)
        ]

    def _owners_of(self, rows: pd.DataFrame) -> Array:
        """Return each row's series. New ones follow the fitted, and a nameless row is its own."""
        if not self._by:
            return np.zeros(len(rows), dtype=int)
        names = pd.Series(None, rows.index, dtype=object)
        if columns.has_column(rows, self._by):
            names = self._spelling(columns.column(rows, self._by))
        owners = self._names.get_indexer(names)
        codes = pd.factorize(names)[0]
        codes[codes < 0] = codes.max() + 1 + np.arange(np.sum(codes < 0))
        return np.where(owners < 0, len(self._names) + codes, owners)

    def locate(self, rows: pd.DataFrame, law: Steps, to_knots: csr_array) -> "BetweenKnots":
        """Find the knots on either side of some rows. `to_knots` maps the effects to those."""
        times = self._along(rows)
        owners = self._owners_of(rows)

        def keys(owner: Array, time: Array) -> Array:
            return owner * (len(self._distinct) + 1) + np.searchsorted(
                self._distinct, time, "right"
            )

        following = np.searchsorted(keys(self.owners, self.times), keys(owners, times), "right")
        knots = np.column_stack([following - 1, following])
        exists = (knots >= 0) & (knots < len(self.times))
        knots = knots.clip(0, len(self.times) - 1)
        exists &= self.owners[knots] == owners[:, None]
        gaps = np.where(exists, np.abs(times[:, None] - self.times[knots]), np.inf)
        stretches = np.column_stack([owners, following])
        return BetweenKnots(
            to_knots[knots[:, 0]], to_knots[knots[:, 1]], gaps, stretches, law, times
        )


@dataclass(frozen=True)
class BetweenKnots(Loading):
    """Rows of a series, each of which depends on only the knots beside it.

    Attributes
    ----------
    matrix, after : sparse array
        From the effects to the knot at or before each row, and to the next.
    gaps : ndarray, (row, 2)
        To those two; infinite where there is none.
    stretches : ndarray, (row, 2)
        Rows that lie between the same knots share a pair of numbers.
    """

    after: csr_array
    gaps: Array
    stretches: Array
    law: Steps
    times: Array

    def fixed_matrix(self, term: str) -> csr_array:
        """Return the weights of rows that are all at knots."""
        if self.gaps[:, 0].any():
            raise InputError(
                f"New rows can bring their own responses only at times that {term} was fitted at. "
                "Leave the responses out, or refit with those rows."
            )
        return self.matrix

    def _bridge(self, own: Array, gaps: Array) -> tuple[Array, Array, Array]:
        """Return the weights on the values before and after, and the variance that is left."""
        (before, after), (so_far, onward) = self.law.step(own, gaps.T)
        is_first = np.isinf(gaps[:, 0]) & np.isfinite(gaps[:, 1])
        with np.errstate(invalid="ignore", divide="ignore"):
            gain = np.where(
                np.isinf(gaps[:, 1]), 0.0, after * so_far / (after**2 * so_far + onward)
            )
            variance = so_far * (1 - gain * after)
        gain = np.where(is_first, after, gain)
        return before * (1 - gain * after), gain, np.where(is_first, onward, variance)

    def weights(self, own: Array) -> csr_array:
        """Return each row's weights on the effects."""
        before, after, _ = self._bridge(own, self.gaps)
        return csr_array(self.matrix * before[:, None] + self.after * after[:, None])

    def unseen_variance(self, own: Array) -> Array:
        """Return the variance that the knots leave."""
        return self._bridge(own, self.gaps)[2]

    def draw_unseen(self, own: Array, count: int, rng: np.random.Generator) -> Array:
        """Draw that, each time given the one before it and the next knot."""
        points, first, inverse = np.unique(
            np.column_stack([self.stretches, self.times]), True, True, axis=0
        )
        is_onward = np.append(False, (np.diff(points[:, :2], axis=0) == 0).all(axis=1))
        gaps = self.gaps[first]
        gaps[is_onward, 0] = np.diff(points[:, 2])[is_onward[1:]]
        before, _, variance = self._bridge(own, gaps)
        draws = np.sqrt(variance)[:, None] * rng.standard_normal((len(points), count))
        for k in np.flatnonzero(is_onward):
            draws[k] += before[k] * draws[k - 1]
        return draws[inverse.ravel()].T
