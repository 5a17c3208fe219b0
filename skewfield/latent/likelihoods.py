"""The rows' likelihoods, given their linear predictors."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from skewfield.latent.blocks import Noise
from skewfield.numerics.count_terms import tilt_by_counts
from skewfield.numerics.jit import Array
from skewfield.numerics.special import LOG_2PI
from skewfield.numerics.tilting import Tilted, tilt_by_probit
from skewfield.parameters import Values
from skewfield.responses import Continuous, LatentFamily, Rows

_MANY_DRAWS = 90


def with_positive_weights(terms: Array) -> Array:
    """Return some rows' `terms` without any upward curvature, which makes safe, shorter steps."""
    terms = terms.copy()
    terms[2] = np.where(terms[2] > 0, terms[2], 1e-10)
    return terms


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
    is_log_concave = True

    def terms(self, x: Array) -> Array:
        """Return rows of the log likelihood, its slope, its weight and the weight's slope.

        The weight is minus the second derivative, which is positive if `is_log_concave`.
        """
        raise NotImplementedError

    def parameter_terms(self, x: Array) -> Iterator[tuple[int, Array]]:
        """Yield each parameter's position, and the derivatives in it of the first three `terms`."""
        return iter(())

    def add_gradient(self, x: Array, multipliers: tuple[Any, Any, Any], gradient: Values) -> None:
        """Add the gradient in its parameters of the first three `terms`, each times an array."""
        for position, slopes in self.parameter_terms(x):
            pairs = zip(multipliers, slopes, strict=False)
            gradient.vector[position] += sum(np.sum(each * slope) for each, slope in pairs)

    def add_anchor_gradient(self, offset_grad: Array, gradient: Values) -> None:
        """Add the gradient through the anchor and its Jacobian, given that in each row's x."""

    def rough_predictor(self) -> Array | float:
        """Return a rough x for each row, from that row alone."""
        return 0.0

    def first_sites(self) -> Array:
        """Return rows of precisions and linear terms, for Gaussians that stand in for the rows."""
        raise NotImplementedError

    def tilt(self, cavity: Array, moments: Array) -> tuple[Tilted, Array]:
        """Multiply each inexact row's likelihood by a Gaussian cavity.

        Also return three rows: two of whatever else is wanted of those laws, and their skewness.
        `moments` has a guess at their means and variances.
        """
        raise NotImplementedError

    def add_expected_gradient(self, moments: Array, extras: Array, gradient: Values) -> None:
        """Add the gradient in its own parameters, averaged over each row's tilted law."""

    def parameter_moves(self, slopes: Array) -> Iterator[tuple[int, Any, Any]]:
        """Yield each parameter's position, and how it moves the rows' means and variances.

        The second are multiplied by `slopes`. These only guide an optimiser's first steps.
        """
        return iter(())

    def own_curvature(self, x: Array, slopes: Array) -> Array:
        """Return the information about the response's parameters that those moves leave out."""
        return np.empty((0, 0))

    def latent_values(
        self, draws: RowDraws, law: RowLaw | None, rng: np.random.Generator
    ) -> Array | None:
        """Return what a fit keeps of each draw beside its parameters, a row each.

        The draws are from an approximate `law`, in mirrored halves; or with None they are exact.
        """
        return None


