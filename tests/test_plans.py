"""Whole combinations of terms, families, options and plans, drawn at random.

Each is held to the dense answer, to the order of the rows, to their units, and to a save and load.
"""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import (
    finite_differences,
    fit,
    fit_by_plan,
    planned,
    quietly,
    sampled_target,
    scattered,
)

import skewfield as sf
from skewfield.inference.objectives.marginal import MarginalLikelihood
from skewfield.latent import iterative

ROWS = 36
COVARIATES = ["x", "y", "c", "g", "t", "effort", "trials"]
RESPONSES = [
    ("z", {}),
    ("z", {"transform": "boxcox"}),
    ("log(z)", {"censored": "low"}),
    ("z", {"errors": "se"}),
    ("log(z)", {"errors": "se", "censored": "low"}),
    ("rain", {"zeros": True}),
    ("n", {"family": "poisson", "exposure": "effort"}),
    ("n", {"family": "negative_binomial"}),
    ("rain", {"family": "tweedie"}),
]
TERMS = ["c", "(1|g)", "(0 + c|g)", "field(c)", "offset(0.1 * effort)"]
# These have one response, and each comes with one of the structured terms in turn.
OTHER_RESPONSES = [
    ("log(z)", {}),
    ("rain", {"family": "hurdle_gamma", "zero_formula": "~ c"}),
    ("few", {"family": "zero_inflated_poisson"}),
    ("share", {"family": "beta"}),
    ("few", {"family": "binomial", "trials": "trials", "link": "probit"}),
    ("rain", {"family": "hurdle_lognormal", "zero_formula": "~ 1"}),
    ("few", {"family": "hurdle_poisson", "zero_formula": "~ 1"}),
    ("few", {"family": "hurdle_negative_binomial", "zero_formula": "~ 1"}),
    ("few", {"family": "zero_inflated_negative_binomial", "zero_formula": "~ c"}),
    ("few", {"family": "binomial", "trials": "trials", "link": "cloglog"}),
    ("log(z)", {"censored": "low"}),
]
STRUCTURES = ["s(effort)", "rw(t)", "ar1(t, by=g)", "(c|g)", "areal(g)"]
NEIGHBOURS = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 7), (1, 3)]
SPACES = [{}, {}, {"anisotropic": True}, {"time": "t"}, {"kernel": "matern32"}]
SEEDS = [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= 9)) for seed in range(63)]
STRUCTURED = [pytest.param(100 + k, marks=[pytest.mark.slow] * (k >= 5)) for k in range(22)]
SEEDS += STRUCTURED


def survey(count=ROWS, seed=0):
    rng = np.random.default_rng(seed)
    turn = np.arange(count)
    rows = scattered(count, seed).assign(g=turn % 5, t=turn % 3, effort=rng.uniform(1, 2, count))
    eta = 1 + np.sin(rows.x / 2) + 0.3 * rows.c + rows.g / 6 + rng.normal(0, 0.3, count)
    z = np.exp(eta)
    rows = rows.assign(z=z, low=turn % 6 == 0, se=0.1 * z, rain=(z - 2.5).clip(lower=0))
    rows = rows.assign(n=rng.poisson(z * rows.effort), share=z / (z + 4), trials=40)
    rows = rows.assign(other=(eta + rng.normal(0, 0.3, count)).where(turn % 4 > 0))
    return rows.assign(few=rows.n.clip(upper=40) * (rng.random(count) < 0.7))


def structured_combination(seed):
    rng = np.random.default_rng(seed)
    response, options = OTHER_RESPONSES[(seed - 100) % len(OTHER_RESPONSES)]
    term = STRUCTURES[seed % len(STRUCTURES)]
    options = options | SPACES[rng.integers(len(SPACES))] | {"field": "gaussian"}
    options["adjacency"] = NEIGHBOURS if "areal" in term else None

    def declare(rows, **more):
        with quietly():
            return sf.SpatialModel(f"{response} ~ c + {term}", rows, **options | more)

    return declare


