"""A model's terms together, and where each one is in the parameter vector."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skewfield.errors import InputError
from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.terms.base import ModelTerm, Placement
from skewfield.terms.effects import Effects

_TARGETS = "response", "field", "link", "rate", "prevalence"


class Terms:
    """The terms, those that are `Effects` first. The effects begin at `first` in `Values.beta`.

    Attributes
    ----------
    effects : list of Effects
        The terms whose values every draw holds.
    spans : dict of str to slice
        Where each of those is in `Values.beta`; `span` covers them all.
    loading : sparse array, or None
        Their loadings, side by side.
    own : dict of str to slice
        Where each term's parameters are in `Values.terms`.
    """

    def __init__(self, members: Sequence[ModelTerm], first: int) -> None:
        self._members = sorted(members, key=lambda term: not isinstance(term, Effects))
        self.names = [term.name for term in self]
        for name in self.names:
            if self.names.count(name) > 1 and "(" in name:
                raise InputError(f"{name} is there twice. Give the second a copy of its column.")
            if name in _TARGETS or self.names.count(name) > 1:
                raise InputError(f"The name {name!r} is taken. Give that term another.")
        self.effects = [term for term in self if isinstance(term, Effects)]
        self.parameters = tuple(parameter for term in self for parameter in term.parameters)
        self.own = _spans({term.name: len(term.parameters) for term in self}, 0)
        self.spans = _spans({term.name: term.size for term in self.effects}, first)
        self.effect_count = sum(term.size for term in self.effects)
        self.span = slice(first, first + self.effect_count)
        loadings = [term.loading for term in self.effects]
        self.loading = sparse.hstack(loadings, format="csr") if loadings else None

    def __iter__(self) -> Iterator[ModelTerm]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    def __getitem__(self, name: str) -> ModelTerm:
        return self._members[self.names.index(name)]

    @property
    def labels(self) -> list[str]:
        """A label for each effect."""
        return [f"effect[{term.name}][{level}]" for term in self.effects for level in term.levels]

    @property
    def outlines(self) -> Mapping[str, str]:
        """The polygons of the rows' areas as WKT, by label, if a term has them."""
        return next((term.outlines for term in self if term.outlines), {})

    def with_own(self, values: Values) -> Iterator[tuple[ModelTerm, Array]]:
        """Yield each term, and the values of its parameters."""
        return ((term, values.terms[self.own[term.name]]) for term in self)

    def placement(self, term: ModelTerm, positions: Values, neighbours: int | None) -> Placement:
        """Return where a term is, given where everything of its response is."""
        effects = positions.beta[self.spans.get(term.name, slice(0))]
        return Placement(positions.terms[self.own[term.name]], effects, neighbours)

    def locate(self, rows: pd.DataFrame) -> dict[str, Any]:
        """Return what each term reads from some rows, by its name."""
        return {term.name: term.locate(rows) for term in self}

    def added_by_effects(self, located: Mapping[str, Any], values: Values) -> Array | float:
        """Return what one draw's effects add to the rows that were located."""
        return sum(
            each.weights(own) @ values.beta[self.spans[name]]
            for name, each, own in self._located_effects(located, values)
        )

    def unseen_variance(self, located: Mapping[str, Any], values: Values) -> Array | float:
        """Return the variance of what those rows have beyond the effects, as new levels do."""
        return sum(k.unseen_variance(own) for _, k, own in self._located_effects(located, values))

    def draw_unseen(
        self, located: Mapping[str, Any], values: Values, count: int, rng: np.random.Generator
    ) -> Array | float:
        """Draw that, a row for each draw."""
        parts = self._located_effects(located, values)
        return sum(each.draw_unseen(own, count, rng) for _, each, own in parts)

    def _located_effects(
        self, located: Mapping[str, Any], values: Values
    ) -> Iterator[tuple[str, Any, Array]]:
        for name in self.spans:
            if name in located:
                yield name, located[name], values.terms[self.own[name]]


def _spans(sizes: Mapping[str, int], first: int) -> dict[str, slice]:
    ends = pairwise(accumulate(sizes.values(), initial=first))
    return {name: slice(*pair) for name, pair in zip(sizes, ends, strict=True)}
