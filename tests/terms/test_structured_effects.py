"""Smooths, walks, autoregressions, correlated slopes and areas, against direct algebra."""

import numpy as np
import pandas as pd
import pytest
import shapely
from helpers import REFERENCE, fit, quietly
from scipy import stats

import skewfield as sf
from skewfield.models.spatial_model import specification_of

FITTED = 40
NOISE = 0.4
# A ring of five with a chord, a path of three, and an island.
PAIRS = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (1, 3), (5, 6), (6, 7), (8, 8)]


def table():
    """Rows to fit, and then new ones between their times, beyond them and in a new series."""
    rng = np.random.default_rng(0)
    times = np.append(rng.choice([0, 1, 2, 4, 7, 8.5], FITTED), [-2, 0, 3, 3.5, 7, 12])
    series = np.append(rng.integers(0, 3, FITTED), [0, 1, 2, 2, 9, 9])
    areas = np.append(rng.choice([0, 1, 2, 4, 5, 7, 8], FITTED), [0, 3, 6, 8, 5, 1])
    values = {"c": rng.normal(size=len(times)), "z": rng.normal(size=len(times))}
    return pd.DataFrame({"t": times, "g": series, "area": areas} | values)


def scaled(covariance):
    return covariance / stats.gmean(np.diag(covariance))


def walk(rows):
    t = rows["t"].to_numpy()
    knots = np.unique(t[:FITTED])
    points = np.append(t, knots)
    brownian = np.minimum.outer(points, points) - points.min()
    centring = np.eye(len(points))
    centring[:, len(t) :] -= 1 / len(knots)
    covariance = centring @ brownian @ centring.T
    return 0.8**2 * covariance[: len(t), : len(t)] / stats.gmean(np.diag(covariance)[len(t) :])


def autoregression(rows):
    t, g = rows["t"].to_numpy(), rows["g"].to_numpy()
    return 0.8**2 * 0.7 ** np.abs(t[:, None] - t) * (g[:, None] == g)


def correlated_slope(rows):
    design = np.column_stack([np.ones(len(rows)), rows["c"]])
    within = np.array([[0.8**2, -0.6 * 0.8 * 0.5], [-0.6 * 0.8 * 0.5, 0.5**2]])
    return design @ within @ design.T * np.equal.outer(*[rows["g"].to_numpy()] * 2)


def areal(rows):
    weights = np.zeros((9, 9))
    for one, other in PAIRS[:-1]:
        weights[one, other] = weights[other, one] = 1
    laplacian = np.diag(weights.sum(axis=1)) - weights
    shared = np.eye(9)
    for part in (slice(0, 5), slice(5, 8)):
        shared[part, part] = scaled(np.linalg.pinv(laplacian[part, part]))
    covariance = 0.8**2 * (0.7 * shared + 0.3 * np.eye(9))
    return covariance[np.ix_(rows["area"], rows["area"])]


CASES = {
    "rw(t)": (walk, {"sd[rw(t)]": 0.8}),
    "ar1(t, by=g)": (autoregression, {"sd[ar1(t)]": 0.8, "rho[ar1(t)]": 0.7}),
    "(c|g)": (correlated_slope, {"sd[g]": 0.8, "sd[c|g]": 0.5, "cor[c|g]": -0.6}),
    "areal(area)": (areal, {"sd[areal(area)]": 0.8, "share[areal(area)]": 0.7}),
}


def model_of(term, rows, **options):
    adjacency = PAIRS if "areal" in term else None
    return sf.SpatialModel(f"z ~ {term}", rows, field=None, adjacency=adjacency, **options)


