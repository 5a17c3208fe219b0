import numpy as np
import pymc as pm
import pytest
from helpers import LAWS, correlation, field_logp, fit, quietly, scattered
from scipy import special, stats

import skewfield as sf
from skewfield.responses.box_cox import Transform

FORMULA = "zinc ~ sqrt(dist)"


@pytest.fixture(scope="module")
def sampled():
    model = sf.SpatialModel(FORMULA, sf.datasets.load("meuse")[::2], transform="boxcox")
    return fit(model, draws=100, tune=200, chains=2)


@pytest.mark.parametrize("power", [-1.5, 0.0, 0.4, 2.0])
def test_the_transform_is_box_coxs_and_goes_on_smoothly_over_the_whole_line(power):
    g, y = Transform(5.0, -1.0, 2.0), 5 * np.exp(np.linspace(-6, 6, 121))
    inside = (y > 5 / np.e) & (y < 5 * np.e**2)
    np.testing.assert_allclose(
        g.forward(y, power)[inside], 5 * special.boxcox(y / 5, power)[inside]
    )
    np.testing.assert_allclose(g.inverse(g.forward(y, power), power), y)
    slope = (g.forward(y * (1 + 1e-6), power) - g.forward(y * (1 - 1e-6), power)) / (2e-6 * y)
    np.testing.assert_allclose(np.exp(g.log_slope(y, power)), slope, rtol=1e-4)
    assert g.inverse(-100.0, power) > 0


@pytest.mark.parametrize("power", [-2.0, 0.3, 3.0])
@pytest.mark.parametrize("field", ["gaussian", "fcsn", "nig"])
def test_the_likelihood_carries_the_jacobian(field, power):
    data = scattered(20).assign(z=lambda d: np.exp(d.c / 3))
    priors = {"beta": 0.1, "sigma": 0.5, "phi": 2, "nugget": 0.1, "power": power} | LAWS[field]
    model = sf.SpatialModel("z ~ 1", data, field=field, transform="boxcox", priors=priors)
    m, c = stats.gmean(data.z), correlation(data[["x", "y"]], 2, 0.1)
    z = m * special.boxcox(data.z.to_numpy() / m, power)
    expected = field_logp(field, c, z - 0.1, 0.5, *LAWS[field].values())
    assert sf.fit(model).loglik == pytest.approx(expected + (power - 1) * np.log(data.z / m).sum())


def test_a_power_of_zero_is_log_kriging(meuse, grid):
    logged = fit(sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, field="gaussian"), "ml")
    options = {"field": "gaussian", "transform": "boxcox", "priors": {"power": 0}}
    ours = fit(sf.SpatialModel(FORMULA, meuse, **options), "ml")
    assert ours.loglik == pytest.approx(logged.loglik - np.log(meuse.zinc).sum())
    found, expected = (each.predict(grid[::200], threshold=500) for each in (ours, logged))
    for name in ("mean", "lower", "upper"):
        np.testing.assert_allclose(found[name], expected[f"original_{name}"], rtol=2e-3)
    np.testing.assert_allclose(found["median"], np.exp(expected["mean"]), rtol=1e-3)
    np.testing.assert_allclose(found["exceedance"], expected["exceedance"], atol=1e-3)
    assert sf.compare({"a": ours, "b": logged})["elpd_diff"].min() > -0.05


def test_the_power_is_recovered_in_any_units():
    data = sf.simulate(
        "z ~ c", {"beta": [8, 1], "sigma": 1, "phi": 1}, scattered(200), field="gaussian", seed=1
    )
    first, second = (
        fit(sf.SpatialModel("z ~ c", d, field="gaussian", transform="boxcox"), "ml").summary()
        for d in (data.assign(z=data.z**2), data.assign(z=1e6 * data.z**2))
    )
    estimate, error = first.loc["power"].iloc[:2]
    assert abs(estimate - 0.5) < 3 * error < 0.5
    assert second.loc["power"].iloc[0] == pytest.approx(estimate, abs=1e-3)


def test_the_map_is_the_integral_of_the_predictive_density(sampled, grid):
    """Each draw has its own power, so the two agree only if the map carries them all."""
    y, cell = np.exp(np.linspace(1, 14, 1500)), grid.iloc[[700]]
    line = cell.loc[cell.index.repeat(len(y))].assign(zinc=y).reset_index(drop=True)
    mass = np.exp(sampled.log_density(line, draws=20)) * y * np.log(y[1] / y[0])
    found = sampled.predict(cell, draws=20, threshold=400).isel(row=0)
    assert mass.sum() == pytest.approx(1, abs=1e-3)
    assert found["mean"] == pytest.approx(mass @ y, rel=2e-3)
    assert found["sd"] == pytest.approx(np.sqrt(mass @ (y - mass @ y) ** 2), rel=1e-2)
    ends = [found["lower"], found["median"], found["upper"], 400]
    expected = [0.025, 0.5, 0.975, 1 - float(found["exceedance"])]
    assert np.interp(ends, y, np.cumsum(mass) - mass / 2) == pytest.approx(expected, abs=1e-3)


def test_it_saves_simulates_and_cross_validates(sampled, grid, tmp_path):
    sampled.save(tmp_path / "fit.nc")
    assert sf.load(tmp_path / "fit.nc").predict(grid[:5]).equals(sampled.predict(grid[:5]))
    simulated = sf.simulate(sampled.model, sampled.estimates, seed=1).zinc
    assert simulated.min() > 0
    assert 150 < simulated.median() < 700
    assert pm.draw(sampled.model.pymc["y"], 20, random_seed=1).min() >= 0
    with quietly():
        assert 0.85 < sampled.loo().coverage <= 1


def test_what_it_cannot_take_is_refused(meuse):
    meuse.loc[[3, 8], "zinc"] = [0, -1]
    with pytest.raises(sf.InputError, match=r"rows 3.*8.*leave the transform out"):
        sf.SpatialModel(FORMULA, meuse, transform="boxcox")
    with pytest.raises(sf.InputError, match="transform"):
        sf.SpatialModel("lead ~ 1", meuse, family="poisson", transform="boxcox")
    with pytest.raises(sf.InputError, match="transform"):
        sf.SpatialModel("log(lead) ~ 1", meuse, transform="boxcox")
