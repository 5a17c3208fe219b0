"""Modelling detection limits, beside the two usual ways around them."""

from functools import partial

import numpy as np
import pandas as pd

from skewfield.inference.methods import fit_quietly
from skewfield.models.simulation import simulate
from skewfield.models.spatial_model import SpatialModel
from skewfield.results.fit import Fit
from skewfield.studies.study import Study

_TRUTH = {"beta[Intercept]": 0.0, "beta[c]": 0.5, "sigma": 1.0, "phi": 1.0}
_FORMULA = "log(z) ~ c"


def _draw(rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float]]:
    x, y, c = np.random.default_rng(80).uniform([0, 0, -1.7], [10, 10, 1.7], (80, 3)).T
    data = simulate(_FORMULA, _TRUTH, {"x": x, "y": y, "c": c}, field="gaussian", seed=rng)
    limit = data["z"].quantile(0.4)
    return data.assign(z=data["z"].clip(limit), below=data["z"] < limit), _TRUTH


def _fit(treatment: str, data: pd.DataFrame, seed: int) -> Fit:
    if treatment == "half the limit":
        data = data.assign(z=data["z"] / (1 + data["below"]))
    if treatment == "dropped":
        data = data.assign(z=data["z"].mask(data["below"]))
    flags = "below" if treatment == "censored" else None
    model = SpatialModel(_FORMULA, data, field="gaussian", nugget=False, censored=flags)
    return fit_quietly(model, "hmc", seed=seed, draws=500, tune=150, chains=1)


def detection_limits() -> Study:
    """Return a log-normal survey of 80 sites, whose lowest 40% are below the limit."""
    arms = {name: partial(_fit, name) for name in ("censored", "half the limit", "dropped")}
    return Study("detection_limits", _draw, arms, 100)
