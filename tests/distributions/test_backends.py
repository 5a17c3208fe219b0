"""The distributions under JAX and in single precision, and the inputs that PyMC lets through."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from helpers import assert_agree, correlation, scattered
from scipy import stats

import skewfield as sf
from skewfield.results.pymc_fit import PyMCFit

RNG = np.random.default_rng(0)
SITES = scattered(12)[["x", "y"]].to_numpy()
Y = RNG.gamma(2, size=12)
PAIRS = RNG.gamma(2, size=(10, 2))
COV = np.array([[1, 0.3], [0.3, 1]])


def model_of(kind):
    with pm.Model() as model:
        mu, scale, skew = pm.Normal("mu"), pm.LogNormal("scale", 0, 0.3), pm.Normal("skew", 2, 0.5)
        if kind == "field":
            sf.SpatialField("y", SITES, mu, scale, 2 * scale, skew, observed=Y)
        elif kind == "latent":
            w = sf.SpatialField("w", SITES, mu, scale, 2.0, skew, centered=False)
            pm.Poisson("y", pm.math.exp(w), observed=np.rint(Y))
        elif kind == "fcsn":
            sf.FCSN("y", mu, scale * COV, skew, observed=PAIRS)
        else:
            sf.CSN("y", mu, scale * COV, pm.math.stack([skew, 0.0]), observed=PAIRS)
    return model


@pytest.mark.parametrize("kind", ["field", "latent", "fcsn", "csn"])
def test_jax_has_pytensors_density_and_gradient(kind):
    import jax
    from pymc.sampling.jax import get_jaxified_logp

    model = model_of(kind)
    point = {name: value + 0.1 for name, value in model.initial_point().items()}
    value, gradient = jax.jit(jax.value_and_grad(get_jaxified_logp(model)))(list(point.values()))
    assert value == pytest.approx(model.compile_logp(mode="FAST_COMPILE")(point))
    expected = model.compile_dlogp(mode="FAST_COMPILE")(point)
    np.testing.assert_allclose(np.hstack(gradient), expected, rtol=1e-9)


@pytest.mark.filterwarnings("ignore")
def test_nutpies_jax_backend_samples():
    options = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
    with model_of("field"):
        idata = pm.sample(10, tune=20, chains=1, nuts_sampler="nutpie", backend="jax", **options)
    assert idata.posterior["skew"].std() > 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["field", "latent", "fcsn", "csn"])
def test_samplers_on_jax_give_the_posterior_of_pymcs_own(kind):
    def sample(**options):
        with model_of(kind):
            idata = pm.sample(1000, tune=500, chains=2, cores=1, random_seed=1, **options)
        return PyMCFit(idata, {"method": "nuts"}, ["mu", "scale", "skew"])

    own = sample(nuts_sampler="pymc", progressbar=False)
    assert_agree(own, sample(nuts_sampler="numpyro", progressbar=False))
    assert_agree(own, sample(nuts_sampler="nutpie", backend="jax", progressbar=False))


# An untuned trajectory can diverge past single precision, which PyMC's integrator warns of.
@pytest.mark.filterwarnings("ignore:overflow encountered:RuntimeWarning")
@pytest.mark.parametrize("centered", [True, False])
def test_a_latent_field_follows_floatx(centered):
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as model:
        w = sf.SpatialField("w", SITES, sigma=pm.HalfNormal("s"), phi=2, skew=1, centered=centered)
        assert {w.dtype, *(v.dtype for v in model.value_vars)} == {"float32"}
        options = {"nuts_sampler": "pymc", "compile_kwargs": {"mode": "FAST_COMPILE"}}
        options |= {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
        assert pm.sample(3, tune=3, chains=1, **options).posterior["w"].shape == (1, 3, 12)


def test_a_column_of_observations_is_refused():
    with pm.Model() as model:
        sf.SpatialField("y", SITES, phi=2, skew=1, observed=Y[:, None])
        sf.FCSN("pairs", 0, COV, 1, observed=PAIRS[:, :1])
    for variable in model.observed_RVs:
        with pytest.raises(sf.InputError, match="last axis"):
            model.logp(variable)


def test_each_model_keeps_its_kernel_as_it_was():
    class Powered(sf.Kernel):
        def correlation(self, h):
            return np.exp(-(h**self.power))

    kernel, densities = Powered(), []
    for kernel.power in (1.0, 1.9):
        with pm.Model() as model:
            given = {"field": "gaussian", "kernel": kernel, "nugget": 0.1}
            sf.SpatialField("y", SITES, phi=2, **given, observed=Y)
        densities.append(model.compile_logp(mode="FAST_COMPILE"))
    exact = stats.multivariate_normal(cov=correlation(SITES, 2, 0.1)).logpdf(Y)
    assert densities[0]({}) == pytest.approx(exact)
    assert densities[1]({}) != pytest.approx(exact)


def test_an_arm_refuses_to_cut_floats_to_integers():
    from skewfield.studies.pymc_arm import _cast

    with pm.Model():
        counts = pm.Data("counts", [0, 0])
    assert _cast([1.0, 2.0], counts).tolist() == [1, 2]
    with pytest.raises(sf.InputError, match="whole numbers"):
        _cast([0.9, 2.0], counts)
