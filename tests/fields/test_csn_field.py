import numpy as np
import pytest
from helpers import REFERENCE, correlation, unit_grid

from skewfield.covariance.kernels import Matern
from skewfield.covariance.model import Covariance
from skewfield.fields import FIELDS
from skewfield.fields.csn_normaliser import NormaliserTable, direct_log_normaliser
from skewfield.numerics.orthant.probability import log_orthant
from skewfield.solvers.dense import Solver
from skewfield.space import Sites


@pytest.mark.parametrize("case", REFERENCE["csn_field_log_normaliser"]["cases"])
def test_csn_normaliser_matches_reference(case):
    found = direct_log_normaliser(
        Sites(unit_grid(20, 10)), Covariance(Matern(0.5)), case["phi"], case["gamma"] ** 2
    )
    assert found[0] == pytest.approx(case["log_z"], abs=0.05)


@pytest.mark.slow
def test_tabulated_csn_normaliser_matches_reference():
    table = NormaliserTable(Sites(unit_grid(20, 10)), Covariance(Matern(0.5)))
    for case in REFERENCE["csn_field_log_normaliser"]["cases"]:
        found = table.evaluate(case["phi"], case["gamma"] ** 2)[0, 0]
        assert found == pytest.approx(case["log_z"], abs=0.05)


def test_tabulated_normaliser_equals_direct_inside_and_beyond_the_table():
    sites = Sites(unit_grid(4, 4))
    table = NormaliserTable(sites, Covariance(Matern(1.5)))
    for phi, rho in [(1, 0.9), (3, 0.2), (2, 0.0), (1e-4, 0.5), (1e4, 0.5), (2, 1 - 1e-7)]:
        direct = direct_log_normaliser(sites, Covariance(Matern(1.5)), phi, rho)
        assert table.evaluate(phi, rho)[0, 0] == pytest.approx(direct[0], abs=0.05)


def test_csn_field_draws_at_200_sites_have_the_mean_that_the_normaliser_implies():
    c, gamma = correlation(unit_grid(20, 10), 4.0), 0.95
    omega = gamma**2 * c + (1 - gamma**2) * np.eye(200)
    expected = gamma * c @ log_orthant(np.zeros(200), omega)[1]
    factor = Solver(Sites(unit_grid(20, 10)), Covariance(Matern(0.5))).at(np.array([4.0, 0]))
    averages = (
        FIELDS["csn"].draw(factor, np.array([gamma]), 100, np.random.default_rng(0)).mean(axis=1)
    )
    assert averages.mean() == pytest.approx(expected.mean(), abs=4 * averages.std() / 10)
