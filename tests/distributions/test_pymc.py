"""The distributions inside PyMC models, under Numba. Object mode would warn, and so fail."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from helpers import LAWS, finite_differences, fit, sampled_target, scattered
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key
from scipy import stats

import skewfield as sf
from skewfield.fields import FIELDS
from skewfield.models.spatial_model import specification_of
from skewfield.responses import FAMILIES


@pytest.mark.slow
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


@pytest.mark.slow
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


PLAIN_FAMILIES = [k for k in FAMILIES if not k.startswith(("hurdle", "zero"))]


@pytest.mark.parametrize("family", sorted(FAMILIES.keys() - PLAIN_FAMILIES))
def test_pymcs_model_of_the_zeros_has_the_fits_likelihood(family):
    data = scattered(12).assign(z=np.arange(12) % 4)
    model = sf.SpatialModel("z ~ c", data, field=None, family=family)
    tree = fit(model, "hmc", draws=10, tune=30, chains=1).idata
    options = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    logs = pm.compute_log_likelihood(tree, model=model.pymc, extend_inferencedata=False, **options)
    total = sum(each.sum(each.dims[2:]) for each in logs.values())
    np.testing.assert_allclose(total, tree["joint_log_likelihood"]["y"], rtol=1e-6)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("family", [*PLAIN_FAMILIES, "boxcox"])
def test_the_samplers_density_and_gradient_are_the_pymc_models(family, field):
    """They differ by the log Jacobian of the samplers' coordinates, found here numerically."""
    truth = {"beta": [0.3, 0.5], "sigma": 1, "phi": 3} | LAWS[field]
    own = {"negative_binomial": {"alpha": 5}, "gamma": {"shape": 3}, "beta": {"kappa": 9}}
    truth |= (own | {"tweedie": {"dispersion": 1, "p": 1.5}}).get(family, {})
    options = {"family": family, "field": field, "trials": "m" if family == "binomial" else None}
    options |= {"family": "gaussian"} if family == "boxcox" else {}
    data = sf.simulate("z ~ c", truth, scattered(8).assign(m=6), seed=3, **options)
    if family == "boxcox":
        data["z"], options["transform"] = np.exp(data.z), family
    model = sf.SpatialModel("z ~ c", data, nugget=family in ("gaussian", "binomial"), **options)
    target, built, gaps = sampled_target(model), model.pymc, []
    plain = pm.model.transform.conditioning.remove_value_transforms(built)
    inputs = [plain.rvs_to_values[plain[v.name]] for v in built.free_RVs]
    outputs = [plain.logp(), *pytensor.grad(plain.logp(), inputs)]
    function = pytensor.function(inputs, outputs, mode="FAST_COMPILE")
    ends = np.cumsum([2, *[1] * (len(model.priors) - 2)])

    def values(position):
        theta, latent = target.unpack(position)
        return np.append(theta[specification_of(model).parameters.free], latent)

    def pymc(position):
        """Return PyMC's density, its gradient in the position, and the log Jacobian."""
        jacobian, (beta, *scalars, latent) = (
            finite_differences(values, position, 1e-4),
            np.split(values(position), ends),
        )
        logp, *gradient = function(
            beta, *(x[0] for x in scalars), *([latent] if latent.size else [])
        )
        return logp, jacobian @ np.hstack(gradient), np.linalg.slogdet(jacobian)[1]

    for seed in range(3):
        position = target.start(rng := np.random.default_rng(seed)) / 2
        (ours, gradient), (logp, expected, log_jacobian) = target(position), pymc(position)
        gaps.append(ours - logp - log_jacobian)
        along = rng.normal(size=target.size)
        (bend,) = finite_differences(lambda t, x=position, d=along: pymc(x + t * d)[2], [0], 1e-3)
        assert gradient @ along == pytest.approx(expected @ along + bend, abs=1e-3, rel=1e-4)
    assert np.ptp(gaps) < 1e-4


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
