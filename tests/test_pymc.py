"""The distributions inside PyMC models, under Numba. Object mode would warn, and so fail."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from helpers import SKEWS, scattered
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key
from scipy import stats

import skewfield as sf
from skewfield.inference.mcmc.driver import posterior_of
from skewfield.models.priors import _FAMILIES
from skewfield.numerics.prior_density import log_prior


def test_a_users_model_samples_and_predicts():
    points = scattered(6)[["x", "y"]].to_numpy()
    cov = 0.5 + 0.5 * np.eye(6)
    y = pm.draw(sf.FCSN.dist(1.0, cov, 4.0, size=30), random_seed=1, mode="FAST_COMPILE")
    with pm.Model(coords={"site": range(6), "day": range(30)}):
        lam, phi = pm.Normal("lam", 0, 4), pm.LogNormal("phi", 1, 0.3)
        level = sf.SpatialField("level", points, 1.0, 0.2, phi, 1.0, dims="site")
        sf.FCSN("y", level, cov, lam, observed=y, dims=("day", "site"))
        trace = pm.sample(200, tune=200, chains=2, random_seed=1, progressbar=False)
        again = pm.sample_posterior_predictive(trace, random_seed=1, progressbar=False)
    assert trace.posterior["lam"].mean() > 2
    assert again.posterior_predictive["y"].dims == ("chain", "draw", "day", "site")
    assert again.posterior_predictive["y"].mean() == pytest.approx(y.mean(), abs=0.2)


def test_csn_runs_under_numba_as_it_does_in_python():
    with pm.Model() as model:
        slope = pm.Normal("slope")
        sf.CSN("x", 0, 0.5 + 0.5 * np.eye(3), slope * np.eye(3), initval=np.ones(3))
    point = {"slope": np.array(1.5), "x": np.array([0.5, 1, -0.2])}
    found = [model.compile_dlogp(mode=mode)(point) for mode in ("NUMBA", "FAST_COMPILE")]
    np.testing.assert_allclose(*found)
    with model:
        prior = pm.sample_prior_predictive(400, random_seed=1).prior
    assert stats.pearsonr(prior["slope"][0], prior["x"][0].mean(axis=-1)).statistic > 0.3


def test_a_second_data_set_of_the_same_shape_has_the_same_cache_key():
    keys = []
    for seed in (1, 2):
        data = scattered(12, seed)
        with pm.Model() as model:
            mu = data[["c"]].to_numpy() @ pm.Normal("beta", shape=1)
            sf.SpatialField("z", data[["x", "y"]], mu, 1, pm.LogNormal("phi"), 2, observed=data.x)
        function = pytensor.function(model.value_vars, model.logp())
        keys.append(numba_funcify_and_cache_key(function.maker.fgraph)[1])
    assert keys[0] is not None
    assert keys[0] == keys[1]


@pytest.mark.parametrize("field", SKEWS)
@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial", "negative_binomial"])
def test_the_samplers_density_is_the_pymc_models(family, field):
    """They differ by the log Jacobian of the samplers' coordinates, found here numerically."""
    truth = {"beta": [0.3, 0.5], "sigma": 1, "phi": 3} | SKEWS[field]
    truth |= {"alpha": 5} if family == "negative_binomial" else {}
    options = {"family": family, "field": field, "trials": "m" if family == "binomial" else None}
    data = sf.simulate("z ~ c", truth, scattered(8).assign(m=6), seed=3, **options)
    model = sf.SpatialModel("z ~ c", data, nugget=family in ("gaussian", "binomial"), **options)
    target, built, gaps = posterior_of(model), model.pymc, []
    plain = pm.model.transform.conditioning.remove_value_transforms(built)
    logp = plain.compile_logp(mode="FAST_COMPILE")

    def values(position):
        theta, latent = target.unpack(position)
        return np.append(theta[model._parameters.free], latent)

    for seed in range(3):
        position = target.start(np.random.default_rng(seed)) / 2
        found, steps = values(position), 1e-5 * np.eye(target.size)
        jacobian = [(values(position + h) - values(position - h)) / 2e-5 for h in steps]
        names = list(model.priors)[2:]
        point = {"beta": found[:2]} | dict(zip(names, found[2:], strict=False))
        point |= {"field": found[2 + len(names) :]} if family != "gaussian" else {}
        gaps.append(target(position)[0] - logp(point) - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(gaps) < 1e-4


PRIORS = {
    "Normal": {"mu": 1, "sigma": 2},
    "HalfNormal": {"sigma": 2},
    "TruncatedNormal": {"mu": 1, "sigma": 2, "lower": 0},
    "StudentT": {"nu": 3, "mu": 1, "sigma": 2},
    "HalfStudentT": {"nu": 3, "sigma": 2},
    "Cauchy": {"alpha": 1, "beta": 2},
    "HalfCauchy": {"beta": 2},
    "Laplace": {"mu": 1, "b": 2},
    "LogNormal": {"mu": 1, "sigma": 2},
    "Gamma": {"mu": 3, "sigma": 2},
    "Exponential": {"lam": 2},
    "InverseGamma": {"mu": 3, "sigma": 2},
    "Weibull": {"alpha": 3, "beta": 2},
    "Beta": {"mu": 0.3, "sigma": 0.2},
    "Uniform": {"lower": -1, "upper": 2},
}


@pytest.mark.parametrize("name", _FAMILIES)
def test_compiled_priors_are_pymcs(name):
    *form, constant = sf.Prior(name, **PRIORS[name])._compiled
    x = pytensor.tensor.scalar()
    logp = pm.logp(getattr(pm, name).dist(**PRIORS[name]), x)
    expected = pytensor.function([x], [logp, pytensor.grad(logp, x)], mode="FAST_COMPILE")(0.4)
    np.testing.assert_allclose(np.add(log_prior(*form, 0.4), [constant, 0]), expected, rtol=1e-6)


@pytest.mark.parametrize("mode", ["NUMBA", "FAST_COMPILE"])
def test_values_of_the_wrong_length_never_reach_compiled_code(mode):
    mu, cov = pytensor.tensor.vector(), pytensor.tensor.matrix()
    field = sf.SpatialField.dist(scattered(6)[["x", "y"]], mu, 1.0, 2.0, 1.0)
    for dist in (field, sf.FCSN.dist(mu, cov, 1.0)):
        logp = pytensor.function([mu, cov], pm.logp(dist, 2 * mu), mode, on_unused_input="ignore")
        assert np.isfinite(logp(np.ones(6), np.eye(6)))
        for rows in (4, 8):
            with pytest.raises(ValueError, match="one entry for each site"):
                logp(np.ones(rows), np.eye(6))


def test_a_fit_says_that_it_ignores_edits_to_the_pymc_model():
    priors = {"sigma": 1, "phi": 1, "nugget": 0.1}
    model = sf.SpatialModel("c ~ 1", scattered(10), field="gaussian", priors=priors)
    with model.pymc:
        plain = sf.fit(model, "ml")
        pm.Potential("pin", -(model.pymc["beta"] ** 2).sum())
    with pytest.warns(sf.SkewfieldWarning, match="model.pymc has been edited"):
        assert sf.fit(model, "ml").loglik == plain.loglik