class CountRows(RowLikelihood):
    """Counts or amounts from a family. With `keeps_field`, a draw keeps each site's value."""

    def __init__(
        self, family: LatentFamily, rows: Rows, values: Values, keeps_field: bool = True
    ) -> None:
        self._family = family
        self._rows = rows
        self._values = values
        self._keeps_field = keeps_field
        self.is_log_concave = family.is_log_concave
        self.constant = family.row_constants(rows, values.response).sum()

    def terms(self, x: Array) -> Array:
        return self._family.row_terms(self._rows, x, self._values.response)

    def parameter_terms(self, x: Array) -> Iterator[tuple[int, Array]]:
        own = self._values.response
        by_parameter = self._family.parameter_terms(self._rows, x, own)
        slopes = self._family.constant_slopes(self._rows, own)
        positions = self._values.positions().response
        for position, terms, slope in zip(positions, by_parameter, slopes, strict=True):
            yield position, np.array([terms[0] + slope, terms[1], terms[2]])

    def rough_predictor(self) -> Array:
        return self._family.empirical_predictor(self._rows)

    def first_sites(self) -> Array:
        rough = self.rough_predictor()
        _, slope, weight, _ = with_positive_weights(self.terms(rough))
        return np.array([weight, slope + weight * rough])

    def tilt(self, cavity: Array, moments: Array) -> tuple[Tilted, Array]:
        likelihood = self._family.likelihood(self._values.response)
        y = self._family.compiled_y(self._rows, self._values.response)
        tilted = tilt_by_counts(likelihood, y, self._rows.sizes, cavity, moments)
        return Tilted(*tilted[:3]), tilted[3:]

    def add_expected_gradient(self, moments: Array, extras: Array, gradient: Values) -> None:
        own = self._values.response
        by_parameter = self._family.by_parameter(self._rows, list(extras[:2]))
        gradient.response += [k.sum() for k in by_parameter]
        gradient.response += self._family.constant_slopes(self._rows, own).sum(axis=1)

    def parameter_moves(self, slopes: Array) -> Iterator[tuple[int, Any, Any]]:
        for position in self._values.positions().response:
            variance_slope = self._family.extra_variance(self._values.vector[position])[1]
            yield position, 0.0, variance_slope * slopes

    def own_curvature(self, x: Array, slopes: Array) -> Array:
        count = len(self._family.parameters)
        if count < 2 and not self._family.is_inflated:  # One dispersion acts as a variance would.
            return np.zeros((count, count))
        scores = np.array([terms[0] for _, terms in self.parameter_terms(x)])
        scores -= scores.mean(axis=1, keepdims=True)
        return scores @ scores.T

    def latent_values(
        self, draws: RowDraws, law: RowLaw | None, rng: np.random.Generator
    ) -> Array | None:
        order, starts = self._rows.rows_by_site
        return draws.field[order[starts[:-1]]].T if self._keeps_field else None