def combination(seed):
    """Return a function that declares the model on any rows. One in three has two responses."""
    if seed >= 100:
        return structured_combination(seed)
    rng = np.random.default_rng(seed)
    response, options = RESPONSES[seed % len(RESPONSES)]
    terms = [term for term in TERMS if rng.random() < 0.45]
    formula = f"{response} ~ {' + '.join(['1', *terms])}"
    space = SPACES[rng.integers(len(SPACES))]
    name = response.removeprefix("log(").removesuffix(")")

    def declare(rows, **more):
        with quietly():
            if (seed + seed // len(RESPONSES)) % 3 < 2:
                return sf.SpatialModel(formula, rows, field="gaussian", **options, **space, **more)
            own = {key: {name: value} for key, value in options.items()}
            return sf.JointModel([formula, "other ~ c"], rows, ranges=1, **own, **space, **more)

    return declare


def point_method(model):
    return "laplace" if planned(model, "ml").has_counts else "ml"


def dense_way(model):
    """Rows whose weights can be negative need the whitened factorisation."""
    return "whitened" if planned(model, "ml").usual_factorisation() == "whitened" else "dense"


def at_the_start(model, like, **forced):
    """Return the model's system at one fixed set of values, as if those had been estimated."""
    source = planned(model, point_method(model), **forced)
    law = MarginalLikelihood(source).approximation(like, tolerance=1e-7)
    return source, law


def maps(result, new):
    with quietly():
        target = "link" if planned(result.model, "ml").has_counts else "response"
        return (
            result.predict(new, target=target, progress=False)[["mean", "sd"]]
            .to_dataarray()
            .to_numpy()
        )


@pytest.mark.parametrize("seed", SEEDS)
def test_every_factorisation_has_the_dense_likelihood_gradient_and_left_out_laws(seed, monkeypatch):
    # Iteration's error falls as the root of its probes: these leave an eighth of the usual.
    monkeypatch.setattr(iterative, "PROBES", 64 * iterative.PROBES)
    declare = combination(seed)
    exact, near = declare(survey()), declare(survey(), neighbours=2 * ROWS)
    dense = planned(exact, "ml")
    values = dense.starting_values()
    free = dense.parameters.free
    expected = at_the_start(exact, values, factorisation=dense_way(exact))[1]
    sds = np.sqrt(np.diag(expected.information(free)) + 1e-12)
    ways = ["measured"] if isinstance(near, sf.JointModel) else ["sparse", "iterative"]
    ways += ["measured"] * (not dense.has_counts and len(ways) > 1)
    if dense_way(exact) == "whitened":
        ways = ["sparse"]
    for factorisation in ways:
        law = at_the_start(near, values, factorisation=factorisation)[1]
        error = 0.4 if factorisation == "iterative" else 2e-3
        assert law.log_marginal == pytest.approx(expected.log_marginal, abs=error), factorisation
        gaps = (law.gradient().vector - expected.gradient().vector)[free]
        assert (np.abs(gaps) < error * np.maximum(sds, 1)).all(), factorisation
        if factorisation != "iterative":
            np.testing.assert_allclose(law.left_out(), expected.left_out(), rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_fit_ignores_row_order_units_and_its_plan_and_survives_saving(seed, tmp_path):
    declare = combination(seed)
    data = survey()
    new = survey(4, 9)[COVARIATES].assign(g=[0, 1, 7, 7])
    model = declare(data)
    method = point_method(model)
    by_system = {"posterior": "system", "factorisation": dense_way(model)}
    result = fit_by_plan(model, method, by_system)
    expected = maps(result, new)
    sd = expected[1]

    def assert_same(other, rows=new, error=0.03):
        assert other.loglik == pytest.approx(result.loglik, abs=error)
        assert (np.abs(maps(other, rows) - expected) < error * sd).all()

    def in_metres(rows):
        return rows.assign(x=1000 * rows.x + 5e5, y=1000 * rows.y - 3e6)

    shuffled = in_metres(data.sample(frac=1, random_state=seed))
    assert_same(fit_by_plan(declare(shuffled), method, by_system), in_metres(new))
    is_joint = isinstance(model, sf.JointModel)
    large = {"posterior": "system", "factorisation": "measured" if is_joint else "sparse"}
    near = fit_by_plan(declare(data, neighbours=2 * ROWS), method, large)
    assert_same(near)
    near.save(tmp_path / "fit.nc")
    for again in (sf.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(near))):
        assert again.plan == near.plan
        np.testing.assert_allclose(maps(again, new), maps(near, new), rtol=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_samplers_gradient_equals_finite_differences(seed):
    target = sampled_target(combination(seed)(survey(20)))
    position = target.start(np.random.default_rng(0)) / 4
    numeric = finite_differences(lambda x: target(x)[0], position)
    np.testing.assert_allclose(target(position)[1], numeric, atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize("seed", STRUCTURED)
def test_beside_a_skew_field_too(seed):
    target = sampled_target(combination(seed)(survey(20), field="fcsn"))
    position = target.start(np.random.default_rng(0)) / 4
    numeric = finite_differences(lambda x: target(x)[0], position)
    np.testing.assert_allclose(target(position)[1], numeric, atol=2e-3, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(18))
def test_nuts_and_inla_agree_and_both_have_their_pointwise_groups(seed):
    model = combination(seed)(survey(60))
    nuts, inla = fit(model, draws=1000, tune=400), fit(model, "inla")
    new = survey(4, 9)[COVARIATES]
    ours, theirs = maps(inla, new), maps(nuts, new)
    assert (np.abs(ours[0] - theirs[0]) < 0.15 * theirs[1]).all()
    np.testing.assert_allclose(ours[1], theirs[1], rtol=0.15)
    totals = [each.idata["log_likelihood"]["y"].sum("row").mean().item() for each in (inla, nuts)]
    assert totals[0] == pytest.approx(totals[1], abs=2)


def test_a_plan_is_printed_in_words_and_info_decides_nothing(meuse, grid):
    result = fit(
        sf.SpatialModel("log(zinc) ~ (1|ffreq)", meuse, field="gaussian", neighbours=10), "ml"
    )
    assert "with 10 neighbours" in str(result.plan)
    assert "Predictions integrate out any field and effects" in repr(result.plan)
    before = result.predict(grid[:3])["mean"]
    groups = {name: group.to_dataset() for name, group in result.idata.children.items()}
    stray = result.info | {"neighbours": 3, "approximation": "laplace", "kind": "mcmc"}
    again = sf.Fit(result.model, groups, stray, result.plan)
    np.testing.assert_array_equal(again.predict(grid[:3])["mean"], before)


@pytest.mark.parametrize(("count", "density"), [(1500, "latent vecchia"), (3000, "vecchia")])
@pytest.mark.slow
def test_an_idle_group_leaves_vecchias_approximation_as_it_was(count, density):
    rows = scattered(count)
    data = sf.simulate(
        "z ~ 1", {"beta": 0, "sigma": 1, "phi": 2, "nugget": 0.5}, rows, field="gaussian", seed=1
    )
    known = {"beta": 0, "sigma": 1, "phi": 2, "nugget": 0.5}
    options = {"field": "gaussian", "neighbours": 20}
    plain = fit(sf.SpatialModel("z ~ 1", data, priors=known, **options), "ml")
    idle = known | {"sd[g]": 1e-6}
    grouped = fit(
        sf.SpatialModel("z ~ (1|g)", data.assign(g=np.arange(count) % 5), priors=idle, **options),
        "ml",
    )
    assert plain.plan.density == density
    assert grouped.loglik == pytest.approx(plain.loglik, abs=1e-3)
    errors = fit(sf.SpatialModel("z ~ 1", data.assign(se=1e-3), errors="se", **options), "ml")
    is_told = any("moves loglik and AIC" in caution for caution in errors.check())
    assert is_told == (density == "vecchia")


def test_a_screened_skew_field_is_scored_as_one_whatever_its_gaussian_twins_plan():
    rows = scattered(150).assign(g=np.arange(150) % 4)
    truth = {
        "beta": 0,
        "sigma": 1,
        "phi": 0.5,
        "nugget": 0.3,
        "sd[g]": 0.3,
        "skew": 0.8,
        "tail": 1.5,
    }
    data = sf.simulate("z ~ (1|g)", truth, rows, field="nig", seed=1)
    with quietly():
        choice = sf.choose("z ~ (1|g)", data, transform=None, method="ml", seed=1, progress=False)
    assert choice.fits["gaussian"].plan.posterior == "system"
    assert choice.table.loc["nig", "elpd"] > choice.table.loc["gaussian", "elpd"] + 10


def test_imported_draws_keep_their_own_coefficients():
    data = survey()
    model = sf.SpatialModel("z ~ c", data, field="gaussian", errors="se")
    idata = fit(model, "hmc", draws=20, tune=20, chains=1).idata
    idata["posterior"]["beta"].loc[{"term": "c"}] = -1.0
    new = pd.DataFrame({"x": 5.0, "y": 5.0, "c": [0.0, 1.0]})
    assert np.diff(sf.Fit.from_idata(model, idata).predict(new)["mean"]).item() == pytest.approx(-1)
