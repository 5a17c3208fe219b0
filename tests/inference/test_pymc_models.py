"""PyMC's samplers beside ours: comparisons, studies, and fits made from their draws."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from helpers import LAWS, assert_agree, fit, quietly, scattered
from numba.core import event

import skewfield as sf
from skewfield.cli import main

TRUTH = {"beta": [1.0, 0.5], "sigma": 0.7, "phi": 2.0}
SITES = scattered(20)[["x", "y"]].to_numpy()


@pytest.fixture(scope="module")
def regression():
    data = sf.simulate("z ~ c", TRUTH | {"lam": 2}, scattered(40), seed=1)
    return sf.models.fcsn_regression("z ~ c", data)


def compare(regression, methods):
    with regression.pymc.copy() as model, quietly():
        new = sf.SpatialField.conditional("new", model["y"], SITES[:2], 0)
        pm.Deterministic("twice", 2 * new)
        return sf.compare_samplers(model, methods, seed=1, progress=False, chains=2)


@pytest.fixture(scope="module")
def compared(regression):
    return compare(regression, ["nuts"])


@pytest.mark.slow
def test_pymcs_three_samplers_agree_with_ours(regression):
    compared = compare(regression, ["nuts", "hmc", "metropolis"])
    assert list(compared.table.index) == ["nuts", "hmc", "metropolis"]
    assert (compared.table["ess_per_second"] > 0).all()
    assert compared.table["disagreement"].max() < 4
    assert "accepted" in compared.fits["metropolis"].idata["sample_stats"]
    assert "tree_depth" not in compared.fits["hmc"].idata["sample_stats"]
    assert_agree(compared.fits["nuts"], fit(regression))
    assert len(sf.plots.traces(compared.fits).axes) == 15
    assert sum(ax.get_visible() for ax in sf.plots.densities(compared.fits).axes) == 5


def test_a_fit_from_pymcs_draws_maps_and_saves(regression, compared, tmp_path):
    result = sf.Fit.from_idata(regression, compared.fits["nuts"].idata)
    theirs = compared.fits["nuts"].summary()
    np.testing.assert_allclose(result.summary().loc[theirs.index], theirs)
    found, expected = (each.predict(scattered(5, 9)) for each in (result, fit(regression)))
    assert abs((found["mean"] - expected["mean"]) / expected["sd"]).max() < 0.1
    result.save(tmp_path / "fit.nc")
    assert sf.load(tmp_path / "fit.nc").predict(scattered(5, 9)).equals(found)


def test_draws_of_another_model_are_refused(regression, compared):
    idata, data = compared.fits["nuts"].idata, regression.data
    for formula, rows, options, message in [
        ("z ~ c", data, {"field": "gaussian"}, "they have lam"),
        ("z ~ c", data, {"nugget": True}, "they have no nugget"),
        ("z ~ x", data, {}, "terms"),
        ("z ~ 1", data, {}, "shape"),
        ("z ~ c", data[::-1], {}, "another order"),
        ("z ~ c", data, {"priors": {"phi": 2}}, "fixes phi"),
    ]:
        with pytest.raises(sf.InputError, match=message):
            sf.Fit.from_idata(sf.SpatialModel(formula, rows, **{"nugget": False} | options), idata)


@pytest.mark.slow
def test_an_added_prior_moves_the_fit_and_is_kept(tmp_path):
    data = sf.simulate("z ~ c", TRUTH | {"lam": 2}, scattered(40), seed=1)
    model = sf.models.fcsn_regression("z ~ c", data)
    with model.pymc as built:
        near = pm.Normal("near", 5, 0.1)
        pm.Potential("tie", pm.logp(pm.Normal.dist(near, 0.1), built["phi"]))
        idata = pm.sample(200, chains=2, random_seed=1, progressbar=False)
    sf.Fit.from_idata(model, idata).save(tmp_path / "fit.nc")
    result = sf.load(tmp_path / "fit.nc")
    assert result.estimates["phi"] == pytest.approx(5, abs=0.2)
    assert "near" in result.idata["posterior"]
    assert main(["report", str(tmp_path / "fit.nc"), "--out", str(tmp_path / "out")]) == 0
    assert "edited model.pymc" in (tmp_path / "out/report.html").read_text()


def build():
    with pm.Model() as model:
        mu, sigma = pm.Normal("mu"), pm.LogNormal("sigma", 0, 0.5)
        sf.SpatialField("y", SITES, mu, sigma, 2.0, 3.0, observed=pm.Data("z", np.zeros(20)))
    return model


def simulate(rng):
    truth = {"mu": rng.normal(), "sigma": rng.lognormal(0, 0.5)}
    values = {"beta": truth["mu"], "sigma": truth["sigma"], "phi": 2, "lam": 3}
    return sf.simulate("z ~ 1", values, scattered(20), seed=rng), truth


@pytest.mark.slow
def test_a_study_of_a_pymc_model_compiles_once_and_covers():
    arm = sf.studies.pymc_arm(build, draws=200, tune=150, chains=1)
    draws = xr.Dataset({"mu": (("chain", "draw"), np.random.default_rng(0).normal(size=(2, 200)))})
    arms = {"pymc": arm, "prior": lambda data, seed: xr.DataTree.from_dict({"posterior": draws})}
    study = sf.studies.Study("mine", simulate, arms)
    sf.studies.run(study, replicates=1, workers=1, progress=False)
    with event.install_recorder("numba:compile") as compiled:
        rows = sf.studies.run(study, replicates=30, workers=1, progress=False).rows
    assert not compiled.buffer
    assert len(rows) == 90
    assert rows["truth"].between(rows["lower"], rows["upper"]).mean() > 0.85
    ours = rows[rows["arm"] == "pymc"]
    assert np.corrcoef(ours["truth"], ours["estimate"])[0, 1] > 0.8


ZOO = {
    "fcsn_regression": {"field": "fcsn"},
    "csn_sglmm": {"field": "csn", "family": "poisson"},
    "stationary_csn_sglmm": {"field": "stationary_csn", "family": "poisson"},
    "matern_sglmm": {
        "field": "gaussian",
        "family": "binomial",
        "trials": "m",
        "kernel": "matern32",
    },
    "bayesian_sglmm": {"field": "gaussian", "family": "binomial", "trials": "m"},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ZOO)
def test_the_zoo_through_pm_sample_agrees_with_fit(name):
    options, truth = ZOO[name], TRUTH | LAWS[ZOO[name]["field"]]
    data = sf.simulate("z ~ c", truth, scattered(25).assign(m=30), seed=1, **options)
    model = getattr(sf.models, name)("z ~ c", data, **{k: "m" for k in options if k == "trials"})
    idata = pm.sample(
        2000,
        tune=1000,
        chains=2,
        target_accept=0.95,
        model=model.pymc,
        random_seed=1,
        progressbar=False,
    )
    assert_agree(sf.Fit.from_idata(model, idata), fit(model))


@pytest.mark.slow
def test_non_centring_student_innovations_samples_the_prior():
    with pm.Model():
        sigma, nu = pm.LogNormal("sigma", 0, 1), pm.Gamma("nu", 20, 2)
        options = {"innovations": pm.StudentT.dist(nu=nu), "centered": False}
        sf.SpatialField("x", SITES[:8], 0, sigma, pm.LogNormal("phi"), **options)
        idata = pm.sample(2000, chains=2, random_seed=1, progressbar=False)
    logs = np.log(idata.posterior["sigma"])
    assert [logs.mean(), logs.std()] == pytest.approx([0, 1], abs=0.1)
    assert idata.posterior["nu"].mean() == pytest.approx(10, abs=0.3)
    assert not idata.sample_stats["diverging"].any()