@pytest.mark.parametrize("term", CASES)
def test_the_likelihood_predictions_and_joint_draws_are_those_of_its_covariance(term):
    covariance_of, known = CASES[term]
    rows = table()
    old, new = slice(FITTED), slice(FITTED, None)
    result = fit(model_of(term, rows[old], priors=known | {"beta": 0, "sigma": NOISE}), "ml")
    covariance = covariance_of(rows) + NOISE**2 * np.eye(len(rows))
    y = rows["z"][old]
    assert result.loglik == pytest.approx(
        stats.multivariate_normal.logpdf(y, cov=covariance[old, old])
    )
    gain = np.linalg.solve(covariance[old, old], covariance[old, new]).T
    left = covariance[new, new] - gain @ covariance[old, new]
    with quietly():
        mapped = result.predict(rows[new].drop(columns="z"))
        draws = result.predict_draws(rows[new].drop(columns="z"), 20_000, seed=1)["value"]
    np.testing.assert_allclose(mapped["mean"], gain @ y, atol=1e-6)
    np.testing.assert_allclose(mapped["sd"] ** 2, np.diag(left), rtol=1e-6)
    errors = np.sqrt(2 * np.outer(np.diag(left), np.diag(left)) / 20_000)
    assert (np.abs(np.cov(draws.transpose("row", "draw")) - left) < 4 * errors).all()


@pytest.mark.parametrize("term", CASES)
def test_simulated_effects_have_that_covariance(term):
    covariance_of, known = CASES[term]
    rows = table()[:FITTED]
    (own,) = specification_of(model_of(term, rows)).terms
    rng = np.random.default_rng(0)
    draws = [own.simulate(rows, np.array([*known.values()]), None, rng)[0] for _ in range(600)]
    covariance = covariance_of(rows)
    errors = np.sqrt(2 * np.outer(np.diag(covariance), np.diag(covariance)) / 600)
    assert (np.abs(np.cov(np.transpose(draws)) - covariance) < 4 * errors).all()


def test_a_smooth_of_meuse_is_within_half_a_standard_error_of_mgcvs(meuse):
    theirs = REFERENCE["meuse_smooth_mgcv"]
    result = fit(sf.SpatialModel("log(zinc) ~ s(dist)", meuse, field=None), "ml")
    curve = result.effect_of("s(dist)", at=theirs["dist"])
    logs = result.predict(pd.DataFrame({"dist": theirs["dist"]}))["mean"]
    assert (np.abs(logs - theirs["fitted"]) < 0.5 * np.array(theirs["se"])).all()
    assert (curve["lower"] < curve["mean"]).all()
    assert curve["mean"].is_monotonic_decreasing


def test_a_cyclic_smooth_recovers_a_wave_and_repeats():
    rng = np.random.default_rng(0)
    day = rng.uniform(0, 730, 300)
    rows = pd.DataFrame({"day": day, "z": np.sin(2 * np.pi * day / 365) + rng.normal(0, 0.2, 300)})
    result = fit(sf.SpatialModel("z ~ s(day, period=365)", rows, field=None), "ml")
    days = np.linspace(0, 365, 13)
    with quietly():
        first, later = (result.predict(pd.DataFrame({"day": days + k}))["mean"] for k in (0, 1095))
    np.testing.assert_allclose(first, later, atol=1e-9)
    np.testing.assert_allclose(first, np.sin(2 * np.pi * days / 365), atol=0.1)


@pytest.mark.parametrize("term", ["s(t)", "rw(t)", "ar1(t)"])
def test_a_fit_ignores_the_origin_and_units_of_its_covariate(term):
    rows = table()[:FITTED].assign(z=lambda each: 0.3 * each.z + np.sin(each.t / 2))
    plain, moved = (
        fit(model_of(term, each), "ml") for each in (rows, rows.assign(t=30 * rows.t + 2000))
    )
    assert moved.loglik == pytest.approx(plain.loglik, abs=1e-3)


