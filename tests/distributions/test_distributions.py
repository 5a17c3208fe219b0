"""CSN and FCSN. Most graphs run on the Python backend, which calls the same compiled kernels
without compiling each graph; `test_pymc.py` runs them under Numba."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import REFERENCE, correlation, finite_differences, unit_grid
from scipy import stats

import skewfield as sf

COV = np.array(REFERENCE["csn_logp"]["cases"][0]["cov"])
MU = np.array([0.5, -1, 2])


@pytest.fixture(autouse=True)
def python_backend():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def csn_parameters(q):
    rng = np.random.default_rng(q)
    root = rng.normal(size=(q, q))
    return [MU, COV, rng.normal(size=(q, 3)), rng.normal(size=q), root @ root.T / q + np.eye(q)]


def assert_gradients(make, values):
    """Compare each parameter's gradient with finite differences along a random direction."""
    rng, inputs = np.random.default_rng(0), [pt.tensor(shape=np.shape(v)) for v in values]
    logp = pm.logp(make(*inputs[1:]), inputs[0])
    function = pytensor.function(inputs, [logp, *pt.grad(logp, inputs)])
    for k, gradient in enumerate(function(*values)[1:]):
        direction = rng.normal(size=gradient.shape)
        if direction.ndim == 2 and np.array_equal(values[k], values[k].T):
            direction = (direction + direction.T) / 10

        def moved(t, k=k, direction=direction):
            return function(*values[:k], values[k] + t[0] * direction, *values[k + 1 :])[0]

        assert np.sum(gradient * direction) == pytest.approx(
            finite_differences(moved, [0])[0], rel=1e-5
        )


@pytest.mark.parametrize("case", REFERENCE["csn_logp"]["cases"])
def test_csn_matches_r(case):
    dist = sf.CSN.dist(*(case[name] for name in ("mu", "cov", "gamma", "nu", "delta")))
    np.testing.assert_allclose(pm.logp(dist, case["x"]).eval(), case["logp"], atol=1e-8)


@pytest.mark.parametrize("case", REFERENCE["fcsn_logp"]["cases"])
def test_fcsn_matches_r(case):
    dist = sf.FCSN.dist(case["mu"], case["cov"], case["lam"])
    np.testing.assert_allclose(pm.logp(dist, case["x"]).eval(), case["logp"], atol=1e-8)


@pytest.mark.parametrize("q", [1, 2, 4])
def test_csn_gradients(q):
    assert_gradients(sf.CSN.dist, [np.array([1.0, 0, 1.5]), *csn_parameters(q)])


@pytest.mark.parametrize("root", ["symmetric", "cholesky"])
def test_fcsn_gradients_on_a_regular_grid(root):
    x = np.random.default_rng(1).normal(size=25)
    values = [x, np.zeros(25), correlation(unit_grid(5, 5), 2.0), np.array(2.5)]
    assert_gradients(lambda *parameters: sf.FCSN.dist(*parameters, root=root), values)


@pytest.mark.parametrize(
    ("make", "moments"),
    [
        (lambda **k: sf.FCSN.dist(MU, COV, 3.0, **k), lambda d: (MU, COV)),
        (lambda **k: sf.FCSN.dist(MU, COV, -3.0, root="cholesky", **k), lambda d: (MU, COV)),
        (lambda **k: sf.CSN.dist(*csn_parameters(2), **k), None),
        (lambda **k: sf.CSN.dist(*csn_parameters(5), **k), None),
        (lambda **k: sf.CSN.dist(MU, COV, np.eye(3), [3, 3, 3], **k), None),
    ],
    ids=["fcsn", "cholesky", "q2", "q5", "rare-orthant"],
)
@pytest.mark.slow
def test_draws_agree_with_moments_and_logp(make, moments):
    count, dist = 4000, make()
    mean, cov = (
        moments(dist) if moments else (sf.CSN.mean(dist).eval(), sf.CSN.covariance(dist).eval())
    )
    draws = pm.draw(make(size=count), random_seed=1)
    centred = draws - mean
    products = centred[:, :, None] * centred[:, None, :]
    assert (np.abs(centred.mean(axis=0)) < 4 * centred.std(axis=0) / count**0.5).all()
    assert (np.abs(products.mean(axis=0) - cov) < 4 * products.std(axis=0) / count**0.5).all()
    # Stein's identity, E[f(x) ∇log p(x) + ∇f(x)] = 0 with f = |x - mean|², ties draws to logp.
    x = pt.matrix()
    score = pt.grad(pm.logp(dist, x).sum(), x).eval({x: draws})
    stein = (centred**2).sum(axis=1, keepdims=True) * score + 2 * centred
    assert (np.abs(stein.mean(axis=0)) < 4 * stein.std(axis=0) / count**0.5).all()


