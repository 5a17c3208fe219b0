"""With field=None a model is an ordinary regression, GLM or mixed model."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, quietly
from scipy import optimize, stats

import skewfield as sf
from skewfield.cli import main


def table(count=80):
    """It has no coordinates, though two of its columns have their usual names."""
    rng = np.random.default_rng(1)
    x, g = rng.normal(size=count), np.arange(count) % 8
    eta = 1 + 0.5 * x + rng.normal(0, 0.5, 8)[g]
    return pd.DataFrame(
        {"x": x, "y": eta + rng.normal(0, 0.6, count), "g": g, "n": rng.poisson(np.exp(eta))}
    )


def test_it_is_least_squares(tmp_path):
    data = table()
    fit(sf.SpatialModel("y ~ x", data, field=None), "ml").save(tmp_path / "fit.nc")
    result = sf.load(tmp_path / "fit.nc")
    line = stats.linregress(data.x, data.y)
    residuals = data.y - line.intercept - line.slope * data.x
    sd = np.sqrt(np.mean(residuals**2))
    assert list(result.estimates.index) == ["beta[Intercept]", "beta[x]", "sigma"]
    np.testing.assert_allclose(result.estimates, [line.intercept, line.slope, sd], rtol=1e-3)
    assert result.loglik == pytest.approx(stats.norm(0, sd).logpdf(residuals).sum())
    predicted = result.predict({"x": [0.0, 2.0]})
    np.testing.assert_allclose(
        predicted["mean"], [line.intercept, line.intercept + 2 * line.slope], rtol=1e-3
    )
    np.testing.assert_allclose(predicted["sd"], sd, rtol=1e-3)
    assert result.loo().elpd == pytest.approx(result.loglik)
    assert result.model.field is None


def test_it_is_a_poisson_glm_and_a_tobit_regression():
    data = table().assign(low=lambda d: d.y < 0.8, clipped=lambda d: d.y.clip(lower=0.8))

    def poisson(theta):
        return -stats.poisson(np.exp(theta[0] + theta[1] * data.x)).logpmf(data.n).sum()

    def tobit(theta):
        law = stats.norm(theta[0] + theta[1] * data.x, theta[2])
        return -np.where(data.low, law.logcdf(0.8), law.logpdf(data.y)).sum()

    for direct, size, formula, method, options in (
        (poisson, 2, "n ~ x", "laplace", {"family": "poisson"}),
        (tobit, 3, "clipped ~ x", "ml", {"censored": "low"}),
    ):
        best = optimize.minimize(direct, np.ones(size))
        result = fit(sf.SpatialModel(formula, data, field=None, **options), method)
        assert result.loglik == pytest.approx(-best.fun, abs=1e-4)
        np.testing.assert_allclose(result.estimates, best.x, rtol=1e-3)


def test_groups_make_it_a_linear_mixed_model():
    data = table()
    result = fit(sf.SpatialModel("y ~ x + (1|g)", data, field=None), "ml")
    theta = result.estimates
    cov = theta["sd[g]"] ** 2 * (data.g.to_numpy()[:, None] == data.g.to_numpy()) + theta[
        "sigma"
    ] ** 2 * np.eye(80)
    law = stats.multivariate_normal(theta["beta[Intercept]"] + theta["beta[x]"] * data.x, cov)
    assert result.loglik == pytest.approx(law.logpdf(data.y))
    unseen = result.predict({"x": [0.0], "g": [99]})
    assert unseen["sd"].item() == pytest.approx(np.hypot(theta["sigma"], theta["sd[g]"]))


@pytest.mark.parametrize("formula", ["n ~ x", "n ~ x + (1|g)"])
@pytest.mark.slow
def test_inla_and_nuts_agree_on_counts(formula):
    model = sf.SpatialModel(formula, table().drop(columns="y"), field=None, family="poisson")
    nuts, inla = fit(model, draws=500, tune=200, chains=2), fit(model, "inla")
    ours, theirs = inla.summary(), nuts.summary()
    assert ((ours["mean"] - theirs["mean"]).abs() / theirs["sd"]).max() < 0.2
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.2)
    assert "log_likelihood" in nuts.idata.children


def test_it_is_the_baseline_that_a_field_beats(meuse, grid):
    fits = {
        name: fit(sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, field=field), "ml")
        for name, field in (("none", None), ("field", "gaussian"))
    }
    assert list(sf.compare(fits).index) == ["field", "none"]
    placed, bare = (fits["none"].predict(rows) for rows in (grid[:3], grid[:3][["dist"]]))
    np.testing.assert_array_equal(placed["mean"], bare["mean"])
    assert ("x" in placed.coords, "x" in bare.coords) == (True, False)
    by_column = fits["none"].predict_regions(grid[["dist", "ffreq"]], by="ffreq", seed=1)
    assert by_column["cells"].sum() == len(grid)


def test_a_choice_and_cross_validation_need_no_coordinates():
    data = table().assign(y=lambda d: np.exp(d.y))
    with quietly():
        choice = sf.choose("y ~ x", data, field=None, method="ml", seed=1, progress=False)
        scores = sf.cross_validate(choice.model, "ml", seed=1, progress=False)
    assert choice.name in ("log no field", "boxcox no field")
    assert scores.rmse == pytest.approx(choice.loo().rmse, rel=0.1)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"neighbours": 5}, "neighbours describes the field"),
        ("y ~ x", {"kernel": "spherical"}, "kernel describes the field"),
        ("y ~ x", {"priors": {"phi": 1}}, "no parameter 'phi'"),
        ("y ~ field(1)", {}, "Use field='gaussian'"),
    ],
)
def test_what_describes_a_field_is_refused(formula, options, message):
    with pytest.raises(sf.InputError, match=message):
        sf.SpatialModel(formula, table(), field=None, **options)


def test_what_needs_places_says_so():
    model = sf.SpatialModel("y ~ x", table(), field=None)
    for call in (sf.make_grid, sf.variogram, sf.plots.sites):
        with pytest.raises(sf.InputError, match="needs coordinates"):
            call(model)


def test_the_command_line_takes_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table().to_csv("rows.csv", index=False)
    assert (
        main(
            ["fit", "rows.csv", "y ~ x + (1|g)", "--field", "none", "--method", "ml", "--out", "a"]
        )
        == 0
    )
    assert "with no spatial field" in (tmp_path / "a/report.html").read_text()
    assert len(pd.read_csv("a/predictions.csv")) == 80