def test_pairs_polygons_and_lists_of_neighbours_are_one_graph():
    rows = table()[:FITTED].assign(area=lambda each: each.area % 4)
    boxes = {k: shapely.box(k, 0, k + 1, 1) for k in range(4)}
    forms = [[(0, 1), (2, 1), (2, 3), (1, 0)], boxes, {0: [1], 1: [0, 2], 2: [1, 3], 3: [2]}]
    known = CASES["areal(area)"][1]
    models = [
        sf.SpatialModel("z ~ areal(area)", rows, field=None, adjacency=k, priors=known)
        for k in forms
    ]
    fits = [fit(model, "ml") for model in models]
    assert np.ptp([each.loglik for each in fits]) < 1e-8
    figure = sf.plots.maps(fits[1].predict(pd.DataFrame({"area": range(4)})), models[1])
    assert len(figure.axes[0].collections[0].get_paths()) == 4


def test_slopes_of_a_covariate_that_no_level_varies_are_called_singular():
    rows = table()[:FITTED].assign(g=np.arange(FITTED) % 8, c=lambda each: each.g / 4)
    assert any(
        "constant within each level" in k for k in fit(model_of("(c|g)", rows), "ml").check()
    )


@pytest.mark.parametrize(
    ("term", "change", "message"),
    [
        ("areal(area)", {"area": 11}, "adjacency has no area '11'"),
        ("s(g)", {}, "needs 4 distinct values, and g has 3"),
        ("rw(t)", {"t": np.arange(FITTED) % 2}, "needs three values of t"),
        ("s(c, knots=4)", {}, "knots"),
    ],
)
def test_bad_input_is_named(term, change, message):
    with pytest.raises(sf.InputError, match=message):
        model_of(term, table()[:FITTED].assign(**change))


def test_a_mean_that_extrapolation_has_carried_away_is_flagged(meuse):
    result = fit(sf.SpatialModel("log(zinc) ~ s(dist)", meuse, field=None), "inla")
    far = pd.DataFrame({"dist": [0.1, 6.0]})
    with pytest.warns(sf.SkewfieldWarning, match="far above every sample: the largest is 1,839"):
        result.predict(far)
    with pytest.warns(sf.SkewfieldWarning, match="far above its own interval"):
        result.predict_regions(far, seed=1)


def test_a_covariates_curve_is_its_regression_line(meuse):
    result = fit(sf.SpatialModel("elev ~ dist + C(ffreq)", meuse, field=None), "ml")
    design = np.column_stack(
        [np.ones(155), meuse["dist"], meuse["ffreq"] == 2, meuse["ffreq"] == 3]
    )
    beta, (squares,), *_ = np.linalg.lstsq(design, meuse["elev"])
    at = np.array([[1, 0.1, 0, 0], [1, 0.8, 0, 0]])
    errors = np.sqrt(np.diag(at @ np.linalg.inv(design.T @ design) @ at.T) * squares / 155)
    curve = result.effect_of("dist", at=at[:, 1])
    np.testing.assert_allclose(curve["mean"], at @ beta, atol=0.1 * errors.min())
    np.testing.assert_allclose(curve["sd"], errors, rtol=0.1)
    assert list(result.effect_of("ffreq").index) == [1, 2, 3]
    with pytest.raises(sf.InputError, match="no covariate or term"):
        result.effect_of("depth")


def test_the_command_line_fits_areas_from_a_file_of_pairs(run):
    table()[:FITTED].to_csv("rows.csv", index=False)
    pd.DataFrame(PAIRS, columns=["one", "other"]).to_csv("pairs.csv", index=False)
    options = "--field none --adjacency pairs.csv --method ml --out a"
    status, out, _ = run(f"fit rows.csv 'z ~ s(c) + areal(area)' {options}")
    assert status == 0
    assert "have no neighbours, and so borrow from none: 8" in out
    assert len(sf.load("a/fit.nc").effects().loc["areal(area)"]) == 9


def test_a_joint_model_takes_them_too(meuse):
    formulas = ["log(zinc) ~ s(dist)", "log(lead) ~ rw(ffreq)"]
    result = fit(sf.JointModel(formulas, meuse[::4], ranges=1), "ml")
    assert result.converged
    assert sum("sd[" in label for label in result.estimates.index) == 2
