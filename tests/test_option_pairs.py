"""Every pair of options goes through the whole job, and where it is idle it changes nothing.

Each option is set so that the model is a plain one in disguise: a transform whose power is zero,
a limit that every value passes, a circle for an ellipse, all the sites for neighbours.
"""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import correlation, fit, quietly, scattered

import skewfield as sf

SITES = 14
KNOWN = {"sigma": 0.6, "phi": 3.0, "nugget": 0.2}
OPTIONS = {
    "transform": {"settings": {"transform": "boxcox"}, "priors": {"power": 0}},
    "limits": {"settings": {"censored": "flag"}},
    "zeros": {"settings": {"zeros": True}},
    "direction": {"settings": {"anisotropic": True}, "priors": {"angle": 30, "ratio": 1}},
    "smoothness": {"settings": {"kernel": sf.Matern()}, "priors": {"nu": 0.5}},
    "time": {"settings": {"time": "day"}, "priors": {"phi_time": 1e12}},
    "groups": {"term": " + (1|lab)", "priors": {"sd[lab]": 1e-7}},
    "offset": {"term": " + offset(log(area))"},
    "neighbours": {"settings": {"neighbours": SITES + 1}},
}


def rows(count, seed):
    turn = np.arange(count)
    day = np.array(["30/03/2024", "01/04/2024"])[turn % 2]
    data = scattered(count, seed).assign(day=day, lab=turn % 3, area=1.0 + turn % 4, flag="")
    return data.assign(z=np.exp(1 + data["c"] / 2 + np.sin(data["x"]) / 2))


def disguised(names, data):
    """Return the model of z with these options, whose median is the plain model's."""
    settings, priors, trend = {"field": "gaussian"}, dict(KNOWN), "c"
    for name in names:
        settings |= OPTIONS[name].get("settings", {})
        priors |= OPTIONS[name].get("priors", {})
        trend += OPTIONS[name].get("term", "")
    if "transform" in names:  # The transform is the logarithm times the geometric mean.
        priors["sigma"] *= np.exp(np.log(data["z"]).mean())
    if "offset" in names:
        data = data.assign(z=data["z"] * data["area"])
    if "limits" in names:
        passed = data[:1].assign(x=5.0, z=1e4, flag="<")
        data = pd.concat([data, passed], ignore_index=True)
        if "transform" in names:
            sizes = data["area"] if "offset" in names else 1
            priors["sigma"] = KNOWN["sigma"] * np.exp(np.log(data["z"] / sizes).mean())
    response = "z" if "transform" in names else "log(z)"
    return sf.SpatialModel(f"{response} ~ {trend}", data, priors=priors, **settings)


@pytest.fixture(scope="module")
def plain():
    return fit(disguised((), rows(SITES, 0)), "ml")


@pytest.mark.parametrize("names", list(combinations(OPTIONS, 2)), ids="-".join)
def test_a_pair_of_options_equals_the_plain_model(names, plain, tmp_path):
    model = disguised(names, rows(SITES, 0))
    result = fit(model, "ml")
    result.save(tmp_path / "fit.nc")
    loaded = sf.load(tmp_path / "fit.nc")
    new = rows(6, 1).assign(day="01/04/2024")
    size = new["area"].to_numpy() if "offset" in names else np.ones(len(new))

    found = loaded.predict(new, quantiles=[0.8])
    xr.testing.assert_allclose(found, result.predict(new, quantiles=[0.8]))
    expected = plain.predict(new, quantiles=[0.8])
    prefix = "" if "transform" in names else "original_"
    np.testing.assert_allclose(
        found[f"{prefix}quantiles"][:, 0], size * expected["original_quantiles"][:, 0], rtol=2e-3
    )
    with quietly():
        scores = loaded.log_density(new.assign(z=new["z"] * size), scale="original")
    np.testing.assert_allclose(
        scores + np.log(size), plain.log_density(new, scale="original"), atol=5e-3
    )

    (region,) = loaded.predict_regions(new, count=2000, seed=1).itertuples()
    assert region.mean == pytest.approx(
        found[f"{prefix}mean"].mean().item(), abs=4 * region.sd / 2000**0.5
    )

    # Far apart, simulated rows are independent, so their logarithms have the trend's mean.
    apart = rows(400, 2).assign(x=100.0 * np.arange(400), c=0.0)
    drawn = sf.simulate(loaded.model, loaded.estimates, apart, seed=1)
    per_size = drawn["z"] / (apart["area"] if "offset" in names else 1)
    middle = np.exp(plain.estimates["beta[Intercept]"])
    assert np.mean(per_size < middle) == pytest.approx(0.5, abs=4 * 0.5 / 400**0.5)


@pytest.mark.parametrize(
    "formula", ["z ~ c - offset(area)", "z ~ c - (1|lab)", "z ~ offset(area) + offset(area)"]
)
def test_a_term_that_the_algebra_would_drop_is_refused(formula):
    with pytest.raises(sf.InputError, match="added once"):
        sf.SpatialModel(formula, rows(SITES, 0))


def test_an_offset_in_the_responses_own_units_says_how_a_transform_takes_it():
    with pytest.warns(sf.SkewfieldWarning, match=r"offset\(log\(area\)\)"):
        sf.SpatialModel("z ~ offset(area)", rows(SITES, 0), transform="boxcox")


def test_an_estimated_power_sees_the_response_over_its_size():
    data = rows(40, 0)
    models = (
        sf.SpatialModel(
            formula, data.assign(z=data["z"] * size), transform="boxcox", field="gaussian"
        )
        for formula, size in (("z ~ c", 1), ("z ~ c + offset(log(area))", data["area"]))
    )
    per_size, whole = (fit(model, "ml") for model in models)
    np.testing.assert_allclose(whole.estimates, per_size.estimates, rtol=1e-5)
    assert whole.loglik == pytest.approx(per_size.loglik - np.log(data["area"]).sum())


@pytest.mark.parametrize("seed", range(3))
def test_a_groups_uncertainty_is_exact_whatever_the_seed(seed):
    data = rows(30, 0)
    known = KNOWN | {"beta": 0, "sd[lab]": 1.5}
    result = fit(sf.SpatialModel("c ~ (1|lab)", data, field="gaussian", priors=known), "ml", seed)
    both = pd.concat([data, new := rows(5, 1)])
    lab = both["lab"].to_numpy()
    cov = 0.36 * correlation(both[["x", "y"]], 3.0, 0.2) + 2.25 * (lab[:, None] == lab)
    left = cov[30:, 30:] - cov[30:, :30] @ np.linalg.solve(cov[:30, :30], cov[:30, 30:])
    np.testing.assert_allclose(result.predict(new)["sd"], np.diag(left) ** 0.5, rtol=1e-5)


def test_small_groups_under_a_skew_field_draw_a_caution():
    data = rows(60, 0).assign(lab=np.arange(60) // 3)
    result = fit(sf.SpatialModel("z ~ (1|lab)", data), "ml", profile=False)
    assert "integrated out only approximately" in str(result.check())
