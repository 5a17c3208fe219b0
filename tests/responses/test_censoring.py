"""Detection limits and exact zeros, against brute force."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import (
    LAWS,
    correlation,
    field_logp,
    finite_differences,
    fit,
    quietly,
    sampled_target,
    scattered,
)
from scipy import special, stats

import skewfield as sf
from skewfield.cli import main
from skewfield.models.spatial_model import specification_of

FIELDS = ["gaussian", "fcsn", "nig"]
FIXED = {"sigma": 1.0, "phi": 2.0, "nugget": 0.1}
SHORT = {"draws": 60, "tune": 60, "chains": 1}


@pytest.mark.parametrize("field", FIELDS)
def test_the_posterior_and_leave_one_out_equal_integration(field):
    data = pd.DataFrame({"x": [0, 1, 2.5, 3], "y": 0, "z": [0.9, "<0.2", 0.4, ">1"]})
    priors = FIXED | LAWS[field] | {"beta": sf.Prior("Normal", mu=0, sigma=0.5)}
    result = fit(
        sf.SpatialModel("z ~ 1", data, field=field, priors=priors),
        "hmc",
        draws=1500,
        tune=200,
        chains=2,
    )
    c, (t, weights) = correlation(data[["x", "y"]], 2, 0.1), np.polynomial.legendre.leggauss(18)
    depth, widths = 9 * ((t + 1) / 2) ** 2, 4.5 * (t + 1) * weights

    def beyond(limit, side):
        return (
            (limit + side * depth, widths)
            if side
            else (np.r_[limit - depth, limit + depth], np.r_[widths, widths])
        )

    def joint(*axes):
        beta, hermite = np.polynomial.hermite_e.hermegauss(16)
        axes = [(beta / 2, hermite), *axes]
        grid = np.meshgrid(*(a[0] for a in axes), indexing="ij")
        logp = field_logp(
            field, c, np.stack(grid[1:], -1) - grid[0][..., None], 1.0, *LAWS[field].values()
        )
        return grid, np.exp(logp) * np.prod(
            np.meshgrid(*(a[1] for a in axes), indexing="ij"), axis=0
        )

    seen = [([0.9], [1]), beyond(0.2, -1), ([0.4], [1]), beyond(1, 1)]
    grid, mass = joint(*seen)
    means = [np.average(grid[k], weights=mass) for k in (0, 2, 4)]
    table, hidden = result.summary(), result.censored()
    assert table["mean"].item() == pytest.approx(means[0], abs=4 * table["mcse_mean"].item())
    assert (abs(hidden["mean"] - means[1:]) < 4 * hidden["sd"] / 1000**0.5).all()
    scores = result.loo().pointwise
    for row, at in enumerate([0.9, 0.2, 0.4, 1]):
        without = joint(*seen[:row], beyond(at, 0), *seen[row + 1 :])[1].sum()
        assert scores["log_density"][row] == pytest.approx(np.log(mass.sum() / without), abs=0.06)
    assert scores[["observed", "crps"]].isna().all(axis=1).tolist() == [False, True, False, True]


def survey(n=24):
    rows = scattered(n).assign(z=lambda d: np.exp(d.c / 2 + np.sin(d.x) + d.y / 10))
    return rows.assign(low=rows.z < 1, z=rows.z.clip(1))


@pytest.mark.parametrize("field", LAWS)
@pytest.mark.parametrize("transform", [None, "boxcox"])
def test_gradients_equal_finite_differences(field, transform):
    data = survey(9).assign(low=["<", "", ">", "", "left", "", "", "right", ""])
    model = sf.SpatialModel("z ~ c", data, field=field, transform=transform, censored="low")
    target = sampled_target(model)
    position = target.start(np.random.default_rng(0)) / 2
    numeric = finite_differences(lambda x: target(x)[0], position)
    np.testing.assert_allclose(target(position)[1], numeric, atol=2e-5)


def test_with_nothing_censored_the_fit_is_the_plain_one():
    data = survey().assign(low=False)
    found = [fit(sf.SpatialModel("z ~ c", data, censored=k), "hmc", **SHORT) for k in (None, "low")]
    pd.testing.assert_frame_equal(*(each.summary() for each in found))


def test_cells_are_read_in_every_spelling(tmp_path):
    cells = ["<0.5", "< 0,25", "≤0.5", ">2000", "1,5", 3, "<= 1e-2", "≥ 7"]
    (tmp_path / "lab.csv").write_text(
        "x;z\n" + "".join(f"{k};{c}\n" for k, c in enumerate(cells)), "utf-8"
    )
    for data in (pd.DataFrame({"x": range(8), "z": cells}), sf.read_table(tmp_path / "lab.csv")):
        model = sf.SpatialModel("z ~ 1", data, "x")
        rows = specification_of(model).data
        assert rows.y.tolist() == [0.5, 0.25, 0.5, 2000, 1.5, 3, 0.01, 7]
        assert rows.sides.tolist() == [-1, -1, -1, 1, -1, 1]
        assert "4 below a limit and 2 above a limit, of 8 rows" in repr(model)


@pytest.mark.parametrize("cell", ["ND", "BDL", "<LOD", "n.d.", "<"])
def test_a_limit_with_no_number_says_how_to_supply_it(cell):
    with pytest.raises(sf.InputError, match=r"no limit, in row 1.*'<0.5'.*censored="):
        sf.SpatialModel("z ~ 1", {"x": [0, 1, 2], "z": [1, cell, 3]}, "x")


def test_what_cannot_be_fitted_says_what_can():
    data = survey()
    with pytest.raises(
        sf.InputError, match=r"censored values.*Use one of: nuts, hmc, metropolis\."
    ):
        sf.fit(sf.SpatialModel("z ~ 1", data, censored="low"), "ml")
    with pytest.raises(sf.InputError, match="Counts have zeros already"):
        sf.SpatialModel("z ~ 1", data.round(), family="poisson", zeros=True)
    with pytest.raises(sf.InputError, match="increasing function"):
        sf.SpatialModel("I(1 / z) ~ 1", data, censored="low")
    with pytest.warns(sf.SkewfieldWarning, match="'maybe' were taken as measured"):
        sf.SpatialModel("z ~ 1", data.assign(low="maybe"), censored="low")
    scarce = sf.SpatialModel("z ~ 1", data.assign(low=data.index > 3), censored="low")
    assert "Only 4 of 24 rows are measurements" in str(fit(scarce, "hmc", **SHORT).check())


def test_a_limit_far_in_the_tail_keeps_its_probability():
    data = pd.DataFrame({"x": [0, 1], "y": 0, "z": [0.1, -0.1]})
    result = sf.fit(sf.SpatialModel("z ~ 1", data, field="gaussian", priors=FIXED | {"beta": 0}))
    new = pd.DataFrame({"x": 0.5, "y": 0.5, "z": ["<-30", ">4", "<0"]})
    law = result.predict(new)
    expected = special.log_ndtr(([-30, 4, 0] - law["mean"]) / law["sd"] * [1, -1, 1])
    np.testing.assert_allclose(result.log_density(new), expected, atol=1e-3)


def test_zeros_give_the_censored_normals_moments():
    data = pd.DataFrame({"x": [0, 10], "y": 5, "z": [0.2, 0.6]})
    models = (
        sf.SpatialModel("z ~ 1", data, field="gaussian", zeros=k, priors=FIXED | {"beta": 0})
        for k in (0, 1)
    )
    plain, found = (sf.fit(model).predict(scattered(5), threshold=0) for model in models)
    laws = [stats.norm(m, s) for m, s in zip(plain["mean"].values, plain["sd"].values, strict=True)]
    mean, square = (
        np.array([law.expect(lambda x, k=k: x**k, lb=0) for law in laws]) for k in (1, 2)
    )
    np.testing.assert_allclose(
        [found["mean"], found["sd"]], [mean, (square - mean**2) ** 0.5], rtol=1e-5
    )
    np.testing.assert_allclose(found["p_zero"], 1 - plain["exceedance"])
    np.testing.assert_allclose(found["lower"], 0)
    np.testing.assert_allclose(found["upper"], plain["upper"])


@pytest.mark.parametrize(
    ("response", "field", "transform"),
    [
        ("z", "fcsn", None),
        ("z", "nig", "boxcox"),
        ("log(z)", "gaussian", None),
        ("sqrt(z)", "fcsn", None),
    ],
)
def test_zeros_and_limits_go_through_everything(response, field, transform, tmp_path):
    data = survey().assign(z=lambda d: d.z * ~d.low, low=lambda d: np.where(d.z > 4, ">", ""))
    options = {"field": field, "transform": transform, "zeros": True, "censored": "low"}
    model = sf.SpatialModel(f"{response} ~ c", data, **options)
    fit(model, "hmc", **SHORT).save(tmp_path / "fit.nc")
    result, new, prefix = (
        sf.load(tmp_path / "fit.nc"),
        scattered(6, 4),
        "original_" * (response != "z"),
    )
    with quietly():
        found = result.predict(new, quantiles=[0.001], threshold=0)
        draws = result.predict_draws(new, 3000, seed=1)[f"{prefix}value"]
        scores = result.loo(scale="original").pointwise
        held_out = sf.cross_validate(model, "hmc", folds=2, seed=1, scale="original", **SHORT)
    assert min(found[f"{prefix}quantiles"].min(), draws.min()) == 0
    np.testing.assert_allclose((draws == 0).mean("draw"), found["p_zero"], atol=0.04)
    np.testing.assert_allclose(found["exceedance"], 1 - found["p_zero"], atol=1e-9)
    assert (abs(draws.mean("draw") - found[f"{prefix}mean"]) < 0.1 * found[f"{prefix}sd"]).all()
    np.testing.assert_allclose(scores["observed"], data.z.where(data.low == ""))
    # A fold's scores are those of a fit to the other fold, to within two short runs' noise.
    is_held = held_out.pointwise["fold"] == 0
    with quietly():
        rest = fit(sf.SpatialModel(f"{response} ~ c", data[~is_held], **options), "hmc", **SHORT)
        expected = rest.log_density(data[is_held], scale="original")
    assert np.median(np.abs(held_out.pointwise["log_density"][is_held] - expected)) < 0.1
    assert (result.censored()["lower"] >= result.censored()["limit"]).all()
    again = sf.simulate(model, result.estimates, seed=1)
    assert again.z.min() == 0
    assert (again.z[data.low == ">"] <= data.z[data.low == ">"]).all()
    assert len(sf.plots.sites(model).axes[0].collections) == 3


def test_choose_notices_zeros_and_compare_keeps_masses_from_densities():
    data = survey().assign(z=lambda d: d.z * ~d.low)
    with pytest.warns(sf.SkewfieldWarning) as caught:
        choice = sf.choose(
            "z ~ c", data, field="gaussian", method="hmc", method_options=SHORT, seed=1
        )
    assert "Every candidate has zeros=True" in str(caught[0].message)
    assert choice.table["elpd"].notna().all()
    plain = fit(sf.SpatialModel("z ~ c", data, field="gaussian"), "ml")
    with pytest.warns(sf.SkewfieldWarning, match="ranked by CRPS"):
        assert sf.compare({"zeros": choice.best, "plain": plain})["elpd"].isna().all()


def test_model_pymc_has_the_same_density():
    priors = {"beta": 0.5, "power": 0.3} | FIXED | LAWS["fcsn"]
    data = survey(8).assign(low=["<", "", ">", "", "", "", "", ""])
    model = sf.SpatialModel("z ~ 1", data, transform="boxcox", censored="low", priors=priors)
    found = model.pymc.compile_logp(jacobian=False, mode="FAST_COMPILE")(
        {"depth_log__": np.log([0.3, 0.7])}
    )
    m = stats.gmean(data.z)
    z = m * ((data.z / m) ** 0.3 - 1) / 0.3 + [-0.3, 0, 0.7, 0, 0, 0, 0, 0]
    expected = field_logp("fcsn", correlation(data[["x", "y"]], 2, 0.1), z.to_numpy() - 0.5, 1, 2.5)
    assert found == pytest.approx(expected - 0.7 * np.log(data.z / m)[data.low == ""].sum())
    drawn = fit(model, "hmc", **SHORT)
    beyond = drawn.idata["latent"]["field"].values + 0.5 - (z[[0, 2]] - [-0.3, 0.7]).values
    depth = xr.Dataset({"depth": (("chain", "draw", "hidden"), beyond * [-1, 1])})
    tree = xr.DataTree.from_dict({"posterior": depth})
    pd.testing.assert_frame_equal(sf.Fit.from_idata(model, tree).censored(), drawn.censored())


def test_the_command_line_reports_limits(tmp_path):
    data = survey()
    data.assign(z=np.where(data.low, "<1", data.z.astype(str))).to_csv(
        tmp_path / "lab.csv", index=False
    )
    words = [
        "fit",
        str(tmp_path / "lab.csv"),
        "log(z) ~ 1",
        "--method",
        "hmc",
        "--out",
        str(tmp_path),
    ]
    assert main([*words, "--draws", "40", "--tune", "40", "--chains", "1", "--threshold", "1"]) == 0
    assert f"{data.low.sum()} below a limit" in (tmp_path / "report.html").read_text()
    assert (pd.read_csv(tmp_path / "censored.csv")["upper"] < 1).all()
