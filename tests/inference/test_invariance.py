"""Every method's answers follow a change of units and origins."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, scattered

import skewfield as sf
from skewfield.inference.methods import METHODS

SAMPLERS = ("nuts", "hmc", "metropolis", "gibbs")
CASES = [("gaussian", "fcsn", method) for method in ("ml", "nuts", "hmc", "metropolis")]
CASES += [("gaussian", "gaussian", "ml"), ("gaussian", "gaussian", "inla")]
CASES += [("poisson", "gaussian", method) for method in ("laplace", "inla", "qpem")]
CASES += [
    pytest.param("poisson", "gaussian", method, marks=pytest.mark.slow)
    for method in METHODS
    if method not in ("ml", "laplace", "inla", "qpem")
]


@pytest.mark.parametrize(("family", "field", "method"), CASES)
def test_estimates_intervals_and_maps_follow_the_units(family, field, method):
    truth = {"beta": [3, 0.5], "sigma": 0.7, "phi": 1.5} | ({"lam": 1.5} if field == "fcsn" else {})
    options = {"family": family, "field": field, "nugget": False}
    data, new = sf.simulate("z ~ c", truth, scattered(70), seed=1, **options), scattered(5, 1)
    settings = {"draws": 500, "tune": 300, "chains": 2} if method in SAMPLERS else {}
    # The intercept's default prior widens with the covariate's mean. A flat one has no origin.
    flat = {"beta[Intercept]": sf.Prior("Normal", sigma=1e9)}
    plain = fit(sf.SpatialModel("z ~ c", data, priors=flat, **options), method, **settings)
    expected, mapped = (
        plain.summary(),
        plain.predict(new, target="link" if family == "poisson" else "response"),
    )
    # Rounding sends a chain down another path, so those agree only to their Monte Carlo error.
    tolerance = {"mcemg": 0.5, "hmcemg": 0.5, "inla": 0.02}.get(method, 2e-3)
    if method in SAMPLERS:
        tolerance = 4 * np.sqrt(2 / expected["ess_bulk"].min())
    for size, covariate, length in ((1e6, 1e-6, 1e6), (1e-6, 1e6, 1e-6)):
        size, shift = (size, 1e6 * size) if family == "gaussian" else (1, 0)

        def moved(rows, covariate=covariate, length=length):
            xy = {"x": (rows.x + 1e6) * length, "y": (rows.y - 1e6) * length}
            return rows.assign(c=(rows.c + 1e6) * covariate, **xy)

        flat = {"beta[Intercept]": sf.Prior("Normal", mu=shift, sigma=1e9 * size)}
        model = sf.SpatialModel(
            "z ~ c", moved(data).assign(z=data.z * size + shift), priors=flat, **options
        )
        other = fit(model, method, **settings)
        units = pd.Series({"beta[c]": size / covariate, "sigma": size, "phi": length, "lam": 1})
        found = other.summary().iloc[1:, :4].div(units, axis=0).loc[expected.index[1:]]
        for label, row in found.iterrows():
            wanted, compared = expected.loc[label].iloc[:4], 1 if method in SAMPLERS else 4
            np.testing.assert_allclose(
                row[:compared], wanted[:compared], 0, tolerance * wanted.iloc[1]
            )
            if method in SAMPLERS:  # The error of a quantile is known as a share of the draws.
                draws = plain.idata.posterior[label.partition("[")[0]].to_numpy()
                draws = draws[..., 1] if draws.ndim == 3 else draws
                outside = np.mean(draws < row["lower"]), np.mean(draws > row["upper"])
                error = np.sqrt(2 * 0.025 * 0.975 / expected.loc[label, "ess_tail"])
                np.testing.assert_allclose(outside, 0.025, atol=4 * error)
        again = other.predict(moved(new), target=mapped.attrs["target"])
        most = max(tolerance, 0.1 if method == "inla" else 0)
        assert abs(((again["mean"] - shift) / size - mapped["mean"]) / mapped["sd"]).max() < most
        assert abs(again["sd"] / size / mapped["sd"] - 1).max() < most


def test_a_wide_interval_is_not_cut_short(meuse):
    table = fit(sf.SpatialModel("zinc ~ sqrt(dist)", meuse, field="gaussian"), "ml").summary()[:2]
    assert table["se"].max() > 100
    np.testing.assert_allclose(table["upper"] - table["lower"], 2 * 1.959964 * table["se"])


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.slow
def test_inla_fits_a_quadratic_trend_in_utm_coordinates(family):
    truth, options = {"beta": 3, "sigma": 0.5, "phi": 150}, {"family": family, "field": "gaussian"}
    rows = scattered(53) * 100 + [5e5, 5.3e6, 0]
    data = sf.simulate("z ~ 1", truth, rows[:50], seed=1, **options)
    model = sf.SpatialModel("z ~ x + y + I(x**2) + I(y**2) + x:y", data, nugget=False, **options)
    fits = fit(model, "inla"), fit(model, "hmc", draws=600, tune=300, chains=2)
    found, exact = (each.predict(rows[50:], draws=1000) for each in fits)
    assert abs((found["mean"] - exact["mean"]) / exact["sd"]).max() < 0.15
    np.testing.assert_allclose(found["sd"], exact["sd"], rtol=0.15)


@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_variograms_and_grids_follow_the_units(meuse, size):
    other = meuse.assign(zinc=(meuse.zinc + 1e6) * size, x=meuse.x / size, y=meuse.y / size)
    models = [sf.SpatialModel("zinc ~ sqrt(dist)", each) for each in (meuse, other)]
    plain, moved = (sf.variogram(model).fit() for model in models)
    np.testing.assert_allclose(moved / [size, 1 / size, 1], plain, rtol=1e-5)
    np.testing.assert_allclose(sf.make_grid(models[1]) * size, sf.make_grid(models[0]))
