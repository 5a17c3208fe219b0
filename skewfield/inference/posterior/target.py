"""What every log posterior shares: the parameters' coordinates, priors and level."""

from abc import ABC, abstractmethod

import numpy as np

from skewfield.inference.optimise import whitening
from skewfield.inference.posterior.intercept import (
    calibrated,
    pull_back_intercept,
    to_intercept,
    unit_stretch,
)
from skewfield.inference.posterior.level import LOG_NORMALISER, level_of, row_sums
from skewfield.inference.space import Space
from skewfield.models.parameters import PHI, SKEW
from skewfield.models.spatial_model import SpatialModel
from skewfield.numerics.jit import Array


class Target(ABC):
    """A log density over positions: the free parameters first, then any latent coordinates.

    Near the origin it is roughly a standard normal. It equals the density of `model.pymc` after a
    change of variables, but is compiled once for all models and data.
    """

    latent_size = 0
    is_worth_threads = False
    """Whether a call is slow enough that chains gain from running on threads."""

    def __init__(self, model: SpatialModel, space: Space, noise: float = 0.0) -> None:
        self.model, self.space, self.level = model, space, level_of(model)
        self.centres = [np.zeros(space.size)]
        """Modes of the parameters, to start chains around."""
        intercept = model.terms.index("Intercept") if "Intercept" in model.terms else -1
        self.stretch = None
        if space.use_priors and space.is_unbounded(intercept):
            data = model._observed
            self.stretch = unit_stretch(
                intercept, data.design, row_sums(model), len(data.sites), noise
            )

    @property
    def size(self) -> int:
        """The length of a position."""
        return self.space.size + self.latent_size

    @abstractmethod
    def likelihood(
        self, theta: Array, level: Array, latent: Array, gradient: bool
    ) -> tuple[float, Array, Array, Array]:
        """Return the log density given θ, its gradients in θ and `latent`, and the latent field.

        The field's normaliser is left out.
        """

    def __call__(self, position: Array, gradient: bool = True) -> tuple[float, Array]:
        """Return the log density and its gradient, which is junk if it was not asked for."""
        space = self.space
        theta, slopes, log_jacobian = space.constrain(position)
        if log_jacobian > -np.inf:
            level, log_stretch = self._finish(theta)
            value, theta_bar, latent_bar, _ = self.likelihood(
                theta, level, position[space.size :], gradient
            )
            value += log_jacobian + log_stretch + space.add_prior(theta, theta_bar)
            if self.model._field.has_normaliser:
                value -= level[LOG_NORMALISER, 0]
                theta_bar[PHI : SKEW + 1] -= level[LOG_NORMALISER, 1:]
            if self.stretch:
                pull_back_intercept(theta, level, theta_bar, *self.stretch)
            if -np.inf < value < np.inf:
                found = space.pull_back(theta_bar, slopes)
                return value, np.concatenate((found, latent_bar)) if self.latent_size else found
        return -np.inf, np.zeros(position.size)

    def unpack(self, position: Array) -> tuple[Array, Array]:
        """Return θ and the latent field at a position."""
        theta = self.space.theta(position)
        level, latent = self._finish(theta)[0], position[self.space.size :]
        return theta, self.likelihood(theta, level, latent, False)[3] if latent.size else latent

    def start(self, rng: np.random.Generator) -> Array:
        """Draw a starting position, spread more widely than the posterior is thought to be."""
        centre = np.append(self.centres[rng.integers(len(self.centres))], [0] * self.latent_size)
        for width in 2.0 / 2 ** np.arange(12):
            position = centre + width * rng.uniform(-1, 1, self.size)
            if self(position)[0] > self(centre)[0] - 20 * self.size:
                return position
        return centre

    def recentre(self, position: Array, precision: Array) -> Array:
        """Move the origin to a mode and whiten by its curvature; return the new axes."""
        scale = whitening(precision, widest=8.0)
        self.space = self.space.moved(position, scale)
        self.stretch = self.stretch and calibrated(self.stretch, self.space)
        return scale

    def _finish(self, theta: Array) -> tuple[Array, float]:
        """Put the intercept in place of its stand-in; return the level and the log Jacobian."""
        level = self.level(theta)
        return level, to_intercept(theta, level, *self.stretch) if self.stretch else 0.0
