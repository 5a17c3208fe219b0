"""Large errors neither sway a transform, nor flatten a map unseen, nor derail a fit."""

import numpy as np
import pytest
from helpers import fit, scattered

import skewfield as sf

OPTIONS = {"field": "gaussian", "errors": "se"}
TRUTH = {"beta": [3], "sigma": 0.8, "phi": 2.5, "nugget": 0.01}


def lognormal(seed):
    data = sf.simulate("z ~ 1", TRUTH, scattered(120, seed), field="gaussian", seed=seed)
    noise = np.random.default_rng(seed).normal(0, 0.3, 120)
    return data.assign(z=np.exp(data.z + noise), se=0.3 * np.exp(data.z))


@pytest.mark.parametrize("transform", ["boxcox", "two_power"])
def test_errors_of_a_third_do_not_run_away_with_the_power(transform):
    for seed in range(3):
        data = lognormal(seed)
        truth = data.se[90:] / 0.3
        misses = []
        for errors in (None, "se"):
            model = sf.SpatialModel(
                "z ~ 1", data[:90], field="gaussian", transform=transform, errors=errors
            )
            mapped = fit(model, "ml").predict(data[90:].drop(columns="se"))["mean"].to_numpy()
            misses.append(np.sqrt(np.mean((mapped - truth) ** 2)))
        assert misses[1] < 1.3 * misses[0]


@pytest.mark.parametrize("method", ["ml", "inla"])
@pytest.mark.parametrize(
    ("response", "transform"), [("z", None), ("log(z)", None), ("z", "boxcox")]
)
def test_rows_in_doubt_have_no_weight(method, response, transform):
    data = lognormal(1).assign(se=lambda d: d.se / 3)
    data.loc[:4, ["z", "se"]] = 999999, 1e9
    without, doubtful = (
        fit(sf.SpatialModel(f"{response} ~ 1", rows, transform=transform, **OPTIONS), method)
        for rows in (data[5:], data)
    )
    spreads = without.summary().iloc[:, 1]
    gaps = (doubtful.estimates - without.estimates) / spreads
    assert gaps[["beta[Intercept]", "sigma", "phi"]].abs().max() < 0.2
    assert doubtful.loo().rmse == pytest.approx(without.loo().rmse, rel=0.03)


@pytest.mark.parametrize("method", ["ml", "inla"])
def test_variances_given_as_errors_are_pointed_out(meuse, method):
    for se, is_named in ((30, False), (900, True)):
        result = fit(sf.SpatialModel("zinc ~ 1", meuse[::3].assign(se=se), **OPTIONS), method)
        assert ("not variances" in str(result.check())) == is_named
