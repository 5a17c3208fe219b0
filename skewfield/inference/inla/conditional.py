"""The latent vector's law given the hyperparameters, with the normal coefficients inside it."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from skewfield.inference.objectives.marginal import MarginalLikelihood
from skewfield.latent import Approximation
from skewfield.models.base import Model
from skewfield.numerics.jit import Array
from skewfield.parameters import Values

_EXPLORING = 1e-2
"""How near, in posterior sds, the latent vector need come where only the value is wanted."""


class Conditionals:
    """A model whose system has the coefficients with Normal priors as its first block.

    Attributes
    ----------
    means : dict
        Those coefficients' prior means, by label.
    axes : ndarray
        From that block's values to the coefficients.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        priors = model.parameters.normal_coefficients
        self.means = {label: mean for label, (mean, _) in priors.items()}
        self.system = model.system("coefficients")
        first: Any = self.system.blocks[0]
        self.axes = first.axes if priors else np.eye(0)
        self.likelihood = MarginalLikelihood(model, self.system)
        self._restarts: dict[bytes, Array] = {}
        self._common_start: Array | None = None

    def starting_from(self, values: Values) -> "Conditionals":
        """Return a copy that starts each new evaluation from this one, so threads can share it."""
        other = copy(self)
        other._common_start = self.at(values).restart  # noqa: SLF001
        return other

    def by_propagation(self) -> "Conditionals":
        """Return the same model under expectation propagation."""
        other = copy(self)
        other.model = self.model.planned(replace(self.model.plan, approximation="ep"))
        other.likelihood = MarginalLikelihood(other.model, self.system)
        other._restarts = {}  # noqa: SLF001
        return other

    def at(self, values: Values) -> Approximation:
        """Return the law, where the values hold the coefficients' prior means."""
        key = values.vector.tobytes()
        start = self._restarts.get(key, self._common_start)
        law = self.likelihood.approximation(values, False, _EXPLORING, start)
        self._restarts[key] = law.restart
        return law

    def log_marginal(self, values: Values) -> float:
        """Return log p(y | hyperparameters), or -inf."""
        try:
            return self.at(values).log_marginal
        except FloatingPointError:
            return -np.inf

    def coefficient_moments(self, law: Approximation) -> tuple[Array, Array]:
        """Return the coefficients' means and sds."""
        axes = self.axes
        span = slice(0, len(axes))
        covariance = law.covariance_of(span)[span]
        means = np.array(list(self.means.values())) + axes @ law.mean[span]
        return means, np.sqrt(np.einsum("ij,jk,ik->i", axes, covariance, axes))


class Joint:
    """A small system's whole Gaussian law, in variables that the counts pin down.

    They are the terms before the field, and then each site's average η in place of its field.

    Attributes
    ----------
    mean, cov : ndarray
        Their moments.
    to_terms, to_rows : ndarray
        The matrices from them to the latent vector, and to the rows' η.
    """

    def __init__(self, conditionals: Conditionals, law: Approximation) -> None:
        stack = conditionals.system.stack
        field = stack.spans[-1]
        others = slice(0, field.start)
        sites = conditionals.system.blocks[-1].grouping  # type: ignore[attr-defined]
        self._site_of = sites.site_of
        loading = stack.loading[:, others].toarray()
        self._averages = sites.total(loading) / np.bincount(sites.site_of)[:, None]
        self._within = loading - self._averages[sites.site_of]
        self.mean = self._from_terms(law.mean)
        self.cov = self._from_terms(self._from_terms(law.covariance_of(slice(0, stack.size))).T)

    def _from_terms(self, u: Array) -> Array:
        others, field = np.split(u, [self._averages.shape[1]])
        return np.concatenate([others, field + self._averages @ others])

    def to_terms(self, variables: Array) -> Array:
        """Return the latent vector at some values of the variables, a column each."""
        others, sites = np.split(variables, [self._averages.shape[1]])
        return np.concatenate([others, sites - self._averages @ others])

    def to_rows(self, variables: Array) -> Array:
        """Return how the rows' η move with the variables, a column each."""
        others, sites = np.split(variables, [self._averages.shape[1]])
        return sites[self._site_of] + self._within @ others
