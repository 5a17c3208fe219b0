"""The latent vector's law given the hyperparameters, with the normal coefficients inside it."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from skewfield.inference.objectives.marginal import MarginalLikelihood
from skewfield.inference.space import Space
from skewfield.latent import Approximation
from skewfield.models.base import Model
from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.runtime import thread_map

_EXPLORING = 1e-2
"""How near, in posterior sds, the latent vector need come at a design's points."""
_SLACK = 0.01
"""The error that is allowed in a log density, where that alone is wanted."""
_FARTHEST = 3.0
"""How far from the mode, in its sds, a start follows the slopes there."""


class Conditionals:
    """A model whose system has the coefficients with Normal priors as its first block.

    Attributes
    ----------
    means : dict
        Those coefficients' prior means, by label.
    axes : ndarray
        From that block's values to the coefficients.
    mean_slopes : ndarray
        Once `linearised`, how the latent vector's mean moves along each axis, a column each.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        priors = model.parameters.normal_coefficients
        self.means = {label: mean for label, (mean, _) in priors.items()}
        self.system = model.system("coefficients")
        first: Any = self.system.blocks[0]
        self.axes = first.axes if priors else np.eye(0)
        self.likelihood = MarginalLikelihood(model, self.system)
        self._start_at_mode = np.empty(0)
        self._start_slopes = np.empty(0)
        self.mean_slopes = np.empty((self.system.stack.size, 0))

    def linearised(self, space: Space) -> "Conditionals":
        """Return a copy that knows how the law moves about a space's origin.

        Each evaluation then starts from near its end, and from nothing that other threads change.
        """
        centre = self.at(space.values(np.zeros(space.size)))

        def slopes(axis: Array) -> tuple[Array, Array]:
            try:
                law = self._law(space.values(axis), centre.restart, _SLACK / 10)
            except FloatingPointError:
                law = centre
            return law.restart - centre.restart, law.mean - centre.mean

        by_axis = thread_map(slopes, np.eye(space.size))
        other = copy(self)
        other._start_at_mode = centre.restart  # noqa: SLF001
        starts: Array = np.reshape(
            [each[0] for each in by_axis], (space.size, *centre.restart.shape)
        )
        other._start_slopes = np.moveaxis(starts, 0, -1)  # noqa: SLF001
        other.mean_slopes = np.reshape([k[1] for k in by_axis], (space.size, centre.mean.size)).T
        return other

    def by_propagation(self) -> "Conditionals":
        """Return the same model under expectation propagation."""
        other = copy(self)
        other.model = self.model.planned(replace(self.model.plan, approximation="ep"))
        other.likelihood = MarginalLikelihood(other.model, self.system)
        return other

    def at(self, values: Values, position: Array | None = None) -> Approximation:
        """Return the law, where the values hold the coefficients' prior means.

        Once `linearised`, it takes their position too.
        """
        return self._law(values, None if position is None else self._start(position), 0.0)

    def log_marginal(self, values: Values, position: Array) -> float:
        """Return log p(y | hyperparameters), or -inf."""
        try:
            return self._law(values, self._start(position), _SLACK).log_marginal
        except FloatingPointError:
            return -np.inf

    def with_gradient(self, values: Values, position: Array) -> tuple[float, Values]:
        """Return the same, and its gradient."""
        return self.likelihood(values, self._start(position))

    def _law(self, values: Values, start: Array | None, slack: float) -> Approximation:
        return self.likelihood.approximation(values, False, _EXPLORING, start, slack)

    def _start(self, position: Array) -> Array:
        start = self._start_at_mode + self._start_slopes @ position.clip(-_FARTHEST, _FARTHEST)
        if start.ndim == 2:  # EP's sites, whose precisions must stay positive.
            start = np.where(start[0] > self._start_at_mode[0] / 4, start, self._start_at_mode)
        return start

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
