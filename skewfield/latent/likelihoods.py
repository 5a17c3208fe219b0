"""The rows' likelihoods, given their linear predictors."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from skewfield.covariance import Covariance
from skewfield.latent.blocks import LEAST_NUGGET
from skewfield.numerics.count_terms import tilt_by_counts
from skewfield.numerics.jit import Array
from skewfield.numerics.special import LOG_2PI
from skewfield.numerics.tilting import Tilted, tilt_by_probit
from skewfield.parameters import Values
from skewfield.responses import Continuous, LatentFamily, Rows

_MANY_DRAWS = 90


class RowDraws(NamedTuple):
    """Draws at the rows, a column each.

    Attributes
    ----------
    x, field : ndarray
        The linear predictor less the anchor, and the part of it that is the field.
    theta : Values
        The parameters that go with each.
    """

    x: Array
    field: Array
    theta: Values


class RowLaw(Protocol):
    """Each row's Gaussian law under an approximation, and the site that stands in for the row."""

    slopes: Array
    weights: Array

    @property
    def moments(self) -> Array:
        """Rows of the means and variances."""
        ...


class RowLikelihood:
    """log p(y | η) at one value of the parameters, as a function of x = η - `anchor`.

    `laplace` needs `terms`, and `parameter_terms` if there are parameters. `propagate` needs
    `tilt` and `add_expected_gradient` too.

    Attributes
    ----------
    constant : float
        The part of the log likelihood that `terms` leaves out.
    inexact : ndarray of int, or slice
        The rows whose likelihood is not Gaussian in η.
    noise : ndarray or float
        The variance of a continuous response about η.
    """

    anchor: Array | float = 0.0
    constant = 0.0
    noise: Any = 0.0
    inexact: Any = slice(None)

    def terms(self, x: Array) -> Array:
        """Return rows of the log likelihood, its slope, its weight and the weight's slope.

        The weight is minus the second derivative, and must be positive.
        """
        raise NotImplementedError

    def parameter_terms(self, x: Array) -> Iterator[tuple[int, Array]]:
        """Yield each parameter's position, and the derivatives in it of the first three `terms`."""
        return iter(())

    def rough_predictor(self) -> Array | float:
        """Return a rough x for each row, from that row alone."""
        return 0.0

    def first_sites(self) -> Array:
        """Return rows of precisions and linear terms, for Gaussians that stand in for the rows."""
        raise NotImplementedError

    def tilt(self, cavity: Array, moments: Array) -> tuple[Tilted, Array]:
        """Multiply each inexact row's likelihood by a Gaussian cavity.

        Also return rows of whatever else is wanted of those laws, ending with their skewness.
        `moments` has a guess at their means and variances.
        """
        raise NotImplementedError

    def add_expected_gradient(
        self, moments: Array, slopes: Array, extras: Array, gradient: Values
    ) -> None:
        """Add the gradient in its own parameters, averaged over each row's tilted law."""

    def parameter_moves(self, slopes: Array, of_means: Array, of_variances: Array) -> None:
        """Write how each parameter moves the rows' means, and their variances times `slopes`.

        These only guide an optimiser's first steps.
        """

    def own_curvature(self, x: Array, slopes: Array) -> Array | float:
        """Return the information about the response's parameters that those moves leave out."""
        return 0.0

    def latent_values(self, draws: RowDraws, law: RowLaw, rng: np.random.Generator) -> Array | None:
        """Return what a fit keeps of each draw beside its parameters, a row each."""
        return None


class CountRows(RowLikelihood):
    """Counts or amounts from a family."""

    def __init__(self, family: LatentFamily, rows: Rows, values: Values) -> None:
        self._family = family
        self._rows = rows
        self._values = values
        self.constant = family.row_constants(rows, values.response).sum()

    def terms(self, x: Array) -> Array:
        return self._family.row_terms(self._rows, x, self._values.response)

    def parameter_terms(self, x: Array) -> Iterator[tuple[int, Array]]:
        own = self._values.response
        found = self._family.parameter_terms(self._rows, x, own)
        slopes = self._family.constant_slopes(self._rows, own)
        for position, terms, slope in zip(
            self._values.positions().response, found, slopes, strict=True
        ):
            yield position, np.array([terms[0] + slope, terms[1], terms[2]])

    def rough_predictor(self) -> Array:
        return self._family.empirical_predictor(self._rows)

    def first_sites(self) -> Array:
        rough = self.rough_predictor()
        _, slope, weight, _ = self.terms(rough)
        return np.array([weight, slope + weight * rough])

    def tilt(self, cavity: Array, moments: Array) -> tuple[Tilted, Array]:
        likelihood = self._family.likelihood(self._values.response)
        found = tilt_by_counts(likelihood, self._rows.y, self._rows.sizes, cavity, moments)
        return Tilted(*found[:3]), found[3:]

    def add_expected_gradient(
        self, moments: Array, slopes: Array, extras: Array, gradient: Values
    ) -> None:
        own = self._values.response
        gradient.response += extras[: own.size].sum(axis=1)
        gradient.response += self._family.constant_slopes(self._rows, own).sum(axis=1)

    def parameter_moves(self, slopes: Array, of_means: Array, of_variances: Array) -> None:
        for position in self._values.positions().response:
            variance_slope = self._family.extra_variance(self._values.vector[position])[1]
            of_variances[position] = variance_slope * slopes

    def own_curvature(self, x: Array, slopes: Array) -> Array | float:
        if len(self._family.parameters) < 2:  # One dispersion acts as a variance would.
            return 0.0
        scores = np.array([terms[0] for _, terms in self.parameter_terms(x)])
        scores -= scores.mean(axis=1, keepdims=True)
        return scores @ scores.T

    def latent_values(self, draws: RowDraws, law: RowLaw, rng: np.random.Generator) -> Array:
        order, starts = self._rows.rows_by_site
        return draws.field[order[starts[:-1]]].T


