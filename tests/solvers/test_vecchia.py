"""Vecchia's approximation, held to the dense solver."""

import gc
import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import LAWS, finite_differences, fit, quietly, scattered
from scipy import stats
from scipy.spatial.distance import cdist

import skewfield as sf
from skewfield.cli import main
from skewfield.inference.objectives.regression import Regression
from skewfield.models.spatial_model import specification_of
from skewfield.numerics.ordering import earlier_neighbours, max_min_order, tree_of
from skewfield.results.fit import record_of
from skewfield.results.posterior import stand_ins
from skewfield.results.request import Request
from skewfield.solvers.vecchia.neighbourhoods import Neighbourhoods

FIELDS = ["gaussian", "fcsn", "stationary_csn", "nig"]
TRUTH = {"beta": [1, 0.5], "sigma": 1, "phi": 1, "nugget": 0.1}


def survey(n, field="fcsn", seed=1, **options):
    return sf.simulate(
        "z ~ c", TRUTH | LAWS[field], scattered(n), field=field, seed=seed, **options
    )


@pytest.mark.parametrize("n", [3, 17, 200])
def test_the_order_and_the_neighbours_are_those_of_their_definitions(n):
    tree = tree_of(np.random.default_rng(n).random((n, 3)))
    sequence, away = max_min_order(tree, 0), cdist(tree.points, tree.points)
    near = earlier_neighbours(tree, sequence, 5)
    for k, site in enumerate(sequence[1:], 1):
        assert away[sequence[:k]].min(axis=0).argmax() == site
        nearest = sequence[:k][away[site, sequence[:k]].argsort()][:5]
        assert near[site].tolist() == [*nearest, *[-1] * (5 - len(nearest))]


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize(
    ("n", "neighbours", "error"),
    [(24, 23, 1e-4), (300, 30, 0.05), pytest.param(1500, 30, 0.05, marks=pytest.mark.slow)],
)
def test_density_predictions_and_leave_one_out_equal_the_exact_ones(field, n, neighbours, error):
    data, new = survey(n, field), scattered(60, 3)
    if field == "stationary_csn" and n > 1000:  # As documented, its mean needs twice as many.
        neighbours *= 2
    models = (
        sf.SpatialModel("z ~ c", data, field=field, priors=TRUTH | LAWS[field], neighbours=k)
        for k in (None, neighbours)
    )
    exact, found = (fit(model) for model in models)
    assert found.loglik == pytest.approx(exact.loglik, abs=20 * error)
    ours, theirs = (each.predict(new) for each in (found, exact))
    gaps = {
        name: float(abs((ours[name] - theirs[name]) / theirs["sd"]).max())
        for name in ("mean", "sd")
    }
    assert max(gaps.values()) < error
    assert found.loo().elpd == pytest.approx(exact.loo().elpd, abs=n * error / 10)


def test_the_check_measures_what_a_stationary_fields_mean_loses():
    options = {"field": "stationary_csn", "priors": TRUTH | LAWS["stationary_csn"]}
    data, rng = survey(400, "stationary_csn"), np.random.default_rng(0)
    models = [sf.SpatialModel("z ~ c", data, neighbours=k, **options) for k in (None, 8)]
    field, values = specification_of(models[0]).field, specification_of(models[0]).parameters.fixed
    exact, factor = (
        specification_of(each).solver().at(values.covariance, False) for each in models
    )
    gains = [
        np.diff([field.log_density(each, w, values, None)[0] for each in (factor, exact)])
        for w in field.draw(exact, values.law, 200, rng)
    ]
    stated = float(re.search(r"gain (\S+) nats in 1,000", str(fit(models[1])))[1]) * 0.4
    assert stated == pytest.approx(np.mean(gains), abs=3 * np.std(gains) / 200**0.5)