def test_one_dimension_is_scipys_skew_normal():
    x = np.linspace(-3, 6, 7)
    found = pm.logp(sf.CSN.dist(1.0, [[4.0]], [[1.5]]), x[:, None]).eval()
    np.testing.assert_allclose(found, stats.skewnorm.logpdf(x, 3, 1, 2), atol=1e-10)


def test_marginal_integrates_the_joint_and_conditional_divides_it():
    joint, point = sf.CSN.dist(*csn_parameters(2)), np.array([1.0, -0.5, 2.5])
    line = np.linspace(-12, 10, 201)
    slice_ = np.column_stack([np.full(201, 1.0), line, np.full(201, 2.5)])
    marginal = pm.logp(sf.CSN.marginal(joint, [2, 0]), point[[2, 0]]).eval()
    integral = np.trapezoid(np.exp(pm.logp(joint, slice_).eval()), line)
    assert marginal == pytest.approx(np.log(integral), abs=1e-8)
    conditional = pm.logp(sf.CSN.conditional(joint, [2, 0], point[[2, 0]]), point[[1]]).eval()
    assert marginal + conditional == pytest.approx(pm.logp(joint, point).eval(), abs=1e-9)


def test_batches_equal_their_members():
    covs, lams, x = np.stack([COV, 2 * COV]), np.array([[1.0], [-2.0], [0.0]]), MU + 0.3
    batch = sf.FCSN.dist(MU, covs, lams)
    assert pm.draw(batch).shape == (3, 2, 3)
    singles = [[pm.logp(sf.FCSN.dist(MU, c, lam), x).eval() for c in covs] for lam in lams[:, 0]]
    np.testing.assert_allclose(pm.logp(batch, x).eval(), singles)
    batch = sf.CSN.dist(MU, covs, np.ones((1, 3)), shape=(4, 2, 3))
    assert pm.draw(batch).shape == pm.distributions.distribution.support_point(batch).eval().shape
    assert pm.logp(batch, x).eval()[3, 1] == pm.logp(sf.CSN.dist(MU, covs[1], np.ones(3)), x).eval()


@pytest.mark.parametrize("bad", [-COV, np.ones((3, 3)), COV * np.nan, COV + np.triu(COV, 1)])
def test_an_invalid_covariance_gives_minus_infinity(bad):
    for dist in (
        sf.FCSN.dist(MU, bad, 1.0),
        sf.FCSN.dist(MU, bad, 1.0, root="cholesky"),
        sf.CSN.dist(MU, bad, np.ones(3)),
        sf.CSN.dist(MU, COV, np.eye(3), delta=bad),
    ):
        assert pm.logp(dist, MU).eval() == -np.inf


def test_mismatched_shapes_are_named():
    with pytest.raises(sf.InputError, match="mu has length 2"):
        sf.FCSN.dist([0, 0], COV, 1.0)
    with pytest.raises(sf.InputError, match="delta must be 1 by 1"):
        sf.CSN.dist(MU, COV, np.ones(3), delta=np.eye(2))
