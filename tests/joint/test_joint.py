import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import REFERENCE, finite_differences, fit, planned, quietly, scattered
from scipy import stats
from scipy.spatial.distance import cdist

import skewfield as sf
from skewfield.cli import main
from skewfield.inference.objectives.marginal import MarginalLikelihood
from skewfield.inference.optimise import on_space
from skewfield.inference.starting import starting_space

MATRICES = {
    "B[1]": [[0.5, 0.3, -0.2], [0.3, 0.6, 0.0], [-0.2, 0.0, 0.4]],
    "B[2]": [[0.4, 0.3, 0.1], [0.3, 0.3, 0.1], [0.1, 0.1, 0.5]],
    "B[nugget]": [[0.2, 0.1, 0.0], [0.1, 0.2, -0.05], [0.0, -0.05, 0.1]],
}
NAMES = ["w", "u", "v"]
FORMULAS = [f"{name} ~ 1" for name in NAMES]
KNOWN = MATRICES | {"phi[1]": 1.0, "phi[2]": 4.0} | {name: {"beta": 0} for name in NAMES}


def covariance(rows, matrices=MATRICES):
    """Of every response at every row, row after row."""
    h = cdist(rows[["x", "y"]], rows[["x", "y"]])
    parts = np.exp(-h), np.exp(-h / 4), np.eye(len(rows))
    return sum(np.kron(part, matrix) for part, matrix in zip(parts, matrices.values(), strict=True))


def survey(n, seed=0, missing=0.3, matrices=MATRICES):
    rng = np.random.default_rng(seed)
    rows = scattered(n, seed)
    values = (np.linalg.cholesky(covariance(rows, matrices)) @ rng.normal(size=3 * n)).reshape(n, 3)
    is_missing = rng.random((n, 3)) < missing
    is_missing[is_missing.all(axis=1), 0] = False
    return rows.assign(**dict(zip(NAMES, np.where(is_missing, np.nan, values).T, strict=True)))


def conditioned(rows):
    """The mean and covariance of every value, given those that the rows have."""
    cov = covariance(rows)
    z = rows[NAMES].to_numpy().ravel()
    has = ~np.isnan(z)
    weights = np.linalg.solve(cov[np.ix_(has, has)], cov[has])
    return z[has] @ weights, cov - cov[:, has] @ weights


@pytest.fixture(scope="module", params=[None, 20], ids=["dense", "neighbours"])
def known(request):
    return fit(sf.JointModel(FORMULAS, survey(15), priors=KNOWN, neighbours=request.param), "ml")


def test_the_likelihood_and_the_predictions_are_numpys(known, tmp_path):
    data = survey(15)
    z = data[NAMES].to_numpy().ravel()
    has = ~np.isnan(z)
    law = stats.multivariate_normal(cov=covariance(data)[np.ix_(has, has)])
    assert known.loglik == pytest.approx(law.logpdf(z[has]))
    new = scattered(3, 9).assign(w=[np.nan, 0.7, np.nan], u=np.nan, v=[np.nan, np.nan, -1.0])
    mean, cov = conditioned(pd.concat([data, new]))
    known.save(tmp_path / "joint.nc")
    found = sf.load(tmp_path / "joint.nc").predict(new, threshold={"u": 0.2, "v": 0.1})
    assert list(found["response"]) == NAMES
    np.testing.assert_allclose(found["mean"].values.ravel(), mean[45:], atol=1e-9)
    np.testing.assert_allclose(found["sd"].values.ravel() ** 2, np.diag(cov)[45:], atol=1e-9)
    neither = stats.multivariate_normal(mean[46:48], cov[46:48, 46:48]).cdf([0.2, 0.1])
    assert found["exceedance_any"][0] == pytest.approx(1 - neither, abs=3e-3)
    draws = known.predict_draws(new, 20_000, seed=1)["value"].to_numpy().reshape(20_000, -1)
    np.testing.assert_allclose(np.cov(draws.T), cov[45:, 45:], atol=0.04)
    np.testing.assert_allclose(draws.mean(axis=0), mean[45:], atol=0.03)
    regions = known.predict_regions(new, count=4000, threshold={"u": 0.2}, seed=1)
    assert regions["sd"]["u", "all"] == pytest.approx(cov[46::3, 46::3].mean() ** 0.5, rel=0.04)


