import arviz as az
import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, SKEWS, fit, quietly, scattered
from scipy import stats

import skewfield as sf

PRIORS = {"beta": 0.0, "sigma": 1.0, "phi": 2.0, "nugget": 0.2}


@pytest.mark.parametrize("field", SKEWS)
def test_plug_in_leave_one_out_equals_predicting_each_row_from_the_rest(field):
    model = sf.SpatialModel("c ~ 1", scattered(12), field=field, priors=PRIORS | SKEWS[field])
    refitted, direct = sf.cross_validate(model, folds=np.arange(12)), sf.fit(model).loo()
    for name in ("mean", "log_density", "pit"):
        np.testing.assert_allclose(direct.pointwise[name], refitted.pointwise[name], atol=1e-4)


def test_scores_equal_their_closed_forms_for_a_normal():
    data = scattered(30)
    scores = sf.fit(
        sf.SpatialModel("c ~ 1", data, field="gaussian", priors=PRIORS | {"beta": 0.5, "phi": 1e-6})
    ).loo()
    z = data.c - 0.5
    crps = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
    np.testing.assert_allclose(scores.pointwise["crps"], crps, atol=3e-3)
    np.testing.assert_allclose(scores.pointwise["pit"], stats.norm.cdf(z))
    assert scores.rmse == pytest.approx(np.mean(z**2) ** 0.5)
    assert scores.rrmspe == pytest.approx(2 * scores.rmse)
    assert scores.coverage == np.mean(z.abs() < 1.96)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.slow
def test_importance_sampling_equals_refitting(family):
    rows = (
        scattered(14)
        if family == "gaussian"
        else pd.concat([scattered(11), scattered(11)[:3]], ignore_index=True)
    )
    data = sf.simulate("z ~ 1", PRIORS | {"beta": 2, "lam": 2}, rows, family=family, seed=1)
    priors = PRIORS | {"beta": sf.Prior("Normal", mu=2, sigma=0.5), "lam": 2}
    model, held = sf.SpatialModel("z ~ 1", data, family=family, priors=priors), [0, 7]
    with quietly():
        found = fit(model, "hmc", draws=1000, tune=200, chains=2).loo().pointwise["log_density"]
    for row in held:
        rest = fit(
            sf.SpatialModel("z ~ 1", data.drop(row), family=family, priors=priors),
            "hmc",
            draws=1000,
            tune=200,
            chains=2,
        )
        assert found[row] == pytest.approx(
            rest.log_density(data.loc[[row]], draws=2000)[0], abs=0.06
        )


@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
@pytest.mark.parametrize("name", ["zinc_fit", "sids_fit"])
def test_arviz_reads_our_fits(name, request):
    import matplotlib.pyplot as plt

    result = request.getfixturevalue(name)
    with quietly():
        ours = result.loo(scale="original")
    assert az.loo(result.idata).elpd == pytest.approx(ours.elpd)
    assert ours.pointwise["pareto_k"].median() < 0.5
    check = az.plot_ppc_dist if name == "zinc_fit" else az.plot_ppc_rootogram
    assert check(result.idata, backend="matplotlib").viz["figure"].item().axes
    plt.close("all")


def test_compare_puts_a_logged_response_on_its_own_scale(meuse):
    def plug_in(formula, data, factor=1.0):
        priors = {"beta": 5.9 * factor, "sigma": 0.8 * factor, "phi": 300, "nugget": 0.1}
        return sf.fit(sf.SpatialModel(formula, data, field="gaussian", priors=priors))

    fits = {
        "ln": plug_in("log(zinc) ~ 1", meuse),
        "raw": plug_in("zinc ~ 1", meuse, 400),
        "log10": plug_in("log10(zinc) ~ 1", meuse[::-1], 1 / np.log(10)),
    }
    table = sf.compare(fits)
    assert table.loc["ln", "elpd"] == pytest.approx(
        fits["ln"].loo().elpd - np.log(meuse.zinc).sum()
    )
    assert table.loc["log10", ["elpd_diff", "dse"]].abs().max() < 1e-8
    assert table.index[-1] == "raw"
    with pytest.raises(sf.InputError, match="same responses"):
        sf.compare({"a": fits["ln"], "b": plug_in("log(lead) ~ 1", meuse)})


def test_folds_are_random_blocks_or_the_users(meuse):
    model = sf.SpatialModel(
        "log(zinc) ~ 1", meuse, field="gaussian", priors=PRIORS | {"beta": 6, "phi": 400}
    )
    random, blocks = (sf.cross_validate(model, seed=1, block_size=size) for size in (None, 800))
    assert random.pointwise["fold"].value_counts().eq(31).all()
    cell = [(meuse[name] - meuse[name].min()) // 800 for name in "xy"]
    assert blocks.pointwise.groupby(cell)["fold"].nunique().eq(1).all()
    assert blocks.rmse > random.rmse
    assert list(sf.cross_validate(model, folds="ffreq").pointwise["fold"]) == list(meuse.ffreq)
    with pytest.raises(sf.InputError, match=r"Fold 1 cannot be held out.*never saw"):
        sf.cross_validate(sf.SpatialModel("zinc ~ C(soil)", meuse), folds="soil")


def test_variogram_matches_gstat(meuse):
    table = sf.variogram("log(zinc) ~ 1", meuse, bins=5, max_distance=1000).table
    for name in ("pairs", "distance", "classical", "robust"):
        np.testing.assert_allclose(table[name], REFERENCE["meuse_variogram"][name], rtol=1e-9)


def test_directions_are_bearings_from_north():
    data = pd.DataFrame(
        [(i, j, float(i)) for i in range(5) for j in range(5)], columns=["x", "y", "z"]
    )
    north, east = (sf.variogram("z ~ 1", data, bins=[0, 1.5], direction=d).table for d in (0, 90))
    assert (north["pairs"][0], east["pairs"][0]) == (20, 20)
    assert [north["classical"][0], east["classical"][0]] == pytest.approx([0, 0.5])


def test_least_squares_recovers_an_exact_variogram():
    from skewfield.results.variogram import Variogram

    h = np.linspace(1, 30, 12)
    table = pd.DataFrame({"distance": h, "pairs": 50, "classical": 4 * (1 - 0.75 * np.exp(-h / 7))})
    assert Variogram(table).fit().tolist() == pytest.approx([2, 7, 0.25], rel=1e-6)


def test_a_row_that_no_draw_affects_is_scored_exactly():
    truth, options = {"beta": 1, "sigma": 1, "phi": 1}, {"family": "poisson", "field": "gaussian"}
    sites = scattered(30)
    sites.loc[0, "x"] = 1e4
    with quietly():
        data = sf.simulate("n ~ 1", truth, sites, seed=1, **options)
        result = fit(sf.SpatialModel("n ~ 1", data, priors={"phi": 1.0}, **options), "laplace")
        lone = result.loo().pointwise.iloc[0]
    mu, sigma = result.estimates[["beta[Intercept]", "sigma"]]
    exact = stats.norm(mu, sigma).expect(
        lambda eta: stats.poisson.pmf(data.n[0], np.exp(eta)), lb=-15, ub=15
    )
    assert lone["log_density"] == pytest.approx(np.log(exact), abs=1e-3)
    assert lone["pareto_k"] == 0


def test_too_few_draws_make_leave_one_out_unreliable(meuse):
    result = fit(sf.SpatialModel("zinc ~ 1", meuse[::5]), "hmc", draws=10, tune=50, chains=1)
    with pytest.warns(sf.SkewfieldWarning, match="unreliable"):
        assert len(result.loo().unreliable) == len(result.model.data)
