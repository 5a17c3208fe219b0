import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import skewfield as sf
from skewfield.parameters.prior_density import log_prior
from skewfield.parameters.priors import _FAMILIES, density_of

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


@pytest.mark.parametrize(
    "name", sorted(_FAMILIES.keys() - {"TanhNormal", "ExpRayleigh", "PCRange", "PCSd"})
)
def test_compiled_priors_are_pymcs(name):
    *form, constant = density_of(sf.Prior(name, **PRIORS[name])).compiled
    x = pytensor.tensor.scalar()
    logp = pm.logp(getattr(pm, name).dist(**PRIORS[name]), x)
    expected = pytensor.function([x], [logp, pytensor.grad(logp, x)], mode="FAST_COMPILE")(0.4)
    np.testing.assert_allclose(np.add(log_prior(*form, 0.4), [constant, 0]), expected, rtol=1e-6)


def test_exp_rayleigh_is_the_exponential_of_minus_a_rayleigh():
    *form, constant = density_of(sf.Prior("ExpRayleigh", sigma=0.7)).compiled

    def expected(x):
        return stats.rayleigh.logpdf(-np.log(x), scale=0.7) - np.log(x)

    slope = (expected(0.4 + 1e-6) - expected(0.4 - 1e-6)) / 2e-6
    assert np.add(log_prior(*form, 0.4), [constant, 0]) == pytest.approx([expected(0.4), slope])


def test_tanh_normal_is_the_tanh_of_a_normal():
    density = density_of(sf.Prior("TanhNormal", mu=0.2, sigma=0.7))
    *form, constant = density.compiled

    def expected(x):
        return stats.norm.logpdf(np.arctanh(x), 0.2, 0.7) - np.log1p(-x * x)

    slope = (expected(0.4 + 1e-6) - expected(0.4 - 1e-6)) / 2e-6
    assert np.add(log_prior(*form, 0.4), [constant, 0]) == pytest.approx([expected(0.4), slope])
    assert density.scipy.cdf(0.4) == pytest.approx(stats.norm.cdf(np.arctanh(0.4), 0.2, 0.7))


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_the_range_prior_is_r_inlas(dimensions):
    """Fuglstad and others (2019) give its density for the practical range, which is 2 phi."""
    import pymc as pm

    from skewfield.models.pymc_model import variable
    from skewfield.parameters import density_of
    from skewfield.parameters.prior_density import log_prior

    prior = sf.Prior("PCRange", below=300, prob=0.05, dimensions=dimensions)
    half, phi = dimensions / 2, 400.0
    rate = -np.log(0.05) * 300**half
    theirs = np.log(2 * half * rate) - (half + 1) * np.log(2 * phi) - rate * (2 * phi) ** -half
    density = density_of(prior)
    assert density.scipy.cdf(150) == pytest.approx(0.05)
    assert log_prior(*density.compiled[:4], phi)[0] + density.compiled[4] == pytest.approx(theirs)
    with pm.Model():
        assert pm.logp(variable("phi", prior), phi).eval(mode="FAST_COMPILE") == pytest.approx(
            theirs
        )
