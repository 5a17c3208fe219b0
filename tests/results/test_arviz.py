import arviz as az
import numpy as np
import pytest
import xarray as xr
from helpers import correlation, fit, power, quietly, scattered
from scipy import stats

import skewfield as sf
from skewfield.results.score import loo as our_loo


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # In az.psense.
@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.slow
def test_every_group_has_every_draw(is_large, monkeypatch, tmp_path):
    if is_large:
        monkeypatch.setattr(our_loo, "EAGER_SITES", 100)
    truth, options = {"beta": 0, "sigma": 1, "phi": 1}, {"field": "gaussian", "nugget": False}
    data = sf.simulate("z ~ 1", truth, scattered(230), seed=1, **options)
    result = fit(sf.SpatialModel("z ~ 1", data, **options), "hmc", draws=800, tune=100)
    with quietly():
        psis = result.loo().psis
    assert psis.n_samples == (3024 if is_large else 3200)
    result.save(tmp_path / "fit.nc")
    with az.from_netcdf(tmp_path / "fit.nc") as saved:
        assert ("log_likelihood" in saved.children) != is_large
    assert az.loo(result.idata).elpd == pytest.approx(psis.elpd, abs=0.1)
    assert np.isfinite(az.psense(result.idata, group="likelihood")["sigma"])


def test_psis_gets_the_efficiency_of_the_draws_that_it_smooths(monkeypatch):
    given, loo = [], az.loo
    monkeypatch.setattr(az, "loo", lambda *a, **k: given.append(k["reff"]) or loo(*a, **k))
    model = sf.SpatialModel(
        "c ~ 1", scattered(510), field="gaussian", priors={"phi": 1, "nugget": 0.5}
    )
    with quietly():
        fit(model, "hmc", draws=2000, tune=100).loo()
    assert 0.6 < given[0] < 1.4  # One draw in thirteen is kept, and those are about independent.


def test_an_error_in_the_density_comes_out_of_nuts_as_itself(meuse, monkeypatch):
    from helpers import sampled_target

    model = sf.SpatialModel("zinc ~ 1", meuse[::5])
    kind = type(sampled_target(model))
    density, calls = kind.__call__, iter(range(10**9))

    def failing(*arguments):
        if next(calls) > 500:
            raise MemoryError("no room")
        return density(*arguments)

    monkeypatch.setattr(kind, "__call__", failing)
    with pytest.raises(MemoryError, match="no room"):
        fit(model, "nuts")


@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
def test_arviz_finds_one_model_level_with_itself_however_it_is_written(meuse):
    known = {"phi": 300, "nugget": 0.1}
    models = {
        "log": sf.SpatialModel("log(zinc) ~ 1", meuse[::3], field="gaussian", priors=known),
        "power": sf.SpatialModel(
            "zinc ~ 1",
            meuse[::3],
            field="gaussian",
            transform="boxcox",
            priors=known | {"power": 0},
        ),
    }
    table = az.compare({name: fit(model, "hmc", draws=200).idata for name, model in models.items()})
    assert table["elpd_diff"].abs().max() < 1


KNOWN = {"phi": 400.0, "nugget": 0.1}


@pytest.fixture(scope="module")
def gaussian():
    """A fit, its response, and its correlation matrix."""
    rows = sf.datasets.load("meuse")[::3]
    model = sf.SpatialModel("log(zinc) ~ 1", rows, field="gaussian", priors=KNOWN)
    matrix = correlation(rows[["x", "y"]].to_numpy(), **KNOWN)
    return fit(model, "hmc", draws=500, tune=200), np.log(rows["zinc"].to_numpy()), matrix


def level_and_sd(result):
    return (result.idata["posterior"][k].to_numpy().reshape(-1, 1) for k in ("beta", "sigma"))


def test_a_replicate_is_a_whole_new_data_set(gaussian):
    result, y, matrix = gaussian
    level, sd = level_and_sd(result)
    new = result.idata["posterior_predictive"]["y"].to_numpy().reshape(-1, len(y))
    white = (new - level) / sd @ power(matrix, -0.5)
    np.testing.assert_allclose(np.cov(white.T), np.eye(len(y)), atol=0.13)


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")
@pytest.mark.parametrize("is_saved", [False, True])
def test_loo_pit_and_power_scaling_get_what_they_need(gaussian, is_saved, tmp_path):
    result, y, matrix = gaussian
    if is_saved:
        result.save(tmp_path / "fit.nc")
        result = sf.load(tmp_path / "fit.nc")
    with quietly():
        scores = result.loo()
    np.testing.assert_allclose(az.loo_pit(result.idata)["y"], scores.pointwise["pit"], atol=0.05)
    assert "az.loo and psis are of zinc itself" in repr(scores)
    level, sd = level_and_sd(result)
    joint = stats.multivariate_normal(cov=matrix).logpdf((y - level) / sd) - len(y) * np.log(sd.T)
    stored = result.idata["joint_log_likelihood"]["y"]
    np.testing.assert_allclose(stored.to_numpy().ravel(), joint[0], rtol=1e-9)
    direct = xr.DataTree.from_dict(
        {"posterior": result.idata["posterior"].to_dataset(), "log_likelihood": stored.to_dataset()}
    )
    xr.testing.assert_allclose(*(az.psense(k, group="likelihood") for k in (result.idata, direct)))
    prior = stats.halfnorm(0, result.model.priors["sigma"].parameters["sigma"])
    np.testing.assert_allclose(
        result.idata["log_prior"]["sigma"].values.ravel(), prior.logpdf(sd[:, 0])
    )
    assert stats.kstest(result.idata["prior"]["sigma"][0], prior.cdf).pvalue > 0.001