def test_the_datas_own_rows_are_filled_in_and_not_counted_twice(known):
    mean = conditioned(survey(15))[0].reshape(-1, 3)
    np.testing.assert_allclose(known.predict()["mean"], mean, atol=1e-9)
    np.testing.assert_allclose(known.predict(survey(15)[3:6])["mean"], mean[3:6], atol=1e-9)


def test_leaving_out_a_value_or_a_row_is_exact(known):
    data = survey(15)
    row = data.dropna().index[0]
    for kind, hidden in (("value", ["u"]), ("row", NAMES)):
        rest = data.copy()
        rest.loc[row, hidden] = np.nan
        mean, cov = conditioned(rest)
        at = 3 * row + 1
        expected = stats.norm(mean[at], cov[at, at] ** 0.5).logpdf(data["u"][row])
        assert known.left_out["u", kind].pointwise["log_density"][row] == pytest.approx(expected)
    assert known.loo().shape == (6, 5)


def test_ordinary_cokriging_is_gstats():
    case = REFERENCE["allier_cokriging"]
    vague = {"beta": sf.Prior("Normal", mu=0, sigma=30)}
    priors = {"phi[1]": case["spherical_range"], "B[1]": case["psill"], "B[nugget]": case["nugget"]}
    data = {name: case[name] for name in ("x", "y", "fc", "por")}
    options = {"kernel": "spherical", "priors": priors | {"fc": vague, "por": vague}}
    result = fit(sf.JointModel(["fc ~ 1", "por ~ 1"], data, **options), draws=50, tune=50, chains=1)
    at = {"x": case["at"][:1], "y": case["at"][1:]}
    found = result.predict(at).squeeze()
    np.testing.assert_allclose(found["mean"], case["prediction"], atol=1e-6)
    np.testing.assert_allclose(found["sd"] ** 2, np.diag(case["mspe"]), atol=1e-6)
    draws = result.predict_draws(at, 20_000, seed=1)["value"].squeeze()
    np.testing.assert_allclose(np.cov(draws.T), case["mspe"], rtol=0.05)


@pytest.mark.parametrize("use_priors", [False, True])
@pytest.mark.parametrize("neighbours", [None, 4])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"censored": {"u": "low"}, "errors": {"w": "se"}},
        {"family": {"v": "negative_binomial"}, "anisotropic": True, "time": "g"},
        {"family": {"v": "poisson"}, "censored": {"u": "low"}, "kernel": sf.Matern()},
    ],
    ids=lambda options: ", ".join(options),
)
def test_gradients_equal_finite_differences(options, neighbours, use_priors):
    data = survey(14).assign(u=lambda d: np.exp(d.u), low=lambda d: (d.c > 0.3) & d.u.notna())
    data = data.assign(v=np.rint(np.exp(1 + data.v)), g=np.arange(14) % 3, se=0.2)
    formulas = ["w ~ c + (1|g)", "u ~ 1" if "kernel" in options else "u ~ field(c)", "v ~ 1"]
    options = options | {"ranges": 2, "transform": {"u": "two_power"}, "neighbours": neighbours}
    model = planned(sf.JointModel(formulas, data, **options), "ml")
    space = starting_space(model, model.starting_values(), use_priors=use_priors)

    def evaluate(values):
        law = MarginalLikelihood(model).approximation(values, tolerance=1e-8)
        return law.log_marginal, law.gradient()

    objective = on_space(space, evaluate)
    position = np.random.default_rng(0).uniform(-0.5, 0.5, space.size)
    numeric = finite_differences(lambda x: objective(x)[0], position, 1e-4)
    np.testing.assert_allclose(objective(position)[1], numeric, atol=1e-4)


