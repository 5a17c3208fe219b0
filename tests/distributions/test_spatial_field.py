import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from helpers import REFERENCE, SKEWS, as_csn, correlation, field_logp, finite_differences, unit_grid
from pytensor.graph.traversal import ancestors

import skewfield as sf
from skewfield.distributions.ops import Call

GRID = unit_grid(4, 4)
X = np.random.default_rng(0).normal(size=16)


@pytest.fixture(autouse=True)
def python_backend():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def skew_of(field):
    return next(iter(SKEWS[field].values()), None)


def test_meuse_log_likelihood_matches_reference(meuse):
    case = REFERENCE["meuse_fcsn_fixed"]
    mu = np.column_stack([np.ones(155), meuse.cadmium, meuse.lead]) @ case["beta"]
    dist = sf.SpatialField.dist(meuse[["x", "y"]], mu, 60, 120, 2.5, nugget=0.1)
    assert pm.logp(dist, meuse.zinc.to_numpy()).eval() == pytest.approx(case["loglik"], abs=1e-5)


@pytest.mark.parametrize("observed", [True, False])
@pytest.mark.parametrize("nugget", ["none", "fixed", "free"])
@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, 0.8])
def test_tabulated_equals_direct_inside_and_beyond_the_table(nu, nugget, observed):
    phi, share, value = pt.scalar(), pt.scalar(), pt.vector()
    given = {"none": 0.0, "fixed": 0.2, "free": share}[nugget]
    dist = sf.SpatialField.dist(GRID, 0.3, 1.5, phi, 2.5, kernel=sf.Matern(nu), nugget=given)
    shares = {"none": [0.0], "fixed": [0.2], "free": [0.0, 1e-7, 0.01, 0.6, 0.9999]}[nugget]
    smooth = 0.3 + np.sin(GRID.sum(axis=1) / 9)
    logp = pm.logp(dist, smooth if observed else value)
    function = pytensor.function([phi, share, value], logp, on_unused_input="ignore")
    for g in shares:
        # Further out, a smooth kernel with no nugget is too ill-conditioned to have an answer.
        longest = 3000 if g >= 0.01 or nu < 1 else {1.5: 40, 2.5: 10}[nu]
        for r in np.geomspace(0.003, longest, 19):
            direct = field_logp("fcsn", correlation(GRID, r, g, nu), smooth - 0.3, 1.5, 2.5)
            assert function(r, g, smooth) == pytest.approx(direct, abs=1e-5, rel=1e-9)


@pytest.mark.parametrize("field", SKEWS)
def test_each_field_is_its_general_csn_and_has_right_gradients(field):
    x, p = pt.vector(), pt.vector(shape=(5,))
    skew = p[4] if SKEWS[field] else None
    dist = sf.SpatialField.dist(GRID[:9], p[0], p[1], p[2], skew, field=field, nugget=p[3])
    logp = pm.logp(dist, x)
    function = pytensor.function([x, p], [logp, *pt.grad(logp, [x, p])])
    for phi in (1.7, 900.0):
        point = np.array([0.3, 1.5, phi, 0.2, skew_of(field) or 0])
        value, x_grad, p_grad = function(X[:9], point)
        general = sf.CSN.dist(*as_csn(field, correlation(GRID[:9], phi, 0.2), 0.3, 1.5, point[4]))
        assert value == pytest.approx(
            pm.logp(general, X[:9]).eval(), abs=0.05 if field == "csn" else 1e-6
        )
        by_x = finite_differences(lambda v, point=point: function(v, point)[0], X[:9])
        np.testing.assert_allclose(x_grad, by_x, atol=1e-6)
        np.testing.assert_allclose(
            p_grad, finite_differences(lambda v: function(X[:9], v)[0], point), atol=1e-6
        )


