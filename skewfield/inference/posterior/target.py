"""What every log posterior shares: the parameters' coordinates and priors."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from skewfield.fields import GaussianMatch
from skewfield.inference.optimise import whitening
from skewfield.inference.posterior.reparameterisations.effects import EffectCoordinates
from skewfield.inference.posterior.reparameterisations.intercept import NonCentredIntercept
from skewfield.inference.space import Space
from skewfield.models.base import Model
from skewfield.models.specification import one_response
from skewfield.numerics.jit import Array
from skewfield.parameters import Values, density_of


class Target[M: Model](ABC):
    """A log density over positions: the free parameters first, then any latent coordinates.

    Near the origin it is roughly a standard normal. It equals the density of `model.pymc` after a
    change of variables, but is compiled once for all models and data.
    """

    latent_size = 0
    effects: EffectCoordinates | None = None
    """If there are effects, their coordinates come first among the latent ones."""
    is_worth_threads = False
    """Whether a call is slow enough that chains gain from running on threads."""

    def __init__(self, model: M, space: Space, solver: Any, noise: float = 0.0) -> None:
        self.model = model
        self.space = space
        self.solver = solver
        self.match = model.field.gaussian_match(model.sites, model.covariance)
        self.centres = [np.zeros(space.size)]
        """Modes of the parameters, to start chains around."""
        can_stretch = model.has_field and space.use_priors and space.is_unbounded("beta[Intercept]")
        self.stretch: Any = NonCentredIntercept(one_response(model), noise) if can_stretch else None
        prior = model.parameters.free_priors.get(str(model.field.skew_name))
        is_whole = prior is not None and density_of(prior)[1:3] == (-1, 1)
        self.slope_at_zero = model.field.slope_at_zero if is_whole and space.use_priors else 1.0

    @property
    def size(self) -> int:
        """The length of a position."""
        return self.space.size + self.latent_size

    @abstractmethod
    def log_likelihood(
        self, values: Values, match: GaussianMatch, latent: Array, gradient: Values | None
    ) -> tuple[float, Array]:
        """Return the log density given θ and its gradient in `latent`; add θ's to `gradient`."""

    def latent_field(self, values: Values, match: GaussianMatch, latent: Array) -> Array:
        """Return σw at some latent coordinates, of which there may be none."""
        return latent

    def __call__(self, position: Array, with_gradient: bool = True) -> tuple[float, Array]:
        """Return the log density and its gradient, which is junk if it was not asked for."""
        space = self.space
        stretch = self.stretch
        values, slopes, logp = space.constrain(position)
        if logp > -np.inf:
            slope, bend = self._spread(values) if self.slope_at_zero < 1 else (1.0, 0.0)
            match = self.match(values)
            gradient = values.zeros()
            latent = position[space.size :]
            log_stretch, share = stretch.apply(values, match) if stretch else (0.0, latent)
            if effects := self.effects:
                log_effects, state = effects.apply(values, latent[: effects.size])
                logp = logp + log_effects
                latent = latent[effects.size :]
            likelihood, latent_grad = self.log_likelihood(
                values, match, latent, gradient if with_gradient else None
            )
            logp += likelihood + log_stretch + math.log(slope) + space.add_prior(values, gradient)
            if -np.inf < logp < np.inf:
                if not with_gradient:
                    return logp, position
                if effects:
                    latent = latent_grad = np.append(
                        effects.pull_back(state, gradient), latent_grad
                    )
                if stretch:
                    stretch.pull_back(values, match, share, gradient)
                if slope != 1:
                    gradient.law[0] = gradient.law[0] * slope + bend / slope
                pulled = space.pull_back(gradient, slopes)
                return logp, np.concatenate((pulled, latent_grad)) if latent.size else pulled
        return -np.inf, np.zeros(position.size)

    def parameters_at(self, position: Array) -> tuple[Values, GaussianMatch, float]:
        """Return θ without any effects, its match, and the intercept's slope in its stand-in."""
        values = self.space.values(position)
        if self.slope_at_zero < 1:
            self._spread(values)
        match = self.match(values)
        return values, match, math.exp(self.stretch.apply(values, match)[0] if self.stretch else 0)

    def unpack(self, position: Array) -> tuple[Array, Array]:
        """Return the parameter vector and the latent field at a position."""
        values, match, _ = self.parameters_at(position)
        latent = position[self.space.size :]
        if self.effects:
            self.effects.apply(values, latent[: self.effects.size])
            latent = latent[self.effects.size :]
        return values.vector, self.latent_field(values, match, latent)

    def add_effects(self, values: Values, information: Array, slope: Array) -> None:
        """Give the terms' effects coordinates, from the likelihood's shape in `Values.beta`."""
        self.effects = EffectCoordinates(one_response(self.model).terms, values, information, slope)
        self.latent_size += self.effects.size

    def findings(self, theta: Array) -> dict[str, Any]:
        """Return what a fit's info should say of how these draws' density was computed."""
        return {"solver": self.solver.describe()}

    def _spread(self, values: Values) -> tuple[float, float]:
        """Put the skewness, a cubic in its stand-in, in its place; return two derivatives."""
        x = values.law.item(0)
        low = self.slope_at_zero
        values.law[0] = x * (low + (1 - low) * x * x)
        return low + 3 * (1 - low) * x * x, 6 * (1 - low) * x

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
        if self.stretch:
            self.stretch.calibrate(self.space)
        return scale
