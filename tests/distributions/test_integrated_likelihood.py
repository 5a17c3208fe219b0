import numpy as np
import pymc as pm
import pytest
import xarray as xr
from helpers import correlation, field_logp
from scipy import stats
from scipy.special import expit, logsumexp

import skewfield as sf

SITES = np.array([[0, 0], [1, 0], [0, 2], [2, 1.0]])
SITE_OF = np.array([2, 0, 1, 3, 0])
TRIALS = np.array([400, 10, 3, 50, 20])
SUCCESSES = np.array([290, 3, 0, 20, 9])
W = np.array([-0.4, -0.8, 0.9, -0.3])


def draws(**values):
    arrays = {name: (("chain", "draw", f"{name}_dim_0"), [[v]]) for name, v in values.items()}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(arrays)})


@pytest.mark.parametrize(("field", "skew"), [("gaussian", None), ("fcsn", 3.0)])
def test_each_row_is_integrated_over_its_site_given_the_other_rows_there(field, skew):
    with pm.Model():
        w = sf.SpatialField("w", SITES, 0.1, 0.9, 1.5, skew, field)
        pm.Binomial("y", TRIALS, logit_p=w[SITE_OF], observed=SUCCESSES)
        ours = sf.compute_log_likelihood(draws(w=W))["log_likelihood"]["y"][0, 0]
    line = np.linspace(-7, 7, 7001)
    for row, site in enumerate(SITE_OF):
        fields = np.tile(W, (len(line), 1))
        fields[:, site] = line
        logs = stats.binom.logpmf(SUCCESSES, TRIALS, expit(fields[:, SITE_OF]))
        whole = field_logp(field, correlation(SITES, 1.5), fields - 0.1, 0.9, skew or 0.0)
        whole += logs.sum(axis=1)
        direct = logsumexp(whole) - logsumexp(whole - logs[:, row])
        assert float(ours[row]) == pytest.approx(direct, abs=2e-3)


def test_a_row_that_has_several_sites_is_refused():
    with pm.Model():
        w = sf.SpatialField("w", SITES, phi=1.5, field="gaussian")
        pm.Poisson("y", pm.math.exp(w - w.mean()), observed=[1, 2, 0, 1])
        with pytest.raises(sf.InputError, match="several sites"):
            sf.compute_log_likelihood(draws(w=W))


def test_a_latent_skew_field_with_neighbours_warns_of_its_cost():
    with pm.Model(), pytest.warns(sf.SkewfieldWarning, match="LatticeField"):
        sf.SpatialField("w", SITES, phi=1.5, skew=2, neighbours=2)
