from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import correlation, finite_differences, fit, power, quietly, sampled_target, scattered
from scipy import special, stats

import skewfield as sf
from skewfield.inference.objectives.marginal import MarginalLikelihood
from skewfield.models.spatial_model import specification_of
from skewfield.responses import FAMILIES, Rows

OWN = {"tweedie": {"dispersion": 2.0, "p": 1.4}, "gamma": {"shape": 3.0}}
FIELD = {"beta": [0.5, 0.6], "sigma": 0.8, "phi": 2.0}


def by_series(y, mean, dispersion, p):
    """The log density and the CDF of a Poisson number of gamma variables."""
    rate = mean ** (2 - p) / (dispersion * (2 - p))
    j = np.arange(1, 20_000)
    gammas = stats.gamma(j * (2 - p) / (p - 1), scale=dispersion * (p - 1) * mean ** (p - 1))
    if y == 0:
        return -rate, np.exp(-rate)
    log_density = special.logsumexp(stats.poisson.logpmf(j, rate) + gammas.logpdf(y))
    return log_density, np.exp(-rate) + stats.poisson.pmf(j, rate) @ gammas.cdf(y)


def survey(family, n=40, seed=1):
    rows = scattered(n).assign(effort=lambda d: 1 + d.x / 10)
    options = {"family": family, "field": "gaussian", "exposure": "effort"}
    return sf.simulate("z ~ c", FIELD | OWN[family], rows, seed=seed, **options), options


@pytest.mark.parametrize("p", [1.05, 1.3, 1.5, 1.8, 1.95])
@pytest.mark.parametrize(("y", "dispersion"), [(0, 2), (0.3, 2), (40, 11), (900, 0.5), (3, 0.01)])
def test_the_tweedie_density_and_its_derivatives_are_the_series(y, dispersion, p):
    family = FAMILIES["tweedie"]
    rows = Rows(np.array([float(y)]), np.array([1.5]), np.ones((1, 1)), np.zeros(1, int), 1)
    eta = np.log([0.6 * y + 0.2])
    own = np.array([dispersion, p], dtype=float)

    def series(at):
        return by_series(y, 1.5 * np.exp(at[0]), at[1] * dispersion, at[2])[0]

    terms = family.row_terms(rows, eta, own)[:, 0]
    assert terms[0] + family.row_constants(rows, own)[0] == pytest.approx(series([*eta, 1, p]))
    by_own = np.array(family.parameter_terms(rows, eta, own))[..., 0]
    slopes = [terms[1], *(by_own[:, 0] + family.constant_slopes(rows, own)[:, 0]) * [dispersion, 1]]
    np.testing.assert_allclose(slopes, finite_differences(series, [*eta, 1, p]), 1e-4, 1e-5)
    by_eta = finite_differences(lambda at: family.row_terms(rows, at, own)[1:3, 0], eta)[0]
    np.testing.assert_allclose([-terms[2], terms[3]], by_eta, 1e-6, 1e-8)
    numeric = finite_differences(lambda at: family.row_terms(rows, eta, at)[1:3, 0], own, 1e-7)
    np.testing.assert_allclose(by_own[:, 1:3], numeric, 1e-5, 1e-6)
    found = family.cdf(rows.y, 1.5, np.exp(eta), (dispersion, p))
    assert found == pytest.approx(by_series(y, 1.5 * np.exp(eta[0]), dispersion, p)[1], abs=1e-8)


@pytest.mark.parametrize("family", OWN)
def test_gradients_equal_finite_differences(family):
    data, options = survey(family, 14)
    model = specification_of(sf.SpatialModel("z ~ c", data, **options))
    values = model.parameters.read(FIELD | OWN[family])
    free = model.parameters.free
    for approximation in ("laplace", "ep"):
        plan = replace(model.plan, approximation=approximation, is_small=True)
        likelihood = MarginalLikelihood(model.planned(plan))

        def at(theta, likelihood=likelihood):
            moved = values.copy()
            moved.vector[free] = theta
            return likelihood(moved)[0]

        numeric = finite_differences(at, values.vector[free], 1e-4)
        np.testing.assert_allclose(likelihood(values)[1].vector[free], numeric, atol=2e-3)
    skew = sf.SpatialModel("z ~ c", data, **options | {"field": "fcsn"})
    target = sampled_target(skew)
    position = target.start(np.random.default_rng(0)) / 4
    numeric = finite_differences(lambda x: target(x)[0], position)
    np.testing.assert_allclose(target(position)[1], numeric, atol=2e-3)


@pytest.mark.parametrize("family", OWN)
def test_a_new_amount_has_the_law_of_its_family_over_the_link(family, tmp_path):
    data, options = survey(family)
    result = fit(sf.SpatialModel("z ~ c", data, **options), "laplace")
    result.save(tmp_path / "fit.nc")
    loaded = sf.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(loaded.idata["observed_data"]["y"], data["z"])
    new = pd.DataFrame({"x": [5.0], "y": 5.0, "c": 0.5, "effort": 2.0, "z": 1.7})
    link = loaded.predict(new, target="link").squeeze()
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    means = 2 * np.exp(link["mean"].item() + link["sd"].item() * nodes)
    weights /= weights.sum()
    own = result.estimates[list(OWN[family])]

    def mixed(y):
        if family == "gamma":
            law = stats.gamma(own.item(), scale=means / own.item())
            return weights @ law.pdf(y), weights @ law.cdf(y)
        log_densities, cdfs = np.transpose([by_series(y, mean, *own) for mean in means])
        return weights @ np.exp(log_densities), weights @ cdfs

    found = loaded.predict(new, threshold=1.7).squeeze()
    assert found["mean"] == pytest.approx(weights @ means)
    assert loaded.log_density(new) == pytest.approx(np.log(mixed(1.7)[0]), abs=1e-4)
    assert found["exceedance"] == pytest.approx(1 - mixed(1.7)[1], abs=1e-3)
    assert mixed(found["upper"].item())[1] == pytest.approx(0.975, abs=1e-3)
    assert mixed(found["median"].item())[1] == pytest.approx(0.5, abs=1e-3)
    assert ("p_zero" in found) == (family == "tweedie")
    if family == "tweedie":
        assert found["p_zero"] == pytest.approx(mixed(0)[1], abs=1e-3)
        assert found["lower"] == 0
    draws = loaded.predict_draws(new, 4000, seed=1)["value"]
    assert (draws > 1.7).mean() == pytest.approx(found["exceedance"].item(), abs=0.03)


