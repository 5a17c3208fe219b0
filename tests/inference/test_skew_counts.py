"""Likelihood methods for counts over a skew field: pair laws, intervals and maps."""

import numpy as np
import pytest
from helpers import LAWS, B, correlation, finite_differences, fit, power, quietly, scattered
from scipy import stats

import skewfield as sf
from skewfield.inference.objectives.propagated import PropagatedLikelihood
from skewfield.inference.optimise import maximise, on_space
from skewfield.inference.papers.pair_laws import WholeFieldLaw
from skewfield.inference.papers.pairwise import PairwiseEStep, find_pairs
from skewfield.inference.papers.skewness_profile import SkewnessProfile
from skewfield.inference.starting import starting_space
from skewfield.models.spatial_model import specification_of

TRUTH = {"beta": [0.5, 0.4], "sigma": 1.0, "phi": 2.0}


def survey(field, n=40, **truth):
    options = {"family": "poisson", "field": field}
    data = sf.simulate("n ~ c", TRUTH | LAWS[field] | truth, scattered(n), seed=3, **options)
    return data, options


@pytest.mark.parametrize("field", ["fcsn", "stationary_csn"])
def test_a_pair_has_the_whole_fields_moments_and_an_exact_score(field):
    data, options = survey(field)
    model = specification_of(sf.SpatialModel("n ~ c", data, **options))
    theta, root = (
        model.parameters.read(TRUTH | LAWS[field]),
        power(correlation(data[["x", "y"]], 2), 0.5),
    )
    expect = PairwiseEStep(model, find_pairs(model.sites, 2)[0], 0, WholeFieldLaw)
    gamma = 0.85 * (field != "fcsn")
    np.testing.assert_allclose(expect.law.means(theta), B * gamma * root.sum(axis=1), atol=1e-12)
    shape, gain, shift = expect.law.forms(theta, np.array([0.6]))[:3, 0]
    mean, variance, skewness = stats.skewnorm(shape).stats("mvs")
    assert [mean, variance / gain**2] == pytest.approx([shift, 1 - (B * gamma) ** 2])
    innovations = stats.skewnorm(model.field.form(theta.law)[0]).stats("s")
    own = (power(np.array([[1, 0.6], [0.6, 1]]), 0.5)[0] ** 3).sum()
    assert skewness * own == pytest.approx(innovations * (root**3).sum(axis=1).mean())

    # Huge counts make the approximation exact, so the score is the likelihood's gradient.
    data, _ = survey(field, beta=[9, 0.4])
    model = specification_of(sf.SpatialModel("n ~ c", data, **options))
    expect = PairwiseEStep(model, find_pairs(model.sites, 2)[0], 0, WholeFieldLaw)
    # The score takes the share of the skewness that a pair keeps as given.
    forms, expect.law._cubes = expect.law.forms, lambda *values: 0.6
    expect.law.forms = lambda theta, rhos: forms(theta, 0 * rhos + 0.5)
    at = expect.starts[0]
    np.testing.assert_allclose(
        expect(at, False).score, finite_differences(expect.height, at), atol=3e-3
    )


def test_pairs_say_what_they_cannot_identify(tmp_path):
    data, options = survey("stationary_csn")
    result = fit(sf.SpatialModel("n ~ c", data, **options), "apem")
    assert "Pairs cannot identify the skewness" in str(result.check())
    table, level = result.summary(), result.info["latent_mean"]
    assert table.loc["gamma", ["lower", "upper"]].tolist() == [-1, 1]
    assert table.loc[["gamma", "beta[Intercept]"], "se"].isna().all()
    assert level["lower"] < np.mean(0.5 + 0.4 * data.c + data.latent_field) < level["upper"]
    result.save(tmp_path / "fit.nc")
    found = sf.load(tmp_path / "fit.nc").predict(data, target="link")
    assert abs((found["mean"] - 0.5 - 0.4 * data.c - data.latent_field) / found["sd"]).max() < 4


