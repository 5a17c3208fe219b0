"""The posterior of the latent Gaussian system itself.

At each of a few values of the hyperparameters, the fields, the effects and the coefficients with
normal priors are integrated out. So little is left to average over.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from skewfield.errors import whole_number
from skewfield.fields.probit_conditional import ProbitLaws
from skewfield.latent.blocks import NewSites
from skewfield.models.base import Model
from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.responses.base import Pointwise
from skewfield.results.new_rows import NewRows
from skewfield.results.posterior.base import JointDraws, Posterior
from skewfield.results.posterior.draws import DrawnPosterior
from skewfield.results.posterior.effects import EffectsDraws, EffectsPredictor, wants_effects_alone
from skewfield.results.posterior.predictor import Predictor
from skewfield.results.posterior.scoring import by_draw, own_scoring
from skewfield.results.posterior.system_laws import (
    SystemLaws,
    at_prior_means,
    few_of,
    marginal_log_likelihoods,
)
from skewfield.results.record import FitRecord
from skewfield.results.request import Request
from skewfield.runtime import progress_bar, thread_map

_VALUES_AT_ONCE = 1e7


class SystemPosterior(Posterior):
    """Normal laws for η, in closed form.

    Attributes
    ----------
    whole, all_draws
        The model whose system it is, and the draws of that model's parameters. They are the fit's
        own, unless its response is one of several.
    own_rows : slice
        This response's among that model's.
    """

    def __init__(self, fit: FitRecord) -> None:
        super().__init__(fit)
        self.whole: Model = fit.model
        self.all_draws = fit.draws
        self.own_rows = slice(None)
        self.holds_effects = fit.plan.integrates == "fields"

    @property
    def has_field_draws(self) -> bool:
        return bool(self.fit.plan.density)

    @property
    def can_score_draws(self) -> bool:
        plan = self.fit.plan
        return not plan.neighbours and (self.has_field_draws or plan.is_bayesian)

    @property
    def is_quick_to_score(self) -> bool:
        return self.can_score_draws and self.has_field_draws

    def scores_by_draw(self, is_thinned: bool) -> bool:
        # At one value of the parameters the system's own answer is exact, or as good as its draws.
        has_more = self.fit.plan.is_bayesian or self.fit.latent is not None
        return self.is_quick_to_score and has_more and not is_thinned

    def laws(self, count: int | None = None) -> SystemLaws:
        """Return the system at so many values of the parameters, or at the usual ones."""
        return self._usual_laws if count is None else self._laws_at(whole_number(count, "draws"))

    @cached_property
    def _usual_laws(self) -> SystemLaws:
        return self._laws_at(None)

    def _laws_at(self, count: int | None) -> SystemLaws:
        integrates = self.fit.plan.integrates
        draws = at_prior_means(self.whole, self.all_draws, integrates)
        return SystemLaws(self.whole, few_of(self.whole, draws, count), integrates)

    def own(self, draws: Values) -> Values:
        """Return the values of this response's parameters."""
        return draws

    def new_sites(self, rows: NewRows) -> Any:
        """Return some rows as the system's blocks take them."""
        return NewSites(rows.points, rows.design, rows.by_term)

    def noise(self, laws: SystemLaws, draw: int) -> float:
        """Return the variance that the field leaves to each row of a continuous response."""
        field: Any = laws.system.blocks[-1]
        return field.noise(laws.draws[draw]).variance

    def further_variance(self, laws: SystemLaws, draw: int, rows: NewRows, eta: Array) -> Array:
        """Return the variance that a continuous response's rows add to the system's η."""
        model = self.fit.model
        if rows.design is None or model.has_counts:
            return np.zeros(len(eta))
        errors = model.modelled_errors(rows.frame, eta, self.own(laws.draws[draw]))
        return self.noise(laws, draw) + errors**2

    def predictor(
        self, rows: NewRows, draws: int | None = None, stand_ins: Array | None = None
    ) -> Predictor:
        if self._takes_effects_from_draws(rows):
            return EffectsPredictor(self.fit, rows, draws)
        return SystemPredictor(self, self.laws(draws))

    def _takes_effects_from_draws(self, rows: NewRows) -> bool:
        return wants_effects_alone(rows) and (self.holds_effects or rows.line is not None)

    def joint_draws(self, request: Request, count: int, most_dense: int) -> JointDraws:
        if self._takes_effects_from_draws(request.rows):
            return EffectsDraws(self.fit, request.rows, count)
        return SystemDraws(self, request.rows, count)

    def replicated_predictors(self, chosen: Array, rng: np.random.Generator) -> Array:
        if self.has_field_draws:
            return DrawnPosterior(self.fit).replicated_predictors(chosen, rng)
        laws = SystemLaws(self.whole, self.all_draws[chosen], "fields")
        stack = laws.system.stack
        start = laws.approximation(0, None).restart

        def under(draw: int) -> Array:
            own = generators[draw]
            law = laws.approximation(draw, start)
            if self.whole.has_counts:
                latent = law.mean + law.factorisation.draw(1, own)[:, 0]
            else:
                parts = zip(law.factorisation.priors, laws.system.blocks, strict=True)
                latent = np.hstack([k.colour(own.standard_normal(b.size)) for k, b in parts])
            eta = self.whole.trend @ law.values.beta + stack.loading @ latent
            return own.normal(eta, np.sqrt(law.rows.noise))[self.own_rows]

        generators = rng.spawn(len(chosen))
        return np.array(thread_map(under, range(len(chosen))))

    def log_likelihoods(self) -> Array:
        if self.has_field_draws:
            return DrawnPosterior(self.fit).log_likelihoods()
        return marginal_log_likelihoods(self.whole, self.all_draws)

    def score_draws(self, chosen: Array, progress: bool) -> Pointwise:
        """Without draws of the field, integrate out all but the parameters and coefficients."""
        if self.has_field_draws:
            return DrawnPosterior(self.fit).score_draws(chosen, progress)
        integrates: Any = "fields" if self.holds_effects else "effects"
        draws = at_prior_means(self.whole, self.all_draws[chosen], integrates)
        laws = SystemLaws(self.whole, draws, integrates)
        start = laws.approximation(0, None).restart

        def left_out(draw: int) -> tuple[Array, Array]:
            advance(1)
            return laws.approximation(draw, start).left_out()

        with progress_bar("Leaving each row out", len(draws), progress) as advance:
            return self.scored(draws, thread_map(left_out, range(len(draws))))

    def score_rows(self, progress: bool, count: int | None = None) -> Pointwise:
        laws = self.laws(count and 1)
        return self.scored(laws.draws, [point.left_out for point in laws.points])

    def scored(self, draws: Values, left_out: list[Any]) -> Pointwise:
        """Score this response's rows, given all the rows' means and variances under some draws."""
        model = self.fit.model
        own = self.own(draws)
        scoring = own_scoring(model, own)

        def score(draw: int) -> Pointwise:
            rng = np.random.default_rng(draw)
            laws = ProbitLaws.normal(*(each[self.own_rows] for each in left_out[draw]))
            return model.response.score(laws, scoring, own.response[draw], rng)

        return by_draw(thread_map(score, range(len(draws))))


