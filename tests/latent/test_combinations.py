"""Over a Gaussian field, options combine under `inla` and the likelihood methods, as under NUTS."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import fit, fit_by_plan, quietly, scattered
from scipy import special

import skewfield as sf

ROWS = 70
TRUTH = {"beta": [1, 0.5], "sigma": 0.8, "phi": 2.5, "nugget": 0.25}
DIRECTION = {"anisotropic": True}
SLOW = pytest.mark.slow
# Between them, these have every pair of the options that a response can have.
CASES = {
    "limits, groups": ("log(z) ~ c + (1|g)", {"censored": "low"}),
    "counts, nested groups": ("n ~ c + (1|g/t)", {"family": "poisson"}),
    "zeros, transform, time": ("rain ~ c", {"zeros": True, "transform": "boxcox", "time": "t"}),
    "transform, slopes, direction": ("z ~ c + (1 + c||g)", {"transform": "boxcox"} | DIRECTION),
    "limits, smoothness, direction, time": (
        "log(z) ~ c",
        {"censored": "low", "kernel": sf.Matern(), "time": "t"} | DIRECTION,
    ),
    "limits, zeros, transform, groups, smoothness": (
        "rain ~ c + (1|g)",
        {"censored": "high", "zeros": True, "transform": "boxcox", "kernel": sf.Matern()},
    ),
    "zeros, groups, time, direction": (
        "sqrt(rain) ~ c + (1|g)",
        {"zeros": True, "time": "t"} | DIRECTION,
    ),
    "counts, groups, time, direction, smoothness": (
        "n ~ c + (1|g)",
        {"family": "negative_binomial", "time": "t", "kernel": sf.Matern()} | DIRECTION,
    ),
}
EACH = [pytest.param(name, marks=[SLOW] * (k > 0)) for k, name in enumerate(CASES)]


def survey():
    turn = np.arange(ROWS)
    sites = scattered(ROWS).assign(g=turn % 7, t=turn % 3)
    eta = sf.simulate("z ~ c + (1|g)", TRUTH | {"sd[g]": 0.6}, sites, field="gaussian", seed=1)["z"]
    z, limit = np.exp(eta), np.exp(eta.quantile(0.25))
    return sites.assign(
        z=z.clip(lower=limit),
        low=z < limit,
        rain=z.clip(upper=z.quantile(0.9)).where(z > limit, 0) - 0.9 * limit * (z > limit),
        high=np.where(z > z.quantile(0.9), ">", ""),
        n=np.random.default_rng(1).poisson(z),
    )


def model_of(case, neighbours=None, **more):
    formula, options = CASES[case]
    with quietly():
        return sf.SpatialModel(
            formula, survey(), field="gaussian", neighbours=neighbours, **options, **more
        )


@cache
def sampled(case):
    return fit(model_of(case), draws=1500, target_accept=0.9)


def unbounded(result):
    """Return the draws on log and logit scales, with a direction as its ellipse's vector."""
    posterior = result.idata["posterior"].to_dataset()
    found = {}
    for label in result.summary().index:
        is_beta = label.startswith("beta[")
        x = (
            (posterior["beta"].sel(term=label[5:-1]) if is_beta else posterior[label])
            .to_numpy()
            .ravel()
        )
        found[label] = x if is_beta or label in ("power", "angle") else np.log(x)
        if label == "nugget":
            found[label] = special.logit(x)
    if "angle" in found:
        vector = -found.pop("ratio") * np.exp(2j * np.radians(found.pop("angle")))
        found |= {"stretch north": vector.real, "stretch north-east": vector.imag}
    return pd.DataFrame(found)


@SLOW
@pytest.mark.parametrize("neighbours", [None, 25], ids=["dense", "sparse"])
@pytest.mark.parametrize("case", CASES)
def test_inla_has_the_posterior_of_nuts(case, neighbours):
    result = fit(model_of(case, neighbours), "inla", draws=4000)
    ours, theirs = unbounded(result), unbounded(sampled(case))
    assert result.converged
    assert ("sparse factor" in result.info["solver"]) == bool(neighbours)
    assert ((ours.mean() - theirs.mean()).abs() / theirs.std()).max() < 0.15
    assert (ours.std() / theirs.std()).between(0.85, 1.15).all()


@pytest.mark.parametrize("neighbours", [None, 25], ids=["dense", "sparse"])
@pytest.mark.parametrize("case", EACH)
@pytest.mark.slow
def test_a_likelihood_fits_map_is_that_of_nuts_at_its_estimates(case, neighbours, tmp_path):
    model = model_of(case, neighbours)
    fit(model, "ml" if model.family == "gaussian" else "laplace").save(tmp_path / "fit.nc")
    result = sf.load(tmp_path / "fit.nc")
    known = result.estimates.clip(lower=pd.Series({"nugget": 1e-4})).fillna(result.estimates)
    exact = fit(model_of(case, priors=known.to_dict()), "hmc", draws=500, tune=200)
    new = scattered(10, 5).assign(g=np.arange(10), t=1)
    target = "response" if model.family == "gaussian" else "link"
    with quietly():
        ours, theirs = (
            result.predict(new, target=target),
            exact.predict(new, target=target, draws=2000),
        )
    assert result.converged
    # Laplace's mode lies above a small count's mean.
    assert abs((ours["mean"] - theirs["mean"]) / theirs["sd"]).max() < (
        0.3 if target == "link" else 0.15
    )
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.15)


@SLOW
def test_the_axial_design_is_close_to_the_grid_at_a_large_systems_least_size():
    data = sf.simulate("z ~ c", TRUTH | {"phi": 0.7}, scattered(1000), field="gaussian", seed=1)
    model = sf.SpatialModel("z ~ c", data, field="gaussian")
    axial = fit(model, "inla")
    grid = fit_by_plan(model, "inla", {"is_small": True})
    assert (axial.info["design"], axial.converged, grid.info["design"]) == ("axial", True, "grid")
    ours, theirs = axial.summary(), grid.summary()
    assert ((ours["mean"] - theirs["mean"]).abs() / theirs["sd"]).max() < 0.15
    assert (ours["sd"] / theirs["sd"]).between(0.85, 1.15).all()


def test_a_skew_field_that_nothing_fits_is_sent_to_the_gaussian_one():
    model = sf.SpatialModel("log(z) ~ c", survey(), censored="low", neighbours=10)
    with pytest.raises(sf.InputError, match="With field='gaussian', ml and inla fit this model"):
        sf.fit(model)
