"""The posterior in which each draw gives the field at every site, whatever its law."""

import numpy as np

from skewfield.numerics.jit import Array
from skewfield.responses.base import Pointwise
from skewfield.results.new_rows import NewRows
from skewfield.results.posterior.base import JointDraws, Posterior
from skewfield.results.posterior.copula import CopulaDraws
from skewfield.results.posterior.effects import EffectsDraws, EffectsPredictor, wants_effects_alone
from skewfield.results.posterior.predictor import FieldPredictor, Predictor
from skewfield.results.posterior.scoring import by_draw, own_scoring
from skewfield.results.posterior.stand_ins import stand_ins_for
from skewfield.results.request import Request
from skewfield.results.thinning import evenly, representative
from skewfield.runtime import progress_bar, thread_map


class DrawnPosterior(Posterior):
    """New rows follow from the field's own conditional laws."""

    def share_of_draws(self, weight: float) -> int | None:
        plan = self.fit.plan
        if weight >= 1 or plan.kind == "likelihood":
            return None
        return max(plan.draws_to_mix // 4, round(weight * plan.draws_to_mix))

    def stand_ins(self, request: Request) -> Array | None:
        return None if wants_effects_alone(request.rows) else stand_ins_for(self.fit, request)

    def predictor(
        self, rows: NewRows, draws: int | None = None, stand_ins: Array | None = None
    ) -> Predictor:
        if wants_effects_alone(rows):
            return EffectsPredictor(self.fit, draws)
        return FieldPredictor(self.fit, draws, stand_ins)

    def joint_draws(self, request: Request, count: int, most_dense: int) -> JointDraws:
        if wants_effects_alone(request.rows):
            return EffectsDraws(self.fit, request.rows, count)
        return CopulaDraws(self.fit, request, count, most_dense)

    def score_draws(self, chosen: Array, progress: bool) -> Pointwise:
        """Condition on any latent field at the other sites, too."""
        fit = self.fit
        model = fit.model
        draws = fit.draws[chosen]
        repays_a_table = len(np.unique(draws.covariance, axis=0)) > 500 >= len(model.sites)
        solver = model.solver(tolerance=1e-6 if repays_a_table else None)
        scorer = model.response.left_out_scorer(model.data, own_scoring(model, draws))

        def score(draw: int) -> Pointwise:
            values = draws[draw]
            w = fit.standardised_field(chosen[draw])
            laws = model.field.left_out(solver.at(values.covariance, False), values.law, w)
            advance(1)
            return scorer(laws, w, values, np.random.default_rng(draw))

        with progress_bar("Leaving each row out", len(draws), progress) as advance:
            return by_draw(thread_map(score, range(len(draws))))

    def score_rows(self, progress: bool, count: int | None = None) -> Pointwise:
        fit = self.fit
        if fit.latent is None:  # Many sites pin the parameters, so one row hardly moves them.
            return self.score_draws(representative(fit.draws.vector, 1), progress)
        count = count or int(np.clip(3e5 // len(fit.model.data.y), 8, 100))
        return self.score_draws(evenly(len(fit.draws), count), progress)