class SystemPredictor(Predictor):
    """One response's laws, from the system's."""

    def __init__(self, posterior: SystemPosterior, laws: SystemLaws) -> None:
        self.model = posterior.fit.model
        self.draws = posterior.own(laws.draws)
        self._posterior = posterior
        self._laws = laws
        _ = laws.points  # Made once, before any thread asks.

    def separations(self, rows: NewRows) -> Any:
        """Return what each block needs of the rows."""
        return self._laws.locate(self._posterior.new_sites(rows))

    def site_laws(self, draw: int, rows: NewRows, separations: Any) -> ProbitLaws:
        """Return one draw's laws of η, or of one term."""
        values = self.draws[draw]
        means, covariances = self._laws.forecast(draw, separations, (len(rows.points), 1))
        mean = means[:, 0] + rows.trend(values)
        variance = covariances[:, 0, 0].clip(0)
        variance += self._posterior.further_variance(self._laws, draw, rows, mean)
        if self._posterior.holds_effects:
            variance += rows.unseen_variance(values)
        return ProbitLaws.normal(mean, variance)


class SystemDraws:
    """Joint draws of η: of the latent vector, and then of each field at the new sites."""

    def __init__(self, posterior: SystemPosterior, rows: NewRows, count: int) -> None:
        self._posterior = posterior
        self._laws = posterior.laws()
        self.draws = posterior.own(self._laws.draws)
        self._rows = rows
        self._count = count
        self._simulators = self._laws.simulators(posterior.new_sites(rows))

    def batches(self, rng: np.random.Generator, progress: bool) -> Iterator[tuple[int, Array]]:
        """Yield which of the `draws`, and some rows of η under it."""
        laws = self._laws
        size = len(self._rows.points) + laws.system.stack.size
        most = max(1, int(_VALUES_AT_ONCE // size))
        shares = np.bincount(np.arange(self._count) % len(self.draws))
        with progress_bar("Drawing", self._count, progress) as advance:
            for draw, share in enumerate(shares.tolist()):
                law = laws.approximation(draw, laws.points[draw].restart)
                for start in range(0, share, most):
                    count = min(most, share - start)
                    latent = law.mean[:, None] + law.factorisation.draw(count, rng)
                    added = laws.at_new_rows(law, latent, self._simulators, rng)
                    yield draw, self._completed(draw, np.transpose(added), count, rng)
                    advance(count)

    def _completed(self, draw: int, added: Array, count: int, rng: np.random.Generator) -> Array:
        """Add the trend, and whatever else the system leaves out."""
        rows = self._rows
        values = self.draws[draw]
        eta = np.tile(rows.trend(values), (count, 1)) + added
        variance = self._posterior.further_variance(self._laws, draw, rows, eta.mean(axis=0))
        if variance.any():
            eta += np.sqrt(variance) * rng.standard_normal(eta.shape)
        if self._posterior.holds_effects:
            eta += rows.draw_unseen(values, count, rng)
        return eta
