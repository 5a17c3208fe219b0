"""Known errors, field(...) terms and totals, against kriging in NumPy."""

import numpy as np
import pandas as pd
import pytest
from helpers import correlation, finite_differences, fit, planned, quietly, scattered
from scipy import stats

import skewfield as sf
from skewfield.inference.objectives.marginal import MarginalLikelihood
from skewfield.models.spatial_model import specification_of

FORMULA = "z ~ c + field(1) + field(c) + (1|g)"
OPTIONS = {"field": "gaussian", "time": "t", "errors": "se"}
TRUTH = {"beta": [1, 0.5], "sigma": 0.7, "phi": 2, "nugget": 0.2, "phi_time": 1.5, "sd[g]": 0.4}
TRUTH |= {"sigma[field(1)]": 0.9, "phi[field(1)]": 4, "sigma[field(c)]": 0.5, "phi[field(c)]": 3}


def rows(places, times=3, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.concat(
        [scattered(places, seed).assign(t=t) for t in range(times)], ignore_index=True
    )
    n = len(table)
    table = table.assign(c=rng.normal(size=n), se=rng.uniform(0.1, 0.8, n), g=np.arange(n) % 4)
    return table.assign(z=rng.normal(1, 1, n))


def covariance(table):
    """Of the rows, without their errors."""
    places = table[["x", "y"]].to_numpy()
    t, c, g = (table[name].to_numpy() for name in "tcg")

    def spatial(phi):
        return np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / phi)

    main = 0.8 * spatial(2) * np.exp(-np.abs(t[:, None] - t) / 1.5) + 0.2 * np.eye(len(t))
    further = 0.81 * spatial(4) + 0.25 * spatial(3) * np.outer(c, c)
    return 0.49 * main + further + 0.16 * (g[:, None] == g)


@pytest.fixture(scope="module", params=[None, 29], ids=["dense", "sparse"])
def known(request):
    model = sf.SpatialModel(FORMULA, rows(10), priors=TRUTH, neighbours=request.param, **OPTIONS)
    return fit(model, "ml")


def kriged(new):
    data = rows(10)
    cov = covariance(pd.concat([data, new]))
    weights = np.linalg.solve(cov[:30, :30] + np.diag(data.se**2), cov[:30, 30:])
    mean = 1 + 0.5 * new.c.to_numpy() + (data.z - 1 - 0.5 * data.c).to_numpy() @ weights
    return mean, cov[30:, 30:] - cov[30:, :30] @ weights


def test_the_likelihood_and_the_map_are_krigings(known, tmp_path):
    data = rows(10)
    law = stats.multivariate_normal(1 + 0.5 * data.c, covariance(data) + np.diag(data.se**2))
    assert known.loglik == pytest.approx(law.logpdf(data.z), abs=1e-5)
    known.save(tmp_path / "fit.nc")
    new = rows(3, 2, seed=4)
    mean, cov = kriged(new)
    found = sf.load(tmp_path / "fit.nc").predict(new.drop(columns="se"))
    np.testing.assert_allclose(found["mean"], mean, atol=1e-5)
    np.testing.assert_allclose(found["sd"] ** 2, np.diag(cov), atol=1e-5)
    expected = stats.norm(mean, np.sqrt(np.diag(cov) + new.se**2)).logpdf(new.z)
    np.testing.assert_allclose(known.log_density(new), expected, atol=1e-5)


def test_a_varying_coefficient_is_mapped(known):
    data = rows(10)
    new = scattered(4, 7)[["x", "y"]].assign(t=0)
    both = pd.concat([data, new])[["x", "y"]].to_numpy()
    cross = 0.25 * np.exp(-np.linalg.norm(both[30:, None] - both[:30], axis=2) / 3) * data.c.values
    weights = np.linalg.solve(covariance(data) + np.diag(data.se**2), cross.T)
    found = known.predict(new, target="field(c)")
    np.testing.assert_allclose(
        found["mean"], (data.z - 1 - 0.5 * data.c).values @ weights, atol=1e-5
    )
    np.testing.assert_allclose(found["sd"] ** 2, 0.25 - np.diag(cross @ weights), atol=1e-5)


def test_leaving_a_row_out_is_exact(known):
    data = rows(10)
    precision = np.linalg.inv(covariance(data) + np.diag(data.se**2))
    variance = 1 / np.diag(precision)
    errors = precision @ (data.z - 1 - 0.5 * data.c) * variance
    expected = stats.norm(0, variance**0.5).logpdf(errors)
    np.testing.assert_allclose(known.loo().pointwise["log_density"], expected, atol=1e-5)


