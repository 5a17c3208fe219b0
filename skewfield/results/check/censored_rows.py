"""What a fit says of the values behind its limits, and when there are too few others."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from skewfield.errors import InputError
from skewfield.results.record import FitRecord


def censored_rows(fit: FitRecord) -> pd.DataFrame:
    """Return the table that `Fit.censored` describes."""
    model = fit.model
    data = fit.model.data
    if not data.hidden.size or not model.reader.censoring or fit.latent is None:
        raise InputError("No row of this model is censored.")
    limits, _, is_zero = (x[data.hidden] for x in model.reader.censoring.read(model.observed_frame))
    eta = (data.trend[data.hidden] @ fit.draws.beta.T).T + fit.latent
    quantity = model.original or model.response.quantity(
        "response", data.sizes[data.hidden], fit.draws.response
    )
    draws = quantity.draw(eta, np.arange(len(eta)), np.random.default_rng(0))
    if zeros := model.reader.zeros:
        draws = np.where(draws <= zeros.original_limit, 0.0, draws)
    lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
    columns = {"side": np.where(data.sides < 0, "<", ">"), "limit": limits}
    columns |= {"mean": draws.mean(axis=0), "sd": draws.std(axis=0, ddof=1), "median": median}
    table = pd.DataFrame(columns | {"lower": lower, "upper": upper}, data.index[data.hidden])
    return table[~is_zero]


def too_few_measured(fit: FitRecord) -> Iterator[str]:
    """Say what the data cannot tell when nearly every row is a limit."""
    data = fit.model.data
    if data.hidden.size and len(data.measured) < max(0.2 * len(data.y), 10) <= data.hidden.size:
        yield (
            f"Only {len(data.measured)} of {len(data.y):,} rows are measurements; "
            "the rest are limits "
            "or zeros. The data can say where the response passes its limit, but not how far short "
            "of it the other rows fall. The mean, sigma, the skewness and "
            "any transform then rest on "
            "the priors and on the model's shape, so map the chance of exceeding a limit instead."
        )
