"""Advice can be followed."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, quietly, scattered

import skewfield as sf


def test_next_sites_are_not_in_the_past():
    rows = scattered(15).merge(pd.DataFrame({"year": [2018, 2019, 2020]}), "cross")
    truth = {"beta": [0], "sigma": 1, "phi": 3, "phi_time": 2, "nugget": 0.1}
    options = {"field": "gaussian", "time": "year"}
    data = sf.simulate("z ~ 1", truth, rows, seed=1, **options)
    result = fit(sf.SpatialModel("z ~ 1", data, priors=truth, **options))
    assert set(result.next_sites(sf.make_grid(result.model, 30), 8, seed=1)["year"]) == {2020}
    with pytest.warns(sf.SkewfieldWarning, match="these sites are in the past"):
        result.next_sites(sf.make_grid(result.model, 30, times=[2018]), 2, seed=1)


@pytest.mark.parametrize("threshold", [None, 0.3])
def test_rows_that_are_known_exactly_are_said_to_be(threshold):
    data = scattered(30).assign(z=lambda d: np.sin(d.x))
    result = fit(sf.SpatialModel("z ~ 1", data, field="gaussian", nugget=False), "ml")
    with pytest.raises(sf.InputError, match="known exactly"):
        result.next_sites(data, 3, threshold=threshold)


def test_a_choice_advises_no_model_that_it_has_tried():
    data = scattered(60).assign(z=lambda d: np.exp(3 + np.sin(d.x) / 2 + d.c / 10))
    data.loc[:2, "z"] *= [20, 0.05, 15]
    with quietly():
        choice = sf.choose("z ~ 1", data, field="gaussian", method="ml", seed=1, progress=False)
    assert "Look for errors in the most extreme rows" in str(choice.check())
    assert not any(word in str(choice.check()) for word in ("--auto", "Try field", "Try transform"))
