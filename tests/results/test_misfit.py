import numpy as np
import pytest
from helpers import LAWS, fit, scattered

import skewfield as sf
from skewfield.results.fit import record_of
from skewfield.results.misfit import misfits


def test_the_skew_field_on_raw_zinc_draws_cautions_and_still_converges(meuse):
    result = fit(sf.SpatialModel("zinc ~ sqrt(dist)", meuse), "ml")
    cautions = " ".join(result.check().cautions)
    for finding in ("whitened residuals", "grow with", "below zero", "transform='boxcox'"):
        assert finding in cautions
    assert result.converged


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
