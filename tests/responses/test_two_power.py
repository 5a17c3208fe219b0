import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import (
    LAWS,
    correlation,
    field_logp,
    finite_differences,
    fit,
    sampled_target,
    scattered,
)
from scipy import integrate, special, stats

import skewfield as sf
from skewfield.responses.box_cox import Transform
from skewfield.responses.two_power import TwoPowerTransform

G = TwoPowerTransform(5.0, -2.0, 3.0, 0.8)
Y = 5 * np.exp(np.linspace(-4, 6, 101))
POWERS = [(-1.4, 0.7), (0.0, 0.0), (1.5, 0.1), (-0.5, 0.5)]


def by_quadrature(y, low, high, mean, spread):
    """g and log g' from the smooth power, for y within the ends."""

    def log_slope(log):
        return integrate.quad(lambda t: low + (high - low) * special.expit(2 * t / spread), 0, log)[
            0
        ]

    logs = np.log(y / mean)
    z = [mean * integrate.quad(lambda t: np.exp(log_slope(t)), 0, log)[0] for log in logs]
    return np.array(z), np.array([log_slope(log) for log in logs]) - logs


@pytest.mark.parametrize("powers", POWERS)
def test_it_is_the_integral_of_its_power_and_has_an_inverse_and_a_slope(powers):
    inside = Y[21:69:6]
    z, log_slope = by_quadrature(inside, *powers, 5, 0.8)
    np.testing.assert_allclose(G.forward(inside, *powers), z, rtol=2e-3)
    np.testing.assert_allclose(G.log_slope(inside, *powers), log_slope, atol=2e-3)
    np.testing.assert_allclose(G.inverse(G.forward(Y, *powers), *powers), Y)
    slope = (G.forward(Y * (1 + 1e-7), *powers) - G.forward(Y * (1 - 1e-7), *powers)) / (2e-7 * Y)
    np.testing.assert_allclose(np.exp(G.log_slope(Y, *powers)), slope, rtol=1e-5)
    by_powers = finite_differences(lambda at: G.forward(Y, *at) / 5, powers)
    found = G.with_slopes(*G.split(Y), np.array(powers))[1:]
    np.testing.assert_allclose(found, by_powers, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("power", [0.0, 0.4, 2.0])
def test_equal_powers_are_box_coxs(power):
    np.testing.assert_allclose(
        G.forward(Y, power, power), Transform(5.0, -2.0, 3.0).forward(Y, power), atol=1e-12
    )


def test_each_draw_has_its_own_powers_in_numpy_and_in_pytensor():
    low, high = np.array(POWERS).T[..., None]
    z = np.array([G.forward(Y, *powers) for powers in POWERS])
    np.testing.assert_allclose(G.forward(Y, low, high), z)
    symbols = pt.as_tensor(low), pt.as_tensor(high)
    graphs = [
        G.forward(pt.as_tensor(Y), *symbols, xp=pt) - z,
        G.inverse(pt.as_tensor(z), *symbols, xp=pt) / Y - 1,
        G.log_slope(pt.as_tensor(Y), *symbols, xp=pt) - G.log_slope(Y, low, high),
    ]
    np.testing.assert_allclose(pt.stack(graphs).eval(mode="FAST_COMPILE"), 0, atol=1e-8)


@pytest.mark.parametrize("field", ["gaussian", "fcsn", "nig"])
def test_the_likelihood_carries_the_jacobian_and_has_its_gradient(field):
    data = scattered(20).assign(z=lambda d: np.exp(d.c / 3))
    known = {"beta": 0.1, "sigma": 0.5, "phi": 2, "nugget": 0.1} | LAWS[field]
    options = {"field": field, "transform": "two_power"}
    priors = known | {"power_low": -1, "power_high": 0.6}
    z, log_slopes = by_quadrature(data.z, -1, 0.6, stats.gmean(data.z), np.log(data.z).std(ddof=0))
    c = correlation(data[["x", "y"]], 2, 0.1)
    expected = field_logp(field, c, z - 0.1, 0.5, *LAWS[field].values()) + log_slopes.sum()
    found = sf.fit(sf.SpatialModel("z ~ 1", data, priors=priors, **options)).loglik
    assert found == pytest.approx(expected, abs=0.02)
    target = sampled_target(sf.SpatialModel("z ~ 1", data, **options))
    position = target.start(np.random.default_rng(0)) / 2
    numeric = finite_differences(lambda x: target(x)[0], position)
    np.testing.assert_allclose(target(position)[1], numeric, atol=1e-4)


def test_the_powers_are_recovered_in_any_units():
    rows = scattered(400).assign(z=lambda d: np.exp(d.c))
    options = {"field": "gaussian", "transform": "two_power"}
    truth = {"beta": [0, 0.5], "sigma": 1, "phi": 1, "nugget": 0.3}
    truth |= {"power_low": -0.8, "power_high": 0.6}
    data = sf.simulate(sf.SpatialModel("z ~ c", rows, **options), truth, seed=1)
    found, scaled = (
        fit(sf.SpatialModel("z ~ c", data.assign(z=unit * data.z), **options), "ml", profile=False)
        for unit in (1, 1000)
    )
    for name in ("power_low", "power_high"):
        assert abs(found.estimates[name] - truth[name]) < 3 * found.summary()["se"][name]
        assert scaled.estimates[name] == pytest.approx(found.estimates[name], abs=1e-3)


@pytest.mark.parametrize("method", ["ml", "inla", "hmc"])
def test_it_goes_with_limits_and_saving(method, meuse, grid, tmp_path):
    rows = meuse[::3].assign(low=lambda d: d.zinc < 160, zinc=lambda d: d.zinc.clip(160))
    options = {"field": "gaussian", "transform": "two_power", "censored": "low"}
    model = sf.SpatialModel(
        "zinc ~ sqrt(dist)", rows, priors={"phi": 200, "nugget": 0.2}, **options
    )
    result = fit(model, method, **({"draws": 100, "tune": 150} if method == "hmc" else {}))
    result.save(tmp_path / "fit.nc")
    found = sf.load(tmp_path / "fit.nc").predict(grid[::500], threshold=400)
    at_median = result.predict(grid[:1], threshold=found["median"][0].item())
    assert at_median["exceedance"].item() == pytest.approx(0.5, abs=1e-6)
    assert (result.censored()["upper"] <= 160).all()


@pytest.mark.slow
def test_model_pymc_has_the_same_density_and_draws():
    data = scattered(12).assign(z=lambda d: np.exp(d.c))
    known = {"beta": 0.1, "phi": 2, "nugget": 0.1, "power_low": -1, "power_high": 0.6}
    options = {"field": "gaussian", "transform": "two_power"}
    model = sf.SpatialModel("z ~ 1", data, priors=known, **options)
    fixed = sf.fit(sf.SpatialModel("z ~ 1", data, priors=known | {"sigma": 1}, **options))
    logp = model.pymc.compile_logp(model.pymc["y"])({"sigma_log__": 0.0})
    assert logp == pytest.approx(fixed.loglik)
    assert (pm.draw(model.pymc["y"], 20, random_seed=1) > 0).all()
