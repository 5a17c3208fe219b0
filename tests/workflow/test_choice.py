import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import correlation, fit, quietly, scattered
from scipy import optimize, special

import skewfield as sf
from skewfield.models.spatial_model import specification_of
from skewfield.workflow import folds


def choose(*args, **options):
    with quietly():
        return sf.choose(*args, seed=1, progress=False, **options)


def test_gaussian_data_keep_the_simplest_model_and_box_cox_is_left_out():
    truth = {"beta": [0, 1], "sigma": 1, "phi": 2, "nugget": 0.2}
    data = sf.simulate("z ~ c", truth, scattered(80), field="gaussian", seed=1)
    choice = choose("z ~ c", data, method="ml")
    assert choice.name == "gaussian"
    assert choice.best is choice.fits["gaussian"]
    assert "needs a positive response" in choice.table["note"]["boxcox nig"]
    assert "boxcox nig was left out" in choice.in_words()


@pytest.mark.slow
def test_if_none_converges_the_best_is_kept_with_its_failures(meuse):
    choice = choose("zinc ~ 1", meuse[::3], field="gaussian", method_options={"draws": 10})
    assert not choice.best.converged
    assert choice.best.check().failures


def test_a_method_that_suits_only_some_candidates(meuse):
    choice = choose("deaths74 ~ 1", sf.datasets.load("sids"), family="poisson", method="laplace")
    assert list(choice.fits) == ["gaussian"]
    with pytest.raises(sf.InputError, match="No candidate has a parameter 'lam'"):
        choose("zinc ~ 1", meuse, field="nig", priors={"lam": 1})


@pytest.fixture(scope="module")
def zinc():
    return choose("zinc ~ sqrt(dist)", sf.datasets.load("meuse"), method="ml")


def members(choice):
    return [(choice.fits[name], weight) for name, weight in choice.weights.items() if weight]


def test_a_mean_that_runs_away_is_set_aside_and_cautioned(zinc):
    assert zinc.weights.sum() == pytest.approx(1)
    assert zinc.weights[zinc.name] > 0
    assert len(members(zinc)) > 1
    assert zinc.table["note"]["boxcox gaussian"].startswith("set aside")
    assert zinc.weights["boxcox gaussian"] == 0
    assert "mean predicts worse than the median" in str(zinc.fits["boxcox nig"].check())
    assert "mean predicts worse" not in str(zinc.check())


def test_the_weights_maximise_the_stacks_log_density_under_their_prior(zinc):
    densities = np.array([each.loo().pointwise["log_density"] for each, _ in members(zinc)])

    def loss(logits):
        weights = special.softmax(logits)
        return -np.log(weights @ np.exp(densities)).sum() - np.log(weights).sum()

    best = optimize.minimize(loss, np.zeros(len(densities)), method="Nelder-Mead", tol=1e-9)
    weights = np.array([weight for _, weight in members(zinc)])
    np.testing.assert_allclose(weights, special.softmax(best.x), atol=1e-4)
    assert zinc.loo().elpd == pytest.approx(np.log(weights @ np.exp(densities)).sum())
    assert zinc.scores.elpd == pytest.approx(sf.compare({"stack": zinc})["elpd"].item())


def test_the_stacks_summaries_equal_integrals_of_its_density(zinc, grid):
    cell = grid[900:901]
    y = np.geomspace(5, 50_000, 3000)
    rows = cell.loc[cell.index.repeat(len(y))].assign(zinc=y)
    density = np.exp(zinc.log_density(rows))
    by_members = sum(weight * np.exp(each.log_density(rows)) for each, weight in members(zinc))
    np.testing.assert_allclose(density, by_members)
    masses = density * np.gradient(y)
    cdf = np.cumsum(masses) - masses / 2
    found = zinc.predict(cell, quantiles=[0.2], threshold=500).squeeze()
    mean = masses @ y
    assert found["mean"] == pytest.approx(mean, rel=2e-3)
    assert found["sd"] == pytest.approx((masses @ (y - mean) ** 2) ** 0.5, rel=5e-3)
    assert found["exceedance"] == pytest.approx(1 - np.interp(500, y, cdf), abs=1e-3)
    for name, level in (("lower", 0.025), ("quantiles", 0.2), ("median", 0.5), ("upper", 0.975)):
        assert np.interp(found[name], y, cdf) == pytest.approx(level, abs=1e-3)
    draws = zinc.predict_draws(cell, 4000, seed=1)["value"].to_numpy()
    assert np.mean(draws <= found["median"].item()) == pytest.approx(0.5, abs=0.03)
    (region,) = zinc.predict_regions(cell, count=4000, seed=1).itertuples()
    assert region.mean == pytest.approx(mean, abs=4 * region.sd / 4000**0.5)


def test_a_saved_choice_is_a_choice(zinc, grid, tmp_path):
    zinc.save(tmp_path / "zinc.nc")
    loaded = sf.load(tmp_path / "zinc.nc")
    pd.testing.assert_series_equal(loaded.weights, zinc.weights)
    pd.testing.assert_frame_equal(loaded.scores.pointwise, zinc.scores.pointwise)
    xr.testing.assert_allclose(loaded.predict(grid[::300]), zinc.predict(grid[::300]))
    assert loaded.in_words() == zinc.in_words()
    assert loaded.fits["fcsn"].loglik == pytest.approx(zinc.fits["fcsn"].loglik)
    assert "choice" not in loaded.best.idata.children


