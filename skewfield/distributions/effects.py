"""A term's effects in a PyMC graph."""

from collections.abc import Callable, Sequence
from typing import Any
from uuid import uuid4

import numpy as np
import pytensor.tensor as pt
from scipy.sparse import csr_array

from skewfield.distributions.ops import apply
from skewfield.distributions.routine import Routine
from skewfield.latent.priors import PrecisionPrior
from skewfield.numerics.jit import Array

type PriorAt = Callable[[Array], PrecisionPrior]


def loaded(matrix: csr_array, effects: Any) -> Any:
    """Return a sparse matrix times a vector, in operations that every backend has."""
    entries = matrix.tocoo()
    return pt.zeros(matrix.shape[0])[entries.row].inc(entries.data * effects[entries.col])


def coloured(prior_at: PriorAt, scores: Any, own: Sequence[Any]) -> Any:
    """Turn standard normal scores into effects, whose prior depends on some parameters."""
    stacked = pt.stack([pt.as_tensor(each, dtype="float64") for each in (1.0, *own)])[1:]
    return apply(_Colouring(prior_at), scores, stacked)[0]


class _Colouring(Routine):
    signature = "(n),(p)->(n)"

    def __init__(self, prior_at: PriorAt) -> None:
        super().__init__(uuid4().hex)
        self._prior_at = prior_at
        self.adjoint = _ColouringAdjoint(prior_at)

    def __call__(self, *arrays: Array) -> Sequence[Any]:
        scores, own = arrays
        try:
            return [self._prior_at(own).colour(scores)]
        except FloatingPointError:  # A sampler takes NaN as a step too far.
            return [np.nan * scores]


class _ColouringAdjoint(Routine):
    signature = "(n),(p),(n)->(n),(p)"

    def __init__(self, prior_at: PriorAt) -> None:
        super().__init__(uuid4().hex)
        self._prior_at = prior_at

    def __call__(self, *arrays: Array) -> Sequence[Any]:
        scores, own, effects_grad = arrays
        try:
            prior = self._prior_at(own)
            scores_grad, entries_grad = prior.pull_back_colouring(scores, effects_grad)
            return scores_grad, prior.pull_back(entries_grad)
        except FloatingPointError:
            return np.nan * scores, np.nan * own
