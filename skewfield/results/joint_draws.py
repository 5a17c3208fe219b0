"""Drawing new rows together: each site's own law, joined by the kriging errors' copula."""

import numpy as np
import xarray as xr
from scipy.special import ndtr

from skewfield.covariance import MAX_DENSE_SITES
from skewfield.errors import InputError, whole_number
from skewfield.fields.copula import copula_factor
from skewfield.results.prediction import Request
from skewfield.results.predictor import Predictor
from skewfield.results.record import FitRecord
from skewfield.runtime import progress_bar


def joint_draws(
    fit: FitRecord, request: Request, count: int, rng: np.random.Generator, progress: bool
) -> xr.Dataset:
    """Do the work of `Fit.predict_draws`."""
    model, rows, count = fit.model, request.rows, whole_number(count, "count")
    if len(rows.points) > MAX_DENSE_SITES:
        raise InputError(f"Joint draws take at most {MAX_DENSE_SITES:,} rows. Use a coarser grid.")
    if fit.is_pairwise:
        raise InputError("A pairwise fit has no joint draws. Fit by laplace or a sampler instead.")
    rows.warn_if_misplaced(model.sites)
    predictor = Predictor(
        fit, min(count, 500 if fit.latent is not None else model.response.default_draws)
    )
    separations = predictor.separations(rows)
    within = model.covariance.separations(rows.points, rows.points)
    owners = rng.permutation(np.arange(count) % len(predictor.draws))
    eta = np.empty((count, len(rows.points)))
    with progress_bar("Drawing", count, progress) as advance:
        for draw in range(len(predictor.draws)):
            cross = predictor.correlations(draw, rows, separations)[0]
            among = predictor.correlations(draw, rows, within)
            factor = copula_factor(predictor.factor(draw), cross, *among)
            levels = ndtr(factor @ rng.standard_normal((factor.shape[1], np.sum(owners == draw))))
            laws = predictor.site_laws(draw, rows, separations).integrate(predictor.grid_points)[0]
            eta[owners == draw] = laws.invert(levels[None])[0].T
            advance(levels.shape[1])
    if request.original:
        beyond = (eta < request.reach[0]) | (eta > request.reach[1])
        request.warn_if_out_of_reach(float(beyond.mean(axis=0).max()))
    quantities = request.quantities(predictor.draws).items()
    return request.labelled(
        {f"{k}value": (("draw", "row"), q.draw(eta, owners, rng)) for k, q in quantities}
    )
