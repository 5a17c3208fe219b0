"""A user's own PyMC model: other innovations, the non-centred form, prediction and scores."""

import warnings

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from helpers import LAWS, correlation, finite_differences, fit, power, scattered
from scipy import special, stats

import skewfield as sf

DATA, NEW = scattered(12), scattered(3, 5)
SITES, NEW_SITES, W = DATA[["x", "y"]].to_numpy(), NEW[["x", "y"]].to_numpy(), DATA.c.to_numpy()
PYTHON = {"mode": "FAST_COMPILE"}


def tree(**draws):
    variables = {name: (("chain", "draw"), [values]) for name, values in draws.items()}
    coords = {"chain": [0], "draw": [0]}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables, coords)})


def predicted(idata):
    options = {
        "predictions": True,
        "random_seed": 1,
        "progressbar": False,
        "compile_kwargs": PYTHON,
    }
    return pm.sample_posterior_predictive(idata, var_names=["new"], **options).predictions["new"]


def assert_same_laws(draws, expected):
    draws = draws.to_numpy().reshape(-1, draws.shape[-1])
    errors = (draws.mean(axis=0) - expected["mean"]) / expected["sd"] * len(draws) ** 0.5
    assert np.abs(errors).max() < 4
    for end, level in (("lower", 0.025), ("upper", 0.975)):
        below = (draws < expected[end].to_numpy()).mean(axis=0)
        np.testing.assert_allclose(below, level, atol=4 * (0.025 / len(draws)) ** 0.5)


def test_normal_innovations_give_the_multivariate_normal():
    x = sf.SpatialField.dist(SITES, 1.0, 2.0, 3.0, nugget=0.1, innovations=pm.Normal.dist())
    cov = 4 * correlation(SITES, 3.0, 0.1)
    expected = pm.logp(pm.MvNormal.dist(np.ones(12), cov), W).eval(**PYTHON)
    assert pm.logp(x, W).eval(**PYTHON) == pytest.approx(expected)


def test_random_parameters_of_the_innovations_have_their_gradients():
    with pm.Model() as model:
        law = pm.LogNormal("law", shape=2)
        innovations = pm.StudentT.dist(nu=2 + law[0], sigma=law[1], mu=0.3)
        phi = pm.LogNormal("phi")
        y = sf.SpatialField("y", SITES, 0, 2, phi, innovations=innovations, observed=W)

    def direct(x):
        c = 4 * correlation(SITES, np.exp(x[2]))
        logs = stats.t.logpdf(power(c, -0.5) @ W, 2 + np.exp(x[0]), 0.3, np.exp(x[1]))
        return logs.sum() - np.linalg.slogdet(c)[1] / 2 + stats.norm.logpdf(x).sum()

    x, copy = np.array([0.5, -0.3, 1.0]), cloudpickle.loads(cloudpickle.dumps(model))
    point = {"law_log__": x[:2], "phi_log__": x[2]}
    assert copy.compile_logp(**PYTHON)(point) == pytest.approx(direct(x))
    found = model.compile_dlogp(**PYTHON)(point)
    np.testing.assert_allclose(found, finite_differences(direct, x), rtol=1e-5)
    assert pm.draw(y, random_seed=1, **PYTHON).shape == (12,)


def test_whitened_draws_have_the_innovations_law():
    x = sf.SpatialField.dist(SITES, phi=3.0, innovations=pm.Gamma.dist(2, 1), size=300)
    first, again = (pm.draw(x, random_seed=1, **PYTHON) for _ in range(2))
    np.testing.assert_array_equal(first, again)
    z = first @ power(correlation(SITES, 3.0), -0.5)
    assert stats.kstest(z.ravel(), stats.gamma(2).cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("innovations", "law"),
    [
        (pm.StudentT.dist(nu=3), stats.t(3)),
        (pm.Gumbel.dist(40, 0.01), stats.gumbel_r(40, 0.01)),
        (pm.Laplace.dist(0, 30), stats.laplace(0, 30)),
    ],
)
def test_any_innovations_leave_one_out_as_brute_force_does(innovations, law):
    c = correlation(SITES, 3.0)
    y, root = power(c, 0.5) @ law.rvs(12, random_state=1), power(c, -0.5)
    with pm.Model():
        phi = pm.Flat("phi")
        sf.SpatialField("y", SITES, phi=phi, innovations=innovations, observed=y)
        found = sf.compute_log_likelihood(tree(phi=[3.0]))["log_likelihood"]["y"][0, 0]
    line = np.linspace(-20, 20, 20001) * law.std()
    for i in range(3):
        with np.errstate(over="ignore"):
            logs = law.logpdf(root @ y + np.outer(line, root[i])).sum(axis=1)
        expected = logs[10000] - special.logsumexp(logs) - np.log(line[1] - line[0])
        assert found[i] == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("field", LAWS)
