"""How often regional intervals cover, where the copula is only a convention."""

from functools import partial

import numpy as np
import pandas as pd

from skewfield.inference.methods import fit_quietly
from skewfield.models.simulation import simulate
from skewfield.models.spatial_model import SpatialModel
from skewfield.results.fit import Fit
from skewfield.studies.study import Study

_TRUTH = {"beta[Intercept]": 0.0, "sigma": 1.0, "phi": 2.0, "nugget": 0.1}
_LAWS = {"fcsn": {"lam": 4.0}, "nig": {"skew": 0.6, "tail": 1.0}}


def _draw(rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float]]:
    """Return 80 sites and 144 cells in four quarters, under one field of each kind."""
    cells = (np.indices((12, 12)).reshape(2, -1).T + 0.5) * 10 / 12
    x, y = np.vstack([rng.uniform(0, 10, (80, 2)), cells]).T
    data = pd.DataFrame({"x": x, "y": y, "quarter": x // 5 + 2 * (y // 5)})
    for field, law in _LAWS.items():
        data = simulate(f"{field} ~ 1", _TRUTH | law, data, field=field, seed=rng)
    return data, _TRUTH


def _fit(field: str, data: pd.DataFrame, seed: int) -> Fit:
    model = SpatialModel(f"{field} ~ 1", data[:80], field=field)
    return fit_quietly(model, "hmc", seed=seed, draws=200, tune=100, chains=1)


def _coverage(fits: dict[str, Fit], data: pd.DataFrame) -> dict[tuple[str, str], float]:
    cells = data[80:]
    found = {}
    for field, fit in fits.items():
        table = fit.predict_regions(
            cells, "quarter", threshold=1, seed=fit.info["seed"], progress=False
        )
        mean, share = (x.groupby(cells["quarter"]).mean() for x in (cells[field], cells[field] > 1))
        found[field, "mean_covered"] = mean.between(table["lower"], table["upper"]).mean()
        found[field, "share_covered"] = share.between(
            table["share_lower"] - 1e-9, table["share_upper"] + 1e-9
        ).mean()
    return found


def regional_means() -> Study:
    """Return surveys whose regions' true means are known, as their cells were simulated too."""
    return Study(
        "regional_means", _draw, {field: partial(_fit, field) for field in _LAWS}, 100, _coverage
    )