def test_pairs_of_binary_values_draw_a_caution(meuse):
    model = sf.SpatialModel("lime ~ 1", meuse[::2], family="binomial", field="gaussian")
    assert "binary values say little about sigma" in str(fit(model, "qpem").check())


def test_the_skewness_profile_is_that_of_a_revealed_field():
    """Huge counts reveal the field, whose profile `ml` has exactly."""
    data, options = survey("fcsn", 80, beta=[9, 0.4], lam=4)
    model = specification_of(sf.SpatialModel("n ~ c", data, **options))
    profile = SkewnessProfile(model, model.parameters.read(TRUTH | {"beta": [9, 0.4], "lam": 0}))
    exact = [
        fit(
            sf.SpatialModel("log(n) ~ c", data, nugget=False, priors={"lam": node.skewness}),
            "ml",
            profile=False,
        ).loglik
        for node in profile.nodes
    ]
    found = [node.loglik for node in profile.nodes]
    np.testing.assert_allclose(np.diff(found), np.diff(exact), atol=0.1)


def drop_at(model, name, value):
    """How far EP's likelihood, maximised over the rest, is below its best over a few skewnesses."""

    def height(skew):
        parameters = model.parameters.fixing({name: skew})
        start = parameters.with_fixed(model.starting_values())
        space = starting_space(model, start, use_priors=False, parameters=parameters)
        objective = on_space(space, PropagatedLikelihood(model))
        return maximise(objective, np.zeros(space.size), tolerance=1e-3).value

    tried = (-0.9, 0.1, 0.9) if name == "gamma" else (-3, 0.5, 3, 20)
    return max(map(height, tried)) - height(value)


@pytest.mark.parametrize("field", ["csn", "fcsn"])
def test_monte_carlo_em_has_intervals_on_sparse_counts(field):
    data, options = survey(field, beta=[-1.5, 0.4])
    result = fit(
        sf.SpatialModel("n ~ c", data, **options), "hmcemg", max_draws=200, max_iterations=3
    )
    table = result.summary()
    assert ((table["lower"] <= table["estimate"]) & (table["estimate"] <= table["upper"])).all()
    assert table.iloc[-1]["lower"] < next(iter(LAWS[field].values())) < table.iloc[-1]["upper"]
    assert table.iloc[:3][["lower", "upper"]].map(np.isfinite).all(axis=None)
    # An interval this wide would cover anything, so it is held to the profile that defines it.
    model = specification_of(result.model)
    name = table.index[-1]
    for end in table.loc[name, ["lower", "upper"]]:
        at = model.parameters.position[name]
        is_open = end in (model.parameters.lower[at], model.parameters.upper[at])
        assert is_open or drop_at(model, name, end) == pytest.approx(1.92, abs=0.5)
        assert not is_open or drop_at(model, name, np.sign(end) * min(0.97 * abs(end), 20)) < 2.4
    assert "from the profile likelihood" in str(result.check())


@pytest.mark.parametrize("field", ["gaussian", "fcsn", "csn"])
def test_count_maps_have_no_speckle_and_agree_with_many_draws(field):
    data, options = survey(field, 15)
    model, new = (
        sf.SpatialModel("n ~ c", data, priors=TRUTH | LAWS[field], **options),
        scattered(6, 5),
    )
    first, second = (
        fit(model, "hmcemg", seed).predict(new, target="link", draws=100) for seed in (1, 2)
    )
    # Plain averages of 100 draws would differ by about a tenth of the sd.
    assert abs((first["mean"] - second["mean"]) / first["sd"]).max() < (
        0.03 if field != "gaussian" else 1e-9
    )
    sampled = fit(model, "hmc", draws=2000, tune=100, chains=1)
    with quietly():
        exact = sampled.predict(new, target="link", draws=2000)
    assert abs((first["mean"] - exact["mean"]) / exact["sd"]).max() < 0.07
    np.testing.assert_allclose(first["sd"], exact["sd"], rtol=0.04)