def test_replicates_of_further_fields_and_errors_have_their_covariance():
    rows = scattered(12).assign(z=np.arange(12.0) % 5, se=np.linspace(0.2, 1, 12))
    known = {"sigma": 1, "phi": 3, "nugget": 0.2, "sigma[field(c)]": 0.7, "phi[field(c)]": 5}
    model = sf.SpatialModel("z ~ field(c)", rows, field="gaussian", errors="se", priors=known)
    tree = fit(model, "inla", draws=1500).idata
    points, c = rows[["x", "y"]].to_numpy(), rows["c"].to_numpy()
    cov = correlation(points, 3, 0.2) + np.diag(rows["se"] ** 2)
    cov += 0.49 * np.outer(c, c) * correlation(points, 5)
    level = tree["posterior"]["beta"].to_numpy()[0]
    white = (tree["posterior_predictive"]["y"].to_numpy()[0] - level) @ power(cov, -0.5)
    np.testing.assert_allclose(np.cov(white.T), np.eye(12), atol=0.13)
    joint = stats.multivariate_normal(cov=cov).logpdf(rows["z"].to_numpy() - level)
    np.testing.assert_allclose(tree["joint_log_likelihood"]["y"][0], joint, rtol=1e-6)


def test_a_censored_replicate_is_censored_and_its_likelihood_integrates_the_limits():
    rows = scattered(5).assign(z=["<0.5", 1.0, 2.0, "<0.5", 0.7])
    known = {"sigma": 1, "phi": 4, "nugget": 0.1}
    tree = fit(
        sf.SpatialModel("z ~ 1", rows, field="gaussian", priors=known), "inla", draws=40
    ).idata
    assert (tree["posterior_predictive"]["y"].min(["chain", "draw"]) == 0.5).all()
    cov = correlation(rows[["x", "y"]].to_numpy(), 4, 0.1)
    seen, hidden = [1, 2, 4], [0, 3]
    level = tree["posterior"]["beta"].to_numpy()[0, 0, 0]
    residual = np.array([1.0, 2.0, 0.7]) - level
    slopes = np.linalg.solve(cov[np.ix_(seen, seen)], cov[np.ix_(seen, hidden)]).T
    rest = cov[np.ix_(hidden, hidden)] - slopes @ cov[np.ix_(seen, hidden)]
    direct = stats.multivariate_normal(cov=cov[np.ix_(seen, seen)]).logpdf(residual)
    direct += stats.multivariate_normal(level + slopes @ residual, rest).logcdf([0.5, 0.5])
    assert float(tree["joint_log_likelihood"]["y"][0, 0]) == pytest.approx(direct, abs=0.005)


def test_pymc_finds_every_free_variable_in_the_posterior():
    import pymc as pm

    rows = scattered(30).assign(g=np.arange(30) % 3, n=np.arange(30) % 7)
    priors = {"phi": 3, "beta[c]": sf.Prior("Laplace", mu=0, b=1)}
    model = sf.SpatialModel("n ~ c + (1|g)", rows, family="poisson", priors=priors)
    tree = fit(model, "hmc", draws=10, tune=30, chains=1).idata
    assert {each.name for each in model.pymc.free_RVs} <= set(tree["posterior"])
    options = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    logs = pm.compute_log_likelihood(tree, model=model.pymc, extend_inferencedata=False, **options)
    np.testing.assert_allclose(logs["y"].sum("row"), tree["joint_log_likelihood"]["y"])


def test_prior_draws_of_data_follow_their_parameters():
    priors = KNOWN | {"phi": 3.0, "sigma": sf.Prior("PCSd", above=2, prob=0.1)}
    model = sf.SpatialModel("c ~ 1", scattered(6), field="gaussian", priors=priors)
    tree = sf.sample_prior(model, 1500, seed=1)
    level, sd = tree["prior"]["beta"][0].values, tree["prior"]["sigma"].values.T
    white = (tree["prior_predictive"]["y"][0].values - level) / sd
    cov = correlation(scattered(6)[["x", "y"]].to_numpy(), 3, 0.1)
    np.testing.assert_allclose(np.cov(white.T), cov, atol=0.13)
    assert np.mean(sd > 2) == pytest.approx(0.1, abs=0.025)


def test_the_error_of_a_mean_is_arvizs(zinc_fit):
    theirs = az.mcse(zinc_fit.idata["posterior"]["phi"], method="mean")
    assert zinc_fit.summary().loc["phi", "mcse_mean"] == pytest.approx(float(theirs))
