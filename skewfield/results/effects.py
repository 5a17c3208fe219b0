"""The table of the terms' effects."""

import numpy as np
import pandas as pd
from scipy.sparse import block_diag
from scipy.special import ndtri

from skewfield.errors import InputError
from skewfield.results.record import FitRecord


def effects_table(fit: FitRecord) -> pd.DataFrame:
    """Return the table that `Fit.effects` describes."""
    terms = fit.model.terms
    if not terms.effects:
        raise InputError("The formula has no term such as (1|column).")
    labels, maps = zip(*(term.reported() for term in terms.effects), strict=True)
    draws = fit.draws.beta[:, terms.span] @ block_diag(maps, format="csr").T
    mean, sd = draws.mean(axis=0), draws.std(axis=0)
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    if fit.plan.kind == "likelihood":  # The draws are few, and from a normal law.
        lower, upper = mean + np.outer(ndtri([0.025, 0.975]), sd)
    pairs = [(name, level) for name, own in zip(terms.spans, labels, strict=True) for level in own]
    index = pd.MultiIndex.from_tuples(pairs, names=["group", "level"])
    return pd.DataFrame({"mean": mean, "sd": sd, "lower": lower, "upper": upper}, index)
