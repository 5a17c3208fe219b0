import numpy as np
import pytest
from helpers import finite_differences
from scipy import integrate, special, stats

from skewfield.numerics.orthant.bivariate import log_bivariate_cdf
from skewfield.numerics.orthant.probability import log_orthant
from skewfield.numerics.polynomials import ball_points, term_count
from skewfield.numerics.special import log_cdf


def test_log_cdf_matches_scipy():
    x = np.linspace(-40, 12, 4001)
    value, slope = np.array([log_cdf(v) for v in x]).T
    np.testing.assert_allclose(value, special.log_ndtr(x), rtol=1e-14, atol=1e-12)
    np.testing.assert_allclose(
        slope, np.exp(stats.norm.logpdf(x) - special.log_ndtr(x)), atol=1e-10
    )


@pytest.mark.parametrize("rho", [-0.999, -0.6, 0.0, 0.3, 0.999])
@pytest.mark.parametrize(("a", "b"), [(0.3, -1), (2, 2.5), (-7, -6), (-20, 1), (1.5, -1.5), (0, 0)])
def test_bivariate_cdf_is_accurate_in_the_log(a, b, rho):
    def log_integrand(x):
        return stats.norm.logpdf(x) + special.log_ndtr((b - rho * x) / np.sqrt(1 - rho**2))

    x = a - np.concatenate([[0], np.geomspace(1e-9, 12, 40001)])[::-1]
    peak = log_integrand(x).max()
    expected = peak + np.log(integrate.simpson(np.exp(log_integrand(x) - peak), x=x))
    assert log_bivariate_cdf(a, b, rho)[0] == pytest.approx(expected, rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("q", [1, 2, 3, 7])
def test_orthant_value_and_gradients(q):
    rng = np.random.default_rng(q)
    root, mean, d_mean, d_cov = (rng.normal(size=s) for s in ((q, q), q, q, (q, q)))
    cov, d_cov = root @ root.T + 0.5 * np.eye(q), d_cov + d_cov.T
    value, mean_grad, cov_grad = log_orthant(mean, cov)
    exact = stats.multivariate_normal.cdf(mean, cov=cov, abseps=1e-7, rng=rng)
    assert value == pytest.approx(np.log(exact), abs=1e-9 if q <= 2 else 5e-3)
    numeric = finite_differences(lambda t: log_orthant(mean + t * d_mean, cov + t * d_cov)[0], [0])
    assert mean_grad @ d_mean + np.vdot(cov_grad, d_cov) == pytest.approx(numeric[0], rel=1e-6)


def test_equicorrelated_orthant_at_200():
    value = log_orthant(np.zeros(200), (1 + np.eye(200)) / 2)[0]
    assert value == pytest.approx(-np.log(201), abs=0.05)


@pytest.mark.parametrize("axes", range(1, 7))
def test_the_fewest_nodes_reach_every_side_of_the_ball(axes):
    spreads = np.linalg.svd(ball_points(axes, int(1.4 * term_count(axes, 2)) + 1))[1]
    assert spreads.min() > 0.5 * spreads.max()