class GaussianRows(RowLikelihood):
    """A continuous response, whose noise is the nugget and any known error.

    A limit is a probit term. The anchor is the response on the field's scale, so a measured row
    has x = -noise.
    """

    def __init__(
        self, response: Continuous, covariance: Covariance, rows: Rows, values: Values
    ) -> None:
        self._response = response
        self._rows = rows
        self._values = values
        self.inexact = rows.hidden
        self.anchor = response.modelled(rows.per_size, values.response)
        self.constant = response.log_jacobian(rows, values.response)
        nugget = covariance.nugget(values.covariance)
        shared = values.sigma**2 * max(nugget, LEAST_NUGGET)
        self.noise = np.full(len(rows.y), shared)
        self._noise_by_own = np.zeros((values.response.size, 1))
        if rows.errors is not None:
            errors, log_slopes = response.modelled_errors(rows, values.response)
            known = errors**2
            self.noise += known
            self._noise_by_own = 2 * known * log_slopes
        at = values.positions()
        self._variance_slopes = np.zeros(len(values))
        self._variance_slopes[at.sigma] = 2 * shared / values.sigma
        self._variance_slopes[covariance.nugget(at.covariance)] = values.sigma**2

    def terms(self, x: Array) -> Array:
        """Return them as if every row were measured."""
        weight = 1 / self.noise
        value = -(weight * x * x + np.log(self.noise) + LOG_2PI) / 2
        return np.array([value, -weight * x, weight, 0 * x])

    def first_sites(self) -> Array:
        sites = np.zeros((2, len(self._rows.y)))
        sites[0] = 1 / self.noise
        sites[0, self.inexact] = self._values.sigma**-2
        sites[1, self.inexact] = self._rows.sides / self._values.sigma
        return sites

    def tilt(self, cavity: Array, moments: Array) -> tuple[Tilted, Array]:
        sides = self._rows.sides
        sd = np.sqrt(self.noise[self.inexact])
        found = tilt_by_probit(np.array([cavity[0] * sd**2, sides * cavity[1] * sd]), 1.0)
        tilted = Tilted(found[0] + np.log(sd), sides * sd * found[1], sd**2 * found[2])
        return tilted, np.array([-found[3] / (2 * sd**2), sides * found[4]])

    def add_expected_gradient(
        self, moments: Array, slopes: Array, extras: Array, gradient: Values
    ) -> None:
        mean, variance = moments
        by_variance = ((mean * mean + variance) / self.noise - 1) / (2 * self.noise)
        by_variance[self.inexact] = extras[0]
        gradient.vector += by_variance.sum() * self._variance_slopes
        anchor_slopes, jacobian_slopes = self._response.slopes(self._rows, self._values.response)
        gradient.response += jacobian_slopes - anchor_slopes @ slopes
        gradient.response += (self._noise_by_own * by_variance).sum(axis=1)

    def parameter_moves(self, slopes: Array, of_means: Array, of_variances: Array) -> None:
        anchor_slopes = self._response.slopes(self._rows, self._values.response)[0]
        of_means[self._values.positions().response] = -anchor_slopes
        of_variances += np.outer(self._variance_slopes, slopes)

    def own_curvature(self, x: Array, slopes: Array) -> Array:
        def gradient(own: Array) -> Array:
            anchor_slopes, jacobian_slopes = self._response.slopes(self._rows, own)
            return jacobian_slopes - anchor_slopes @ slopes

        own = self._values.response
        changes = [gradient(own - step) - gradient(own + step) for step in 1e-4 * np.eye(own.size)]
        return np.reshape(changes, (own.size, own.size)) / 2e-4

    def latent_values(self, draws: RowDraws, law: RowLaw, rng: np.random.Generator) -> Array | None:
        """Return σw at the hidden rows.

        Each value has its own truncated normal law, and a Gaussian copula joins it to the rest.
        """
        rows = self._rows
        hidden = self.inexact
        noise = self.noise[hidden]
        if not hidden.size:
            return None
        mean, variance = law.moments[:, hidden]
        cavity_variance = 1 / (1 / variance - law.weights[hidden])
        cavity_mean = mean - law.slopes[hidden] * cavity_variance
        sd = np.sqrt(cavity_variance + noise)
        own_share = np.minimum(cavity_variance / sd**2 * noise / variance, 1)
        scores = (draws.x[hidden].T - mean) * np.sqrt((1 - own_share) / variance)
        own = rng.standard_normal((len(scores) // 2, len(hidden))) * np.sqrt(own_share)
        scores += np.vstack([own, -own])
        if len(scores) >= _MANY_DRAWS:  # Their exact variance spares the maps some noise.
            scores /= scores.std(axis=0)
        log_levels = log_ndtr(-rows.sides * scores) + log_ndtr(rows.sides * cavity_mean / sd)
        depths = cavity_mean - rows.sides * sd * ndtri_exp(log_levels)
        limits = [
            self._response.modelled(rows.per_size[hidden], own) for own in draws.theta.response
        ]
        return np.array(limits) + depths - draws.theta.beta @ rows.design[hidden].T