@pytest.mark.parametrize("field", FIELDS)
def test_ml_finds_the_exact_maximum_whatever_the_order_of_repeated_rows(field):
    rows = scattered(220).iloc[np.arange(250) % 220].reset_index()
    data = sf.simulate("z ~ c", TRUTH | LAWS[field], rows, field=field, seed=1)
    exact = fit(sf.SpatialModel("z ~ c", data, field=field), "ml", profile=False).summary()
    found, shuffled = (
        fit(sf.SpatialModel("z ~ c", each, field=field, neighbours=30), "ml")
        for each in (data, data.sample(frac=1, random_state=0))
    )
    assert found.converged
    assert ((found.estimates - exact["estimate"]).abs() / exact["se"]).max() < 0.2
    np.testing.assert_allclose(found.summary()["se"], exact["se"], rtol=0.1)
    assert ((found.estimates - shuffled.estimates).abs() / exact["se"]).max() < 0.03
    assert "with 30 neighbours" in found.summary().attrs["approximation"] in repr(found)


@pytest.mark.slow
def test_a_posterior_equals_the_exact_one_and_goes_through_everything(tmp_path):
    data = survey(200).assign(z=lambda d: np.exp(d.z / 3))
    options = {"draws": 400, "tune": 150, "chains": 2}
    exact, found = (
        fit(sf.SpatialModel("z ~ c", data, transform="boxcox", neighbours=k), "hmc", **options)
        for k in (None, 25)
    )
    a, b = exact.summary(), found.summary()
    assert (
        (a["mean"] - b["mean"]).abs() < 4 * np.hypot(a["mcse_mean"], b["mcse_mean"]) + 0.1 * a["sd"]
    ).all()
    found.save(tmp_path / "fit.nc")
    loaded, new = (
        sf.load(tmp_path / "fit.nc"),
        scattered(8, 3).assign(y=5.0, x=5 + np.arange(8) / 10),
    )
    ours, theirs = (
        each.predict_draws(new, 8000, seed=1)["value"].values for each in (loaded, exact)
    )
    np.testing.assert_allclose(np.corrcoef(ours.T), np.corrcoef(theirs.T), atol=0.1)
    np.testing.assert_allclose(ours.std(axis=0), theirs.std(axis=0), rtol=0.12)
    with quietly():
        held_out = [
            sf.cross_validate(each.model, "ml", folds=2, block_size=3, seed=1, profile=False).elpd
            for each in (loaded, exact)
        ]
    assert held_out[0] == pytest.approx(held_out[1], abs=0.5)
    assert main(["report", str(tmp_path / "fit.nc"), "--out", str(tmp_path)]) == 0
    assert "with 25 neighbours" in (tmp_path / "report.html").read_text()


def test_the_check_measures_the_approximation():
    priors = TRUTH | {"nugget": 0.01}
    model = sf.SpatialModel(
        "z ~ c", survey(300), field="gaussian", kernel="matern52", priors=priors, neighbours=2
    )
    assert "try neighbours=4" in str(fit(model).check())


@pytest.mark.parametrize(("places", "spread"), [(15, 0), (12, 0.3)])
def test_repeated_and_clustered_sites_have_the_exact_likelihood_and_map(places, spread):
    rng = np.random.default_rng(places)
    sites = np.repeat(rng.uniform(0, 100, (places, 2)), 50, axis=0)
    sites = pd.DataFrame(sites + rng.normal(0, spread, sites.shape), columns=["x", "y"])
    truth = {"beta": 2, "sigma": 1, "phi": 30, "nugget": 0.3}
    data = sf.simulate("z ~ 1", truth, sites, field="gaussian", seed=1)
    exact, found = (
        fit(sf.SpatialModel("z ~ 1", data, field="gaussian", neighbours=k), "ml")
        for k in (None, 20)
    )
    assert found.loglik == pytest.approx(exact.loglik, abs=1)
    ours, theirs = (each.predict(sf.make_grid(exact.model, 200)) for each in (found, exact))
    assert abs((ours["mean"] - theirs["mean"]) / theirs["sd"]).max() < 0.15
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.05)
    assert found.loo().elpd == pytest.approx(exact.loo().elpd, abs=1)


