import pytest
from helpers import quietly, scattered

import skewfield as sf


def choose(*args, **options):
    with quietly():
        return sf.choose(*args, seed=1, progress=False, **options)


def test_gaussian_data_keep_the_simplest_model_and_box_cox_is_left_out():
    truth = {"beta": [0, 1], "sigma": 1, "phi": 2, "nugget": 0.2}
    data = sf.simulate("z ~ c", truth, scattered(80), field="gaussian", seed=1)
    choice = choose("z ~ c", data, method="ml")
    assert choice.name == "gaussian"
    assert choice.best is choice.fits["gaussian"]
    assert "needs a positive response" in choice.table["note"]["boxcox nig"]
    assert "boxcox nig was left out" in choice.in_words()


def test_if_none_converges_the_best_is_kept_with_its_failures(meuse):
    choice = choose("zinc ~ 1", meuse[::3], field="gaussian", method_options={"draws": 10})
    assert not choice.best.converged
    assert choice.best.check().failures


def test_a_method_that_suits_only_some_candidates(meuse):
    choice = choose("deaths74 ~ 1", sf.datasets.load("sids"), family="poisson", method="laplace")
    assert list(choice.fits) == ["gaussian"]
    with pytest.raises(sf.InputError, match="No candidate has a parameter 'lam'"):
        choose("zinc ~ 1", meuse, field="nig", priors={"lam": 1})


@pytest.mark.slow
def test_the_choice_on_meuse_beats_log_kriging(meuse, grid):
    best = choose("zinc ~ sqrt(dist)", meuse).best
    with quietly():
        scores = best.loo()
    assert scores.elpd >= -984
    assert 0.92 <= scores.coverage <= 0.98
    assert best.predict(grid)["lower"].min() > 0
