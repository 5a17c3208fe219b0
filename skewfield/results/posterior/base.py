"""What every latent posterior can be asked."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.responses.base import Pointwise
from skewfield.results.new_rows import NewRows
from skewfield.results.posterior.predictor import Predictor
from skewfield.results.record import FitRecord
from skewfield.results.request import Request


class JointDraws(Protocol):
    """Draws of η at some rows, which share out some `draws` of the parameters."""

    draws: Values

    def batches(self, rng: np.random.Generator, progress: bool) -> Iterator[tuple[int, Array]]:
        """Yield which of the `draws`, and some rows of η under it."""
        ...


class Posterior(ABC):
    """The law of any terms at any rows, joint draws of them, and each fitted row's law without it.

    Attributes
    ----------
    has_joint_draws : bool
        Whether it knows the law of several rows together.
    is_alone : bool
        Whether its response is the model's only one.
    """

    has_joint_draws = True
    is_alone = True

    def __init__(self, fit: FitRecord) -> None:
        self.fit = fit

    @property
    def has_field_draws(self) -> bool:
        """Whether each draw gives the one field at every site, so that it has residuals."""
        return True

    @property
    def can_score_draws(self) -> bool:
        """Whether every draw can be scored by itself, as ArviZ's pointwise groups need."""
        return not self.fit.plan.neighbours

    @property
    def is_quick_to_score(self) -> bool:
        """Whether that is cheap enough to be done for every file that is saved."""
        return self.can_score_draws

    def scores_by_draw(self, is_thinned: bool) -> bool:
        """Say whether leave-one-out uses `score_draws`, and not `score_rows`."""
        return self.can_score_draws

    def share_of_draws(self, weight: float) -> int | None:
        """Return how many it mixes as a part of a stack, or None if it has no fewer than usual."""
        return None

    def stand_ins(self, request: Request) -> Array | None:
        """Return a few parameter vectors that can stand in for the draws in a large job."""
        return None

    @abstractmethod
    def predictor(
        self, rows: NewRows, draws: int | None = None, stand_ins: Array | None = None
    ) -> Predictor:
        """Return what gives the laws of rows like these, mixing so many draws."""

    @abstractmethod
    def joint_draws(self, request: Request, count: int, most_dense: int) -> JointDraws:
        """Return what draws a request's rows together; densely, if there are no more than that."""

    @abstractmethod
    def replicated_predictors(self, chosen: Array, rng: np.random.Generator) -> Array:
        """Draw η at the fitted rows, for one new data set under each of some of the fit's draws.

        A field that the response measures is drawn afresh. One behind counts is the posterior's.
        """

    @abstractmethod
    def log_likelihoods(self) -> Array:
        """Return the log density of all the rows together, under each of the fit's draws."""

    @abstractmethod
    def score_draws(self, chosen: Array, progress: bool) -> Pointwise:
        """Score each fitted row given the others, under some of the fit's draws."""

    @abstractmethod
    def score_rows(self, progress: bool, count: int | None = None) -> Pointwise:
        """Do the same under a few values of its own choosing, or for a check at most `count`."""
