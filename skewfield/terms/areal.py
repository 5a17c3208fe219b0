"""An effect for each area, which its neighbours share in part: areal(district)."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, eye_array, hstack

from skewfield.data import columns
from skewfield.errors import InputError, list_some, name_rows
from skewfield.formula.syntax import CallSyntax
from skewfield.numerics.intrinsic import scaled_intrinsic
from skewfield.numerics.jit import Array
from skewfield.parameters import Parameter, Prior, Values
from skewfield.terms.base import Training
from skewfield.terms.effects import Effects, Loading, has_gone, sd_prior
from skewfield.terms.precisions import SeparatelyScaledPrecision


class Areal(Effects):
    """BYM2: sd · (√share · u + √(1 - share) · v), after Riebler and others (2016).

    v is independent between areas, and u is the scaled intrinsic autoregression. The effects are
    each area's own part, and then the contrasts behind u. An area with no rows has one too.
    """

    def __init__(self, syntax: CallSyntax, training: Training) -> None:
        syntax.require_only()
        self.name = syntax.name
        self.columns = tuple(syntax.argument.uses)
        if training.adjacency is None or not syntax.argument.is_column:
            raise InputError(
                f"{self.name} needs a column of labels, and adjacency= (--adjacency) to say which "
                "of them are neighbours."
            )
        self.adjacency = training.adjacency
        self._areas = pd.Index(self.adjacency.labels, dtype=object)
        self.outlines = dict(zip(self._areas, self.adjacency.outlines or (), strict=False))
        if not self.adjacency.pairs:
            raise InputError(f"No two areas of {self.name} are neighbours. Use (1|column) instead.")
        shared = scaled_intrinsic(self.adjacency.weights)
        own = eye_array(len(self._areas))
        self._to_areas = hstack([own, shared.contrasts], format="csr")
        contrasts = [f"contrast {k}" for k in range(shared.precision.shape[0])]
        self.levels = [*(f"{area} alone" for area in self._areas), *contrasts]
        self.loading = self.locate(training.rows).matrix
        self.precision = SeparatelyScaledPrecision([own, shared.precision], _variances)
        self.parameters = (
            Parameter(f"sd[{self.name}]", "how much areas differ", partial(sd_prior, 1.0), lower=0),
            Parameter(
                f"share[{self.name}]",
                "the share of that variance that neighbouring areas have in common",
                Prior("Uniform"),
                lower=0,
                upper=1,
            ),
        )
        self.in_brief = f"{len(self._areas):,} areas of {self.columns[0]}"
        self.in_words = f"Each {self.columns[0]} has an effect, which its neighbours share in part."

    def areas_of(self, rows: pd.DataFrame) -> Array:
        """Return the position of each row's area in the adjacency."""
        labels = columns.labels(columns.column(rows, self.columns[0]))
        positions = self._areas.get_indexer(labels)
        if (is_missing := positions < 0).any():
            raise InputError(
                f"adjacency has no area {list_some(map(repr, labels[is_missing].unique()))}, which "
                f"{self.columns[0]!r} names in {name_rows(rows.index[is_missing])}. It has "
                f"{list_some(self._areas, 4)}. Pair an island with itself to list it."
            )
        return positions

    def locate(self, rows: pd.DataFrame) -> Loading:
        """Read each row's area."""
        return Loading(self._to_areas[self.areas_of(rows)])

    def labels_at(self, rows: pd.DataFrame) -> dict[str, Array]:
        """Return each row's area, if the rows name it."""
        name = self.columns[0]
        if not columns.has_column(rows, name):
            return {}
        return {name: columns.column(rows, name).astype(object).map(columns.label).to_numpy(str)}

    def reported(self) -> tuple[list[str], csr_array]:
        """Return the areas, and the map to each one's whole effect."""
        return list(self._areas), self._to_areas

    def starting_values(self, values: Values) -> Sequence[float]:
        """Start at half of the rows' whole spread, of which half is shared."""
        return [values.sigma / 2, 0.5]

    def boundaries(self, own: Array, values: Values) -> dict[str, str]:
        """Say so if the areas do not differ, or one part has all of their variance."""
        sd, share = (each.name for each in self.parameters)
        if has_gone(own[0], values):
            return {sd: "0: the areas do not differ", share: "no value, since they do not"}
        if own[1] < 0.002:
            return {share: "0: neighbours are no more alike than others"}
        return {share: "1: no area differs from its neighbours by itself"} if own[1] > 0.998 else {}

    def cautions(self, own: Array, values: Values) -> Iterator[str]:
        """Name the islands, since a slip in the labels makes one too."""
        if len(islands := self._areas[self.adjacency.weights.sum(axis=1) == 0]):
            yield f"These areas have no neighbours, and so borrow from none: {list_some(islands)}."


def _variances(own: Array) -> tuple[Array, Array]:
    sd, share = own
    log_slopes = np.array([[2 / sd, 2 / sd], [-1 / (1 - share), 1 / share]])
    return sd**2 * np.array([1 - share, share]), log_slopes
