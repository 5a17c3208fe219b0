"""The mass matrix of Hamiltonian samplers: dense for the parameters, diagonal for the rest."""

from collections.abc import Callable

import numpy as np

from skewfield.inference.leapfrog import State
from skewfield.numerics.jit import Array, brief
from skewfield.numerics.matrices import dot


@brief
def stretch(factor: Array, latent_sd: Array, vector: Array) -> Array:
    """Multiply a vector's first entries by `factor`, and the rest by `latent_sd`."""
    size = len(factor)
    found = np.empty(vector.size)
    for k in range(size):
        found[k] = dot(factor[k], vector)
    for i in range(latent_sd.size):
        found[size + i] = latent_sd[i] * vector[size + i]
    return found


class Metric:
    """A log density in white coordinates, where Hamiltonian steps have a unit mass matrix.

    A position is `factor` times the first of them, followed by `latent_sd` times the rest.
    """

    def __init__(
        self, density: Callable[[Array], tuple[float, Array]], factor: Array, latent_sd: Array
    ) -> None:
        self._density = density
        self._latent_sd = latent_sd
        self._factor = np.ascontiguousarray(factor)
        self._turned = np.ascontiguousarray(factor.T)
        self._inverse = np.linalg.inv(factor)

    def __call__(self, white: Array) -> tuple[float, Array]:
        """Return the log density and its gradient."""
        logp, gradient = self._density(stretch(self._factor, self._latent_sd, white))
        return logp, stretch(self._turned, self._latent_sd, gradient)

    def position(self, white: Array) -> Array:
        """Return the position at some white coordinates."""
        return stretch(self._factor, self._latent_sd, white)

    def gradient(self, white_gradient: Array) -> Array:
        """Turn a gradient in the white coordinates into one in the position."""
        return stretch(self._inverse.T.copy(), 1 / self._latent_sd, white_gradient)

    def state_at(self, position: Array) -> State:
        """Return the white state at a position."""
        white = stretch(self._inverse, 1 / self._latent_sd, position)
        return white, *self(white)
