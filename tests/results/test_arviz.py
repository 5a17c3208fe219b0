import arviz as az
import numpy as np
import pytest
from helpers import fit, quietly, scattered

import skewfield as sf
from skewfield.results.score import loo as our_loo


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # In az.psense.
@pytest.mark.parametrize("is_large", [False, True])
def test_every_group_has_every_draw(is_large, monkeypatch, tmp_path):
    if is_large:
        monkeypatch.setattr(our_loo, "EAGER_SITES", 100)
    truth, options = {"beta": 0, "sigma": 1, "phi": 1}, {"field": "gaussian", "nugget": False}
    data = sf.simulate("z ~ 1", truth, scattered(230), seed=1, **options)
    result = fit(sf.SpatialModel("z ~ 1", data, **options), "hmc", draws=800, tune=100)
    with quietly():
        psis = result.loo().psis
    assert psis.n_samples == (3024 if is_large else 3200)
    result.save(tmp_path / "fit.nc")
    with az.from_netcdf(tmp_path / "fit.nc") as saved:
        assert ("log_likelihood" in saved.children) != is_large
    assert az.loo(result.idata).elpd == pytest.approx(psis.elpd, abs=0.1)
    assert np.isfinite(az.psense(result.idata, group="likelihood")["sigma"])


def test_psis_gets_the_efficiency_of_the_draws_that_it_smooths(monkeypatch):
    given, loo = [], az.loo
    monkeypatch.setattr(az, "loo", lambda *a, **k: given.append(k["reff"]) or loo(*a, **k))
    model = sf.SpatialModel(
        "c ~ 1", scattered(510), field="gaussian", priors={"phi": 1, "nugget": 0.5}
    )
    with quietly():
        fit(model, "hmc", draws=2000, tune=100).loo()
    assert 0.6 < given[0] < 1.4  # One draw in thirteen is kept, and those are about independent.


def test_an_error_in_the_density_comes_out_of_nuts_as_itself(meuse, monkeypatch):
    from helpers import sampled_target

    model = sf.SpatialModel("zinc ~ 1", meuse[::5])
    kind = type(sampled_target(model))
    density, calls = kind.__call__, iter(range(10**9))

    def failing(*arguments):
        if next(calls) > 500:
            raise MemoryError("no room")
        return density(*arguments)

    monkeypatch.setattr(kind, "__call__", failing)
    with pytest.raises(MemoryError, match="no room"):
        fit(model, "nuts")


@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
def test_arviz_finds_one_model_level_with_itself_however_it_is_written(meuse):
    known = {"phi": 300, "nugget": 0.1}
    models = {
        "log": sf.SpatialModel("log(zinc) ~ 1", meuse[::3], field="gaussian", priors=known),
        "power": sf.SpatialModel(
            "zinc ~ 1",
            meuse[::3],
            field="gaussian",
            transform="boxcox",
            priors=known | {"power": 0},
        ),
    }
    table = az.compare({name: fit(model, "hmc", draws=200).idata for name, model in models.items()})
    assert table["elpd_diff"].abs().max() < 1