class GaussianRows(RowLikelihood):
    """A continuous response, whose noise is what the field leaves and any known error.

    A limit is a probit term. The anchor is the response on the field's scale, so a measured row
    has x = -noise. `spread` is a typical sd of the rows, for EP to start from.
    """

    def __init__(
        self, response: Continuous, rows: Rows, values: Values, noise: Noise, spread: float
    ) -> None:
        self._response = response
        self._rows = rows
        self._values = values
        self._spread = spread
        self.inexact = rows.hidden
        self.anchor = response.modelled(rows.per_size, values.response)
        self.constant = response.log_jacobian(rows, values.response)
        self.noise = np.full(len(rows.y), noise.variance)
        self._noise_slopes: dict[int, Any] = {
            position: noise.slopes[position] for position in np.flatnonzero(noise.slopes).tolist()
        }
        if rows.errors is not None:
            errors, log_slopes = response.modelled_errors(rows, values.response)
            self.noise += errors**2
            positions = values.positions().response.tolist()
            self._noise_slopes |= zip(positions, 2 * errors**2 * log_slopes, strict=True)

    def terms(self, x: Array) -> Array:
        weight = 1 / self.noise
        value = -(weight * x * x + np.log(self.noise) + LOG_2PI) / 2
        terms = np.array([value, -weight * x, weight, 0 * x])
        if self.inexact.size:
            scale = self._rows.sides / np.sqrt(self.noise[self.inexact])
            z = scale * x[self.inexact]
            log_chance = log_ndtr(z)
            ratio = np.exp(-(z * z + LOG_2PI) / 2 - log_chance)
            bend = ratio * (z + ratio)
            bend_slope = ratio - bend * (z + 2 * ratio)
            terms[:, self.inexact] = (
                log_chance,
                scale * ratio,
                scale**2 * bend,
                scale**3 * bend_slope,
            )
        return terms

    def parameter_terms(self, x: Array) -> Iterator[tuple[int, Array]]:
        # Each row's likelihood depends on x only through x over its sd.
        _, slope, weight, weight_slope = self.terms(x)
        is_density = np.ones(len(x))
        is_density[self.inexact] = 0.0
        by_log_sd = [x * slope + is_density, slope - x * weight, 2 * weight + x * weight_slope]
        by_variance = -np.array(by_log_sd) / (2 * self.noise)
        for position, noise_slope in self._noise_slopes.items():
            yield position, by_variance * noise_slope

    def add_anchor_gradient(self, offset_grad: Array, gradient: Values) -> None:
        anchor_slopes, jacobian_slopes = self._response.slopes(self._rows, self._values.response)
        gradient.response += jacobian_slopes - anchor_slopes @ offset_grad

    def rough_predictor(self) -> Array:
        return np.zeros(len(self.noise))

    def first_sites(self) -> Array:
        sites = np.zeros((2, len(self._rows.y)))
        sites[0] = 1 / self.noise
        sites[0, self.inexact] = self._spread**-2
        sites[1, self.inexact] = self._rows.sides / self._spread
        return sites

    def tilt(self, cavity: Array, moments: Array) -> tuple[Tilted, Array]:
        sides = self._rows.sides
        sd = np.sqrt(self.noise[self.inexact])
        scaled = np.array([cavity[0] * sd**2, sides * cavity[1] * sd])
        log_mass, mean, variance, by_shape, skewness = tilt_by_probit(scaled, 1.0)
        tilted = Tilted(log_mass + np.log(sd), sides * sd * mean, sd**2 * variance)
        return tilted, np.array([-by_shape / (2 * sd**2), 0 * sd, sides * skewness])

    def add_expected_gradient(self, moments: Array, extras: Array, gradient: Values) -> None:
        mean, variance = moments
        by_variance = ((mean * mean + variance) / self.noise - 1) / (2 * self.noise)
        by_variance[self.inexact] = extras[0]
        for position, noise_slope in self._noise_slopes.items():
            gradient.vector[position] += np.sum(by_variance * noise_slope)

    def parameter_moves(self, slopes: Array) -> Iterator[tuple[int, Any, Any]]:
        anchor_slopes = self._response.slopes(self._rows, self._values.response)[0]
        own = self._values.positions().response.tolist()
        for position, anchor_slope in zip(own, anchor_slopes, strict=True):
            yield position, -anchor_slope, 0.0
        for position in self._noise_slopes.keys() - set(own):
            yield position, 0.0, self._noise_slopes[position] * slopes

    def own_curvature(self, x: Array, slopes: Array) -> Array:
        def gradient(own: Array) -> Array:
            anchor_slopes, jacobian_slopes = self._response.slopes(self._rows, own)
            return jacobian_slopes - anchor_slopes @ slopes

        own = self._values.response
        changes = [gradient(own - step) - gradient(own + step) for step in 1e-4 * np.eye(own.size)]
        return np.reshape(changes, (own.size, own.size)) / 2e-4

    def latent_values(
        self, draws: RowDraws, law: RowLaw | None, rng: np.random.Generator
    ) -> Array | None:
        """Return σw at the hidden rows, each from a truncated normal law."""
        rows = self._rows
        hidden = self.inexact
        if not hidden.size:
            return None
        if law is None:
            mean = draws.x[hidden].T
            sd = np.sqrt(self.noise[hidden])
            scores = rng.standard_normal(mean.shape)
        else:
            mean, sd, scores = self._joined_by_copula(draws, law, rng)
        log_levels = log_ndtr(-rows.sides * scores) + log_ndtr(rows.sides * mean / sd)
        depths = mean - rows.sides * sd * ndtri_exp(log_levels)
        limits = [
            self._response.modelled(rows.per_size[hidden], own) for own in draws.theta.response
        ]
        return np.array(limits) + depths - (rows.trend[hidden] @ draws.theta.beta.T).T

    def _joined_by_copula(
        self, draws: RowDraws, law: RowLaw, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """Return each hidden value's law given the rest, and scores that follow the draws."""
        hidden = self.inexact
        noise = self.noise[hidden]
        mean, variance = law.moments[:, hidden]
        variance = np.maximum(variance, 1e-12 * noise)
        cavity_variance = 1 / (1 / variance - law.weights[hidden])
        cavity_mean = mean - law.slopes[hidden] * cavity_variance
        sd = np.sqrt(cavity_variance + noise)
        own_share = np.minimum(cavity_variance / sd**2 * noise / variance, 1)
        scores = (draws.x[hidden].T - mean) * np.sqrt((1 - own_share) / variance)
        own = rng.standard_normal((len(scores) // 2, len(hidden))) * np.sqrt(own_share)
        scores += np.vstack([own, -own])
        if len(scores) >= _MANY_DRAWS:  # Their exact variance spares the maps some noise.
            scores /= scores.std(axis=0)
        return cavity_mean, sd, scores
