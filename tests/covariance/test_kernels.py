import numpy as np
import pytest
from helpers import correlation, finite_differences, scattered, unit_grid
from scipy.spatial.distance import cdist

import skewfield as sf
from skewfield.covariance.kernels import KERNELS, Matern
from skewfield.space import on_sphere


@pytest.mark.parametrize("nu", [0.3, 0.5, 1.0, 1.5, 2.5, 3.7, 12.0])
def test_matern_matches_its_bessel_form(nu):
    points = unit_grid(4, 3)
    distances = cdist(points, points)
    value, slope = Matern(nu).with_slope(distances / 1.7)
    np.testing.assert_allclose(value, correlation(points, 1.7, nu=nu), atol=1e-13)
    numeric = finite_differences(lambda x: Matern(nu)(distances, np.exp(x[0])), [np.log(1.7)])
    np.testing.assert_allclose(slope, numeric[0], atol=1e-9)


def test_a_very_smooth_matern_tends_to_the_gaussian_kernel():
    h = np.array([0, 1e-6, 0.5, 2])
    np.testing.assert_allclose(Matern(2000)(h, 1.0), np.exp(-(h**2) / 2), atol=2e-4)


def test_chordal_distance_crosses_the_date_line():
    points = on_sphere(np.array([[179.5, 0], [-179.5, 0], [180, 10], [-180, 10]]))
    distances = cdist(points, points)
    assert distances[0, 1] == pytest.approx(111.19, abs=0.01)
    assert distances[2, 3] == 0


def test_the_spherical_and_squared_exponential_kernels_and_their_slopes():
    h = np.array([0, 0.3, 0.9, 1.5])
    inside = h < 1
    spherical = (1 - 1.5 * h + 0.5 * h**3) * inside, 1.5 * (h - h**3) * inside
    np.testing.assert_allclose(KERNELS["spherical"].with_slope(h), spherical, atol=1e-9)
    smooth = np.exp(-h * h / 2) * np.array([h**0, h * h])
    np.testing.assert_allclose(KERNELS["squared_exponential"].with_slope(h), smooth, atol=1e-9)


@pytest.mark.parametrize(
    "wrong", [lambda h: 2 * np.exp(-h), lambda h: 1 - np.exp(-h) - h, lambda h: 1.0]
)
def test_a_function_that_is_no_correlation_is_refused(wrong):
    kernel = type("Mine", (sf.Kernel,), {"correlation": staticmethod(wrong)})()
    with pytest.raises(sf.InputError, match=r"Mine\.correlation must"):
        sf.SpatialModel("c ~ 1", scattered(9), kernel=kernel)
