"""The parameters of a model's parts, gathered into one vector. Only this file knows the order."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pandas as pd

from skewfield.errors import InputError, suggest
from skewfield.numerics.jit import Array
from skewfield.parameters.declaration import Parameter
from skewfield.parameters.priors import Prior, are_of_one_family, density_of, split_prior

SIGMA = Parameter(
    "sigma",
    "the size of departures from the trend",
    lambda scales: Prior("HalfNormal", sigma=2 * scales.field),
    lower=0,
)


class Values:
    """A parameter vector, a gradient in one, or a stack of them, with a view for each part.

    Attributes
    ----------
    vector : ndarray
        All of it. Writing to a view changes this.
    beta : ndarray
        The weights on the design's columns: the coefficients, 1 for any offset, and the terms'
        effects.
    covariance, law, response, terms : ndarray
        Each part's own parameters, in the order that it declares them.
    """

    __slots__ = ("_blocks", "beta", "covariance", "law", "response", "terms", "vector")

    def __init__(self, vector: Array, blocks: tuple[Any, ...]) -> None:
        self.vector = vector
        self._blocks = blocks
        beta, _, covariance, law, response, terms = (
            blocks if vector.ndim == 1 else [(..., k) for k in blocks]
        )
        self.beta = vector[beta]
        self.covariance = vector[covariance]
        self.law = vector[law]
        self.response = vector[response]
        self.terms = vector[terms]

    @property
    def sigma(self) -> Any:
        """The field's scale."""
        vector = self.vector
        at = self._blocks[1]
        return vector.item(at) if vector.ndim == 1 else vector[..., at]

    @sigma.setter
    def sigma(self, value: Any) -> None:
        self.vector[self._blocks[1] if self.vector.ndim == 1 else (..., self._blocks[1])] = value

    def __getitem__(self, draws: Any) -> "Values":
        return Values(self.vector[draws], self._blocks)

    def __iter__(self) -> Iterator["Values"]:
        return (self[draw] for draw in range(len(self)))

    def __len__(self) -> int:
        return len(self.vector)

    def __reduce__(self) -> tuple[Any, ...]:
        return Values, (self.vector, self._blocks)

    def copy(self) -> "Values":
        """Return values that can be changed without changing these."""
        return Values(self.vector.copy(), self._blocks)

    def like(self, vector: Array) -> "Values":
        """Return the views of another vector, or stack of vectors, with the same layout."""
        return Values(vector, self._blocks)

    def positions(self) -> "Values":
        """Return each entry's place in the vector, to index a matrix over the parameters."""
        return Values(np.arange(self.vector.shape[-1]), self._blocks)

    def zeros(self) -> "Values":
        """Return zeros of the same layout, to add a gradient to."""
        return Values(np.zeros(self.vector.shape), self._blocks)


def blocks_of(weights: int, *parts: Any) -> tuple[Any, ...]:
    """Return the slices of `Values` for some weights, a covariance, a field, and so on."""
    counts = [len(part.parameters) if part else 0 for part in parts]
    sizes = [weights, 1, *counts, *[0] * (4 - len(parts))]
    beta, _, *rest = (slice(*ends) for ends in pairwise(accumulate(sizes, initial=0)))
    return beta, weights, *rest


def declared_by(*parts: Any) -> list[Parameter]:
    """Return σ and the parts' parameters, in the vector's order."""
    return [SIGMA, *(parameter for part in parts for parameter in part.parameters)]


