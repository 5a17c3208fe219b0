"""A hurdle's posterior: that of its positive part, with that of its zeros beside it."""

from functools import cached_property

import numpy as np
from scipy.special import softmax

from skewfield.numerics.jit import Array
from skewfield.responses.base import Pointwise
from skewfield.responses.extra_zeros import with_extra_zeros
from skewfield.results.new_rows import NewRows
from skewfield.results.posterior.base import JointDraws, Posterior
from skewfield.results.posterior.predictor import Predictor
from skewfield.results.request import Request


def over_a_hurdle(positives: Pointwise, y: Array, presence: Array) -> Pointwise:
    """Return the scores of whole rows, given the positive part's and each row's chance of it."""
    scored = with_extra_zeros(positives, y, presence, np.random.default_rng(1))
    log_chances = np.log(np.maximum(np.where(y > 0, presence, 1 - presence), 1e-300))
    return scored._replace(log_density=positives.log_density + log_chances)


class HurdlePosterior(Posterior):
    """The two parts are independent given the data. Its η is the positive part's."""

    def __init__(self, positives: Posterior, zeros: Posterior) -> None:
        super().__init__(positives.fit)
        self._positives = positives
        self._zeros = zeros

    @property
    def has_field_draws(self) -> bool:
        return False

    @property
    def can_score_draws(self) -> bool:
        return self._positives.can_score_draws

    @property
    def is_quick_to_score(self) -> bool:
        return self._positives.is_quick_to_score

    def scores_by_draw(self, is_thinned: bool) -> bool:
        return self._positives.scores_by_draw(is_thinned)

    def predictor(
        self, rows: NewRows, draws: int | None = None, stand_ins: Array | None = None
    ) -> Predictor:
        predictor = self._positives.predictor(rows, draws)
        predictor.zero = self._zeros.predictor(rows.zero, draws) if rows.zero else None
        return predictor

    def joint_draws(self, request: Request, count: int, most_dense: int) -> JointDraws:
        return self._positives.joint_draws(request, count, most_dense)

    def replicated_predictors(self, chosen: Array, rng: np.random.Generator) -> Array:
        return self._positives.replicated_predictors(chosen, rng)

    def log_likelihoods(self) -> Array:
        own = self._positives.log_likelihoods()
        return own + np.resize(self._zeros.log_likelihoods(), len(own))

    @cached_property
    def _presence_without_each_row(self) -> Array:
        scored = self._zeros.score_rows(False)
        return 1 - (softmax(-scored.log_density, axis=0) * scored.mean).sum(axis=0)

    def _whole(self, positives: Pointwise) -> Pointwise:
        return over_a_hurdle(positives, self.fit.model.data.y, self._presence_without_each_row)

    def score_draws(self, chosen: Array, progress: bool) -> Pointwise:
        return self._whole(self._positives.score_draws(chosen, progress))

    def score_rows(self, progress: bool, count: int | None = None) -> Pointwise:
        return self._whole(self._positives.score_rows(progress, count))
