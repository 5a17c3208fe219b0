import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import finite_differences, power, quietly, scattered
from scipy import stats

import skewfield as sf
from skewfield.distributions.innovation_densities import symbolic_log_pdf
from skewfield.fields import FIELDS
from skewfield.space.lattice import Lattice

PLAIN = {"mode": "FAST_COMPILE"}
SQUARE = np.vstack([scattered(20)[["x", "y"]], [[0, 0], [10, 10]]])


def loading(sites, **options):
    """The matrix from a field's coefficients to its values."""
    with pm.Model() as model, quietly():
        w = sf.LatticeField("w", sites, **options)
    read = pytensor.function([model["w_coefficients"]], w, **PLAIN)
    return np.transpose([read(each) for each in np.eye(model["w_coefficients"].type.shape[0])])


@pytest.mark.parametrize(
    ("kernel", "theirs"),
    [
        ("matern32", pm.gp.cov.Matern32),
        ("matern52", pm.gp.cov.Matern52),
        ("squared_exponential", pm.gp.cov.ExpQuad),
    ],
)
@pytest.mark.parametrize("axes", [1, 2])
def test_normal_innovations_give_the_covariance_of_hsgp(kernel, theirs, axes):
    sites = SQUARE[:, :axes]
    ours = loading(sites, sigma=1.3, phi=2.0, field="gaussian", kernel=kernel, nodes=7)
    hsgp = pm.gp.HSGP([7] * axes, c=1.5, cov_func=1.3**2 * theirs(axes, 2.0))
    basis, roots = (each.eval(**PLAIN) for each in hsgp.prior_linearized(pt.as_tensor(sites)))
    np.testing.assert_allclose(ours @ ours.T, basis * roots**2 @ basis.T, atol=1e-10)


def test_many_nodes_give_the_kernel_itself_in_three_dimensions():
    sites = np.random.default_rng(0).uniform(0, [4, 3, 2], (6, 3))
    ours = loading(sites, phi=1.0, field="gaussian", kernel="matern52", nodes=12, padding=2.2)
    distances = np.linalg.norm(sites[:, None] - sites, axis=2)
    np.testing.assert_allclose(ours @ ours.T, sf.Matern(2.5)(distances, 1.0), atol=0.05)


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_at_its_nodes_it_is_the_dense_fcsn_field():
    lattice = Lattice(SQUARE, 4)
    inside = lattice.nodes
    with pm.Model() as model, quietly():
        w = sf.LatticeField("w", SQUARE, phi=4.0, skew=4.0, kernel="matern32", nodes=4)
        at_nodes = sf.LatticeField.conditional("nodes", w, inside)
    read = pytensor.function([model["w_coefficients"]], at_nodes, **PLAIN)
    matrix = np.transpose([read(each) for each in np.eye(16)])
    cov = matrix @ matrix.T
    coefficients = np.random.default_rng(0).normal(size=16)
    dense = pm.logp(sf.FCSN.dist(mu=0, cov=cov, lam=4.0), read(coefficients)).eval(**PLAIN)
    ours = model.compile_logp(**PLAIN)({"w_coefficients": coefficients})
    assert ours - np.linalg.slogdet(matrix)[1] == pytest.approx(dense)
    draws = pm.draw(at_nodes, 8000, random_seed=1, **PLAIN)
    third = stats.skewnorm(4).stats("s") * (power(cov, 0.5) ** 3).sum(axis=1)
    np.testing.assert_allclose(np.cov(draws.T), cov, atol=0.07)
    np.testing.assert_allclose((draws**3).mean(axis=0), third, atol=0.2)
    assert (draws**3).mean() == pytest.approx(third.mean(), rel=0.15)


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("fcsn", [9.0]),
        ("stationary_csn", [-0.8]),
        ("nig", [0.5, 1.5]),
        ("nig", [-0.9, 1e-3]),
        ("nig", [0.1, 40.0]),
    ],
)
def test_each_density_in_pytensor_is_the_fields_own(name, law):
    z, law = np.linspace(-8, 8, 33), np.array(law)
    given = pt.dvector()
    logs = symbolic_log_pdf(FIELDS[name], pt.as_tensor(z), given)
    ours, slopes = pytensor.function([given], [logs, pt.grad(logs.sum(), given)], **PLAIN)(law)
    np.testing.assert_allclose(ours, FIELDS[name].log_pdf(z, law), rtol=1e-7, atol=1e-6)
    by_law = finite_differences(lambda at: FIELDS[name].log_pdf(z, at).sum(), law, 1e-7)
    np.testing.assert_allclose(slopes, by_law, rtol=1e-4)


