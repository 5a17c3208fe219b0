"""Direction, smoothness, time, groups and offsets, against direct NumPy forms."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import LAWS, field_logp, finite_differences, fit, sampled_target, scattered
from scipy import optimize, special, stats

import skewfield as sf
from skewfield.cli import main
from skewfield.data.times import TimeFormat

BASE = {"beta": [1, 0.5], "sigma": 1.0, "phi": 3.0, "nugget": 0.1}
PARTS = {
    "direction": ({"anisotropic": True}, {"angle": 30.0, "ratio": 0.3}),
    "smoothness": ({"kernel": sf.Matern()}, {"nu": 1.2}),
    "time": ({"time": "t"}, {"phi_time": 2.0}),
}
PARTS["all"] = tuple({k: v for part in PARTS.values() for k, v in part[i].items()} for i in (0, 1))
SHORT = {"draws": 40, "tune": 40, "chains": 1}


def rows(n, seed=0):
    k = np.arange(n)
    return scattered(n, seed).assign(
        t=k % 4, lab=np.array([*"abcde"])[k % 5], crew=k % 3, o=np.sin(k)
    )


def matrix(data, phi, nugget, angle=0.0, ratio=1.0, nu=0.5, phi_time=np.inf, **ignored):
    dx, dy, dt = (np.subtract.outer(v, v) for v in data[["x", "y", "t"]].to_numpy().T)
    turned = (dy + 1j * dx) * np.exp(-1j * np.radians(angle))
    x = np.sqrt(2 * nu) * np.hypot(turned.real, turned.imag / ratio) / phi + np.eye(len(data))
    found = (
        (1 - nugget)
        * 2 ** (1 - nu)
        / special.gamma(nu)
        * x**nu
        * special.kv(nu, x)
        * np.exp(-abs(dt) / phi_time)
    )
    np.fill_diagonal(found, 1)
    return found


@pytest.mark.parametrize("field", ["gaussian", "fcsn", "nig"])
@pytest.mark.parametrize("part", PARTS)
def test_the_likelihood_is_the_direct_one(part, field):
    options, truth = PARTS[part][0] | {"field": field}, BASE | PARTS[part][1] | LAWS[field]
    data = sf.simulate("z ~ c + offset(2 * o)", truth, rows(70), seed=1, **options)
    residual = (data.z - 1 - 0.5 * data.c - 2 * data.o).to_numpy()
    expected = field_logp(field, matrix(data, **truth), residual, 1.0, *LAWS[field].values())
    for neighbours, error in ((None, 1e-6), (69, 1e-2)):
        model = sf.SpatialModel(
            "z ~ c + offset(2 * o)", data, priors=truth, neighbours=neighbours, **options
        )
        assert fit(model).loglik == pytest.approx(expected, abs=error)


def test_forecasts_are_krigings():
    options, truth = PARTS["all"][0] | {"field": "gaussian"}, BASE | PARTS["all"][1]
    data, new = (
        sf.simulate("z ~ c", truth, rows(40), seed=1, **options),
        rows(5, 1).assign(t=[0, 1.5, 3, 4, 9]),
    )
    c = matrix(pd.concat([data, new]), **truth)
    weights = np.linalg.solve(c[:40, :40], c[:40, 40:])
    for neighbours in (None, 39):
        found = fit(
            sf.SpatialModel("z ~ c", data, priors=truth, neighbours=neighbours, **options)
        ).predict(new)
        np.testing.assert_allclose(
            found["mean"], 1 + 0.5 * new.c + (data.z - 1 - 0.5 * data.c) @ weights
        )
        np.testing.assert_allclose(found["sd"] ** 2, 1 - (weights * c[:40, 40:]).sum(axis=0))


@pytest.mark.parametrize(
    "options",
    [
        {"field": "gaussian"},
        {"field": "nig", "transform": "boxcox"},
        {"field": "stationary_csn", "censored": "low"},
        {"field": "fcsn", "family": "poisson", "nugget": True},
        {"field": "gaussian", "priors": {"ratio": 0.5}},
        {"field": "gaussian", "priors": {"angle": 20}},
    ],
)
def test_gradients_equal_finite_differences(options):
    data = rows(16).assign(
        z=lambda d: np.rint(np.exp(1.5 + np.sin(d.x) + d.c / 3)), low=lambda d: d.c > 1
    )
    model = sf.SpatialModel(
        "z ~ c + (1|lab) + (1|crew) + offset(log(2 + sin(o)))", data, **PARTS["all"][0], **options
    )
    target = sampled_target(model)
    position = target.start(np.random.default_rng(0)) / 4
    numeric = finite_differences(lambda x: target(x)[0], position)
    np.testing.assert_allclose(target(position)[1], numeric, atol=1e-4)


@pytest.mark.slow
def test_a_local_tables_gradient_equals_finite_differences():
    data = sf.simulate("z ~ c", BASE | LAWS["fcsn"], rows(70), seed=1)
    target = sampled_target(sf.SpatialModel("z ~ c + (1|lab)", data, time="t"))
    assert "tabulated" in target.solver.describe()
    position = target.start(np.random.default_rng(0)) / 8
    numeric = finite_differences(lambda x: target(x)[0], position)
    np.testing.assert_allclose(target(position)[1], numeric, atol=1e-4)


def test_the_density_has_no_jump_where_a_local_table_ends():
    options = {"anisotropic": True, "field": "gaussian"}
    data = sf.simulate("z ~ c", BASE | PARTS["direction"][1], rows(60), seed=1, **options)
    target = sampled_target(sf.SpatialModel("z ~ c", data, **options))
    region, steps = target.regression.region, np.linspace(0, 5, 401)
    for direction in np.eye(target.size)[-4:]:
        ray = steps[:, None] * direction
        ends = [region.direct_share(target.space.values(x).covariance)[0] for x in ray[[0, -1]]]
        heights, slopes = np.array([(h, g @ direction) for h, g in map(target, ray)]).T
        assert ends == [0, 1]
        rises = (slopes[1:] + slopes[:-1]) / 2 * steps[1]
        np.testing.assert_allclose(np.diff(heights), rises, atol=1e-3)


def test_turning_the_map_turns_the_angle_and_nothing_else():
    options = {"anisotropic": True, "field": "gaussian"}
    data = sf.simulate(
        "z ~ c", BASE | {"angle": 30, "ratio": 0.15, "phi": 8}, rows(150), seed=1, **options
    )
    turned = (data.y + 1j * data.x) * np.exp(1j * np.radians(147))
    other = data.assign(x=turned.to_numpy().imag, y=turned.to_numpy().real)
    first, second = (fit(sf.SpatialModel("z ~ c", each, **options), "ml") for each in (data, other))
    assert first.loglik == pytest.approx(second.loglik, abs=1e-3)
    assert (second.estimates["angle"] - first.estimates["angle"]) % 180 == pytest.approx(
        147, abs=0.05
    )
    np.testing.assert_allclose(
        first.estimates.drop("angle"), second.estimates.drop("angle"), rtol=3e-3, atol=1e-3
    )
    # The truth is now at 177, so the posterior straddles north.
    angle = (
        fit(sf.SpatialModel("z ~ c", other, **options), "hmc", draws=200, tune=150, chains=2)
        .summary()
        .loc["angle"]
    )
    assert angle["upper"] - angle["lower"] < 90  # Unwrapped draws would span nearly 180.
    assert abs((angle["mean"] - 177 + 90) % 180 - 90) < 3 * angle["sd"]
    # The same survey, a few kilometres across, in degrees.
    degrees = data.assign(
        x=20 + data.x / 111.195 / np.cos(np.radians(50.045)), y=50 + data.y / 111.195
    )
    found = fit(sf.SpatialModel("z ~ c", degrees, lonlat=True, **options), "ml")
    np.testing.assert_allclose(found.estimates, first.estimates, rtol=0.01, atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("ratio", [0.2, 1.0])
def test_the_check_suggests_a_direction_only_where_there_is_one(ratio, seed):
    truth = BASE | {"angle": 30, "ratio": ratio, "phi": 8}
    data = sf.simulate("z ~ c", truth, rows(400), seed=seed, field="gaussian", anisotropic=True)
    plain = fit(sf.SpatialModel("z ~ c", data, field="gaussian"), "ml", profile=False)
    assert ("Try anisotropic=True" in str(plain.check())) == (ratio < 1)


def test_with_flat_data_an_ellipse_has_its_prior():
    data = pd.DataFrame({"x": [0, 1e9], "y": 0, "z": [0.0, 1.0]})
    priors = {"beta": 0, "sigma": 1, "nugget": 0.1, "phi": sf.Prior("LogNormal", mu=0, sigma=0.5)}
    model = sf.SpatialModel("z ~ 1", data, field="gaussian", anisotropic=True, priors=priors)
    table = fit(model, "hmc", draws=1500, tune=200, chains=2).summary().drop("angle")
    expected = [stats.lognorm(0.5).mean(), stats.rayleigh(scale=0.5).expect(lambda r: np.exp(-r))]
    assert (abs(table["mean"] - expected) < 4 * table["mcse_mean"]).all()


def grouped(family="gaussian", n=60):
    truth = BASE | {"sd[lab]": 0.8, "sd[crew]": 0.5}
    options = {"family": family, "field": "gaussian", "nugget": True}
    data = sf.simulate(formula := "z ~ c + (1|lab) + (1 | crew)", truth, rows(n), seed=2, **options)
    return formula, data, options


def covariance_of(data, values):
    same = [
        np.equal.outer(data[k].to_numpy(), data[k].to_numpy()) * values[f"sd[{k}]"] ** 2
        for k in ("lab", "crew")
    ]
    return values["sigma"] ** 2 * matrix(data, values["phi"], values["nugget"]) + sum(same)


@pytest.mark.parametrize("neighbours", [None, 59])
def test_ml_integrates_the_groups_out_exactly(neighbours):
    formula, data, options = grouped()
    result = fit(
        sf.SpatialModel(formula, data, neighbours=neighbours, **options), "ml", profile=False
    )
    labels = result.estimates.index

    def loglik(vector):
        values = pd.Series(vector, labels)
        return stats.multivariate_normal.logpdf(
            data.z - vector[0] - vector[1] * data.c, cov=covariance_of(data, values)
        )

    assert result.loglik == pytest.approx(loglik(result.estimates.to_numpy()), abs=1e-5)
    top = optimize.minimize(
        lambda v: -loglik(v),
        result.estimates,
        bounds=[(None, None)] * 2 + [(1e-6, 0.999 if k == "nugget" else None) for k in labels[2:]],
    )
    assert result.loglik == pytest.approx(-top.fun, abs=0.01)
    new = rows(3, 1).assign(lab=["a", "new", None], crew=0)
    cov, b = (
        covariance_of(pd.concat([data, new.fillna("other")]), result.estimates),
        result.estimates.to_numpy(),
    )
    weights, found = np.linalg.solve(cov[:60, :60], cov[:60, 60:]), result.predict(new, draws=200)
    np.testing.assert_allclose(
        found["mean"], b[0] + b[1] * new.c + (data.z - b[0] - b[1] * data.c) @ weights, atol=1e-3
    )
    np.testing.assert_allclose(
        found["sd"] ** 2, np.diag(cov)[60:] - (weights * cov[:60, 60:]).sum(axis=0), rtol=0.1
    )
    np.testing.assert_allclose(
        result.predict_draws(new, 3000, seed=1)["value"].std("draw"), found["sd"], rtol=0.08
    )


def test_sampled_effects_equal_the_integrated_posterior():
    formula, data, options = grouped(n=30)
    fixed = BASE | {"sd[crew]": 0.5}
    model = sf.SpatialModel(
        formula, data, priors=fixed | {"sd[lab]": sf.Prior("HalfNormal")}, **options
    )
    result, sds = fit(model, "hmc", draws=1000, tune=200, chains=2), np.linspace(0.005, 4, 300)
    residual = data.z - 1 - 0.5 * data.c
    covs = [covariance_of(data, fixed | {"sd[lab]": sd}) for sd in sds]
    mass = special.softmax(
        [stats.multivariate_normal.logpdf(residual, cov=c) for c in covs] - sds**2 / 2
    )
    table = result.summary()
    assert table["mean"].item() == pytest.approx(mass @ sds, abs=4 * table["mcse_mean"].item())
    first = mass @ [
        sd**2 * np.linalg.solve(c, residual)[data.lab == "a"].sum()
        for sd, c in zip(sds, covs, strict=True)
    ]
    assert result.effects().loc[("lab", "a"), "mean"] == pytest.approx(first, abs=0.05)


def test_laplace_with_groups_and_an_offset_is_laplaces_on_the_summed_covariance():
    formula, data, options = grouped("poisson", 40)
    result = fit(sf.SpatialModel(formula + " + offset(o)", data, **options), "laplace")
    cov, trend = (
        covariance_of(data, result.estimates),
        result.estimates.iloc[0] + result.estimates.iloc[1] * data.c + data.o,
    )
    f, precision = np.log(data.z + 0.5) - trend, np.linalg.inv(cov)
    for _ in range(30):
        f = f + np.linalg.solve(
            precision + np.diag(mean := np.exp(trend + f)), data.z - mean - precision @ f
        )
    expected = stats.poisson.logpmf(data.z, mean).sum() - f @ precision @ f / 2
    assert result.loglik == pytest.approx(
        expected - np.linalg.slogdet(np.eye(40) + cov * mean.to_numpy())[1] / 2, abs=1e-5
    )
    assert result.converged


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_model_pymc_has_the_same_likelihood(family):
    truth = BASE | PARTS["all"][1] | LAWS["fcsn"]
    data = sf.simulate("z ~ c", truth, rows(10), family=family, seed=1, **PARTS["all"][0])
    priors = {k: v for k, v in truth.items() if k != "ratio"} | {"sd[crew]": 0.5}
    model = sf.SpatialModel(
        "z ~ c + offset(o) + (1|crew)", data, family=family, priors=priors, **PARTS["all"][0]
    )
    scores, w = np.array([1.0, -1, 0.5]), data.latent_field.to_numpy()
    point = {"ratio_interval__": special.logit(0.3), "score[crew]": scores} | (
        {"field": w} if family == "poisson" else {}
    )
    trend = (1 + 0.5 * data.c + data.o).to_numpy() + 0.5 * scores[data.crew]
    expected = (
        stats.norm.logpdf(scores).sum()
        + stats.rayleigh.logpdf(-np.log(0.3), scale=0.5)
        - np.log(0.3)
    )
    expected += field_logp(
        "fcsn",
        matrix(data, **truth),
        w if family == "poisson" else data.z.to_numpy() - trend,
        1,
        2.5,
    )
    expected += stats.poisson.logpmf(data.z, np.exp(trend + w)).sum() if family == "poisson" else 0
    assert model.pymc.compile_logp(jacobian=False, mode="FAST_COMPILE")(point) == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    "cells",
    [
        ["2024-03-04", "2024-03-31"],
        ["04/03/2024", "31/03/2024"],
        ["3/4/2024", "3/31/2024"],
        ["4.3.2024 00:00", "31.3.2024 00:00"],
        ["4 March 2024", "Mar 31, 2024"],
        pd.to_datetime(["2024-03-04 01:00+01:00", "2024-03-31 01:00+01:00"]),
    ],
)
def test_dates_are_read_in_any_clear_spelling(cells):
    column = pd.Series(cells)
    assert TimeFormat.learn(column).read(column).tolist() == [19786, 19813]


def test_what_is_unclear_is_refused_by_name():
    data = rows(12).assign(z=lambda d: d.c)
    with pytest.raises(sf.InputError, match=r"'t' has dates such as '01/03/2024'.*ambiguous"):
        sf.SpatialModel(
            "z ~ 1",
            data.assign(t=data.t.map("0{}/03/2024".format).replace("00/03/2024", "01/03/2024")),
            time="t",
        )
    with pytest.raises(sf.InputError, match="cannot interact"):
        sf.SpatialModel("z ~ c:(1|lab)", data)
    with pytest.raises(sf.InputError, match=r"Use one of: nuts, hmc, metropolis, ml\."):
        sf.fit(sf.SpatialModel("z ~ 1", data, time="t"), "inla")


def test_everything_together_from_the_command_line(tmp_path):
    truth = BASE | PARTS["all"][1] | {"sd[lab]": 0.5}
    data = sf.simulate(
        "z ~ c + (1|lab)", truth, rows(40), field="gaussian", seed=1, **PARTS["all"][0]
    )
    data.assign(t=data.t.map("2024-03-1{}".format)).to_csv(tmp_path / "data.csv", index=False)
    words = f"--time t --anisotropic --kernel matern --method ml --field gaussian --out {tmp_path}"
    words += (
        " --prior sd[lab]=0.5 --times 2024-03-11 2024-03-15 --raster nc tif --option profile=false"
    )
    assert main(["fit", str(tmp_path / "data.csv"), "z ~ (1|lab)", *words.split()]) == 0
    with xr.open_dataset(tmp_path / "predictions.nc", engine="h5netcdf") as found:
        assert found["mean"].dims == ("time", "y", "x")
        assert found["time"].dt.day.values.tolist() == [11, 15]
    assert {"directions.png", "effects.csv", "predictions.tif"} <= {
        p.name for p in tmp_path.iterdir()
    }
    loaded = sf.load(tmp_path / "fit.nc")
    assert (
        len(
            sf.plots.maps(loaded.predict(sf.make_grid(loaded.model, 30, times=["2024-03-12"]))).axes
        )
        == 2
    )
