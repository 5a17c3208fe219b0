import numpy as np
import pandas as pd
import pytest
from helpers import correlation, fit, scattered, unit_grid

import skewfield as sf

KNOWN = {"beta": 0, "sigma": 1, "phi": 3, "nugget": 0.1}
GRID = pd.DataFrame(unit_grid(20, 20) / 2 + 0.25, columns=["x", "y"])


@pytest.fixture(scope="module")
def known():
    data = sf.simulate("z ~ 1", KNOWN, scattered(25), field="gaussian", seed=1)
    return sf.fit(sf.SpatialModel("z ~ 1", data, field="gaussian", priors=KNOWN))


def posterior(result):
    """The grid's mean and covariance, by kriging."""
    data = result.model.data
    cov = correlation(pd.concat([data, GRID])[["x", "y"]], 3, 0.1)
    weights = np.linalg.solve(cov[:25, :25], cov[:25, 25:])
    return data["z"].to_numpy() @ weights, cov[25:, 25:] - cov[25:, :25] @ weights


def weights_on(cov, cells):
    return np.linalg.solve(cov[np.ix_(cells, cells)], cov[cells])


def test_the_stated_gain_is_the_kriging_variances_and_beats_random_sites(known):
    cov = posterior(known)[1]

    def gain(cells):
        return np.sum(cov[cells] * weights_on(cov, cells)) / np.trace(cov)

    advised = known.next_sites(GRID, 10, seed=1)
    assert advised["total_gain"].iloc[-1] == pytest.approx(gain(advised.index), rel=0.1)
    assert advised["gain"].sum() == pytest.approx(advised["total_gain"].iloc[-1])
    rng = np.random.default_rng(0)
    assert gain(advised.index) > max(gain(rng.permutation(400)[:10]) for _ in range(50))


def test_the_stated_gain_at_a_threshold_comes_about(known):
    mean, cov = posterior(known)
    truths = np.random.default_rng(0).multivariate_normal(mean, cov, 3000)

    def gain(cells):
        updated = mean + (truths - mean)[:, cells] @ weights_on(cov, cells)
        before, after = (np.mean((k > 0.8) != (truths > 0.8)) for k in (mean, updated))
        return 1 - after / before

    advised = known.next_sites(GRID, 10, threshold=0.8, seed=1)
    assert advised["total_gain"].iloc[-1] == pytest.approx(gain(advised.index), rel=0.15)
    assert gain(advised.index) > gain(known.next_sites(GRID, 10, seed=1).index)
    with pytest.raises(sf.InputError, match="no sample would help"):
        known.next_sites(GRID, 3, threshold=50)


def test_noisier_counts_promise_less():
    gains = []
    for level in (0, 4):
        truth = {"beta": level, "sigma": 0.5, "phi": 3}
        options = {"family": "poisson", "field": "gaussian"}
        data = sf.simulate("n ~ 1", truth, scattered(15), seed=1, **options)
        result = fit(sf.SpatialModel("n ~ 1", data, priors=truth, **options), "laplace")
        gains.append(result.next_sites(GRID[::3], 5, seed=1)["total_gain"].iloc[-1])
    assert 0 < gains[0] < 0.7 * gains[1]
