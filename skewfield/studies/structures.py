"""Small models with no field, on which each structured term and each family is calibrated."""

from typing import Any

import numpy as np
import pandas as pd

from skewfield.models.spatial_model import SpatialModel
from skewfield.parameters import Prior

_ROWS = 60
_RING = [(k, (k + 1) % 12) for k in range(12)]
_ZEROS = {"zero_formula": "~ 1", "priors": {"zero_beta": Prior("Normal", mu=-0.5, sigma=0.5)}}
_TRIALS = {"family": "binomial", "trials": "trials"}

STRUCTURES: dict[str, tuple[str, dict[str, Any]]] = {
    "smooth": ("amount ~ s(c)", {}),
    "walk": ("amount ~ rw(t)", {}),
    "ar1": ("amount ~ ar1(t, by=g)", {}),
    "correlated_slope": ("amount ~ c + (c|t)", {}),
    "areal": ("count ~ areal(t)", {"family": "poisson", "adjacency": _RING}),
    "hurdle_gamma": ("amount ~ (1|g)", {"family": "hurdle_gamma"} | _ZEROS),
    "hurdle_lognormal": ("amount ~ (1|g)", {"family": "hurdle_lognormal"} | _ZEROS),
    "hurdle_poisson": ("count ~ (1|g)", {"family": "hurdle_poisson"} | _ZEROS),
    "hurdle_negative_binomial": ("count ~ (1|g)", {"family": "hurdle_negative_binomial"} | _ZEROS),
    "zero_inflated_poisson": ("count ~ (1|g)", {"family": "zero_inflated_poisson"} | _ZEROS),
    "zero_inflated_negative_binomial": (
        "count ~ (1|g)",
        {"family": "zero_inflated_negative_binomial"} | _ZEROS,
    ),
    "beta": ("share ~ (1|g)", {"family": "beta"}),
    "probit": ("count ~ (1|g)", _TRIALS | {"link": "probit"}),
    "cloglog": ("count ~ (1|g)", _TRIALS | {"link": "cloglog"}),
}


def structured_model(name: str) -> SpatialModel:
    """Return one of `STRUCTURES`, with priors that keep its counts moderate."""
    formula, options = STRUCTURES[name]
    turn = np.arange(_ROWS)
    rows = pd.DataFrame({"c": np.random.default_rng(12).normal(size=_ROWS), "g": turn % 5})
    rows = rows.assign(t=turn % 12, count=turn % 4, amount=turn % 4, trials=5)
    rows = rows.assign(share=(1 + turn % 4) / 5)
    priors = {"beta": Prior("Normal", mu=0.5, sigma=0.5)} | options.get("priors", {})
    if "(1|g)" in formula:
        priors["sd[g]"] = Prior("Gamma", alpha=4, beta=8)
    return SpatialModel(formula, rows, field=None, **options | {"priors": priors})
