"""Hurdles, zero inflation, shares and links, against SciPy's laws and brute-force integration."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, planned, quietly
from scipy import optimize, special, stats

import skewfield as sf

ROWS = 80
PRESENT = special.expit(0.4)


def _negative_binomial(eta):
    return stats.nbinom(2.0, 2.0 / (2.0 + np.exp(eta)))


def _poisson(eta):
    return stats.poisson(np.exp(eta))


def _hurdle(law):
    def density(y, eta):
        each = law(eta)
        positive = each.pmf(y) / each.sf(0) if hasattr(each.dist, "pmf") else each.pdf(y)
        return np.where(y == 0, 1 - PRESENT, PRESENT * positive)

    return density


def _inflated(law):
    return lambda y, eta: (1 - PRESENT) * (y == 0) + PRESENT * law(eta).pmf(y)


def _binomial(inverse):
    return lambda y, eta: stats.binom.pmf(y, 6, inverse(eta))


ZEROS = {"zero_beta": -0.4}
# Each family's column, its other parameters, and its density given the linear predictor.
CASES = {
    "hurdle_gamma": (
        "kg",
        ZEROS | {"shape": 2.0},
        _hurdle(lambda k: stats.gamma(2, 0, np.exp(k) / 2)),
    ),
    "hurdle_lognormal": (
        "kg",
        ZEROS | {"sd_log": 0.6},
        _hurdle(lambda k: stats.lognorm(0.6, 0, np.exp(k))),
    ),
    "hurdle_poisson": ("n", ZEROS, _hurdle(_poisson)),
    "hurdle_negative_binomial": ("n", ZEROS | {"alpha": 2.0}, _hurdle(_negative_binomial)),
    "zero_inflated_poisson": ("n", ZEROS, _inflated(_poisson)),
    "zero_inflated_negative_binomial": ("n", ZEROS | {"alpha": 2.0}, _inflated(_negative_binomial)),
    "beta": (
        "share",
        {"kappa": 8.0},
        lambda y, k: stats.beta.pdf(y, 8 * special.expit(k), 8 * special.expit(-k)),
    ),
    "probit": ("k", {}, _binomial(special.ndtr)),
    "cloglog": ("k", {}, _binomial(lambda k: -np.expm1(-np.exp(k)))),
}


def table():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"c": rng.normal(size=ROWS), "g": np.arange(ROWS) % 4, "m": 6})
    eta = 0.5 + 0.3 * rows["c"] + rng.normal(0, 0.5, 4)[rows["g"]]
    is_present = rng.random(ROWS) < PRESENT
    return rows.assign(
        kg=is_present * rng.gamma(2, np.exp(eta) / 2),
        n=is_present * rng.poisson(np.exp(eta)),
        share=rng.beta(8 * special.expit(eta), 8 * special.expit(-eta)),
        k=rng.binomial(6, special.expit(eta)),
    )


def model_of(case, trend, **known):
    column, own, _ = CASES[case]
    options = {"family": case}
    if column == "k":
        options = {"family": "binomial", "link": case, "trials": "m"}
    elif column != "share":
        options["zero_formula"] = "~ 1"
    priors = own | {"beta": [0.5, 0.3]} | known
    return sf.SpatialModel(f"{column} ~ {trend}", table(), field=None, priors=priors, **options)


@pytest.fixture(scope="module", params=CASES)
def grouped(request):
    return request.param, fit(model_of(request.param, "c + (1|g)", **{"sd[g]": 0.5}), "laplace")


def test_laplaces_likelihood_is_that_of_scipys_density(grouped):
    case, result = grouped
    column, _, density = CASES[case]
    total = 0.0
    for _, rows in table().groupby("g"):

        def loss(effect, rows=rows):
            densities = density(rows[column].to_numpy(), 0.5 + 0.3 * rows["c"].to_numpy() + effect)
            return -np.log(densities).sum() - stats.norm.logpdf(effect, 0, 0.5)

        mode = optimize.minimize_scalar(loss, (-0.5, 0.5), tol=1e-12).x
        curvature = (loss(mode + 1e-3) - 2 * loss(mode) + loss(mode - 1e-3)) / 1e-6
        total += 0.5 * np.log(2 * np.pi / curvature) - loss(mode)
    assert result.loglik == pytest.approx(total, abs=1e-4)


def test_a_new_groups_row_has_the_law_that_integration_gives(grouped):
    case, result = grouped
    column, _, density = CASES[case]
    new = pd.DataFrame({"c": [1.0], "g": 99, "m": 6})
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    step = {"kg": 0.004, "share": 0.0002}.get(column, 1)
    top = {"share": 1, "k": 7}.get(column, 200)
    values = np.arange(0 if step == 1 else step / 2, top, step)
    chances = step * density(values[:, None], 0.8 + 0.5 * nodes) @ weights / weights.sum()
    mean = values @ chances
    threshold = 0.5 if column == "share" else 2
    with quietly():
        mapped = result.predict(new, target="response", threshold=threshold).squeeze()
        draws = result.predict_draws(new, 4000, target="response", seed=1)["value"]
    sd = np.sqrt(values**2 @ chances - mean**2)
    assert mapped["mean"] == pytest.approx(mean, rel=2e-3)
    assert mapped["sd"] == pytest.approx(sd, rel=5e-3)
    assert mapped["exceedance"] == pytest.approx(chances[values > threshold].sum(), abs=3e-3)
    assert abs(draws.mean() - mean) < 4 * sd / np.sqrt(4000)


def test_a_hurdles_map_and_totals_carry_both_parts():
    rows = table()
    result = fit(sf.SpatialModel("kg ~ (1|g)", rows, field=None, family="hurdle_gamma"), "inla")
    new = pd.DataFrame({"g": [0, 1, 50], "zone": ["a", "a", "b"]})
    with quietly():
        mapped = result.predict(new)
        totals = result.predict_regions(new, by="zone", area=1.0, count=4000, seed=1)
    np.testing.assert_allclose(mapped["mean"], (1 - mapped["p_zero"]) * mapped["positive_mean"])
    zeros = result.zero_part.predict(new.drop(columns="zone"))["mean"]
    np.testing.assert_allclose(mapped["p_zero"], zeros, rtol=1e-3)
    assert totals.loc["a", "total"] == pytest.approx(float(mapped["mean"][:2].sum()), rel=0.03)


def test_zero_inflation_converges_where_its_likelihood_is_not_concave():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.uniform(0, 10, 150), "y": rng.uniform(0, 10, 150)})
    rows["n"] = rng.poisson(np.exp(1 + 1.2 * np.sin(rows.x))) * (rng.random(150) < 0.6)
    model = sf.SpatialModel("n ~ 1", rows, field="gaussian", family="zero_inflated_poisson")
    source = planned(model, "laplace")
    weights = source.family.row_terms(source.data, np.full(150, 1.0), np.zeros(1))[2]
    assert weights.min() < 0
    for method in ("laplace", "inla"):
        zeros = fit(model, method).summary().loc["zero_beta[Intercept]"]
        assert zeros["lower"] < special.logit(0.4) < zeros["upper"]


def test_a_zero_with_two_explanations_fails_laplaces_check():
    rows = pd.DataFrame({"n": [0, 3, 9, 20], "g": range(4)})
    options = {"field": None, "family": "zero_inflated_poisson"}
    findings = []
    # Somewhere along here, the zero's two modes merge into one with a flat top.
    for log_odds in np.arange(-4, 0, 0.05):
        priors = {"beta": 1.7, "sd[g]": 1.2, "zero_beta": log_odds}
        result = fit(sf.SpatialModel("n ~ (1|g)", rows, priors=priors, **options), "laplace")
        findings.append(any("two explanations" in k for k in result.info["failures"]))
    assert any(findings)
    assert not findings[0]
    assert not findings[-1]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("share ~ c", {"family": "hurdle_gamma"}, "has no zeros, so a hurdle has none"),
        ("m ~ c", {"family": "zero_inflated_poisson"}, "has no zeros, so none can be extra"),
        ("edge ~ c", {"family": "beta"}, "cannot be exactly 0 or 1"),
        ("n ~ c", {"family": "poisson", "zero_formula": "~ c"}, "goes with a hurdle"),
        (
            "n ~ c",
            {"family": "zero_inflated_poisson", "zero_formula": "~ (1|g)"},
            "covariates only",
        ),
        ("n ~ c", {"family": "poisson", "link": "probit"}, "link"),
    ],
)
def test_bad_input_is_named(formula, options, message):
    rows = table().assign(edge=lambda each: each.k / 6)
    with pytest.raises(sf.InputError, match=message):
        sf.SpatialModel(formula, rows, field=None, **options)


@pytest.fixture(scope="module")
def hauls():
    rows = table()
    return rows.assign(x=np.arange(ROWS) % 10 * 1.0, y=np.arange(ROWS) // 10 * 1.0)


def test_a_totals_centre_of_gravity_is_that_of_its_joint_draws(hauls):
    result = fit(
        sf.SpatialModel("kg ~ x", hauls, family="hurdle_gamma", field="gaussian"), "laplace"
    )
    with quietly():
        region = result.predict_regions(hauls, area=1.0, count=2000, seed=1).iloc[0]
        draws = result.predict_draws(hauls, 2000, target="rate", seed=2)["value"]
    centres = (draws * draws["x"]).sum("row") / draws.sum("row")
    error = 4 * float(centres.std()) * np.sqrt(2 / 2000)
    assert region["centre_x"] == pytest.approx(float(centres.mean()), abs=error)
    assert region["centre_x_upper"] == pytest.approx(float(centres.quantile(0.975)), abs=3 * error)


@pytest.mark.slow
def test_a_hurdle_is_chosen_over_fields_and_saved(hauls, tmp_path):
    with quietly():
        choice = sf.choose(
            "kg ~ c",
            hauls[:40],
            family="hurdle_gamma",
            field="gaussian",
            method="auto",
            seed=1,
            progress=False,
        )
        choice.save(tmp_path / "choice.nc")
        maps = [each.predict(hauls[40:45]) for each in (choice, sf.load(tmp_path / "choice.nc"))]
    np.testing.assert_allclose(maps[0]["mean"], maps[1]["mean"])
    assert (maps[0]["p_zero"] > 0.1).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("column", "family"),
    [("kg", "hurdle_gamma"), ("n", "zero_inflated_poisson"), ("share", "beta")],
)
def test_a_skew_field_with_no_skewness_gives_the_gaussian_fields_map(column, family, hauls):
    known = {"sigma": 0.5, "phi": 3} | (
        {"zero_sigma": 0.5, "zero_phi": 3} if column == "kg" else {}
    )
    level = {"lam": 0} | ({"zero_lam": 0} if column == "kg" else {})
    given = {"formula": f"{column} ~ c", "data": hauls[:40], "family": family}
    skew = fit(sf.SpatialModel(**given, priors=known | level), draws=500, tune=300, chains=2)
    plain = fit(sf.SpatialModel(**given, field="gaussian", priors=known), "inla")
    with quietly():
        ours, theirs = (k.predict(hauls[40:45], target="rate") for k in (skew, plain))
    assert (abs(ours["mean"] - theirs["mean"]) < 0.15 * theirs["sd"]).all()
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.15)