class Parameters:
    """The labels, priors and bounds of a model's parameter vector.

    Parameters
    ----------
    coefficients : list of str
        Their names.
    parts : sequence
        The covariance, the field, the response and the terms.
    priors : dict
        A `Prior` or a fixed number for each label. A parameter that has neither is absent, and is
        never shown.
    columns : dict
        The label and the weight of each column of the trend that follows the coefficients'.
    absent : dict, optional
        The values of the absent parameters, where they are not zero.

    Attributes
    ----------
    labels : list of str
        Every position's label, as ArviZ writes it.
    free, free_beta : ndarray of int
        The positions that are estimated, and the coefficients among them.
    fixed : Values
        The fixed values, and zero elsewhere.
    lower, upper : ndarray
        Each position's natural bounds.
    penalty : callable or None
        What maximum likelihood adds at some values. It adds its gradient to a second argument.
    """

    penalty: Callable[[Values, Values], float] | None = None

    def __init__(
        self,
        coefficients: list[str],
        parts: Sequence[Any],
        priors: Mapping[str, Prior | float],
        columns: Mapping[str, float],
        absent: Mapping[str, float] | None = None,
    ) -> None:
        self._held = {**columns, **(absent or {})}
        width = len(coefficients) + len(columns)
        self.coefficients = coefficients
        self._parts = parts
        self._blocks = blocks_of(width, *parts)
        declared = declared_by(*parts)
        self.labels = [*beta_labels(coefficients), *columns, *(each.name for each in declared)]
        self.position = {label: at for at, label in enumerate(self.labels)}
        if len(self.position) < len(self.labels):
            repeated = [label for label, count in Counter(self.labels).items() if count > 1]
            raise InputError(f"Two parameters have the one name {repeated[0]}. Rename a term.")
        self.lower = np.array([-math.inf] * width + [each.lower for each in declared])
        self.upper = np.array([math.inf] * width + [each.upper for each in declared])
        self.set_priors(priors)

    @property
    def declared(self) -> dict[str, Parameter]:
        """The declaration of each parameter that is not a coefficient."""
        return {each.name: each for each in declared_by(*self._parts)}

    @property
    def normal_coefficients(self) -> dict[str, tuple[float, ...]]:
        """The prior mean and sd of each coefficient whose prior is Normal, by its label."""
        return {
            label: density_of(prior).compiled[1:3]
            for label, prior in self.free_priors.items()
            if prior.name == "Normal" and self.position[label] < len(self.coefficients)
        }

    @property
    def are_coefficients_alike(self) -> bool:
        """Whether they all have priors of one family."""
        return are_of_one_family([self.priors[k] for k in beta_labels(self.coefficients)])

    def values(self, vector: Array) -> Values:
        """Return the views of a vector, or of a stack of vectors."""
        return Values(vector, self._blocks)

    def is_free(self, label: str | None) -> bool:
        """Say whether a parameter is estimated."""
        return label in self.free_priors

    def fixing(self, values: Mapping[str, float]) -> "Parameters":
        """Return the same parameters, with some more of them fixed."""
        other = copy(self)
        other.set_priors(self.priors | dict(values))
        return other

    def with_fixed(self, values: Values) -> Values:
        """Return a copy of some values, in which the fixed parameters have their own."""
        merged = self.fixed.copy()
        merged.vector[self.free] = values.vector[self.free]
        return merged

    def read(self, values: Mapping[str, Any]) -> Values:
        """Check a user's values by label, which must cover every free parameter."""
        given = by_label(values, self.coefficients, list(self.priors))
        if missing := [label for label in self.free_priors if label not in given]:
            raise InputError(f"Give a value for {', '.join(missing)}.")
        checked = self.fixed.copy()
        for label, value in given.items():
            checked.vector[self.position[label]] = self._checked(label, value)
        return checked

    def set_priors(self, priors: Mapping[str, Prior | float]) -> None:
        """Check the priors and fixed values, and take them on."""
        self.priors, self.fixed = dict(priors), self.values(np.zeros(len(self.labels)))
        self.fixed.vector[[self.position[label] for label in self._held]] = [*self._held.values()]
        self.free_priors = {k: prior for k, prior in priors.items() if isinstance(prior, Prior)}
        self.free = np.array([self.position[label] for label in self.free_priors], dtype=np.int64)
        self.free_beta = self.free[self.free < len(self.coefficients)]
        for label, prior in priors.items():
            at = self.position[label]
            if not isinstance(prior, Prior):
                self.fixed.vector[at] = self._checked(label, prior)
            elif (
                density_of(prior).lower < self.lower[at] or density_of(prior).upper > self.upper[at]
            ):
                raise InputError(
                    f"{label} lies between {self.lower[at]:g} and {self.upper[at]:g}, but its "
                    f"prior {prior} reaches outside. Choose a family that does not, such as "
                    "TruncatedNormal with bounds."
                )

    def _checked(self, label: str, value: Any) -> float:
        lower = self.lower[self.position[label]]
        upper = self.upper[self.position[label]]
        may_be_zero = label in self.declared and self.declared[label].may_be_zero
        is_circle = value == 1 and any(
            p.ellipse and p.ellipse[0] == label for p in self.declared.values()
        )
        is_edge = is_circle or (may_be_zero and value == 0)
        if isinstance(value, Prior) or not (lower < value < upper or is_edge):
            raise InputError(f"{label} must lie between {lower:g} and {upper:g}, not at {value}.")
        return value


def beta_labels(terms: list[str]) -> list[str]:
    """Label the coefficients as ArviZ does."""
    return [f"beta[{term}]" for term in terms]


def by_label(given: Mapping[str, Any], terms: list[str], known: list[str]) -> dict[str, Any]:
    """Spread priors or values over scalar labels; "beta[term]" overrides "beta"."""
    spread: dict[str, Any] = {}
    for name in sorted(given, key=lambda name: name != "beta"):
        if name != "beta" and name not in known:
            raise InputError(f"This model has no parameter {name!r}. {suggest(name, known)}")
        labels = beta_labels(terms) if name == "beta" else [name]
        value = given[name]
        if isinstance(value, Prior):
            spread.update(zip(labels, split_prior(value, len(labels)), strict=True))
            continue
        if isinstance(value, pd.Series) and value.index.inferred_type == "string":
            value = _by_name(value, labels)
        try:
            values = np.broadcast_to(np.asarray(value, dtype=float), len(labels)).tolist()
        except (TypeError, ValueError) as error:
            count = "a number" if len(labels) == 1 else f"{len(labels)} numbers"
            raise InputError(f"{name} takes a Prior or {count}, not {value!r}.") from error
        spread.update(zip(labels, values, strict=True))
    return spread


def _by_name(values: pd.Series, labels: list[str]) -> pd.Series:
    """Order values that carry the names of terms, as "dist" or as "beta[dist]"."""
    named = values.rename(lambda name: name if name in labels else f"beta[{name}]")
    return named[labels] if sorted(named.index) == sorted(labels) else values