@pytest.mark.parametrize("family", OWN)
def test_laplace_recovers_the_truth_in_any_units_and_its_intervals_cover(family):
    data, options = survey(family, 500)
    result, scaled = (
        fit(sf.SpatialModel("z ~ c", data.assign(z=unit * data.z), **options), "laplace")
        for unit in (1, 1000)
    )
    table = result.summary()
    for name, truth in (OWN[family] | {"beta[c]": 0.6}).items():
        assert abs(table["estimate"][name] - truth) < 3 * table["se"][name]
    shift = np.log(1000) * (data.z > 0).sum()
    assert scaled.loglik == pytest.approx(result.loglik - shift, abs=1e-3)
    with quietly():
        assert result.loo(progress=False).coverage > 0.92


def test_bad_amounts_are_refused_by_row():
    data = scattered(8).assign(z=[1.0, 2, 0, 3, 1, 2, -1, 4])
    with pytest.raises(sf.InputError, match="cannot be negative: see row 6"):
        sf.SpatialModel("z ~ 1", data, family="tweedie")
    with pytest.raises(sf.InputError, match=r"family='tweedie' can: see row 2"):
        sf.SpatialModel("z ~ 1", data.abs(), family="gamma")
    with pytest.raises(sf.InputError, match="qpem cannot fit amounts"):
        sf.fit(sf.SpatialModel("z ~ 1", data.abs(), family="tweedie", field="gaussian"), "qpem")


def test_a_choice_tries_tweedie_beside_zeros():
    data = survey("tweedie", 120)[0]
    with quietly():
        choice = sf.choose("z ~ c", data, field="gaussian", method="ml", seed=1, progress=False)
    assert choice.weights["tweedie gaussian"] > 0.2
    members = [(choice.fits[k], weight) for k, weight in choice.weights.items() if weight]
    new = scattered(3, 5)
    expected = sum(weight * each.predict(new)["p_zero"] for each, weight in members)
    np.testing.assert_allclose(choice.predict(new)["p_zero"], expected)


@pytest.mark.slow
@pytest.mark.parametrize("family", OWN)
def test_model_pymc_has_the_same_density(family):
    data, options = survey(family, 8)
    priors = FIELD | OWN[family]
    model = sf.SpatialModel("z ~ c", data, priors=priors, **options)
    field = np.linspace(-1, 1, 8)
    means = data.effort * np.exp(0.5 + 0.6 * data.c + field)
    if family == "gamma":
        expected = stats.gamma(3, scale=means / 3).logpdf(data.z).sum()
    else:
        expected = sum(by_series(y, mean, 2, 1.4)[0] for y, mean in zip(data.z, means, strict=True))
    expected += stats.multivariate_normal(cov=0.64 * correlation(data[["x", "y"]], 2)).logpdf(field)
    assert model.pymc.compile_logp()({"field": field}) == pytest.approx(expected)


@pytest.mark.slow
def test_a_tweedie_posterior_over_a_skew_field_equals_weighted_draws_from_the_prior():
    known = {"phi": 2.0, "lam": 3.0} | OWN["tweedie"]
    priors = {
        "beta": sf.Prior("Normal", mu=0.5, sigma=0.5),
        "sigma": sf.Prior("Gamma", alpha=6, beta=8),
    }
    data = sf.simulate("z ~ c", FIELD | known, scattered(12), family="tweedie", seed=1)
    model = sf.SpatialModel("z ~ c", data, family="tweedie", nugget=False, priors=priors | known)
    found = fit(model, draws=2000).summary().loc[["beta[Intercept]", "beta[c]", "sigma"]]

    rng = np.random.default_rng(0)
    count = 1_000_000
    beta = rng.normal(0.5, 0.5, (count, 2))
    sigma = rng.gamma(6, 1 / 8, (count, 1))
    law = stats.skewnorm(known["lam"])
    innovations = (law.rvs((count, 12), rng) - law.mean()) / law.std()
    field = innovations @ power(correlation(data[["x", "y"]], known["phi"]), 0.5)
    mean = np.exp(beta[:, :1] + beta[:, 1:] * data["c"].to_numpy() + sigma * field)
    p = known["p"]
    by_mean = data["z"].to_numpy() * mean ** (1 - p) / (1 - p) - mean ** (2 - p) / (2 - p)
    weights = special.softmax(by_mean.sum(axis=1) / known["dispersion"])

    draws = np.hstack([beta, sigma])
    means = weights @ draws
    sds = np.sqrt(weights @ (draws - means) ** 2)
    assert 1 / (weights @ weights) > 2000
    assert (abs(found["mean"] - means) / sds).max() < 0.1
    np.testing.assert_allclose(found["sd"], sds, rtol=0.1)
