"""The posterior of a field on a lattice, whose every draw gives the field everywhere."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from skewfield.fields.probit_conditional import ProbitLaws
from skewfield.numerics.jit import Array
from skewfield.responses.base import Pointwise
from skewfield.results.new_rows import NewRows
from skewfield.results.posterior.base import JointDraws, Posterior
from skewfield.results.posterior.effects import EffectsDraws, EffectsPredictor
from skewfield.results.posterior.predictor import Predictor
from skewfield.results.posterior.scoring import by_draw, own_scoring
from skewfield.results.record import FitRecord
from skewfield.results.request import Request
from skewfield.results.thinning import evenly
from skewfield.runtime import progress_bar, thread_map

_DRAWS_FOR_MOMENTS = 500
_LEAST_CAVITY = 0.02


class LatticePosterior(Posterior):
    """The rows are independent given a draw, so no law needs conditioning on another."""

    def __init__(self, fit: FitRecord) -> None:
        super().__init__(fit)
        assert fit.model.lattice
        assert fit.latent is not None
        self.field = field = fit.model.lattice
        self.weights = np.array(list(map(field.weights, fit.draws, fit.latent)))
        self.noise = np.array([field.noise(values).variance for values in fit.draws])

    @property
    def has_field_draws(self) -> bool:
        return False

    def scores_by_draw(self, is_thinned: bool) -> bool:
        return not is_thinned

    def at_new_rows(self, rows: NewRows) -> Array:
        """Return η without its noise, or the one term that is wanted, a row for each draw."""
        eta = rows.trends(self.fit.draws)
        if "field" in rows.by_term:
            for span, block in self.field.lattice.basis(rows.points, rows.frame.index).blocks():
                eta[:, span] += self.weights @ block.T
        return eta

    def _at_fitted_rows(self, draw: int) -> Array:
        trend = self.fit.model.trend @ self.fit.draws.beta[draw]
        return trend + self.field.basis.times(self.weights[draw])

    def predictor(
        self, rows: NewRows, draws: int | None = None, stand_ins: Array | None = None
    ) -> Predictor:
        return _LatticePredictor(self, rows, draws)

    def joint_draws(self, request: Request, count: int, most_dense: int) -> JointDraws:
        return _LatticeDraws(self, request.rows, count)

    def replicated_predictors(self, chosen: Array, rng: np.random.Generator) -> Array:
        eta = np.array(list(map(self._at_fitted_rows, chosen)))
        return rng.normal(eta, np.sqrt(self.noise[chosen, None]))

    def log_likelihoods(self) -> Array:
        model = self.fit.model

        def under(draw: int) -> float:
            values = self.fit.draws[draw]
            rows = model.row_likelihood(model.data, values, self.field.noise(values), values.sigma)
            return rows.terms(self._at_fitted_rows(draw) - rows.anchor)[0].sum() + rows.constant

        return np.array(thread_map(under, range(len(self.weights))))

    def score_draws(self, chosen: Array, progress: bool) -> Pointwise:
        model = self.fit.model
        scoring = own_scoring(model, self.fit.draws[chosen])

        def score(draw: int) -> Pointwise:
            eta = self._at_fitted_rows(draw)
            laws = ProbitLaws.normal(eta, np.full(len(eta), self.noise[draw]))
            advance(1)
            own = self.fit.draws.response[draw]
            return model.response.score(laws, scoring, own, np.random.default_rng(draw))

        with progress_bar("Leaving each row out", len(chosen), progress) as advance:
            return by_draw(thread_map(score, chosen))

    def score_rows(self, progress: bool, count: int | None = None) -> Pointwise:
        """Divide each row's own likelihood out of a normal law for its η."""
        return self._scores_by_cavities

    @cached_property
    def _scores_by_cavities(self) -> Pointwise:
        model = self.fit.model
        chosen = evenly(len(self.weights), _DRAWS_FOR_MOMENTS)
        mean, square = np.zeros((2, len(model.trend)))
        first = self._at_fitted_rows(chosen[0])
        for draw in chosen:
            gap = self._at_fitted_rows(draw) - first
            mean += gap / len(chosen)
            square += gap**2 / len(chosen)
        variance = np.maximum(square - mean**2, 0)
        mean += first
        values = self.fit.draws.like(self.fit.draws.vector.mean(axis=0))
        noise = self.field.noise(values)
        rows = model.row_likelihood(model.data, values, noise, values.sigma)
        _, slopes, weights, _ = rows.terms(mean - rows.anchor)
        variance /= np.maximum(1 - weights * variance, _LEAST_CAVITY)
        laws = ProbitLaws.normal(mean - slopes * variance, variance + noise.variance)
        scoring = own_scoring(model, values.like(values.vector[None]))
        rng = np.random.default_rng(0)
        return by_draw([model.response.score(laws, scoring, values.response, rng)])


class _LatticePredictor(EffectsPredictor):
    def __init__(self, posterior: LatticePosterior, rows: NewRows, draws: int | None) -> None:
        super().__init__(posterior.fit, rows, draws)
        self._posterior = posterior

    def added(self, rows: NewRows) -> Array:
        return self._posterior.at_new_rows(rows)

    def further_variance(self, draw: int, rows: NewRows) -> Array:
        noise = self._posterior.noise[self.chosen[draw]] * (rows.design is not None)
        return super().further_variance(draw, rows) + noise


class _LatticeDraws(EffectsDraws):
    def __init__(self, posterior: LatticePosterior, rows: NewRows, count: int) -> None:
        super().__init__(posterior.fit, rows, count)
        self._posterior = posterior
        self._basis = posterior.field.lattice.basis(rows.points, rows.frame.index)

    def batches(self, rng: np.random.Generator, progress: bool) -> Iterator[tuple[int, Array]]:
        posterior = self._posterior
        for draw, eta in super().batches(rng, progress):
            if "field" in self.rows.by_term:
                eta += self._basis.times(posterior.weights[self.chosen[draw]])
            if self.rows.design is not None:
                eta = rng.normal(eta, np.sqrt(posterior.noise[self.chosen[draw]]))
            yield draw, eta
