import numpy as np
import pytest
from helpers import assert_agree, correlation, fit, scattered
from scipy import special, stats

import skewfield as sf

NORMAL = sf.Prior("Normal", mu=0.5, sigma=2)


def test_a_continuous_response_equals_direct_integration():
    data = sf.simulate(
        "z ~ 1", {"beta": 1, "sigma": 1, "phi": 2}, scattered(25), field="gaussian", seed=1
    )
    priors = {
        "beta": NORMAL,
        "sigma": sf.Prior("InverseGamma", alpha=3, beta=2),
        "phi": sf.Prior("Gamma", alpha=3, beta=1),
    }
    result = fit(
        sf.SpatialModel("z ~ 1", data, field="gaussian", nugget=False, priors=priors), "inla"
    )
    axes = np.linspace(-6, 8, 281), np.geomspace(0.2, 8, 160), np.geomspace(0.02, 30, 160)
    logp = np.empty([len(axis) for axis in axes])
    residual, sigma = data.z.to_numpy() - axes[0][:, None], axes[1]
    for k, phi in enumerate(axes[2]):
        c = correlation(data[["x", "y"]], phi)
        square = (residual * np.linalg.solve(c, residual.T).T).sum(axis=1)[:, None]
        logp[..., k] = -(square / sigma**2 + np.linalg.slogdet(2 * np.pi * c)[1]) / 2 - 25 * np.log(
            sigma
        )
    priors = stats.norm(0.5, 2), stats.invgamma(3, scale=2), stats.gamma(3)
    for k, (axis, prior) in enumerate(zip(axes, priors, strict=True)):
        logp += np.expand_dims(
            prior.logpdf(axis) + np.log(np.gradient(axis)), tuple({0, 1, 2} - {k})
        )
    assert result.info["log_marginal_likelihood"] == pytest.approx(
        special.logsumexp(logp), abs=2e-3
    )
    for k, (label, row) in enumerate(result.summary().iterrows()):
        mass, axis = special.softmax(logp).sum(axis=tuple({0, 1, 2} - {k})), axes[k]
        mean, sd = mass @ axis, (mass @ (axis - mass @ axis) ** 2) ** 0.5
        assert [row["mean"], row["sd"]] == pytest.approx([mean, sd], abs=5e-3 * sd)
        levels = np.interp(row[["lower", "upper"]], axis, np.cumsum(mass) - mass / 2)
        assert levels == pytest.approx([0.025, 0.975], abs=1e-3)
        curve = result.idata["marginals"].sel(parameter=label)
        height = mass / np.gradient(axis)
        np.testing.assert_allclose(
            np.interp(axis, curve["value"], curve["density"]), height, atol=0.05 * height.max()
        )
    assert "r_hat" not in result.summary()


@pytest.mark.slow
def test_the_correction_mends_the_gaussian_marginals():
    """With the hyperparameters fixed, the only error is in the latent marginals."""
    fixed = {"sigma": 1.0, "phi": 1.0}
    data = sf.simulate(
        "n ~ c",
        {"beta": [-1, 0.5]} | fixed,
        scattered(60),
        family="poisson",
        field="gaussian",
        seed=1,
    )
    model = sf.SpatialModel("n ~ c", data, family="poisson", field="gaussian", priors=fixed)
    exact = fit(model, "hmc", draws=2000, tune=300)
    plain, corrected = (fit(model, "inla", marginals=form) for form in ("gaussian", "laplace"))

    def errors(result):
        beta = (result.summary()["mean"] - exact.summary()["mean"]) / exact.summary()["sd"]
        found, expected = (
            each.predict(data[:10], target="link", draws=4000) for each in (result, exact)
        )
        return max(
            beta.abs().max(), float(abs((found["mean"] - expected["mean"]) / expected["sd"]).max())
        )

    assert errors(corrected) < 0.1 < 0.3 < errors(plain)


@pytest.mark.parametrize(
    ("family", "options", "design"),
    [
        ("binomial", {"trials": "m", "kernel": "matern32"}, "grid"),
        pytest.param(
            "poisson",
            {"exposure": "m", "priors": {"beta[c]": sf.Prior("Laplace", mu=0, b=1)}},
            "grid",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "negative_binomial",
            {"exposure": "m", "nugget": True},
            "importance",
            marks=pytest.mark.slow,
        ),
    ],
)
@pytest.mark.slow
def test_inla_is_close_to_a_sampler(family, options, design):
    rows = (
        scattered(30)
        .iloc[np.arange(60) % 30]
        .assign(m=40, c=scattered(60).c.to_numpy())
        .reset_index()
    )
    truth = {"beta": [-1, 0.5], "sigma": 0.8, "phi": 1.5} | (
        {"alpha": 10, "nugget": 0.2} if design == "importance" else {}
    )
    options = options | {"family": family, "field": "gaussian"}
    model = sf.SpatialModel(
        "n ~ c", sf.simulate("n ~ c", truth, rows, seed=2, **options), **options
    )
    approximate, exact = fit(model, "inla"), fit(model, "hmc", draws=1500, tune=300)
    a, b = approximate.summary(), exact.summary()
    assert (approximate.info["design"], approximate.converged) == (design, True)
    assert ((a["mean"] - b["mean"]).abs() / b["sd"]).max() < 0.1
    assert (a["sd"] / b["sd"]).drop("phi").between(0.9, 1.1).all()
    # The range's sd rests on a tail that the chains hardly visit, so its quantiles stand in.
    np.testing.assert_allclose(*(t.loc["phi", ["lower", "upper"]] for t in (a, b)), rtol=0.15)
    assert sf.compare({"a": approximate, "b": exact})["elpd_diff"].min() > -2


def test_binary_data_turn_to_expectation_propagation_and_match_a_sampler(meuse):
    model = sf.SpatialModel("lime ~ sqrt(dist)", meuse[::3], family="binomial", field="gaussian")
    found = fit(model, "inla")
    assert (found.info["marginals"], found.converged) == ("ep", True)
    whole = sf.SpatialModel("lime ~ 1", meuse, family="binomial", field="gaussian")
    assert "Use nuts" in str(fit(whole, "inla", marginals="gaussian").check())
    exact = fit(model, "hmc", draws=800, tune=200, chains=2).summary()
    assert ((found.summary()["mean"] - exact["mean"]).abs() / exact["sd"]).max() < 0.15


@pytest.mark.slow
def test_compare_samplers_takes_inla_and_gibbs(tmp_path):
    truth, options = (
        {"beta": [0, 0.5], "sigma": 0.8, "phi": 2},
        {"family": "binomial", "trials": "m"},
    )
    data = sf.simulate(
        "n ~ c", truth, scattered(20).assign(m=150), field="gaussian", seed=1, **options
    )
    model = sf.models.bayesian_sglmm("n ~ c", data, trials="m")
    found = sf.compare_samplers(model, ["hmc", "gibbs", "inla"], seed=1, draws=1000)
    assert_agree(found.fits["hmc"], found.fits["gibbs"])
    assert found.table.loc["inla", ["r_hat", "ess_bulk"]].isna().all()
    assert len(sf.plots.densities(found.fits).axes[0].lines) == 3
    found.fits["inla"].save(tmp_path / "fit.nc")
    assert sf.load(tmp_path / "fit.nc").summary().equals(found.fits["inla"].summary())
