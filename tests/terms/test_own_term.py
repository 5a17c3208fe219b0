"""Terms that are written outside the package, held to direct linear algebra."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import (
    assert_agree,
    finite_differences,
    fit,
    fit_by_plan,
    quietly,
    sampled_target,
    scattered,
)
from scipy import sparse, stats
from scipy.spatial.distance import cdist

import skewfield as sf

RING = 2.2 * np.eye(12) - np.roll(np.eye(12), 1, axis=0) - np.roll(np.eye(12), -1, axis=0)
WEEKS = 50


class Seasonal(sf.Term):
    """An effect for each month, tied to the months beside it."""

    name = "season"
    columns = ("month",)
    parameters = (
        sf.Parameter(
            "sd", "how far the months differ", sf.Prior("HalfNormal", sigma=1), lower=0, start=0.5
        ),
    )

    def loading(self, rows):
        return np.eye(12)[rows["month"] - 1]

    def precision(self, sd):
        return RING / sd**2


class Drift(sf.Term):
    """A sparse autoregression that multiplies a covariate, and whose correlation starts at zero."""

    name = "drift"
    columns = ("week", "c")
    parameters = (
        sf.Parameter("sd", "its size", sf.Prior("HalfNormal", sigma=1), lower=0),
        sf.Parameter(
            "rho", "its memory", sf.Prior("Uniform", lower=-1, upper=1), lower=-1, upper=1
        ),
    )

    def loading(self, rows):
        return sparse.csr_matrix((rows["c"], (range(len(rows)), rows["week"])), (len(rows), WEEKS))

    def precision(self, sd, rho):
        diagonal = np.r_[1, np.full(WEEKS - 2, 1 + rho**2), 1]
        beside = np.full(WEEKS - 1, -rho)
        return sparse.diags([beside, diagonal, beside], [-1, 0, 1]) / (sd**2 * (1 - rho**2))


TERMS = [Seasonal(), Drift()]
OWN = {"sd[season]": 0.7, "sd[drift]": 0.5, "rho[drift]": 0.6}
TRUTH = {"beta": [1, 0.5], "sigma": 0.8, "phi": 2.0, "nugget": 0.3} | OWN


def rows(count, seed=0):
    rng = np.random.default_rng(seed)
    return scattered(count, seed).assign(
        month=rng.integers(1, 13, count), week=rng.integers(WEEKS, size=count)
    )


def survey(count=60, **options):
    options = {"field": "gaussian", "extra_terms": TERMS} | options
    truth = TRUTH | ({"lam": 3} if options["field"] == "fcsn" else {})
    return sf.simulate("z ~ c", truth, rows(count), seed=1, **options)


def covariances(table, theta):
    """Of the season alone, and of the whole response."""
    months = np.eye(12)[table["month"] - 1]
    season = theta["sd[season]"] ** 2 * months @ np.linalg.inv(RING) @ months.T
    lags = np.abs(np.subtract.outer(table["week"].to_numpy(), table["week"].to_numpy()))
    drift = theta["sd[drift]"] ** 2 * theta["rho[drift]"] ** lags * np.outer(table["c"], table["c"])
    smooth = (1 - theta["nugget"]) * np.exp(
        -cdist(table[["x", "y"]], table[["x", "y"]]) / theta["phi"]
    )
    return season, season + drift + theta["sigma"] ** 2 * (
        smooth + theta["nugget"] * np.eye(len(table))
    )


@pytest.mark.parametrize("factorisation", ["dense", "sparse", "measured"])
def test_the_likelihood_the_maps_and_leave_one_out_are_those_of_linear_algebra(factorisation):
    data, new = survey(), rows(5, 7)
    neighbours = None if factorisation == "dense" else 80
    model = sf.SpatialModel(
        "z ~ c", data, field="gaussian", neighbours=neighbours, extra_terms=TERMS
    )
    result = fit_by_plan(model, "ml", {"factorisation": factorisation}, profile=False)
    theta = result.estimates
    both = pd.concat([data, new])
    trend = (theta["beta[Intercept]"] + theta["beta[c]"] * both["c"]).to_numpy()
    season, whole = covariances(both, theta)
    residuals = data["z"].to_numpy() - trend[:60]
    assert result.converged
    assert result.loglik == pytest.approx(
        stats.multivariate_normal(cov=whole[:60, :60]).logpdf(residuals), abs=1e-4
    )
    precision = np.linalg.inv(whole[:60, :60])
    for target, cov, level in (("response", whole, trend[60:]), ("season", season, 0)):
        weights = cov[60:, :60] @ precision
        mean, spread = level + weights @ residuals, cov[60:, 60:] - weights @ cov[:60, 60:]
        predicted = result.predict(new, target=target)
        np.testing.assert_allclose(predicted["mean"], mean, atol=1e-5)
        np.testing.assert_allclose(
            predicted["upper"], mean + 1.959964 * np.diag(spread) ** 0.5, atol=1e-4
        )
        draws = result.predict_draws(new, 8000, target=target, seed=1)["value"].to_numpy()
        np.testing.assert_allclose(np.cov(draws.T), spread, atol=0.07 * spread.max())
        np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.05 * spread.max() ** 0.5)
    left_out = stats.norm(0, np.diag(precision) ** -0.5).logpdf(
        precision @ residuals / np.diag(precision)
    )
    np.testing.assert_allclose(result.loo().pointwise["log_density"], left_out, atol=1e-4)


def test_under_a_skew_field_with_no_skewness_the_likelihood_is_the_same():
    data = survey()
    model = sf.SpatialModel("z ~ c", data, extra_terms=TERMS, priors={"lam": 0, "nugget": 0.3})
    skew = fit(model, "ml", profile=False)
    options = {"field": "gaussian", "extra_terms": TERMS, "priors": {"nugget": 0.3}}
    gaussian = fit(sf.SpatialModel("z ~ c", data, **options), "ml", profile=False)
    assert skew.loglik == pytest.approx(gaussian.loglik, abs=1e-3)
    for target in ("response", "drift"):
        ours, theirs = (each.predict(rows(5, 7), target=target) for each in (skew, gaussian))
        np.testing.assert_allclose(
            ours[["mean", "sd"]].to_dataarray(), theirs[["mean", "sd"]].to_dataarray(), atol=5e-3
        )


@pytest.mark.parametrize(
    "options",
    [
        {"field": "fcsn"},
        {"field": "nig", "censored": "low"},
        {"field": "fcsn", "family": "poisson"},
        {"field": None, "family": "poisson"},
        {"field": "gaussian", "errors": "se", "censored": "low"},
    ],
    ids=str,
)
def test_a_samplers_gradient_equals_finite_differences(options):
    data = survey(25).assign(low=lambda d: d.z < 0, se=0.3)
    data["z"] = np.rint(np.exp(data.z)) if "family" in options else data.z
    target = sampled_target(sf.SpatialModel("z ~ c", data, extra_terms=TERMS, **options))
    position = target.start(np.random.default_rng(0)) / 4
    numeric = finite_differences(lambda x: target(x)[0], position)
    np.testing.assert_allclose(target(position)[1], numeric, atol=2e-3, rtol=1e-3)


def test_given_slopes_are_used_in_place_of_differences():
    calls = []

    class WithSlopes(Seasonal):
        def precision_slopes(self, sd):
            calls.append(sd)
            return {"sd": -2 * RING / sd**3}

    ours, theirs = (
        fit(
            sf.SpatialModel("z ~ c", survey(), field="gaussian", extra_terms=[term]),
            "ml",
            profile=False,
        )
        for term in (WithSlopes(), Seasonal())
    )
    assert calls
    np.testing.assert_allclose(ours.summary(), theirs.summary(), rtol=1e-4)


def test_it_works_through_a_choice_regions_next_sites_and_the_report(tmp_path):
    data = survey(field="fcsn").assign(z=lambda d: np.exp(d.z / 2))
    with quietly():
        choice = sf.choose(
            "z ~ c", data, extra_terms=[Seasonal()], method="ml", seed=1, progress=False
        )
        grid = sf.make_grid(choice.model, 60).assign(c=0.0, month=3)
        regions = choice.predict_regions(grid, seed=1)
        assert regions["mean"].item() == pytest.approx(
            choice.predict(grid)["mean"].mean().item(), rel=0.05
        )
        assert len(choice.next_sites(grid, 3, seed=1)) == 3
        page = sf.write_report(choice, tmp_path, grid, progress=False).read_text()
    assert "how far the months differ" in page
    assert "An effect for each month, tied to the months beside it." in page
    assert len(pd.read_csv(tmp_path / "effects.csv")) == 12
    with pytest.raises(sf.InputError, match="your own Seasonal cannot be saved"):
        choice.save(tmp_path / "fit.nc")
    again = pickle.loads(pickle.dumps(choice.best))
    np.testing.assert_allclose(
        again.predict(grid[:3])["mean"], choice.best.predict(grid[:3])["mean"]
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"name": "field"}, "name 'field' is taken"),
        ({"columns": "month"}, "takes a tuple of names"),
        ({"columns": ("moon",)}, "moon"),
        ({"loading": lambda self, rows: np.ones((3, 12))}, "a row for each of the 60 rows"),
        (
            {"loading": lambda self, rows: np.eye(12)[rows["month"]]},
            "failed on these rows: IndexError",
        ),
        ({"precision": lambda self, sd: np.eye(11)}, r"shape \(11, 11\), for 12 effects"),
        ({"precision": lambda self, sd: np.triu(RING)}, "symmetric"),
        ({"precision": lambda self, sd: RING - 0.2 * np.eye(12)}, "not positive definite"),
        ({"precision": lambda self, scale: RING}, "unexpected keyword argument 'sd'"),
    ],
)
def test_a_mistake_in_a_term_is_named(changes, message):
    term = type("Mistaken", (Seasonal,), changes)()
    with pytest.raises(sf.InputError, match=message):
        sf.SpatialModel("z ~ c", survey(), extra_terms=[term])


def test_a_new_row_that_lacks_the_terms_column_gets_no_prediction():
    model = sf.SpatialModel("z ~ c", survey(), field="gaussian", extra_terms=TERMS, priors=TRUTH)
    new = rows(3, 7).assign(month=[1, np.nan, 3])
    with pytest.warns(sf.SkewfieldWarning, match="month is missing in 1 of the 3 rows"):
        assert fit(model, "ml").predict(new)["mean"].isnull().values.tolist() == [
            False,
            True,
            False,
        ]


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_samplers_and_inla_agree(family):
    data = survey(80, family=family, nugget=True)
    model = sf.SpatialModel("z ~ c", data, field="gaussian", family=family, extra_terms=TERMS)
    nuts, inla = fit(model, draws=2000), fit(model, "inla", draws=4000)
    assert_agree(nuts, fit(model, "hmc", draws=2000))
    ours, theirs = inla.summary(), nuts.summary()
    assert ((ours["mean"] - theirs["mean"]).abs() / theirs["sd"]).max() < 0.15
    ours, theirs = (each.predict(rows(5, 7), target="season") for each in (inla, nuts))
    assert abs((ours["mean"] - theirs["mean"]) / theirs["sd"]).max() < 0.15
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:PyTensor could not link to a BLAS")
def test_the_pymc_model_has_the_posterior_of_nuts():
    import pymc as pm

    model = sf.SpatialModel("z ~ c", survey(40, field="fcsn"), extra_terms=TERMS)
    idata = pm.sample(
        1500, model=model.pymc, chains=2, random_seed=1, progressbar=False, target_accept=0.95
    )
    assert_agree(fit(model, draws=1500), sf.Fit.from_idata(model, idata))
