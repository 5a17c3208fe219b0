"""What can be asked of the precision H = Q + A'WA, however it is factorised."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from skewfield.latent.priors import BlockPrior
from skewfield.numerics.jit import Array


class State(NamedTuple):
    """A value of the latent vector in a factorisation's own coordinates, or a column for each.

    Attributes
    ----------
    u, dual, deviation : ndarray
        The vector, Qu, and Au.
    """

    u: Array
    dual: Array
    deviation: Array

    def halfway_to(self, other: "State") -> "State":
        """Return the state between two."""
        return State(*((ours + theirs) / 2 for ours, theirs in zip(self, other, strict=True)))


class Solvable(Protocol):
    """The part of a factorisation that finding a mode needs."""

    reuses: int
    """How many further Newton steps are worth taking before it is made afresh."""

    def solve(self, linear: Array, near: State | None = None) -> State:
        """Return H⁻¹A' times a vector over the rows, or each column. `near` is a good guess."""
        ...


class SystemFactor:
    """H at one value of the parameters and of the rows' weights W.

    Attributes
    ----------
    log_determinant : float
        log|H| - log|Q|.
    row_variances : ndarray
        The variance of each row's η.
    determinant_error : float
        The Monte Carlo error of `log_determinant`, if it is estimated.
    least_cavity : float
        The least share of a row's precision that can be trusted to come from the other rows.
    """

    priors: Sequence[BlockPrior]
    weights: Array
    log_determinant: float
    row_variances: Array
    determinant_error = 0.0
    least_cavity = 1e-12
    reuses = 8

    def solve(self, linear: Array, near: State | None = None) -> State:
        """Return H⁻¹A' times a vector over the rows, or each column. `near` is a good guess."""
        raise NotImplementedError

    def by_block(self, state: State) -> list[tuple[Array, Array]]:
        """Return each block's values, and their product with its prior's precision."""
        raise NotImplementedError

    def determinant_gradients(self) -> list[Array]:
        """Return the gradient of -½ `log_determinant` in each prior's own parameters."""
        raise NotImplementedError

    def covariance_times(self, columns: Array) -> Array:
        """Return H⁻¹ times columns that have the blocks' values end to end."""
        raise NotImplementedError

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw columns from N(0, H⁻¹), with the blocks' values end to end."""
        raise NotImplementedError

    def forecaster(self, state: State, count: int, rng: np.random.Generator) -> Any:
        """Return the `Forecaster` of the law with this mean. It may rest on `count` draws."""
        raise NotImplementedError


class Factoriser:
    """A way of factorising, with whatever it keeps from one value of the parameters to the next."""

    name: str
    is_exact = True

    def __call__(self, priors: Sequence[BlockPrior], weights: Array) -> SystemFactor:
        """Return the factorisation, or raise FloatingPointError."""
        raise NotImplementedError
