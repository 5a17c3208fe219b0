"""Our NUTS step and the two moves for the skewness, each alone against what it should sample."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from helpers import (
    assert_agree,
    correlation,
    field_logp,
    finite_differences,
    fit,
    sampled_target,
    scattered,
)
from scipy import special, stats

import skewfield as sf
from skewfield.inference.mcmc import no_u_turn
from skewfield.inference.mcmc.hmc_within_gibbs import HMCWithinGibbs
from skewfield.inference.mcmc.interweaving import move_for
from skewfield.inference.mcmc.ridge_jumps import RidgeJumps
from skewfield.inference.posterior.held_covariance import HeldCovariance, held_log_density
from skewfield.inference.posterior.latent import LatentTarget
from skewfield.results.fit import record_of

TWO_SITES = pd.DataFrame({"x": [0.0, 1.0], "y": 0.0, "n": [1, 6]})


def counts(field, level=1.0, rows=None, formula="n ~ c", family="poisson", **options):
    rows = scattered(20) if rows is None else rows
    truth = {"beta": [level, 0.3], "sigma": 1, "phi": 2}
    data = sf.simulate("n ~ c", truth, rows, family="poisson", field="gaussian", seed=1)
    priors = {"sigma": sf.Prior("Uniform", lower=0.7, upper=1.5)} | options.pop("priors", {})
    return sf.SpatialModel(formula, data, family=family, field=field, priors=priors, **options)


def target_of(model):
    return sampled_target(model)


def assert_means(draws, expected):
    for column, mean in zip(np.transpose(draws), expected, strict=True):
        assert column.mean() == pytest.approx(mean, abs=4 * az.mcse(column[None]))


def log_gammas(x):
    return (np.array([1, 4]) * x - np.exp(x)).sum(), np.array([1, 4]) - np.exp(x)


def test_nuts_steps_sample_a_skewed_law_even_with_a_coarse_step():
    rng, draws, state = np.random.default_rng(0), [], (np.zeros(2), *log_gammas(np.zeros(2)))
    for _ in range(12_000):
        state, found = no_u_turn.transition(log_gammas, state, 0.6, rng)
        draws.append([*state[0], *np.exp(state[0]), found["energy"] + found["lp"]])
    assert_means(draws, [*special.digamma([1, 4]), 1, 4, 1])  # The last is the kinetic energy.


def test_nuts_steps_report_divergences_and_the_depth_limit():
    rng, state = np.random.default_rng(0), (np.zeros(2), *log_gammas(np.zeros(2)))
    stayed, found = no_u_turn.transition(log_gammas, state, 10.0, rng)
    assert stayed is state
    assert (found["diverging"], found["reached_max_treedepth"]) == (True, False)
    found = no_u_turn.transition(log_gammas, state, 1e-5, rng)[1]
    assert (found["diverging"], found["reached_max_treedepth"]) == (False, True)
    assert found["n_steps"] == 1023


@pytest.mark.parametrize(
    ("field", "level", "options", "move"),
    [
        ("fcsn", 1, {}, HMCWithinGibbs),
        ("nig", 1, {"priors": {"skew": 0.0}}, HMCWithinGibbs),
        ("csn", 1, {}, RidgeJumps),
        ("fcsn", 5, {}, None),
        ("fcsn", 1, {"priors": {"lam": 2.0}}, None),
        ("csn", 1, {"priors": {"gamma": 0.5}}, None),
        ("stationary_csn", 1, {}, None),
        ("gaussian", 1, {}, None),
    ],
)
def test_a_move_is_used_where_it_helps(field, level, options, move):
    assert move_for(target_of(counts(field, level, **options))) is move


@pytest.mark.parametrize("field", ["fcsn", "stationary_csn", "nig"])
def test_weak_counts_have_a_warp_with_an_exact_gradient(field):
    target = target_of(counts(field, -2))
    assert target.warp
    assert move_for(target) is None
    position = target.start(np.random.default_rng(0)) / 2
    numeric = finite_differences(lambda x: target(x)[0], position)
    np.testing.assert_allclose(target(position)[1], numeric, atol=1e-5)


@pytest.mark.parametrize("field", ["fcsn", "nig"])
def test_a_held_point_changes_only_sigma_the_law_and_the_field(field):
    rows = pd.concat([scattered(10)] * 3).assign(c=scattered(30).c.values, lab=np.arange(30) % 4)
    model = counts(field, 1, rows, "n ~ c + (1 | lab)", "negative_binomial", nugget=True)
    target, rng = target_of(model), np.random.default_rng(0)
    view, start = HeldCovariance(target), target.start(rng) / 2
    held, point = view.at(start)
    numeric = finite_differences(lambda x: held_log_density(held, x)[0], point)
    np.testing.assert_allclose(held_log_density(held, point)[1], numeric, atol=1e-5)

    point += rng.normal(0, 0.3, point.size)
    end = view.position(start, point)
    np.testing.assert_allclose(view.at(end)[1], point, atol=1e-10)
    is_changed = ~np.isclose(target.unpack(end)[0], target.unpack(start)[0], rtol=1e-10)
    assert np.flatnonzero(is_changed).tolist() == target.space.free[view.axes].tolist()


@pytest.mark.parametrize(("field", "name", "tail"), [("fcsn", "lam", None), ("nig", "skew", 1.5)])
def test_law_steps_alone_sample_what_numerical_integration_gives(field, name, tail):
    lowest, highest = (-0.8, 0.6) if tail else (-4, 2)
    priors = {
        "beta": -0.5,
        "phi": 2.0,
        "sigma": sf.Prior("Uniform", lower=0.7, upper=2),
        name: sf.Prior("Uniform", lower=lowest, upper=highest),
    } | ({"tail": tail} if tail else {})
    model = sf.SpatialModel("n ~ 1", TWO_SITES, family="poisson", field=field, priors=priors)
    target, draws = target_of(model), []
    move, position = HMCWithinGibbs(target, 100, np.random.default_rng(0)), np.zeros(target.size)
    for iteration in range(2100):
        theta, latent = target.unpack(position := move(iteration, position, np.nan))
        draws.append([*theta[target.space.free], *latent])

    (nodes, weights), line = np.polynomial.legendre.leggauss(8), np.linspace(-5, 5, 81)
    f = np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1).reshape(-1, 2)
    likelihood, totals = stats.poisson.pmf([1, 6], np.exp(f - 0.5)).prod(axis=1), np.zeros(5)
    c, shares = correlation(TWO_SITES[["x", "y"]], 2.0), (nodes + 1) / 2
    for sigma, sigma_weight in zip(0.7 + 1.3 * shares, weights, strict=True):
        for s, weight in zip(lowest + (highest - lowest) * shares, weights, strict=True):
            mass = (
                sigma_weight * weight * likelihood * np.exp(field_logp(field, c, f, sigma, s, tail))
            )
            totals += [mass.sum(), sigma * mass.sum(), s * mass.sum(), *mass @ f]
    assert_means(draws[100:], totals[1:] / totals[0])


def test_ridge_jumps_alone_sample_the_skewness_after_a_misleading_warm_up():
    priors = {"beta": 0.0, "sigma": 1.0, "phi": 2.0}
    model = sf.SpatialModel("n ~ 1", TWO_SITES, family="poisson", field="csn", priors=priors)
    target, rng = target_of(model), np.random.default_rng(0)
    move, draws = RidgeJumps(target, 50, rng), []

    def at(logit):
        return np.array([(logit - target.space.frame[-1, 0]) / target.space.scale[0, 0], 0.3, -0.2])

    for iteration in range(50):
        position = at(rng.normal(-1, 0.5))
        move(iteration, position, target(position)[0])
    for iteration in range(50, 3000):
        position = move(iteration, position, target(position)[0])
        draws.append(target.space.unconstrained(position[:1]) ** [1, 2])
    line = np.linspace(-5, 5, 401)  # As far as jumps reach.
    mass = special.softmax([target(at(logit))[0] for logit in line])
    assert_means(draws, [mass @ line, mass @ line**2])


@pytest.mark.parametrize("field", ["nig", "csn"])
def test_an_interwoven_run_repeats_on_threads_and_has_nutpies_statistics(field, monkeypatch):
    monkeypatch.setattr(LatentTarget, "is_worth_threads", property(lambda _: True, lambda *_: None))
    model, short = counts(field), {"draws": 5, "tune": 40, "chains": 2}
    assert move_for(target_of(model))
    one, two = (fit(model, cores=cores, **short) for cores in (1, 2))
    np.testing.assert_array_equal(record_of(one).theta, record_of(two).theta)
    ours, theirs = (run.idata.sample_stats for run in (one, fit(counts("gaussian"), **short)))
    assert set(ours.data_vars) == set(theirs.data_vars)
    assert ours["diverging"].dtype == bool


@pytest.mark.slow
@pytest.mark.parametrize("field", ["fcsn", "nig", "csn"])
def test_interweaving_agrees_with_nutpie_on_every_parameter(field, monkeypatch):
    rows = scattered(60).assign(lab=np.arange(60) % 5)
    model = counts(field, 1.5, rows, "n ~ c + (1 | lab)")
    assert move_for(target_of(model))
    woven = fit(model, draws=3000)
    monkeypatch.setattr("skewfield.inference.mcmc.interweaving.move_for", lambda target: None)
    assert_agree(woven, fit(model, draws=5000))