@pytest.mark.parametrize("field", ["gaussian", "fcsn"])
@pytest.mark.parametrize("nugget", [0.0, 0.2])
def test_the_sparse_factors_gradient_is_exact(field, nugget):
    options = {"field": field, "anisotropic": True, "neighbours": 5, "nugget": nugget > 0}
    model = specification_of(sf.SpatialModel("z ~ c", survey(40), **options))
    given = TRUTH | LAWS[field] | {"angle": 30, "ratio": 0.6, "nugget": nugget}
    values = model.parameters.read({k: v for k, v in given.items() if k != "nugget" or nugget})
    regression, free = Regression(model, None), model.parameters.free

    def height(moved):
        (other := values.copy()).vector[free] = moved
        return regression.log_likelihood(other, other.zeros())

    regression.log_likelihood(values, gradient := values.zeros())
    expected = finite_differences(height, values.vector[free], 1e-4)
    np.testing.assert_allclose(gradient.vector[free], expected, rtol=1e-4, atol=1e-4)


def test_laplace_for_counts_equals_the_dense_one():
    options, truth = (
        {"family": "poisson", "field": "gaussian"},
        {"beta": [0.5, 0.5], "sigma": 1, "phi": 1},
    )
    data = sf.simulate(
        "n ~ c",
        truth,
        pd.concat([scattered(300), scattered(300)[:30]], ignore_index=True),
        seed=1,
        **options,
    )
    with quietly():
        dense, sparse = (
            sf.SpatialModel("n ~ c", data, neighbours=k, **options) for k in (None, 20)
        )
    exact, found = fit(dense, "laplace"), fit(sparse, "laplace")
    assert found.loglik == pytest.approx(exact.loglik, abs=0.1)
    assert ((found.estimates - exact.estimates).abs() / exact.summary()["se"]).max() < 0.3
    np.testing.assert_allclose(found.summary()["se"], exact.summary()["se"], rtol=0.1)
    ours, theirs = (each.predict(scattered(20, 3), target="link") for each in (found, exact))
    assert abs((ours["mean"] - theirs["mean"]) / theirs["sd"]).max() < 0.1
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.12)
    with quietly():
        assert found.loo().elpd == pytest.approx(exact.loo().elpd, rel=0.02)
    with pytest.raises(sf.InputError, match=r"Use one of: inla, laplace\."):
        sf.fit(sparse, "nuts")


@pytest.mark.parametrize("field", ["gaussian", "fcsn"])
def test_spatial_field_takes_neighbours(field):
    data = survey(15)
    found = []
    for neighbours in (None, 14):
        with pm.Model() as model:
            x, skew = pm.Flat("x", shape=17), {"skew": 2.0} if field == "fcsn" else {}
            given = {"field": field, "nugget": x[1], "neighbours": neighbours} | skew
            sf.SpatialField("z", data[["x", "y"]], x[2:], 1.0, x[0], **given, observed=data.z)
        point = {"x": np.r_[2.0, 0.1, data.c]}
        found.append(
            [
                compile(mode="FAST_COMPILE")(point)
                for compile in (model.compile_logp, model.compile_dlogp)
            ]
        )
    np.testing.assert_allclose(np.hstack(found[1]), np.hstack(found[0]), atol=1e-5)


def test_many_sites_turn_to_vecchia_and_say_so():
    data = sf.simulate("z ~ c", TRUTH | {"phi": 0.3, "lam": 3}, scattered(5200), seed=1)
    with pytest.warns(sf.SkewfieldWarning, match="Vecchia's approximation, with 20"):
        result = sf.fit(sf.SpatialModel("z ~ c", data), seed=1, chains=2, progress=False)
    table = result.summary()
    assert result.converged
    assert result.info["table_error"] < 0.2
    assert (abs(table["mean"] - [1, 0.5, 1, 0.3, 0.1, 3]) < 4 * table["sd"]).all()
    with pytest.raises(sf.InputError, match="csn field cannot have Vecchia"):
        sf.SpatialModel("z ~ c", data, field="csn", neighbours=20)