def test_limits_have_their_probability_and_borrow_from_the_other_responses():
    data = survey(8, missing=0).assign(low=lambda d: d.index < 2)
    result = fit(sf.JointModel(FORMULAS, data, priors=KNOWN, censored={"u": "low"}), "ml")
    rest = data.assign(u=data.u.mask(data.low))
    mean, cov = conditioned(rest)
    measured = fit(sf.JointModel(FORMULAS, rest, priors=KNOWN), "ml").loglik
    chance = stats.multivariate_normal(mean[[1, 4]], cov[np.ix_([1, 4], [1, 4])]).cdf(data.u[:2])
    assert result.loglik == pytest.approx(measured + np.log(chance), abs=2e-3)
    sd = cov[1, 1] ** 0.5
    truncated = stats.truncnorm(-np.inf, (data.u[0] - mean[1]) / sd, mean[1], sd)
    found = result.predict().sel(response="u", row=0)
    assert found["mean"] == pytest.approx(truncated.mean(), abs=0.02)
    assert found["upper"] <= data.u[0]


def test_one_response_is_a_spatial_model(meuse, grid):
    joint = fit(sf.JointModel(["zinc ~ sqrt(dist)"], meuse, transform="boxcox"), "ml")
    options = {"field": "gaussian", "transform": "boxcox"}
    single = fit(sf.SpatialModel("zinc ~ sqrt(dist)", meuse, **options), "ml", profile=False)
    assert joint.loglik == pytest.approx(single.loglik, abs=1e-4)
    ours, theirs = (each.predict(grid[::400]).squeeze() for each in (joint, single))
    for name in ("mean", "sd", "median", "upper"):
        np.testing.assert_allclose(ours[name], theirs[name], rtol=2e-3)


def test_neither_the_order_nor_the_units_change_the_answer():
    data = survey(70)
    new = scattered(4, 9)
    first = fit(sf.JointModel(FORMULAS, data, ranges=2), "ml").predict(new)
    moved = data.assign(u=1000 * data.u + 5)[::-1]
    second = fit(sf.JointModel(FORMULAS[::-1], moved, ranges=2), "ml").predict(new)
    units = xr.DataArray([1, 1000, 1], {"response": NAMES})
    np.testing.assert_allclose(second["sd"].sel(response=NAMES) / units, first["sd"], rtol=2e-3)
    np.testing.assert_allclose(second["mean"].sel(response="w"), first["mean"][:, 0], atol=2e-3)


def test_the_correlations_are_recovered_and_intervals_cover():
    whole = survey(450, missing=0)
    result = fit(sf.JointModel(FORMULAS, whole[:250]), "ml")
    assert result.converged
    assert "two ranges" in repr(result)
    total = np.sum(list(MATRICES.values()), axis=0)
    truth = total / np.sqrt(np.outer(np.diag(total), np.diag(total)))
    np.testing.assert_allclose(result.correlations().loc["total"], truth, atol=0.2)
    found = result.predict(whole[250:].drop(columns=NAMES))
    values = whole[250:][NAMES].to_numpy()
    assert (
        0.92 <= np.mean((found["lower"].values < values) & (values < found["upper"].values)) <= 0.98
    )


def test_the_other_metals_stand_in_for_zinc(meuse):
    is_hidden = np.arange(len(meuse)) % 3 > 0
    table = meuse.assign(zinc=meuse.zinc.mask(is_hidden))
    formulas = [f"log({name}) ~ sqrt(dist)" for name in ("zinc", "lead", "copper")]
    joint = fit(sf.JointModel(formulas, table), "ml").predict().sel(response="zinc")
    with quietly():
        alone = fit(sf.SpatialModel(formulas[0], table, field="gaussian"), "ml").predict()
    errors = [
        abs(meuse.zinc[is_hidden] - k).mean()
        for k in (joint["median"].values[is_hidden], np.exp(alone["mean"].values))
    ]
    assert errors[0] < 0.6 * errors[1]


