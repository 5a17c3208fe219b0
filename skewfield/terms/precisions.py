"""The precision of a term's effects, as a function of its parameters."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from skewfield.errors import InputError
from skewfield.latent.priors import PrecisionPrior
from skewfield.numerics.jit import Array
from skewfield.numerics.sparse_symmetric import SymmetricPattern
from skewfield.parameters import Parameter

_STEP = 1e-5
_FEW_EFFECTS = 40
"""Up to this many, every entry is kept, whichever are zero at the values that are tried."""


class ScaledPrecision:
    """A known matrix over the square of the one parameter, which is an sd."""

    def __init__(self, unit: Any) -> None:
        self.pattern = SymmetricPattern([unit])
        self.unit = sparse.csr_array(unit)
        self.entries = self.unit[self.pattern.rows, self.pattern.columns]
        self.log_determinant, self.inverse = self.pattern.invert(self.entries)

    def prior(self, own: Array, jacobian: Array) -> PrecisionPrior:
        """Return the effects' prior."""
        sd = own[0]
        entries = self.entries / sd**2
        log_determinant = self.log_determinant - 2 * self.pattern.size * np.log(sd)
        inverse = log_determinant, self.inverse * sd**2
        return PrecisionPrior(
            self.pattern, entries, lambda: -2 / sd * entries[None], jacobian, inverse
        )


class SeparatelyScaledPrecision:
    """Known matrices down a diagonal, each over a variance of its own.

    `variances` takes the array `own`. It returns those, and their logs' slopes in a row for each
    parameter.
    """

    def __init__(
        self, units: Sequence[Any], variances: Callable[[Array], tuple[Array, Array]]
    ) -> None:
        self._unit = ScaledPrecision(sparse.block_diag(units, format="csr"))
        self.pattern = self._unit.pattern
        self._sizes = np.array([each.shape[0] for each in units])
        self._part_of = np.repeat(np.arange(len(units)), self._sizes)[self.pattern.rows]
        self._variances = variances

    def prior(self, own: Array, jacobian: Array) -> PrecisionPrior:
        """Return the effects' prior, or raise FloatingPointError."""
        variances, log_slopes = self._variances(own)
        if not variances.min() > 0:
            raise FloatingPointError("a term's variance has run to zero")
        unit = self._unit
        entries = unit.entries / variances[self._part_of]
        log_determinant = unit.log_determinant - self._sizes @ np.log(variances)
        inverse = log_determinant, unit.inverse * variances[self._part_of]
        return PrecisionPrior(
            self.pattern,
            entries,
            lambda: -log_slopes[:, self._part_of] * entries,
            jacobian,
            inverse,
        )


class VaryingPrecision:
    """Any matrix, given as a function of the array `own`.

    Parameters
    ----------
    name : str
        The term's, for messages.
    matrix, slopes : callable
        They return the matrix, and its derivative in each parameter or else None.
    start : ndarray
        Values at which the matrix is positive definite.
    """

    def __init__(
        self,
        name: str,
        parameters: Sequence[Parameter],
        matrix: Callable[[Array], Any],
        slopes: Callable[[Array], Sequence[Any] | None],
        start: Array,
    ) -> None:
        self._name = name
        self._lower = np.array([each.lower for each in parameters])
        self._upper = np.array([each.upper for each in parameters])
        self._matrix = matrix
        self._slopes = slopes
        first = matrix(start)
        # An entry can be zero at the start alone, as where a correlation starts from zero.
        examples = [first, *(matrix(start + share * self._room(start)) for share in (-0.3, 0.4))]
        if first.shape[0] <= _FEW_EFFECTS:
            examples = [np.ones(first.shape)]
        self.pattern = SymmetricPattern(examples)

    def prior(self, own: Array, jacobian: Array) -> PrecisionPrior:
        """Return the effects' prior, or raise FloatingPointError."""
        entries = self._entries_of(self._matrix(own))
        return PrecisionPrior(self.pattern, entries, lambda: self._entry_slopes(own), jacobian)

    def _entry_slopes(self, own: Array) -> Array:
        if (given := self._slopes(own)) is not None:
            slopes = [self._entries_of(each) for each in given]
        else:
            steps = np.diag(_STEP * self._room(own))
            slopes = [
                self._entries_of(self._matrix(own + step) - self._matrix(own - step))
                / (2 * step.sum())
                for step in steps
            ]
        return np.reshape(slopes, (len(own), len(self.pattern.rows)))

    def _room(self, own: Array) -> Array:
        """Return how far each parameter can move: to its nearer bound, or by its own size."""
        return np.minimum(
            np.minimum(own - self._lower, self._upper - own), np.maximum(np.abs(own), 1)
        )

    def _entries_of(self, matrix: Any) -> Array:
        if (entries := self.pattern.entries_of(matrix)) is None:
            raise InputError(
                f"The precision of {self._name} has entries here that were zero near its "
                "parameters' start. Start them where no such entry vanishes."
            )
        return entries
