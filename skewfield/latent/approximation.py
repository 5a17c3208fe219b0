"""A Gaussian law for the latent vector given the rows, and what follows from it."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from skewfield.latent.factorisation import State, SystemFactor
from skewfield.latent.likelihoods import RowDraws
from skewfield.latent.priors import BlockValue
from skewfield.latent.system import FixedSystem
from skewfield.numerics.jit import Array
from skewfield.numerics.matrices import matched_normals, symmetric_root
from skewfield.parameters import Values

_VALUES_AT_ONCE = 4e6

type Shifts = Callable[[slice], Array]
"""Returns what is added to the latent vector in some draws, a column each."""


class Approximation:
    """N(u; `mean`, H⁻¹).

    Attributes
    ----------
    log_marginal : float
        The approximation to log p(y | θ).
    x, slopes : ndarray
        Each row's x at the mean, and the slope there of the Gaussian that stands in for it.
    restart : ndarray
        Where another run of the same method, at nearby parameters, can start.
    """

    log_marginal: float
    restart: Array

    def __init__(
        self, conditional: FixedSystem, factorisation: SystemFactor, state: State, slopes: Array
    ) -> None:
        self.system = conditional.system
        self.values = conditional.values
        self.rows = conditional.rows
        self.factorisation = factorisation
        self.weights = factorisation.weights
        self.state = state
        self.slopes = slopes
        self.x = conditional.offset + state.deviation

    @cached_property
    def mean(self) -> Array:
        """The blocks' means, end to end."""
        return np.concatenate([u for u, _ in self.by_block])

    @cached_property
    def moments(self) -> Array:
        """Rows of each row's mean and variance."""
        factorisation = self.factorisation
        inexact = self.rows.inexact
        variances = factorisation.row_variances.copy()
        most = (1 - factorisation.least_cavity) / np.maximum(factorisation.weights[inexact], 1e-300)
        variances[inexact] = np.minimum(variances[inexact], most)
        return np.array([self.x, variances])

    def left_out(self) -> tuple[Array, Array]:
        """Return the mean and variance of each row's η, with any noise, given the other rows."""
        mean, variance = self.moments
        variance = variance / self.factorisation.left_out_shares(variance)
        return self.rows.anchor + mean - self.slopes * variance, variance + self.rows.noise

    def left_out_by_set(self, sets: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """Return `left_out`, and the same with each row's whole set left out.

        `sets` has a row of members for each, with -1 in any unused places.
        """
        is_member = sets >= 0
        is_pair = is_member[:, :, None] & is_member[:, None]
        first, second = (
            np.broadcast_to(k, is_pair.shape)[is_pair] for k in (sets[:, :, None], sets[:, None])
        )
        precisions = np.tile(np.eye(sets.shape[1]), (len(sets), 1, 1))
        precisions[is_pair] = self.factorisation.working_precisions(first, second)
        alone = np.eye(sets.shape[1]) / precisions.diagonal(axis1=1, axis2=2)[:, None]
        working = self.rows.anchor + self.x + self.slopes / self.weights
        slopes = np.where(is_member, self.slopes[sets], 0.0)
        laws = np.empty((2, 2, len(self.x)))
        for law, covariances in zip(laws, (alone, np.linalg.inv(precisions)), strict=True):
            law[0, sets[is_member]] = -(covariances @ slopes[..., None])[is_member, 0]
            law[1, sets[is_member]] = covariances.diagonal(axis1=1, axis2=2)[is_member]
        laws[:, 0] += working
        laws[:, 1] = np.maximum(laws[:, 1] - 1 / self.weights, 0) + self.rows.noise
        return tuple(laws[0]), tuple(laws[1])

    def gradient(self) -> Values:
        """Return the gradient of `log_marginal` in the parameters."""
        raise NotImplementedError

    def prior_gradient(
        self, adjoint: State | None = None, further: Sequence[Array] | None = None
    ) -> Values:
        """Return the gradient through the blocks' priors.

        `adjoint` carries the mode's movement, and `further` is added to each prior's entries'.
        """
        factorisation = self.factorisation
        lefts = [BlockValue(u / 2, dual / 2) for u, dual in self.by_block]
        for k, moved in enumerate(factorisation.by_block(adjoint) if adjoint else ()):
            lefts[k] = BlockValue(lefts[k].u + moved.u, lefts[k].dual + moved.dual)
        gradient = self.values.zeros()
        by_determinant = factorisation.determinant_gradients()
        for k, prior in enumerate(factorisation.priors):
            entries_grad = prior.form_gradient(lefts[k], self.by_block[k]) + by_determinant[k]
            if further:
                entries_grad += further[k]
            gradient.vector += prior.pull_back(entries_grad) @ prior.jacobian
        return gradient

    def information(self, wanted: Array) -> Array:
        """Estimate the information about the parameters at some positions, to scale steps by.

        It is the average information of Gilmour, Thompson and Cullis (1995).
        """
        of_means, of_variances = np.zeros((2, len(wanted), len(self.x)))
        place_of = {position: k for k, position in enumerate(wanted.tolist())}
        for position, of_mean, of_variance in self.rows.parameter_moves(self.slopes):
            if position in place_of:
                of_means[place_of[position]] += of_mean
                of_variances[place_of[position]] += of_variance
        design = self.system.trend.design
        is_coefficient = wanted < design.shape[1]
        of_means[is_coefficient] = design[:, wanted[is_coefficient]].T
        parts = zip(self.system.blocks, self.factorisation.priors, self.by_block, strict=True)
        for block, prior, value in parts:
            of_variances += (block.loading @ prior.moves(value).T @ prior.jacobian[:, wanted]).T
        moves = of_means + of_variances
        weighted = self.weights[:, None] * moves.T
        weighted -= self.weights[:, None] * self.factorisation.solve(weighted).deviation
        # Variances carry half the information, and on average share none with the coefficients.
        is_variance = of_variances.any(axis=1)
        shares = 1 - np.outer(is_variance, is_variance) / 2
        shares -= np.outer(is_variance, is_coefficient) + np.outer(is_coefficient, is_variance)
        information = shares * (moves @ weighted)
        own = self.values.positions().response
        selector = (own[:, None] == wanted).astype(float)
        information += selector.T @ self.rows.own_curvature(self.x, self.slopes) @ selector
        return (information + information.T) / 2

    def values_at_mean(self) -> Values:
        """Return the parameters, with each block that has a place there at its mean."""
        values = self.values.copy()
        for block, span in zip(self.system.blocks, self.system.stack.spans, strict=True):
            block.record(self.mean[span, None], values.vector[None])
        return values

    def covariance_of(self, span: slice) -> Array:
        """Return the columns of H⁻¹ that belong to a span of the latent vector."""
        units = np.zeros((self.system.stack.size, span.stop - span.start))
        units[span] = np.eye(units.shape[1])
        return self.factorisation.covariance_times(units) if units.size else units

    def draw(
        self,
        theta: Array,
        rng: np.random.Generator,
        *,
        match: bool = False,
        shifts: Shifts | None = None,
    ) -> tuple[Array, Array | None]:
        """Draw the latent vector twice for each row of `theta`, the second mirroring the first.

        With `match`, the draws of all blocks but the field have exactly their covariance, if there
        are enough of them.

        Returns
        -------
        theta, latent : ndarray, (2, draw, ...)
            The parameters with each block recorded, and `RowLikelihood.latent_values`.
        """
        stack = self.system.stack
        others = slice(0, stack.spans[-1].start)
        match = match and 0 < others.stop <= len(theta)
        if match:
            columns = self.covariance_of(others)
            regression = np.linalg.solve(columns[others], columns.T).T
            wanted = (
                symmetric_root(columns[others]) @ matched_normals(len(theta), others.stop, rng).T
            )
        size = max(16, int(_VALUES_AT_ONCE // (stack.size + len(self.x))))
        parts = []
        for batch in (slice(start, start + size) for start in range(0, len(theta), size)):
            noise = self.factorisation.draw(len(theta[batch]), rng)
            if match:
                noise += regression @ (wanted[:, batch] - noise[others])
            draws = self.mean[:, None] + np.hstack([noise, -noise])
            if shifts:
                draws += np.tile(shifts(batch), 2)
            parts.append(self.recorded(draws, theta[batch], rng))
        thetas, latents = zip(*parts, strict=True)
        return np.hstack(thetas), None if latents[0] is None else np.hstack(latents)

    def recorded(
        self, draws: Array, theta: Array, rng: np.random.Generator
    ) -> tuple[Array, Array | None]:
        """Return what `draw` does, from columns of mirrored draws."""
        both = np.tile(theta, (2, 1))
        latent = self.rows.latent_values(self.at_rows(draws, both), self, rng)
        both = both.reshape(2, len(theta), -1)
        return both, None if latent is None else latent.reshape(2, len(theta), -1)

    def at_rows(self, draws: Array, theta: Array) -> RowDraws:
        """Record columns of draws in rows of `theta`, and return what they give the rows."""
        stack = self.system.stack
        blocks = self.system.blocks
        for block, span in zip(blocks, stack.spans, strict=True):
            block.record(draws[span], theta)
        x = (self.x - self.state.deviation)[:, None] + stack.loading @ draws
        return RowDraws(x, blocks[-1].loading @ draws[stack.spans[-1]], self.values.like(theta))

    @cached_property
    def by_block(self) -> list[BlockValue]:
        """Each block's mean."""
        return self.factorisation.by_block(self.state)