def test_bad_input_is_named(meuse):
    for formulas, data, message in (
        (["zinc ~ 1", "log(zinc) ~ dist"], meuse, "'zinc' is given twice"),
        (["zinc ~ 1", "again ~ 1"], meuse.assign(again=2 * meuse.zinc + 1), "exactly collinear"),
        (["zinc ~ 1", "lead ~ 1"], meuse.assign(lead=meuse.lead[:3]), "'lead' has 3 values"),
        (["I(zinc + lead) ~ 1"], meuse, "each response is one column"),
    ):
        with pytest.raises(sf.InputError, match=message):
            sf.JointModel(formulas, data)
    with pytest.raises(sf.InputError, match="Use one of: nuts, hmc, metropolis, inla, ml"):
        sf.fit(sf.JointModel(["zinc ~ 1", "lead ~ 1"], meuse), "mcemg")


def test_the_command_line_takes_several_formulas(meuse, grid, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    meuse[::2].to_csv("soil.csv", index=False)
    grid[:150].to_csv("grid.csv", index=False)
    line = ["fit", "soil.csv", "zinc ~ sqrt(dist)", "log(lead) ~ 1", "--method", "ml", "--quiet"]
    line += ["--transform", "zinc=boxcox", "--predict", "grid.csv", "--regions", "ffreq"]
    line += ["--thresholds", "zinc=500"]
    assert main([*line, "--raster", "tif", "nc", "--out", "a"]) == 0
    table = pd.read_csv("a/predictions.csv")
    assert {"zinc_mean", "lead_median", "zinc_exceedance", "exceedance_any"} < set(table)
    np.testing.assert_allclose(table["exceedance_any"], table["zinc_exceedance"], atol=2e-3)
    page = (tmp_path / "a/report.html").read_text()
    assert "for lead" in page
    rmse = sf.load("a/fit.nc").loo().loc[("lead", "row"), "rmse"]
    assert f"A prediction of lead typically misses by {rmse:.3g}," in page
    assert main(["predict", "a/fit.nc", "grid.csv", "--out", "b", "--quiet"]) == 0
    np.testing.assert_allclose(pd.read_csv("b/predictions.csv")["lead_mean"], table["lead_mean"])
    assert main([*line, "--auto", "--out", "c"]) == 2


@pytest.mark.slow
def test_independent_responses_lose_little_to_separate_fits():
    independent = {key: np.diag(np.diag(matrix)) for key, matrix in MATRICES.items()}
    losses = []
    for seed in range(10):
        whole = survey(300, seed, 0, independent)
        found = fit(sf.JointModel(FORMULAS, whole[:150]), "ml").predict(whole[150:][["x", "y"]])
        for name in NAMES:
            own = found.sel(response=name)
            alone = fit(
                sf.SpatialModel(f"{name} ~ 1", whole[:150], field="gaussian"), "ml", profile=False
            )
            joint = stats.norm(own["mean"], own["sd"]).logpdf(whole[name][150:])
            losses.append(100 * np.mean(alone.log_density(whole[150:]) - joint))
    print("nats lost in 100 rows, over the three responses:", 3 * np.mean(losses))
    assert 3 * np.mean(losses) < 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:PyTensor could not link to a BLAS")
def test_nuts_has_the_posterior_of_the_pymc_model():
    import pymc as pm

    data = survey(25).dropna(subset=["w", "u"], how="all").assign(u=lambda d: np.exp(d.u))
    model = sf.JointModel(["w ~ c", "u ~ 1"], data, transform={"u": "boxcox"})
    ours = fit(model, draws=1000).idata["posterior"]
    theirs = pm.sample(
        1000, model=model.pymc, chains=2, random_seed=1, progressbar=False, target_accept=0.95
    )["posterior"]
    pairs = [(ours["B"].sel(part=k), theirs[f"B[{k}]"]) for k in model.parts]
    pairs += [
        (ours["power[u]"], theirs["u::power"]),
        (np.log(ours["phi"]), np.log(theirs["phi[1]"])),
    ]
    for first, second in pairs:
        means, sds = (
            np.array([f(k.values, axis=(0, 1)).ravel() for k in (first, second)])
            for f in (np.mean, np.std)
        )
        assert (np.abs(means[0] - means[1]) < 0.2 * sds[1]).all()
