import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import quietly

import skewfield as sf
from skewfield.workflow.sampler_table import verdict_of

SHORT = {"seed": 1, "progress": False, "draws": 200, "tune": 150, "chains": 2}


def test_inla_is_checked_and_the_figures_are_medians_over_seeds(meuse):
    known = {"nugget": 0.2, "phi": 300}
    model = sf.SpatialModel("log(zinc) ~ 1", meuse[::5], field="gaussian", priors=known)
    with quietly():
        result = sf.compare_samplers(model, ["inla", "hmc", "metropolis"], repeats=3, **SHORT)
    first = result.runs.loc[1]
    hmc, inla = (result.fits[name].summary() for name in ("hmc", "inla"))
    gap = ((hmc["mean"] - inla["mean"]).abs() / hmc["mcse_mean"]).max()
    assert first.loc["hmc", "disagreement"] == pytest.approx(gap)
    assert first.loc["metropolis", "evaluations"] == 2 * 200 * 3 * 2
    tree = result.fits["hmc"].idata
    assert first.loc["hmc", "evaluations"] == tree["sample_stats"]["n_steps"].sum()
    assert first.loc["hmc", "bfmi"] == pytest.approx(float(az.bfmi(tree)["energy"].min()))
    rates = result.runs.xs("hmc", level="method")["ess_per_evaluation"]
    shown = result.table.loc["hmc"].filter(like="ess_per_evaluation")
    np.testing.assert_allclose(shown.astype(float), [rates.median(), rates.min(), rates.max()])
    assert rates.nunique() == 3
    assert result.verdict.startswith("inla, hmc and metropolis agree")


@pytest.mark.filterwarnings("ignore:overflow encountered")
def test_a_pymc_model_has_further_samplers():
    with pm.Model() as model, quietly():
        pm.Normal("a", [1, 2], 1)
        methods = ["nutpie", "slice", "demetropolisz"]
        table = sf.compare_samplers(model, methods, cores=1, **SHORT).table
    assert (table["disagreement"] < 4).all()
    assert table.loc["demetropolisz", "evaluations"] == 400
    assert table.loc["slice", "evaluations"] > 4 * 2 * 400


def test_the_verdict_excuses_only_an_approximations_small_gap():
    columns = {"ess_bulk": [900, 800, np.nan], "ess_per_second": [300, 100, np.nan]}
    columns |= {"disagreement": [0, 6, 6], "gap_in_sds": [0, 0.1, 0.1], "converged": True}
    assert verdict_of(pd.DataFrame(columns, ["nuts", "hmc", "inla"])) == (
        "hmc disagrees with nuts, by up to 0.1 sd; nuts gives 300 effective draws a second, "
        "3.0 times as many as hmc in this one run."
    )
