import numpy as np
import pytest
from helpers import correlation, finite_differences, fit, power, unit_grid

import skewfield as sf
from skewfield.covariance.kernels import KERNELS, Matern
from skewfield.covariance.model import Covariance
from skewfield.solvers.dense import Solver
from skewfield.solvers.root_table import RootTable
from skewfield.solvers.tabulated import TabulatedSolver
from skewfield.space import Sites

POINTS = unit_grid(5, 5)  # Where eigenvalues repeat.
W, LEFT = np.random.default_rng(0).normal(size=(2, 25))
SOLVERS = {"tabulated": TabulatedSolver}


def answers(factor, w):
    """Return everything that a factorisation can be asked."""
    gradients, new = np.zeros((3, 2)), (np.full((1, 25), 0.01), np.ones(1))
    return [
        factor.log_determinant,
        factor.whiten(w),
        factor.pull_back_whitening(w, LEFT, gradients[0]),
        factor.colour(W),
        factor.pull_back_colouring(W, LEFT, gradients[1]),
        *factor.gaussian_kernel(w, gradients[2]),
        gradients * factor.values,
        factor.inverse_root(),
        factor.root(),
        *factor.krige_left_out(W),
        *factor.krige(W, *new),
        *factor.border(W, *new),
    ]


@pytest.mark.parametrize("has_basis", [False, True])
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_gives_the_dense_ones_answers(name, kernel, has_basis):
    basis, w = (np.array([W, LEFT]), np.array([0.7, -2])) if has_basis else (None, W)
    ours, dense = (
        kind(Sites(POINTS), Covariance(KERNELS[kernel]), basis) for kind in (SOLVERS[name], Solver)
    )
    for values in np.array([(0.6, 0.3), (1.7, 0.05), (30, 0.6), (1e-3, 0.2), (1.7, 0.99999)]):
        for found, expected in zip(
            answers(ours.at(values), w), answers(dense.at(values), w), strict=True
        ):
            np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)


def test_the_dense_solver_equals_its_definitions():
    def direct(v):
        c = correlation(POINTS, *v)
        half_log_det = np.linalg.slogdet(c)[1] / 2
        kernel = -W @ np.linalg.solve(c, W) / 2 - half_log_det
        return np.array(
            [LEFT @ power(c, -0.5) @ W - half_log_det, LEFT @ power(c, 0.5) @ W, kernel]
        )

    values = np.array([3.0, 0.1])
    found = answers(Solver(Sites(POINTS), Covariance(Matern(0.5))).at(values), W)
    np.testing.assert_allclose(
        [LEFT @ found[1] - found[0] / 2, LEFT @ found[3], found[5]], direct(values)
    )
    np.testing.assert_allclose(found[7] / values, finite_differences(direct, values).T, rtol=1e-6)


def test_a_table_is_the_same_whatever_it_has_dropped():
    solver = Solver(Sites(unit_grid(4, 4)), Covariance(Matern(0.5)))
    roomy, cramped = (RootTable(solver, None, -0.5, 1e-9) for _ in range(2))
    cramped.budget = 1
    for phi in (1.0, 30.0, 0.2, 1.0):
        np.testing.assert_array_equal(
            *(t.read(np.array([phi, 0.3]), True) for t in (roomy, cramped))
        )
    assert len(cramped._cells) < len(roomy._cells)


@pytest.mark.parametrize("kernel", ["exponential", "spherical", "squared_exponential"])
def test_a_fit_says_when_the_dense_solver_took_over(meuse, kernel, tmp_path):
    result = fit(sf.SpatialModel("log(zinc) ~ 1", meuse[::3], kernel=kernel), "ml", profile=False)
    assert ("but dense in" in result.info["solver"]) == (kernel == "spherical")
    result.save(tmp_path / "fit.nc")
    assert sf.load(tmp_path / "fit.nc").model.kernel == KERNELS[kernel]
    exact = sf.SpatialModel(
        "log(zinc) ~ 1", meuse[::3], kernel=kernel, priors=dict(result.estimates)
    )
    assert result.loglik == pytest.approx(sf.fit(exact).loglik, abs=1e-6)
