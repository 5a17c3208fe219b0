"""A dozen parameter vectors that stand in for a posterior's draws, where a trial shows they can."""

import numpy as np
from scipy.stats import skew

from skewfield.numerics.jit import Array
from skewfield.responses.quantities import pooled_moments
from skewfield.results.new_rows import NewRows
from skewfield.results.posterior.predictor import FieldPredictor
from skewfield.results.record import FitRecord
from skewfield.results.request import Request
from skewfield.results.thinning import sigma_points
from skewfield.runtime import thread_map
from skewfield.space import MAX_DENSE_SITES

_MANY_ROWS = 10_000
_TRIAL_ROWS = 100
_AGREEMENT = 0.015


def stand_ins_for(fit: FitRecord, request: Request, many_rows: int = _MANY_ROWS) -> Array | None:
    """Return sigma points for a large job to mix, or None if it needs the usual draws.

    With many sites they share one covariance if they can, and so one set of kriging weights.
    """
    has_many_sites = len(fit.model.sites) > MAX_DENSE_SITES
    is_large = has_many_sites or len(request.kept) > many_rows
    if not is_large or fit.plan.kind == "likelihood" or fit.latent is not None:
        return None
    vectors = fit.draws.vector
    count = max(12, int(np.count_nonzero(np.ptp(vectors, axis=0))) + 4)
    if 2 * count > min(fit.plan.draws_to_mix, len(vectors)):
        return None
    parameters = fit.model.parameters
    points = sigma_points(vectors, parameters.lower, parameters.upper, count)
    some = _trial_rows(fit, request.rows)
    if not (has_many_sites and _is_normal(vectors)):
        usual, ours = (
            _moments(FieldPredictor(fit, None, k), request, some) for k in (None, points)
        )
        return points if _agree(usual, ours) else None
    held = fit.draws[0].positions().covariance
    shared = sigma_points(vectors, parameters.lower, parameters.upper, count, held)
    usual, ours = (
        _kriged(FieldPredictor(fit, None, k), request.rows[some]) for k in (points, shared)
    )
    return shared if _agree(usual, ours) else points


def _trial_rows(fit: FitRecord, rows: NewRows) -> Array:
    """Return some rows at random, and those at the trend's two ends, where skewness shows most."""
    some = np.random.default_rng(0).permutation(len(rows.points))[:_TRIAL_ROWS]
    if rows.design is None:
        return some
    trend = rows.trend(fit.draws.like(fit.draws.vector.mean(axis=0)))
    return np.append(some, [trend.argmin(), trend.argmax()])


def _is_normal(vectors: Array) -> bool:
    """Say whether the posterior is too tight to be skewed, which spares a slow trial."""
    return bool((np.abs(skew(vectors[:, np.ptp(vectors, axis=0) > 0], axis=0)) < 1).all())


def _moments(predictor: FieldPredictor, request: Request, some: Array) -> Array:
    """Return the predictive means and sds at some rows, in the data's own units."""
    quantity = [*request.quantities(predictor.draws, some).values()][-1]
    mixture = predictor.mixture(request.rows[some], 2 * quantity.growth)
    return np.array(pooled_moments(*quantity.moments(mixture)))


def _kriged(predictor: FieldPredictor, rows: NewRows) -> Array:
    """Return η's means and sds by kriging, which needs no factor over all the sites."""
    separations = predictor.separations(rows)

    def krige(draw: int) -> tuple[Array, Array]:
        values = predictor.draws[draw]
        w = predictor.model.standardised_field(values, None)
        new = predictor.correlations(draw, rows, separations)
        mean, variance = predictor.factor(draw).krige(w, *new)
        return rows.trend(values) + values.sigma * mean, values.sigma**2 * variance

    means, variances = np.swapaxes(thread_map(krige, range(len(predictor.draws))), 0, 1)
    return np.array(pooled_moments(means, variances))


def _agree(usual: Array, ours: Array) -> bool:
    with np.errstate(invalid="ignore"):
        return bool((np.abs(ours - usual) <= _AGREEMENT * usual[1]).all())
