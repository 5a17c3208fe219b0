"""What can be asked of the precision H = Q + A'WA, however it is factorised."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from skewfield.latent.priors import BlockPrior, BlockValue
from skewfield.numerics.jit import Array

_VALUES_AT_ONCE = 4e6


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

    def by_block(self, state: State) -> list[BlockValue]:
        """Return each block's values, and their product with its prior's precision."""
        raise NotImplementedError

    def determinant_gradients(self) -> list[Array]:
        """Return the gradient of -½ `log_determinant` in each prior's entries."""
        raise NotImplementedError

    def row_slopes(self, state: State, rough: Array) -> Array:
        """Return the rows' slopes at a solution, given them as differences that may cancel."""
        return rough

    def left_out_shares(self, variances: Array) -> Array:
        """Return the share of each row's posterior precision that the other rows give."""
        return np.maximum(1 - self.weights * variances, self.least_cavity)

    def working_precisions(self, first: Array, second: Array) -> Array:
        """Return (W⁻¹ + AQ⁻¹A')⁻¹, the precision of the working responses, at pairs of rows."""
        precisions = np.empty(len(first))
        for rows, pairs, column_of in in_batches(second, len(self.weights)):
            linear = np.zeros((len(self.weights), len(rows)))
            linear[rows, np.arange(len(rows))] = self.weights[rows]
            columns = linear - self.weights[:, None] * self.solve(linear).deviation
            precisions[pairs] = columns[first[pairs], column_of]
        return precisions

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


def in_batches(columns: Array, height: int) -> Iterator[tuple[Array, Array, Array]]:
    """Yield some of the distinct columns, which entries are in those, and in which one each is."""
    distinct, column_of = np.unique(columns, return_inverse=True)
    width = max(1, int(_VALUES_AT_ONCE // height))
    order = np.argsort(column_of, kind="stable")
    ends = np.searchsorted(column_of[order], np.arange(0, len(distinct) + width, width))
    for batch, start in enumerate(range(0, len(distinct), width)):
        entries = order[ends[batch] : ends[batch + 1]]
        yield distinct[start : start + width], entries, column_of[entries] - start