def test_the_non_centred_form_is_the_same_model(field):
    own = dict(LAWS[field])
    law = {"tail": own.pop("tail")} if "tail" in own else {}
    models = []
    for centered in (True, False):
        with pm.Model() as model:
            given = pm.Normal("mu"), pm.LogNormal("sigma"), pm.LogNormal("phi"), *own.values()
            options = {"field": field, "nugget": pm.Beta("g", 2, 2), "centered": centered}
            x = sf.SpatialField("x", SITES[:5], *given, **options, **law)
            pm.Normal("y", x, observed=W[:5])
        models.append(model)
    centred, whitened = (model.compile_logp(**PYTHON) for model in models)

    def point(v, name, field):
        return {
            "mu": v[0],
            "sigma_log__": v[1],
            "phi_log__": v[2],
            "g_logodds__": v[3],
            name: field,
        }

    def direct(v):
        c = np.exp(2 * v[1]) * correlation(SITES[:5], np.exp(v[2]), special.expit(v[3]))
        return centred(point(v, "x", v[0] + power(c, 0.5) @ v[4:])) + np.linalg.slogdet(c)[1] / 2

    v = np.random.default_rng(0).normal(0.5, 0.5, 9)
    assert whitened(point(v, "x_whitened__", v[4:])) == pytest.approx(direct(v))
    found = models[1].compile_dlogp(**PYTHON)(point(v, "x_whitened__", v[4:]))
    np.testing.assert_allclose(found, finite_differences(direct, v), atol=1e-5)


@pytest.mark.parametrize("field", ["gaussian", "fcsn", "nig"])
def test_conditionals_and_log_likelihood_are_the_fits(field):
    model = sf.SpatialModel("c ~ x", DATA, field=field)
    result = fit(model, draws=40, tune=100, chains=1)
    idata = xr.DataTree.from_dict({"posterior": result.idata["posterior"].to_dataset()})
    with model.pymc as built:
        found = sf.compute_log_likelihood(idata)["log_likelihood"]["y"]
        np.testing.assert_allclose(found, result.idata["log_likelihood"]["y"], atol=1e-5)
        with warnings.catch_warnings(action="ignore"):
            assert az.loo(idata).elpd == pytest.approx(result.loo().elpd, abs=1e-3)
        mu = built["beta"][0] + built["beta"][1] * NEW.x.to_numpy()
        sf.SpatialField.conditional("new", built["y"], NEW_SITES, mu, joint=field != "nig")
        repeated = idata["posterior"].to_dataset().isel(draw=np.tile(np.arange(40), 50))
        draws = predicted(repeated.assign_coords(draw=range(2000)))
    assert_same_laws(draws, result.predict(NEW, draws=40))


def test_a_latent_fields_conditional_is_the_fits():
    data = DATA.assign(n=np.arange(12) % 5)
    model = sf.SpatialModel("n ~ 1", data, family="poisson", nugget=True)
    result, new = fit(model, draws=20, tune=100, chains=1), NEW.copy()
    new.loc[0, ["x", "y"]] = SITES[4]
    posterior = result.idata["posterior"].to_dataset()
    with model.pymc as built:
        sf.SpatialField.conditional("new", built["field"], new[["x", "y"]])
        repeated = posterior.isel(draw=np.tile(np.arange(20), 100)).assign_coords(draw=range(2000))
        draws = predicted(repeated)
    np.testing.assert_allclose(draws[..., 0], repeated["field"][..., 4], atol=1e-8)
    link = draws + repeated["beta"].isel(term=0, drop=True)
    assert_same_laws(link[..., 1:], result.predict(new[1:], target="link", draws=20))


def test_joint_draws_of_a_gaussian_field_have_the_kriging_covariance():
    new = NEW_SITES[:1] + np.array([[0, 0], [0.3, 0]])
    with pm.Model():
        y = sf.SpatialField("y", SITES, 0, 2, 3, field="gaussian", observed=W)
        draws = pm.draw(
            sf.SpatialField.conditional("new", y, new, size=20000), random_seed=1, **PYTHON
        )
    expected = 4 * np.linalg.inv(np.linalg.inv(correlation(np.vstack([new, SITES]), 3))[:2, :2])
    np.testing.assert_allclose(np.cov(draws.T), expected, rtol=0.05)


def test_what_cannot_be_done_is_said():
    with pm.Model() as model:
        y = sf.SpatialField("y", SITES, W, phi=2, innovations=pm.Gamma.dist(2, 1), observed=W + 9)
        for call, message in [
            (lambda: sf.compute_log_likelihood(tree(a=[1.0])), "bounded"),
            (lambda: sf.SpatialField.conditional("a", y, NEW_SITES), "give mu"),
            (lambda: sf.SpatialField.conditional("a", y, [1, 2], 0), "2 coordinates"),
            (lambda: sf.SpatialField.conditional("a", 2 * y, NEW_SITES, 0), "not a SpatialField"),
            (lambda: sf.SpatialField.dist(SITES, phi=1, innovations=pm.Poisson.dist(2)), "contin"),
            (lambda: sf.SpatialField.dist(SITES, 0, 1, 1, 2, innovations=pm.Normal.dist()), "omit"),
            (lambda: sf.SpatialField("b", SITES, 0, 1, 1, 2, centered=False, observed=W), "latent"),
        ]:
            with pytest.raises(sf.InputError, match=message):
                call()
        sf.SpatialField.conditional("new", y, NEW_SITES, 0)
    with pytest.raises(sf.InputError, match="after sampling"):
        model.logp()
