"""A computation that fell short says so."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, scattered

import skewfield as sf
from skewfield.inference.inla.importance import verdict
from skewfield.inference.optimise import maximise
from skewfield.inference.papers import sandwich
from skewfield.inference.papers.pairs import SiteRows, site_modes
from skewfield.inference.posterior import regression
from skewfield.numerics.orthant.propagation import propagate
from skewfield.responses import Poisson


def test_a_failed_line_search_far_from_the_maximum_is_not_convergence():
    # The gradient promises a maximum two standard errors away, which the values deny.
    found = maximise(
        lambda x: (-abs(x[0]), np.array([2.0])), np.zeros(1), tolerance=0.02, inverse=np.eye(1)
    )
    assert not found.converged


def test_a_table_whose_error_is_not_a_number_fails(monkeypatch):
    monkeypatch.setattr(regression, "thread_map", lambda function, draws: [np.nan] * len(draws))
    model = sf.SpatialModel("c ~ 1", scattered(40), field="gaussian", anisotropic=True)
    assert "outgrew the table" in str(fit(model, "hmc", draws=20, tune=20).check())


def test_inlas_check_does_not_pass_on_a_nan():
    assert verdict({"shift": np.nan})


def test_propagation_that_cannot_settle_raises():
    with pytest.raises(FloatingPointError):
        propagate(np.zeros(2), np.array([[1, 0], [0, -1.0]]), 1e-3)


def test_a_site_mode_that_is_not_reached_is_nan():
    one = np.ones(1)
    rows = SiteRows(Poisson().likelihood(one), np.arange(2), one, one, -500 * one, one[:, None])
    assert np.isnan(site_modes(rows, 1e3)[0, 0])


def test_the_sandwich_does_not_hide_a_bug(monkeypatch):
    def broken(*arguments):
        raise ValueError("shapes differ")

    monkeypatch.setattr(sandwich.Sandwich, "_simulate", broken)
    data = scattered(30).assign(n=lambda d: np.rint(np.exp(2 + np.sin(d.x))))
    with pytest.raises(ValueError, match="shapes differ"):
        fit(sf.SpatialModel("n ~ 1", data, family="poisson", field="gaussian"), "aemg")


def test_vecchias_check_sees_repeated_sites():
    places = pd.concat([scattered(8)] * 40, ignore_index=True)
    known = {"beta": 0, "sigma": 1, "phi": 3, "nugget": 0.3, "lam": 0.1}
    data = sf.simulate("z ~ 1", known, places, seed=1)
    near, exact = (
        fit(sf.SpatialModel("z ~ 1", data, priors=known, neighbours=k)) for k in (10, None)
    )
    assert exact.loglik > near.loglik
    assert "enough to matter" in str(near.check())