def test_innovations_of_ones_own_have_their_own_density():
    with pm.Model() as model:
        innovations = pm.StudentT.dist(nu=pm.Gamma("nu", 2, 0.1))
        sf.LatticeField("w", SQUARE, phi=3.0, innovations=innovations, kernel="matern52", nodes=9)
    coefficients = np.random.default_rng(0).normal(size=81)
    logp = model.compile_logp([model["w_coefficients"]], **PLAIN)
    expected = stats.t(5).logpdf(Lattice(SQUARE, 9).sine_transform(coefficients)).sum()
    assert logp({"w_coefficients": coefficients, "nu_log__": np.log(5)}) == pytest.approx(expected)


@pytest.mark.parametrize(("field", "more"), [("fcsn", {}), ("nig", {"tail": 0.5})])
def test_jax_has_the_gradient_with_no_callback(field, more):
    import jax
    from pymc.sampling.jax import get_jaxified_logp

    with pm.Model() as model, quietly():
        skew = pm.Uniform("skew", -1, 1)
        phi = pm.LogNormal("phi", 1, 0.2)
        w = sf.LatticeField("w", SQUARE, 0, 1, phi, skew, field, "matern32", nodes=4, **more)
        pm.Poisson("y", pm.math.exp(w), observed=np.arange(22) % 4)
    point = {name: value + 0.3 for name, value in model.initial_point().items()}
    values = [point[each.name] for each in model.value_vars]
    gradient = jax.grad(get_jaxified_logp(model))
    assert "callback" not in str(jax.make_jaxpr(gradient)(values))
    expected = model.compile_dlogp(**PLAIN)(point)
    np.testing.assert_allclose(np.hstack(jax.jit(gradient)(values)), expected, atol=1e-8)


@pytest.mark.parametrize(("phi", "words"), [(0.2, "too short"), (30.0, "too long")])
def test_a_range_that_the_lattice_cannot_hold_is_named(phi, words):
    with pm.Model():
        with pytest.warns(sf.SkewfieldWarning, match=words):
            sf.LatticeField("fixed", SQUARE, phi=phi, skew=1, kernel="matern32")
        with pytest.warns(sf.SkewfieldWarning, match=words):
            sf.LatticeField("a", SQUARE, 0, 1, pm.LogNormal("b", np.log(phi)), 1, kernel="matern32")
        w = sf.LatticeField("good", SQUARE, phi=2, skew=1, kernel="matern32")
        with pytest.warns(sf.SkewfieldWarning, match=words):
            sf.LatticeField.check(w, [phi])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"kernel": "spherical"}, "spectrum"),
        ({"field": "csn", "skew": 0.5}, "stationary_csn"),
        ({"skew": None}, "needs skew"),
        ({"kernel": sf.Matern()}, "needs nu"),
        ({"nugget": 0.1}, "no nugget"),
        ({"nodes": (3, 4, 5)}, "one for each axis"),
        ({"sigma": np.ones(2)}, "scalar"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pm.Model(), pytest.raises(sf.InputError, match=words):
        sf.LatticeField("w", SQUARE, **{"phi": 2, "skew": 1} | options)
