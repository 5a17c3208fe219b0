"""Whether the errors that the data state can be true."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from skewfield.numerics.matrices import least_squares
from skewfield.results.record import FitRecord

_LEVEL = 0.001
_NEGLIGIBLE_FIELD = 0.1


def error_findings(fit: FitRecord) -> Iterator[str]:
    """Caution if the known errors alone would scatter the rows as much as they are, or more."""
    data = fit.model.data
    if data.errors is None:
        return
    values = fit.draws.like(np.median(fit.draws.vector, axis=0))
    errors = fit.model.continuous.modelled_errors(data, values.response)[0]
    rows = np.setdiff1d(np.flatnonzero(errors > 0), [*data.hidden, *data.doubtful])
    if (freedom := len(rows) - data.covariates.shape[1]) < 1:
        return
    y = fit.model.continuous.modelled(data.per_size, values.response) - data.offset
    scores, terms = y[rows] / errors[rows], data.covariates[rows] / errors[rows, None]
    scatter = np.sum((scores - terms @ least_squares(terms, scores)) ** 2)
    name = fit.model.settings.errors
    cure = "Check that they are standard deviations in the response's units, and not variances."
    if stats.chi2.cdf(scatter, freedom) < _LEVEL and scatter < freedom / 2:
        yield (
            f"The errors in {name!r} are {np.sqrt(freedom / scatter):.2g} times the rows' whole "
            f"scatter about the trend, which cannot be, and they flatten the map. {cure}"
        )
    elif (
        values.sigma < _NEGLIGIBLE_FIELD * np.quantile(errors[rows], 0.1) and len(rows) > len(y) / 2
    ):
        yield (
            f"The errors in {name!r} account for nearly all of the variation, so the map shows "
            f"little but the trend. {cure}"
        )
