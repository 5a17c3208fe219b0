"""The posterior in which each draw gives the field at every site, whatever its law."""

import numpy as np

from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.responses.base import Pointwise
from skewfield.results.new_rows import NewRows
from skewfield.results.posterior.base import JointDraws, Posterior
from skewfield.results.posterior.copula import CopulaDraws
from skewfield.results.posterior.effects import EffectsDraws, EffectsPredictor, wants_effects_alone
from skewfield.results.posterior.predictor import FieldPredictor, Predictor
from skewfield.results.posterior.scoring import by_draw, own_scoring
from skewfield.results.posterior.stand_ins import stand_ins_for
from skewfield.results.posterior.system_laws import marginal_log_likelihoods
from skewfield.results.request import Request
from skewfield.results.thinning import evenly, representative
from skewfield.runtime import progress_bar, thread_map
from skewfield.solvers import Solver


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
            return EffectsPredictor(self.fit, rows, draws)
        return FieldPredictor(self.fit, draws, stand_ins)

    def joint_draws(self, request: Request, count: int, most_dense: int) -> JointDraws:
        if wants_effects_alone(request.rows):
            return EffectsDraws(self.fit, request.rows, count)
        return CopulaDraws(self.fit, request, count, most_dense)

    def _solver_for(self, draws: Values) -> Solver:
        model = self.fit.model
        repays_a_table = len(np.unique(draws.covariance, axis=0)) > 500 >= len(model.sites)
        if not repays_a_table:
            return model.solver()
        return self.fit.keeping("tabulated solver", lambda: model.solver(tolerance=1e-6))

    def replicated_predictors(self, chosen: Array, rng: np.random.Generator) -> Array:
        fit = self.fit
        model = fit.model
        draws = fit.draws[chosen]
        trends = (model.trend @ draws.beta.T).T
        if model.has_counts:
            assert fit.latent is not None
            return trends + fit.latent[chosen][:, model.data.site_of]
        solver = self._solver_for(draws)

        def field(task: tuple[Values, np.random.Generator]) -> Array:
            values, own = task
            factor = solver.at(values.covariance, False)
            return values.sigma * model.field.draw(factor, values.law, 1, own)[0]

        return trends + thread_map(field, zip(draws, rng.spawn(len(draws)), strict=True))

    def log_likelihoods(self) -> Array:
        """Condition on a field behind counts, and integrate out the values beyond limits."""
        fit = self.fit
        model = fit.model
        data = model.data
        if model.has_limits:
            return marginal_log_likelihoods(model, fit.draws)
        if model.has_counts:
            family = model.family
            etas = self.replicated_predictors(np.arange(len(fit.draws)), np.random.default_rng(0))
            return np.array(
                [
                    np.sum(family.row_terms(data, eta, own)[0] + family.row_constants(data, own))
                    for eta, own in zip(etas, fit.draws.response, strict=True)
                ]
            )
        solver = self._solver_for(fit.draws)

        def under(values: Values) -> float:
            residual = values.sigma * model.standardised_field(values, None)
            factor = solver.at(values.covariance, False)
            log_jacobian = model.continuous.log_jacobian(data, values.response)
            return model.field.log_density(factor, residual, values, None)[0] + log_jacobian

        return np.array(thread_map(under, fit.draws))

    def score_draws(self, chosen: Array, progress: bool) -> Pointwise:
        """Condition on any latent field at the other sites, too."""
        fit = self.fit
        model = fit.model
        draws = fit.draws[chosen]
        solver = self._solver_for(draws)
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
