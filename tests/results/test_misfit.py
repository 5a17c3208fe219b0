import numpy as np
import pytest
from helpers import LAWS, fit, quietly, scattered

import skewfield as sf
from skewfield.results.check.misfit import misfits
from skewfield.results.fit import record_of


def test_the_skew_field_on_raw_zinc_draws_cautions_and_still_converges(meuse):
    result = fit(sf.SpatialModel("zinc ~ sqrt(dist)", meuse), "ml")
    cautions = " ".join(result.check().cautions)
    for finding in ("whitened residuals", "grow with", "below zero", "transform='two_power'"):
        assert finding in cautions
    assert result.converged


def test_a_singular_fit_is_said_to_be_untestable():
    truth = {"beta": 0, "sigma": 1, "phi": 2, "nugget": 0.1}
    data = sf.simulate("z ~ 1", truth, scattered(70), field="gaussian", seed=1)
    with quietly():
        twice = data.iloc[[*range(70), 0, 1, 2]].reset_index(drop=True)
        model = sf.SpatialModel("z ~ 1", twice, field="gaussian")
    assert "numerically singular" in str(fit(model, "ml").check())


@pytest.mark.slow
@pytest.mark.parametrize("field", ["gaussian", "fcsn", "nig"])
def test_false_alarms_are_rare(field):
    truth, alarms = {"beta": [2, 0.5], "sigma": 1, "phi": 2, "nugget": 0.2} | LAWS[field], []
    for seed in range(200):
        data = sf.simulate("z ~ c", truth, scattered(100, seed), field=field, seed=seed)
        result = fit(sf.SpatialModel("z ~ c", data, field=field), "ml", profile=False)
        alarms.append(bool(misfits(record_of(result))))
    print(field, "false alarms", np.mean(alarms))
    assert np.mean(alarms) < 0.05 + 2 * np.sqrt(0.05 * 0.95 / 200)
