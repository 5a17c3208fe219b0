"""A Gaussian law for the latent vector given the rows, and what follows from it."""

from functools import cached_property

import numpy as np

from skewfield.latent.factorisation import State, SystemFactor
from skewfield.latent.likelihoods import RowDraws
from skewfield.latent.system import FixedSystem
from skewfield.numerics.jit import Array
from skewfield.numerics.matrices import matched_normals, symmetric_root
from skewfield.parameters import Values

_VALUES_AT_ONCE = 4e6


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
        return np.concatenate([u for u, _ in self._by_block])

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
        share = np.maximum(1 - self.weights * variance, self.factorisation.least_cavity)
        variance = variance / share
        return self.rows.anchor + mean - self.slopes * variance, variance + self.rows.noise

    def gradient(self) -> Values:
        """Return the gradient of `log_marginal` in the parameters."""
        raise NotImplementedError

    def prior_gradient(self, adjoint: State | None = None) -> Values:
        """Return the gradient through the blocks' priors. `adjoint` carries the mode's movement."""
        factorisation = self.factorisation
        duals = [dual / 2 for _, dual in self._by_block]
        for k, (_, dual) in enumerate(factorisation.by_block(adjoint) if adjoint else ()):
            duals[k] += dual
        gradient = self.values.zeros()
        by_determinant = factorisation.determinant_gradients()
        for k, prior in enumerate(factorisation.priors):
            gradient.vector += (self._moves[k] @ duals[k] + by_determinant[k]) @ prior.jacobian
        return gradient

    def information(self, wanted: Array) -> Array:
        """Estimate the information about the parameters at some positions, to scale steps by.

        It is the average information of Gilmour, Thompson and Cullis (1995), and is zero elsewhere.
        """
        of_means, of_variances = np.zeros((2, len(self.values), len(self.x)))
        self.rows.parameter_moves(self.slopes, of_means, of_variances)
        of_means[self.values.positions().beta] = self.system.design.T
        priors = self.factorisation.priors
        for block, prior, moves in zip(self.system.blocks, priors, self._moves, strict=True):
            of_variances += (block.loading @ moves.T @ prior.jacobian).T
        own = self.values.positions().response
        moves = (of_means + of_variances)[wanted]
        weighted = self.weights[:, None] * moves.T
        weighted -= self.weights[:, None] * self.factorisation.solve(weighted).deviation
        # Variances carry half the information, and on average share none with the coefficients.
        is_variance = of_variances[wanted].any(axis=1)
        is_coefficient = ~is_variance & ~np.isin(wanted, own)
        shares = 1 - np.outer(is_variance, is_variance) / 2
        shares -= np.outer(is_variance, is_coefficient) + np.outer(is_coefficient, is_variance)
        information = np.zeros((len(self.values),) * 2)
        information[np.ix_(wanted, wanted)] = shares * (moves @ weighted)
        information[np.ix_(own, own)] += self.rows.own_curvature(self.x, self.slopes)
        return (information + information.T) / 2

    def values_at_mean(self) -> Values:
        """Return the parameters, with each block that has a place there at its mean."""
        found = self.values.copy()
        for block, span in zip(self.system.blocks, self.system.stack.spans, strict=True):
            block.record(self.mean[span, None], found.vector[None])
        return found

    def covariance_of(self, span: slice) -> Array:
        """Return the columns of H⁻¹ that belong to a span of the latent vector."""
        units = np.zeros((self.system.stack.size, span.stop - span.start))
        units[span] = np.eye(units.shape[1])
        return self.factorisation.covariance_times(units) if units.size else units

    def draw(
        self, theta: Array, rng: np.random.Generator, *, match: bool = False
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
            parts.append(self.recorded(draws, theta[batch], rng))
        thetas, latents = zip(*parts, strict=True)
        return np.hstack(thetas), None if latents[0] is None else np.hstack(latents)

    def recorded(
        self, draws: Array, theta: Array, rng: np.random.Generator
    ) -> tuple[Array, Array | None]:
        """Return what `draw` does, from columns of mirrored draws."""
        stack = self.system.stack
        blocks = self.system.blocks
        both = np.tile(theta, (2, 1))
        for block, span in zip(blocks, stack.spans, strict=True):
            block.record(draws[span], both)
        x = (self.x - self.state.deviation)[:, None] + stack.loading @ draws
        at_rows = RowDraws(x, blocks[-1].loading @ draws[stack.spans[-1]], self.values.like(both))
        latent = self.rows.latent_values(at_rows, self, rng)
        both = both.reshape(2, len(theta), -1)
        return both, None if latent is None else latent.reshape(2, len(theta), -1)

    @cached_property
    def _by_block(self) -> list[tuple[Array, Array]]:
        return self.factorisation.by_block(self.state)

    @cached_property
    def _moves(self) -> list[Array]:
        parts = zip(self.factorisation.priors, self._by_block, strict=True)
        return [prior.covariance_slopes_times(u, dual) for prior, (u, dual) in parts]
