import numpy as np
import pymc as pm
import pytest
from helpers import correlation, field_logp, finite_differences, fit, nig_law, quietly, scattered
from scipy import special, stats

import skewfield as sf
from skewfield.fields import FIELDS

NIG, LINE = FIELDS["nig"], np.sinh(np.linspace(-6, 6, 40001)) / 2
SHAPES = [(0.0, 0.05), (0.5, 1.5), (-0.9, 8.0)]


@pytest.mark.parametrize("law", SHAPES)
def test_the_innovations_are_scipys_and_standardised(law):
    z, scipys, law = np.linspace(-6, 9, 31), nig_law(*law), np.array(law)
    assert [scipys.mean(), scipys.var()] == pytest.approx([0, 1])
    np.testing.assert_allclose(NIG.log_pdf(z, law), scipys.logpdf(z), atol=1e-9)
    z_grad = NIG.sum_log_pdf(z, law, law_grad := np.zeros(2))[1]
    expected = finite_differences(lambda x: nig_law(*x[:2]).logpdf(x[2:]).sum(), [*law, *z], 1e-6)
    np.testing.assert_allclose([*law_grad, *z_grad], expected, rtol=1e-5, atol=1e-5)
    draws = NIG.draw_innovations(law, 20000, np.random.default_rng(1))
    cdf = np.cumsum(np.exp(NIG.log_pdf(LINE, law)) * np.gradient(LINE))
    assert stats.kstest(draws, lambda x: np.interp(x, LINE, cdf)).pvalue > 0.001


def test_a_light_tail_is_gaussian():
    z = np.linspace(-4, 4, 9)
    np.testing.assert_allclose(NIG.log_pdf(z, np.array([0.5, 1e-16])), stats.norm.logpdf(z), 1e-6)


def test_the_pymc_density_is_scipys():
    points, w = scattered(8)[["x", "y"]].to_numpy(), scattered(8).c.to_numpy()
    x = sf.SpatialField.dist(points, 0.2, 1.5, 2.0, 0.4, "nig", tail=2.0)
    expected = field_logp("nig", correlation(points, 2.0), w - 0.2, 1.5, 0.4, 2.0)
    assert pm.logp(x, w).eval() == pytest.approx(expected)


def masses(points, w, priors):
    """The law of the last point on LINE, from the density of the whole field."""
    c = correlation(points, priors["phi"], priors["nugget"])
    values = np.column_stack([np.tile(w, (len(LINE), 1)), LINE])
    z = values @ (lambda d, v: v / np.sqrt(d) @ v.T)(*np.linalg.eigh(c))
    logs = NIG.log_pdf(z, np.array([priors["skew"], priors["tail"]])).sum(axis=1)
    return special.softmax(logs + np.log(np.gradient(LINE)))


@pytest.mark.parametrize("outlier", [0, 25])
@pytest.mark.parametrize("law", SHAPES)
def test_predictions_and_leave_one_out_equal_brute_force(law, outlier):
    priors = {"beta": 0, "sigma": 1, "phi": 3, "nugget": 0.05, "skew": law[0], "tail": law[1]}
    data = sf.simulate("z ~ 1", priors, scattered(25), field="nig", seed=1)
    data.loc[0, "z"] += outlier
    result = fit(sf.SpatialModel("z ~ 1", data, field="nig", priors=priors))
    new, points = scattered(3, 5), data[["x", "y"]].to_numpy()
    new.loc[0, ["x", "y"]] = points[0] + 0.1
    found = result.predict(new)
    for i, point in enumerate(new[["x", "y"]].to_numpy()):
        mass = masses(np.vstack([points, point]), data.z, priors)
        sd = np.sqrt(mass @ LINE**2 - (mass @ LINE) ** 2)
        assert [found["mean"][i], found["sd"][i]] == pytest.approx([mass @ LINE, sd], abs=2e-3 * sd)
        ends = [found[name][i] for name in ("lower", "median", "upper")]
        levels = np.interp(ends, LINE, np.cumsum(mass) - mass / 2)
        assert levels == pytest.approx([0.025, 0.5, 0.975], abs=1e-3)
    scored = result.loo().pointwise["log_density"]
    for i in (0, 1):
        mass = masses(np.roll(points, -i - 1, axis=0), np.roll(data.z, -i - 1)[:-1], priors)
        logs = np.log(mass / np.gradient(LINE) + 1e-300)
        assert scored[i] == pytest.approx(np.interp(data.z[i], LINE, logs), abs=5e-3)


def test_maximum_likelihood_recovers_the_law():
    truth = {"beta": [1, 2], "sigma": 1, "phi": 1, "skew": 0.6, "tail": 1.0}
    data = sf.simulate("z ~ c", truth, scattered(400), field="nig", seed=1)
    found = fit(sf.SpatialModel("z ~ c", data, field="nig", nugget=False), "ml").summary()
    for name in ("phi", "skew", "tail"):
        assert abs(found.loc[name].iloc[0] - truth[name]) < 3 * found.loc[name].iloc[1]


@pytest.mark.slow
def test_counts_over_it_are_mapped_and_scored(tmp_path):
    data = sf.datasets.load("sids")
    model = sf.SpatialModel(
        "deaths74 ~ 1", data, family="poisson", exposure="births74", field="nig"
    )
    fit(model, draws=100, tune=150, chains=2).save(tmp_path / "fit.nc")
    with quietly():
        result = sf.load(tmp_path / "fit.nc")
        rates, scores = result.predict(data.assign(x=data.x + 1), target="rate"), result.loo()
    assert float(rates["median"].mean()) == pytest.approx(
        data.deaths74.sum() / data.births74.sum(), rel=0.2
    )
    assert scores.coverage > 0.9