def test_totals_are_block_krigings(known):
    new = rows(12, 2, seed=4).drop(columns="se").assign(size=lambda d: 1 + d.x)
    mean, cov = kriged(new)
    found = known.predict_regions(new, area="size", count=8000, seed=1)
    for t, (_, row) in enumerate(found.iterrows()):
        areas = (new["size"] * (new.t == t)).to_numpy()
        sd = (areas @ cov @ areas) ** 0.5
        assert row["total"] == pytest.approx(areas @ mean, abs=4 * sd / 8000**0.5)
        assert row["total_upper"] - row["total_lower"] == pytest.approx(3.92 * sd, rel=0.04)
    with pytest.raises(sf.InputError, match="positive number"):
        known.predict_regions(new, area=0)


@pytest.mark.parametrize("neighbours", [None, 5])
@pytest.mark.parametrize(
    "options",
    [
        {"errors": "se", "time": "t"},
        {"errors": "se", "transform": "two_power", "censored": "low"},
        {"family": "tweedie"},
    ],
    ids=["time", "transform and limits", "tweedie"],
)
def test_gradients_equal_finite_differences(options, neighbours):
    data = rows(6).assign(z=lambda d: np.exp(d.z / 2), low=lambda d: d.c > 1)
    given = sf.SpatialModel(FORMULA, data, field="gaussian", neighbours=neighbours, **options)
    model = specification_of(given)
    known = TRUTH | {"power_low": -0.5, "power_high": 0.6, "dispersion": 1, "p": 1.4}
    values = model.parameters.read({k: v for k, v in known.items() if k in {"beta", *given.priors}})
    likelihood = MarginalLikelihood(planned(given, "ml"))
    free = model.parameters.free

    def at(theta):
        moved = values.copy()
        moved.vector[free] = theta
        return likelihood(moved)[0]

    numeric = finite_differences(at, values.vector[free], 1e-4)
    np.testing.assert_allclose(likelihood(values)[1].vector[free], numeric, atol=1e-3)


def test_errors_of_a_logarithm_are_relative_ones():
    data = rows(10, 1).assign(level=lambda d: np.exp(d.z), own=lambda d: d.se * np.exp(d.z))
    known = {"beta": 1, "sigma": 1, "phi": 2, "nugget": 0.1}
    logged, plain = (
        sf.fit(sf.SpatialModel(formula, data, field="gaussian", errors=name, priors=known))
        for formula, name in (("log(level) ~ 1", "own"), ("z ~ 1", "se"))
    )
    cov = correlation(data[["x", "y"]], 2, 0.1) + np.diag(data.se**2)
    assert plain.loglik == pytest.approx(stats.multivariate_normal(np.ones(10), cov).logpdf(data.z))
    assert logged.loglik == pytest.approx(plain.loglik)


@pytest.mark.slow
def test_inla_and_a_sampler_agree_and_predict_alike():
    truth = {
        k: v for k, v in TRUTH.items() if k.endswith(("(c)]", "beta", "sigma", "phi", "nugget"))
    }
    fixed = {"phi": 2, "nugget": 0.2, "phi[field(c)]": 3}
    model = sf.SpatialModel("z ~ c + field(c)", rows(30, 1), field="gaussian", errors="se")
    data = sf.simulate(model, truth, seed=1)
    model = sf.SpatialModel(model.formula, data, field="gaussian", errors="se", priors=fixed)
    sampled = fit(model, draws=800, tune=200, chains=2)
    nested = fit(model, "inla")
    table = sampled.summary()
    assert ((nested.summary()["mean"] - table["mean"]).abs() < 0.15 * table["sd"]).all()
    np.testing.assert_allclose(nested.summary()["sd"], table["sd"], rtol=0.15)
    ours, theirs = (each.predict(scattered(5, 3)) for each in (nested, sampled))
    assert (abs(ours["mean"] - theirs["mean"]) < 0.05 * theirs["sd"]).all()
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.05)


def test_bad_errors_and_fields_are_named():
    data = rows(8, 1)
    gaussian = {"field": "gaussian"}
    for column, message in (([np.nan], "no error in row 0"), ([-1], "negative in row 0")):
        with pytest.raises(sf.InputError, match=message):
            sf.SpatialModel("z ~ 1", data.assign(se=[*column, *[1] * 7]), errors="se", **gaussian)
    with pytest.warns(sf.SkewfieldWarning, match="zero in row 0"):
        sf.SpatialModel("z ~ 1", data.assign(se=np.arange(8)), errors="se", **gaussian)
    for formula, options, message in (
        ("z ~ field(1)", {}, "Use field='gaussian'"),
        ("z ~ 1", {"errors": "se"}, "Use field='gaussian'"),
        ("z ~ field(t)", gaussian, "one numeric column that varies"),
        ("z ~ c:field(1)", gaussian, "cannot interact"),
        ("z ~ c - field(1)", gaussian, "added once"),
    ):
        with pytest.raises(sf.InputError, match=message):
            sf.SpatialModel(formula, data, **options)
    alike = sf.SpatialModel("z ~ field(1)", data, priors={"phi": 2, "phi[field(1)]": 3}, **gaussian)
    with quietly():
        assert "cannot tell field(1)" in str(fit(alike, "ml").check())