@pytest.mark.parametrize(
    "trend",
    [
        lambda b: np.column_stack([GRID, X**2]) @ b,
        lambda b: b[0] + b[1] * GRID[:, 0],
        lambda b: b[2],
    ],
)
def test_a_linear_trend_is_recognised_and_changes_nothing(trend):
    b, value = pt.vector(shape=(3,)), pt.vector()
    dist = sf.SpatialField.dist(GRID, trend(b), 1.2, 2.0, 1.5)
    fast, general = pm.logp(dist, X), pm.logp(dist, value)
    node = next(v.owner for v in ancestors([fast]) if v.owner and isinstance(v.owner.op, Call))
    assert node.op.routine._solver.basis is not None
    outputs = [[logp, pt.grad(logp, b)] for logp in (fast, general)]
    found = pytensor.function([b, value], outputs[0] + outputs[1])([0.1, -0.2, 0.3], X)
    np.testing.assert_allclose(np.append(*found[:2]), np.append(*found[2:]), atol=1e-6)


@pytest.mark.parametrize("field", SKEWS)
def test_draws_have_the_general_csn_moments(field):
    points, skew = GRID[:3], skew_of(field)
    dist = sf.SpatialField.dist(points, 1.0, 2.0, 1.5, skew, field=field, nugget=0.1, size=4000)
    draws = pm.draw(dist, random_seed=2)
    general = sf.CSN.dist(*as_csn(field, correlation(points, 1.5, 0.1), 1.0, 2.0, skew or 0))
    np.testing.assert_allclose(
        draws.mean(axis=0), sf.CSN.mean(general).eval(), atol=4 * 2 / 4000**0.5
    )
    np.testing.assert_allclose(
        np.cov(draws.T), sf.CSN.covariance(general).eval(), atol=4 * 6 / 4000**0.5
    )


def test_invalid_parameters_give_minus_infinity():
    p = pt.vector(shape=(4,))
    dist = sf.SpatialField.dist(GRID, 0, p[0], p[1], p[2], field="stationary_csn", nugget=p[3])
    function = pytensor.function([p], pm.logp(dist, X))
    for k, bad in [
        (0, -1),
        (0, np.nan),
        (1, 0),
        (1, np.inf),
        (1, 1e300),
        (2, 1),
        (3, 1),
        (3, -0.1),
    ]:
        point = np.array([1, 2, 0.5, 0.0])
        point[k] = bad
        assert function(point) == -np.inf


def test_batched_parameters_equal_their_members():
    phis = np.array([1.0, 3.0])
    found = pm.logp(sf.SpatialField.dist(GRID, 0, 1, phis, 2.0), X).eval()
    np.testing.assert_allclose(
        found, [field_logp("fcsn", correlation(GRID, p), X, 1, 2.0) for p in phis]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sites": GRID[[0, 1, 0]]}, "rows 0, 2"),
        ({"sites": np.zeros((6000, 2))}, "limit of 5,000"),
        ({"field": "gaussian"}, "no skewness"),
        ({"kernel": "cubic"}, "matern32"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(sf.InputError, match=message):
        sf.SpatialField.dist(**{"sites": GRID, "phi": 1, "skew": 1} | options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: sf.SpatialField.dist(GRID, phi=-2.0, skew=1.0),
        lambda: sf.SpatialField.dist(GRID, sigma=[1, -1.0], phi=2.0, skew=1.0),
        lambda: sf.SpatialField.dist(GRID, phi=2.0, skew=1.0, nugget=1.5),
        lambda: sf.SpatialField.dist(GRID, phi=2.0, skew=1.0, field="stationary_csn"),
        lambda: sf.FCSN.dist(0, [[1, 2], [2, 1]], 1.0),
        lambda: sf.FCSN.dist(0, [[1, 0.5], [0, 1]], 1.0, root="cholesky"),
        lambda: sf.CSN.dist(0, [[1, 2], [2, 1]], [0.1, 0.1]),
        lambda: sf.CSN.dist(0, np.eye(2), [3, 3], delta=-1.0),
    ],
)
def test_invalid_parameters_give_no_draws(make):
    with pytest.raises(ValueError, match="must"):
        pm.draw(make())


def test_second_derivatives_are_refused_by_name():
    with pm.Model() as model:
        sf.FCSN("y", pm.Normal("mu"), np.eye(2), 1.0, observed=[0.3, -0.2])
    with pytest.raises(NotImplementedError, match="no second derivatives"):
        pm.find_hessian({"mu": np.array(0.0)}, model=model)
