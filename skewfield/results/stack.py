"""Several fits of the same rows, whose predictive laws are mixed. One fit is a stack of one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skewfield.numerics.jit import Array
from skewfield.results.posterior import posterior_of
from skewfield.results.record import FitRecord


class Stack(NamedTuple):
    """Fits and their weights, which sum to 1. The first fit labels the results."""

    fits: tuple[FitRecord, ...]
    weights: Array

    @classmethod
    def of(cls, fit: FitRecord) -> "Stack":
        """Return the stack of one fit."""
        return cls((fit,), np.ones(1))

    @property
    def usual_target(self) -> str:
        """What a map shows by default: the response, unless every fit has a rate."""
        targets = {fit.model.response.usual_target for fit in self.fits}
        return targets.pop() if len(targets) == 1 else "response"

    def for_target(self, target: str) -> "Stack":
        """Return the stack that predicts a target. Each fit's terms are on a scale of its own."""
        return Stack.of(self.fits[0]) if self.fits[0].model.is_a_term(target) else self

    def draws(self, wanted: int | None) -> list[int | None]:
        """Return how many draws each fit mixes; None leaves that to the fit.

        A light fit's errors count for little, so the usual number is shared out by the weights.
        """
        return [
            wanted if wanted is not None else posterior_of(fit).share_of_draws(weight)
            for fit, weight in zip(self.fits, self.weights.tolist(), strict=True)
        ]

    def shares(self, count: int) -> Iterator[tuple[FitRecord, int]]:
        """Share out some draws by the weights; yield each fit that gets any, and how many."""
        counts = np.diff(np.rint(count * np.cumsum(self.weights)), prepend=0).astype(int)
        return (
            (fit, share) for fit, share in zip(self.fits, counts.tolist(), strict=True) if share
        )
