"""Prediction from the nearest sites alone, for pairwise fits, which never see the whole field."""

import numpy as np

from skewfield.errors import InputError
from skewfield.fields.probit_conditional import ProbitLaws
from skewfield.latent import find_mode
from skewfield.models.simulation import simulated_predictor
from skewfield.numerics.jit import Array
from skewfield.responses import Rows
from skewfield.responses.base import Pointwise
from skewfield.results.new_rows import NewRows
from skewfield.results.posterior.base import JointDraws, Posterior
from skewfield.results.posterior.predictor import FieldPredictor, Predictor
from skewfield.results.posterior.scoring import by_chunk, by_draw, scoring_of
from skewfield.results.record import FitRecord
from skewfield.results.request import Request
from skewfield.space import distances_within


class PairwisePosterior(Posterior):
    """It knows each row's neighbourhood, and no more."""

    has_joint_draws = False
    has_field_draws = False

    def predictor(
        self, rows: NewRows, draws: int | None = None, stand_ins: Array | None = None
    ) -> Predictor:
        return NeighbourPredictor(self.fit)

    def joint_draws(self, request: Request, count: int, most_dense: int) -> JointDraws:
        raise InputError("A pairwise fit has no joint draws. Fit by laplace or a sampler instead.")

    def replicated_predictors(self, chosen: Array, rng: np.random.Generator) -> Array:
        """Draw a new field, since the fit has none."""
        model = self.fit.model
        rows = model.observed_frame
        return np.array(
            [simulated_predictor(model, rows, k, rng)[0] for k in self.fit.draws[chosen]]
        )

    def log_likelihoods(self) -> Array:
        raise InputError("A pairwise fit has no joint likelihood. Fit by laplace or a sampler.")

    def score_draws(self, chosen: Array, progress: bool) -> Pointwise:
        return self.score_rows(progress)

    def score_rows(self, progress: bool, count: int | None = None) -> Pointwise:
        predictor = NeighbourPredictor(self.fit)
        model = predictor.model
        data = model.data
        parts = []
        rows = NewRows(
            model.observed_frame, model.sites.points[data.site_of], data.design, {}, model.terms
        )
        for span, chunk in predictor.chunks(rows):
            laws = predictor.site_laws(0, chunk, chunk.points, np.arange(len(data.y))[span])
            scoring = scoring_of(
                model, data.y[span], data.sizes[span], None, predictor.draws, len(data.y)
            )
            rng = np.random.default_rng(span.start)
            parts.append(
                by_draw([model.response.score(laws, scoring, predictor.draws.response[0], rng)])
            )
        return by_chunk(parts)


class NeighbourPredictor(FieldPredictor):
    """Laplace's approximation on each new row's nearest sites.

    A skew field is replaced by the Gaussian one with the mean and variance of its pair law.
    """

    def __init__(self, fit: FitRecord) -> None:
        super().__init__(fit, 1)
        assert fit.plan.neighbourhood
        count, self._mean, self._sd = fit.plan.neighbourhood
        self._count = min(count, len(self.model.sites))

    def chunk_size(self) -> int:
        """Return how many rows' neighbourhoods to hold at once."""
        return max(1, 10**6 // self._count**2)

    def separations(self, rows: NewRows) -> Array:
        """Return the rows' positions; distances wait until the neighbours are known."""
        return rows.points

    def site_laws(
        self, draw: int, rows: NewRows, separations: Array, without: Array | None = None
    ) -> ProbitLaws:
        """Return normal laws for the rows, each optionally ignoring one fitted row."""
        model = self.model
        values = self.draws[0]
        data = model.data
        count = self._count
        (order, starts) = data.rows_by_site
        variance = self._sd**2
        away, near = model.sites.tree.query(rows.points, k=np.arange(1, count + 1))
        covs = variance * model.covariance.between(
            distances_within(model.sites.points[near]), values.covariance
        )
        covs[:, range(count), range(count)] = variance
        cross, left = (variance * part for part in self.correlations(0, rows, away))
        mean = rows.trend(values)
        means = np.full(len(model.sites), self._mean)
        if "field_means" in self.fit.groups:  # A new site takes its nearest neighbour's.
            means = self.fit.groups["field_means"]["mean"].to_numpy()
        for i, sites in enumerate(near):
            sizes = starts[sites + 1] - starts[sites]
            slot = np.repeat(np.arange(count), sizes)
            row = order[np.arange(len(slot)) + (starts[sites] - np.cumsum(sizes) + sizes)[slot]]
            if without is not None:
                slot = slot[row != without[i]]
                row = row[row != without[i]]
            local = Rows(data.y[row], data.sizes[row], data.design[row], slot, count)
            offset = local.design @ values.beta + means[sites[slot]]
            mode = find_mode(model.family, local, values.response, covs[i], offset)
            mean[i] += means[sites[0]] + cross[i] @ mode.dual
            left[i] -= (mode.curvature.explained(cross[i, :, None]) ** 2).sum()
        return ProbitLaws.normal(mean, np.maximum(left, 0))
