import numpy as np
import pytest
from helpers import REFERENCE, correlation, finite_differences, power, unit_grid
from scipy import integrate, special, stats

from skewfield.numerics.bivariate import log_bivariate_cdf
from skewfield.numerics.chebyshev import combine
from skewfield.numerics.fields import FIELDS
from skewfield.numerics.kernels import Matern, matern
from skewfield.numerics.normaliser import NormaliserTable, direct_log_normaliser
from skewfield.numerics.orthant import log_orthant, sobol_points
from skewfield.numerics.root_table import RootTable
from skewfield.numerics.roots import direct_root, unpack
from skewfield.numerics.sites import Sites, on_sphere
from skewfield.numerics.special import log_cdf


def test_log_cdf_matches_scipy():
    x = np.linspace(-40, 12, 4001)
    value, slope = np.array([log_cdf(v) for v in x]).T
    np.testing.assert_allclose(value, special.log_ndtr(x), rtol=1e-14, atol=1e-12)
    np.testing.assert_allclose(
        slope, np.exp(stats.norm.logpdf(x) - special.log_ndtr(x)), atol=1e-10
    )


@pytest.mark.parametrize("nu", [0.3, 0.5, 1.0, 1.5, 2.5, 3.7, 12.0])
def test_matern_matches_its_bessel_form(nu):
    points = unit_grid(4, 3)
    distances = Sites(points).distances
    value, slope = matern(distances, 1.7, nu)
    np.testing.assert_allclose(value, correlation(points, 1.7, nu=nu), atol=1e-13)
    numeric = finite_differences(lambda x: matern(distances, np.exp(x[0]), nu)[0], [np.log(1.7)])
    np.testing.assert_allclose(slope, numeric[0], atol=1e-9)


def test_a_very_smooth_matern_tends_to_the_gaussian_kernel():
    h = np.array([0, 1e-6, 0.5, 2])
    np.testing.assert_allclose(Matern(2000)(h, 1.0), np.exp(-(h**2) / 2), atol=2e-4)


@pytest.mark.parametrize("exponent", [-0.5, 0.5])
def test_root_derivatives_hold_where_eigenvalues_repeat(exponent):
    points = unit_grid(6, 6)
    rows = direct_root(Sites(points).distances, np.empty((0, 36)), 0.5, exponent, 3.0, 0.1)

    def root(x):
        return power(correlation(points, np.exp(x[0]), x[1]), exponent)

    x = [np.log(3), 0.1]
    expected = [root(x), *finite_differences(root, x)]
    np.testing.assert_allclose([unpack(row, 36) for row in rows], expected, atol=1e-8)


def test_a_table_is_the_same_whatever_it_has_dropped():
    sites = Sites(unit_grid(4, 4))
    roomy, cramped = (RootTable(sites, Matern(0.5), None, budget=b) for b in (1e9, 1))
    for phi in (1.0, 30.0, 0.2, 1.0):
        found = [combine(*table.expansion(phi, 0.3)) for table in (roomy, cramped)]
        np.testing.assert_array_equal(*found)
    assert len(cramped._cells) < len(roomy._cells)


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
    cov, d_cov, points = root @ root.T + 0.5 * np.eye(q), d_cov + d_cov.T, sobol_points(q)
    value, mean_bar, cov_bar = log_orthant(mean, cov, points)
    exact = stats.multivariate_normal.cdf(mean, cov=cov, abseps=1e-7, rng=rng)
    assert value == pytest.approx(np.log(exact), abs=1e-9 if q <= 2 else 5e-3)
    numeric = finite_differences(
        lambda t: log_orthant(mean + t * d_mean, cov + t * d_cov, points)[0], [0]
    )
    assert mean_bar @ d_mean + np.vdot(cov_bar, d_cov) == pytest.approx(numeric[0], rel=1e-6)


def test_equicorrelated_orthant_at_200():
    value = log_orthant(np.zeros(200), (1 + np.eye(200)) / 2, sobol_points(200))[0]
    assert value == pytest.approx(-np.log(201), abs=0.05)


@pytest.mark.parametrize("case", REFERENCE["csn_field_log_normaliser"]["cases"])
def test_csn_normaliser_matches_reference(case):
    distances = Sites(unit_grid(20, 10)).distances
    found = direct_log_normaliser(
        distances, sobol_points(200), 0.5, case["phi"], case["gamma"] ** 2
    )
    assert found[0] == pytest.approx(case["log_z"], abs=0.05)


@pytest.mark.slow
def test_tabulated_csn_normaliser_matches_reference():
    table = NormaliserTable(Sites(unit_grid(20, 10)), Matern(0.5))
    for case in REFERENCE["csn_field_log_normaliser"]["cases"]:
        found = table.evaluate(case["phi"], case["gamma"] ** 2)[0, 0]
        assert found == pytest.approx(case["log_z"], abs=0.05)


def test_tabulated_normaliser_equals_direct_inside_and_beyond_the_table():
    sites = Sites(unit_grid(4, 4))
    table = NormaliserTable(sites, Matern(1.5))
    for phi, rho in [(1, 0.9), (3, 0.2), (2, 0.0), (1e-4, 0.5), (1e4, 0.5), (2, 1 - 1e-7)]:
        direct = direct_log_normaliser(sites.distances, sobol_points(16), 1.5, phi, rho)
        assert table.evaluate(phi, rho)[0, 0] == pytest.approx(direct[0], abs=0.05)


def test_csn_field_draws_at_200_sites_have_the_mean_that_the_normaliser_implies():
    c, gamma = correlation(unit_grid(20, 10), 4.0), 0.95
    omega = gamma**2 * c + (1 - gamma**2) * np.eye(200)
    expected = gamma * c @ log_orthant(np.zeros(200), omega, sobol_points(200))[1]
    averages = FIELDS["csn"].draw(c, gamma, 100, np.random.default_rng(0)).mean(axis=1)
    assert averages.mean() == pytest.approx(expected.mean(), abs=4 * averages.std() / 10)


def test_chordal_distance_crosses_the_date_line():
    points = on_sphere(np.array([[179.5, 0], [-179.5, 0], [180, 10], [-180, 10]]))
    distances = Sites(points).distances
    assert distances[0, 1] == pytest.approx(111.19, abs=0.01)
    assert distances[2, 3] == 0
