import numpy as np
import pandas as pd
import pytest
from helpers import LAWS, correlation, field_logp, finite_differences, scattered
from scipy import special

import skewfield as sf
from skewfield.fields import FIELDS, IndependentField
from skewfield.inference.objectives.propagated import PropagatedLikelihood
from skewfield.models.spatial_model import specification_of

MILD = LAWS | {"nig": {"skew": 0.5, "tail": 0.3}}


@pytest.mark.parametrize("field", MILD)
def test_the_likelihood_is_close_to_brute_force(field):
    data = pd.DataFrame({"x": [0.0, 1.0, 2.5], "y": 0.0, "n": [0, 6, 1]})
    c, line = correlation(data[["x", "y"]], 1.0), np.linspace(-6, 6, 61)
    w = np.stack(np.meshgrid(line, line, line, indexing="ij"), axis=-1).reshape(-1, 3)
    eta = 0.2 + 1.3 * w
    logs = field_logp(field, c, w, 1.0, *MILD[field].values()) + eta @ data.n - np.exp(eta).sum(1)
    exact = special.logsumexp(logs) + 3 * np.log(0.2) - special.gammaln(data.n + 1).sum()
    model = specification_of(sf.SpatialModel("n ~ 1", data, family="poisson", field=field))
    values = model.parameters.read({"beta": 0.2, "sigma": 1.3, "phi": 1} | MILD[field])
    assert PropagatedLikelihood(model)(values)[0] == pytest.approx(exact, abs=0.03)


@pytest.mark.parametrize("family", ["binomial", "negative_binomial"])
@pytest.mark.parametrize("field", MILD)
def test_its_gradient_equals_finite_differences(field, family):
    rows = pd.concat([scattered(9)] * 2).assign(c=scattered(18).c.values)
    truth = {"beta": [0.3, 0.5], "sigma": 1.2, "phi": 3, "nugget": 0.2} | MILD[field]
    truth |= {"alpha": 4} if family == "negative_binomial" else {}
    options = {"family": family, "field": field, "nugget": True}
    data = sf.simulate("n ~ c", truth, rows, seed=1, **options)
    model = specification_of(sf.SpatialModel("n ~ c", data, **options))
    loglik, values = PropagatedLikelihood(model, 1e-9), model.parameters.read(truth)
    numeric = finite_differences(lambda v: loglik(model.parameters.values(v))[0], values.vector)
    np.testing.assert_allclose(loglik(values)[1].vector, numeric, atol=1e-4)


@pytest.mark.parametrize("field", ["fcsn", "stationary_csn"])
def test_the_skew_normals_closed_form_equals_quadrature(field):
    cavity, law = np.array([[1e-4, 0.5, 400], [0.01, -1, 600]]), np.array([*LAWS[field].values()])
    ours, general = (
        FIELDS[field].tilt(law, cavity),
        IndependentField.tilt(FIELDS[field], law, cavity),
    )
    for a, b in zip(ours, general, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-5)
