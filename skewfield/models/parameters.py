"""A model's parameters as one vector: the coefficients, then σ, φ, nugget, skewness and α."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skewfield.errors import InputError, suggest
from skewfield.models.priors import Prior
from skewfield.numerics.fields import Field
from skewfield.numerics.jit import Array

SIGMA, PHI, NUGGET, SKEW, ALPHA = -5, -4, -3, -2, -1
"""Positions from the end of the vector. A parameter that a model lacks is fixed there at 0."""

BETA = slice(None, SIGMA)


class Parameters:
    """The labels, priors and bounds of a model's parameter vector.

    Attributes
    ----------
    priors : dict
        A `Prior` or a fixed number for each parameter that the model has, by ArviZ's label.
    position : dict
        Where each of those sits in the vector.
    free : ndarray of int
        The positions of those that are not fixed.
    fixed : ndarray
        A vector holding the fixed values, and zero elsewhere.
    lower, upper : ndarray
        Each position's natural bounds.
    """

    def __init__(self, terms: list[str], field: Field, priors: Mapping[str, Prior | float]) -> None:
        self._field = field
        self.terms, self.priors = terms, dict(priors)
        labels = [*beta_labels(terms), "sigma", "phi", "nugget", field.skew_name, "alpha"]
        self.position = {label: labels.index(label) for label in priors}
        self.lower = np.array([-math.inf] * len(terms) + [0, 0, 0, -field.skew_bound, 0])
        self.upper = np.array([math.inf] * (len(terms) + 2) + [1, field.skew_bound, math.inf])
        self.fixed = np.zeros(len(labels))
        self.free_priors = {k: prior for k, prior in priors.items() if isinstance(prior, Prior)}
        self.free = np.array([self.position[label] for label in self.free_priors], dtype=np.int64)
        for label, prior in priors.items():
            if isinstance(prior, Prior):
                self._check_support(label, prior)
            else:
                self.fixed[self.position[label]] = self._checked(label, prior)

    def is_free(self, position: int) -> bool:
        """Say whether the parameter at a position is estimated."""
        return position % len(self.fixed) in self.free

    def label(self, position: int) -> str:
        """Return the label of the parameter at a position."""
        return next(k for k, at in self.position.items() if at == position % len(self.fixed))

    def fixing(self, values: Mapping[int, float]) -> "Parameters":
        """Return the same parameters with those at some positions fixed."""
        fixed = {self.label(position): value for position, value in values.items()}
        return Parameters(self.terms, self._field, self.priors | fixed)

    def vector(self, values: Mapping[str, Any]) -> Array:
        """Return the vector with these values, which must cover every free parameter."""
        given = by_label(values, self.terms, list(self.priors))
        if missing := [label for label in self.free_priors if label not in given]:
            raise InputError(f"Give a value for {', '.join(missing)}.")
        vector = self.fixed.copy()
        for label, value in given.items():
            vector[self.position[label]] = self._checked(label, value)
        return vector

    def _bounds(self, label: str) -> tuple[float, float]:
        return self.lower[self.position[label]], self.upper[self.position[label]]

    def _checked(self, label: str, value: Any) -> float:
        lower, upper = self._bounds(label)
        if isinstance(value, Prior) or not (
            lower < value < upper or (label, value) == ("nugget", 0)
        ):
            raise InputError(f"{label} must lie between {lower:g} and {upper:g}, not at {value}.")
        return value

    def _check_support(self, label: str, prior: Prior) -> None:
        lower, upper = self._bounds(label)
        if prior._support[0] < lower or prior._support[1] > upper:
            raise InputError(
                f"{label} lies between {lower:g} and {upper:g}, but its prior {prior} reaches "
                "outside. Choose a family that does not, such as TruncatedNormal with bounds."
            )


def beta_labels(terms: list[str]) -> list[str]:
    """Label the coefficients as ArviZ does."""
    return [f"beta[{term}]" for term in terms]


def by_label(given: Mapping[str, Any], terms: list[str], known: list[str]) -> dict[str, Any]:
    """Spread priors or values over scalar labels; "beta[term]" overrides "beta"."""
    spread: dict[str, Any] = {}
    for name in sorted(given, key=lambda name: name != "beta"):
        if name != "beta" and name not in known:
            raise InputError(f"This model has no parameter {name!r}. {suggest(name, known)}")
        labels, value = beta_labels(terms) if name == "beta" else [name], given[name]
        if isinstance(value, Prior):
            spread.update(zip(labels, value._split(len(labels)), strict=True))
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