def test_a_sampled_choice_saves_the_draws_that_it_scored_and_loads_them_all(meuse, tmp_path):
    short = {"draws": 300, "tune": 200, "chains": 2}
    options = {"field": "gaussian", "transform": "boxcox", "method_options": short}
    choose("zinc ~ 1", meuse[::5], **options).save(path := tmp_path / "zinc.nc")
    with xr.open_datatree(path) as tree:
        saved = tree.load()
    whole = sf.load(path).idata
    some = saved["log_likelihood"]["y"]
    assert (some.sizes["draw"], whole["log_likelihood"].sizes["draw"]) == (200, 300)
    np.testing.assert_allclose(some, whole["log_likelihood"]["y"].sel(draw=some["draw"]), atol=1e-3)
    with quietly():
        assert az.loo(saved).elpd == pytest.approx(az.loo(whole).elpd, abs=1)


@pytest.mark.slow
def test_a_stack_of_counts_has_whole_quantiles():
    rows = sf.datasets.load("sids")[::4]
    options = {"family": "poisson", "exposure": "births74", "priors": {"phi": 50}}
    short = {"draws": 250, "tune": 200}
    choice = choose("deaths74 ~ 1", rows, method="hmc", method_options=short, **options)
    upper = choice.predict(rows[:1])["upper"].item()
    below, at = (choice.predict(rows[:1], threshold=k)["exceedance"] for k in (upper - 1, upper))
    assert upper % 1 == 0
    assert below > 0.025 >= at


def test_a_model_can_stand_for_its_formula(meuse):
    model = sf.SpatialModel("zinc ~ 1", meuse[::2], kernel="matern32", priors={"nugget": 0.2})
    choice = choose(model, field="gaussian", method="ml")
    assert choice.model.kernel == model.kernel
    assert choice.estimates["nugget"] == 0.2
    with pytest.raises(sf.InputError, match="by itself"):
        choose(model, meuse)


def test_direction_is_tried_where_the_data_suggest_it():
    truth = {"beta": [0], "sigma": 1, "phi": 5, "nugget": 0.02, "angle": 40, "ratio": 0.15}
    data = sf.simulate("z ~ 1", truth, scattered(200), field="gaussian", anisotropic=True, seed=1)
    assert choose("z ~ 1", data, field="gaussian", method="ml").name == "anisotropic gaussian"
    settled = choose("z ~ 1", data, field="gaussian", anisotropic=False, method="ml")
    assert list(settled.fits) == ["gaussian"]


def transects(seed):
    """Lines 2 apart. The response follows a covariate's broad pattern, and not its fine noise."""
    rng = np.random.default_rng(seed)
    x, y = np.meshgrid(np.arange(0, 20, 0.25), np.arange(0, 15, 1.0))
    rows = pd.DataFrame({"x": x.ravel(), "y": y.ravel()})
    root = np.linalg.cholesky(correlation(rows, 0.8, 1e-4, nu=1.5))
    broad, other = (root @ rng.standard_normal((len(rows), 2))).T
    rows["c"] = broad + 0.5 * rng.standard_normal(len(rows))
    rows["z"] = 2 * broad + 0.5 * other + 0.1 * rng.standard_normal(len(rows))
    return rows[rows.y % 2 == 0], rows[rows.y % 2 == 1]


@pytest.mark.slow
def test_on_transects_the_choice_for_the_gaps_prefers_least_squares_and_states_their_error():
    lines, gaps = transects(1)
    options = {"field": "gaussian", "method": "ml"}
    near = choose("z ~ c", lines, **options)
    far = choose("z ~ c", lines, grid=gaps, **options)
    errors = [np.sqrt(np.mean((gaps.z - k.predict(gaps)["mean"].values) ** 2)) for k in (near, far)]
    assert far.name == "least-squares gaussian"
    assert errors[1] < 0.85 * errors[0]
    assert near.scores.rmse < errors[0] / 2
    assert far.scores.rmse == pytest.approx(errors[1], rel=0.25)
    assert far.distance == pytest.approx(1, rel=0.3)
    assert far.predict(gaps)["beyond_sites"].all()


def test_cross_validation_matches_the_grids_distances(meuse, grid):
    lines, gaps = transects(2)
    model = sf.SpatialModel("z ~ c", lines[::2], field="gaussian")
    scores = sf.cross_validate(model, "ml", grid=gaps, seed=1, progress=False, profile=False)
    source = specification_of(model)
    wanted = folds.distances_to_data(source, gaps).mean()
    found = []
    for label, held in lines[::2].groupby(scores.pointwise["fold"]):
        rest = source.on(lines[::2][scores.pointwise["fold"] != label])
        found += [*folds.distances_to_data(rest, held)]
    assert np.mean(found) == pytest.approx(wanted, rel=0.3)
    model = sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, field="gaussian")
    near = sf.cross_validate(model, "ml", grid=grid, progress=False)
    assert near.elpd == pytest.approx(fit(model, "ml").loo().elpd)
    with pytest.raises(sf.InputError, match="grid chooses the folds"):
        sf.cross_validate(model, "ml", grid=grid, block_size=500)


def test_predictions_mark_the_cells_beyond_the_data(zinc, meuse):
    cells = meuse[:3].assign(x=meuse.x[:3] + np.array([10, 2000, 10]), dist=[0.3, 0.3, 0.99])
    found = zinc.predict(cells)
    assert found["beyond_sites"].values.tolist() == [False, True, False]
    assert found["beyond_covariates"].values.tolist() == [False, False, True]


@pytest.mark.slow
def test_the_choice_on_meuse_beats_log_kriging(meuse, grid):
    choice = choose("zinc ~ sqrt(dist)", meuse, grid=grid)
    logged = fit(sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, field="gaussian"))
    with quietly():
        scores = choice.loo()
        assert scores.rmse <= logged.loo(scale="original").rmse
    assert scores.elpd > -972
    assert 0.92 <= scores.coverage <= 0.98
    assert choice.predict(grid)["mean"].max() < meuse["zinc"].max()