@pytest.mark.slow
def test_a_large_map_is_as_accurate_as_a_small_one(meuse, grid):
    result = fit(sf.SpatialModel("zinc ~ sqrt(dist)", meuse, transform="boxcox", field="gaussian"))
    many = grid.iloc[np.arange(10_001) % 40 * 70].reset_index()
    large, small = result.predict(many), result.predict(many[:40])
    for name in ("mean", "sd"):
        assert abs((large[name][:40] - small[name]) / small["sd"]).max() <= 0.015


@pytest.mark.slow
def test_ml_follows_the_ridges_of_a_rich_covariance_to_the_direct_top():
    options = {"field": "gaussian", "anisotropic": True, "kernel": sf.Matern(), "neighbours": 6}
    truth = {
        "beta": 0,
        "sigma": 2,
        "phi": 12,
        "nugget": 0.005,
        "nu": 1.2,
        "angle": 50,
        "ratio": 0.4,
    }
    data = sf.simulate("z ~ 1", truth, scattered(20_000), seed=1, **options)
    found = fit(sf.SpatialModel("z ~ 1", data, **options), "ml", profile=False)
    assert found.converged
    for name in found.estimates.index.drop("beta[Intercept]"):
        for factor in (0.995, 1.005):
            moved = found.estimates.to_dict() | {name: factor * found.estimates[name]}
            model = specification_of(sf.SpatialModel("z ~ 1", data, priors=moved, **options))
            nearby = Regression(model, None).log_likelihood(model.parameters.fixed, None)
            assert nearby < found.loglik + 0.01
    at_truth = fit(sf.SpatialModel("z ~ 1", data, priors=truth, **options))
    assert 0 < found.loglik - at_truth.loglik < stats.chi2.isf(1e-3, len(truth)) / 2


@pytest.mark.slow
def test_draws_that_share_a_covariance_give_the_map_of_those_that_do_not(monkeypatch):
    monkeypatch.setattr(stand_ins, "MAX_DENSE_SITES", 100)
    truth = {"beta": [1, 0.5], "sigma": 1, "phi": 1.5, "nugget": 0.2, "lam": 3}
    data = sf.simulate("z ~ c", truth, scattered(300), seed=1)
    narrow = {"phi": sf.Prior("LogNormal", mu=0.4, sigma=0.02), "nugget": 0.2}
    result = fit(sf.SpatialModel("z ~ c", data, neighbours=10, priors=narrow), draws=200, tune=200)
    new = scattered(30, 2)
    record = record_of(result)
    vectors = stand_ins.stand_ins_for(record, Request(record.model, new, "response"))
    assert not np.ptp(record.draws.like(vectors).covariance, axis=0).any()
    few = result.predict(new)
    monkeypatch.setattr(stand_ins, "_AGREEMENT", 0)
    many = result.predict(new)
    assert not few.equals(many)
    for name in ("mean", "sd", "lower", "upper"):
        assert abs((few[name] - many[name]) / many["sd"]).max() < 0.03


@pytest.mark.parametrize("field", ["gaussian", "fcsn"])
def test_a_map_frees_each_chunk_without_waiting_for_the_garbage_collector(field):
    result = fit(sf.SpatialModel("z ~ c", survey(100, field), field=field, neighbours=10), "ml")
    gc.collect()
    gc.disable()
    try:
        result.predict(scattered(100, 2))
        left = [each for each in gc.get_objects() if type(each) is Neighbourhoods]
    finally:
        gc.enable()
    assert not left
