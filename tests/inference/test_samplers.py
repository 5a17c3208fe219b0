import numpy as np
import pandas as pd
import pytest
from helpers import (
    LAWS,
    SKEWS,
    assert_agree,
    correlation,
    field_logp,
    finite_differences,
    fit,
    quietly,
    sampled_target,
    scattered,
)
from scipy import special, stats

import skewfield as sf
from skewfield.inference.posterior.reparameterisations.attenuation import AttenuatedIntercept
from skewfield.results.fit import record_of


def compare_samplers(model):
    with pytest.warns(sf.SkewfieldWarning, match="Try transform='two_power'"):  # Raw zinc misfits.
        return sf.compare_samplers(model, seed=1, progress=False)


@pytest.fixture(scope="module")
def comparison():
    model = sf.models.fcsn_regression("zinc ~ cadmium + lead", sf.datasets.load("meuse"))
    return compare_samplers(model)


def assert_converged_and_agree(comparison):
    table = comparison.table
    assert list(table.index) == ["nuts", "hmc", "metropolis"]
    assert table["r_hat"].max() <= 1.01
    assert table["ess_bulk"].min() >= 400
    assert table["divergences"].sum() == 0
    for other in ("hmc", "metropolis"):
        assert_agree(comparison.fits["nuts"], comparison.fits[other])


@pytest.mark.slow
def test_the_papers_model_on_meuse(comparison):
    assert_converged_and_agree(comparison)
    assert comparison.fits["nuts"].estimates["lam"] == pytest.approx(2.7, abs=0.1)
    assert comparison.fits["nuts"].converged
    assert comparison.table["cv_rmse"].between(50, 57.5).all()  # 57.5 is least squares' score.


@pytest.mark.slow
def test_the_default_model_on_meuse(meuse):
    model = sf.SpatialModel("zinc ~ cadmium + lead", meuse)
    assert_converged_and_agree(compare_samplers(model))


def count_model(name, field):
    if name == "sids":
        sids = sf.datasets.load("sids")
        return sf.SpatialModel(
            "deaths74 ~ 1", sids, family="poisson", exposure="births74", field=field
        )
    if name == "binary":
        meuse = sf.datasets.load("meuse")
        return sf.SpatialModel("lime ~ sqrt(dist)", meuse, family="binomial", field=field)
    with quietly():
        sparse = sf.studies.get("csn_2021b").simulate(np.random.default_rng(0))[0]
        return sf.SpatialModel("n ~ c", sparse, family="poisson", field=field)


@pytest.mark.slow
@pytest.mark.parametrize("field", ["gaussian", "fcsn"])
@pytest.mark.parametrize("name", ["sids", "binary", "sparse"])
def test_the_defaults_converge_on_counts(name, field):
    result = fit(count_model(name, field))
    table, share = result.summary(), result.divergences / result.info["draws"] / 4
    print(table, result.info, share, sep="\n")
    assert table["r_hat"].max() <= 1.01
    assert table["ess_bulk"].min() >= 400
    assert share < 0.005


def test_estimates_are_labelled_as_arviz_does(zinc_fit):
    import arviz as az

    result = zinc_fit
    table = az.summary(result.idata, round_to="none")
    pd.testing.assert_series_equal(
        result.estimates, table["mean"], check_names=False, check_index_type=False
    )
    np.testing.assert_allclose(
        result.summary()[["ess_bulk", "r_hat"]], table[["ess_bulk", "r_hat"]]
    )


@pytest.mark.slow
def test_units_and_row_order_change_nothing(comparison, meuse):
    other = meuse.assign(
        x=meuse.x / 1e3 + 5e6, y=meuse.y / 1e3, zinc=meuse.zinc / 1e4, lead=meuse.lead * 10
    )
    model = sf.models.fcsn_regression("zinc ~ cadmium + lead", other.sample(frac=1, random_state=0))
    moved, original = fit(model, "hmc").summary(), comparison.fits["hmc"].summary()
    factor = np.array([1e4, 1e4, 1e5, 1e4, 1e3, 1])
    error = np.hypot(moved["mcse_mean"] * factor, original["mcse_mean"])
    assert ((moved["mean"] * factor - original["mean"]).abs() < 4 * error).all()


@pytest.mark.parametrize("method", ["nuts", "hmc", "metropolis"])
def test_a_seed_repeats_a_run_on_any_number_of_cores(method, meuse):
    model = sf.SpatialModel("lime ~ 1", meuse, family="binomial", field="gaussian")
    runs = [
        record_of(fit(model, method, seed, draws=5, tune=5, chains=2, cores=cores)).theta
        for seed, cores in ((1, 1), (1, 2), (2, 2))
    ]
    np.testing.assert_array_equal(runs[0], runs[1])
    assert not np.array_equal(runs[0], runs[2])


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial", "negative_binomial"])
@pytest.mark.parametrize("field", LAWS)
def test_posterior_gradients_equal_finite_differences(family, field):
    rows = (
        scattered(9)
        if family == "gaussian"
        else pd.concat([scattered(9)] * 2).assign(c=scattered(18).c.values)
    )
    truth = {"beta": [0.3, 0.5], "sigma": 1, "phi": 3, "alpha": 4}
    truth = {k: v for k, v in truth.items() if k != "alpha" or family == "negative_binomial"}
    data = sf.simulate("z ~ c", truth, rows, family=family, field="gaussian", seed=1)
    priors = {"beta[c]": sf.Prior("Uniform", lower=-4, upper=4)}
    target = sampled_target(
        sf.SpatialModel("z ~ c", data, family=family, field=field, nugget=True, priors=priors)
    )
    position = target.start(np.random.default_rng(0)) / 2
    numeric = finite_differences(lambda x: target(x)[0], position)
    np.testing.assert_allclose(target(position)[1], numeric, atol=1e-5)


@pytest.mark.parametrize("field", LAWS)
def test_gradients_on_binary_data_equal_finite_differences(field):
    data = scattered(12).assign(z=lambda d: 1 * (d.x + 3 * d.c > 5))
    model = sf.SpatialModel("z ~ c", data, family="binomial", field=field, nugget=True)
    target = sampled_target(model)
    assert isinstance(target.stretch, AttenuatedIntercept)
    position = target.start(np.random.default_rng(0)) / 2
    numeric = finite_differences(lambda x: target(x)[0], position)
    np.testing.assert_allclose(target(position)[1], numeric, atol=1e-5)


@pytest.mark.parametrize("field", ["gaussian", "stationary_csn"])
def test_the_binary_posterior_is_the_models_density_times_a_numerical_jacobian(field):
    data = scattered(6).assign(z=[0, 1, 1, 0, 1, 0])
    priors = {
        "beta": sf.Prior("Normal", mu=0, sigma=2),
        "sigma": sf.Prior("HalfNormal", sigma=3),
        "phi": sf.Prior("Gamma", alpha=2, beta=1),
    }
    model = sf.SpatialModel("z ~ c", data, family="binomial", field=field, priors=priors)
    target, rng, gaps = sampled_target(model), np.random.default_rng(0), []

    def natural(position):
        theta, latent = target.unpack(position)
        return np.append(theta[target.space.free], latent)

    for position in rng.normal(size=(4, target.size)):
        (b0, b1, sigma, phi, *skew), f = np.split(natural(position), [-6])
        logp = stats.bernoulli.logpmf(data.z, special.expit(b0 + b1 * data.c + f)).sum()
        logp += field_logp(field, correlation(data[["x", "y"]], phi), f, sigma, *skew)
        logp += stats.norm.logpdf([b0, b1, sigma], 0, [2, 2, 3]).sum() + stats.gamma.logpdf(phi, 2)
        jacobian = np.linalg.slogdet(finite_differences(natural, position))[1]
        gaps.append(target(position)[0] - logp - jacobian)
    assert np.ptp(gaps) < 1e-4


@pytest.mark.parametrize("field", SKEWS)
@pytest.mark.parametrize(
    "method", ["nuts", "hmc", pytest.param("metropolis", marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_a_posterior_on_two_sites_equals_numerical_integration(method, field):
    """The intercept, range and skewness are free, so the normaliser and every Jacobian matter."""
    data = pd.DataFrame({"x": [0.0, 1.0], "y": 0.0, "n": [1, 6]})
    name = next(iter(SKEWS[field]), None)
    skew = stats.uniform(-1, 5) if name == "lam" else stats.uniform(-0.3, 1.25)
    priors = {
        "beta": sf.Prior("Normal", mu=0, sigma=0.5),
        "sigma": 1.0,
        "phi": sf.Prior("Uniform", lower=0.3, upper=4),
    }
    priors |= {name: sf.Prior("Uniform", lower=skew.ppf(0), upper=skew.ppf(1))} if name else {}
    model = sf.SpatialModel("n ~ 1", data, family="poisson", field=field, priors=priors)
    result = fit(model, method, draws=700, tune=300, chains=2)

    nodes, weights = np.polynomial.legendre.leggauss(8)
    line, betas = np.linspace(-5, 5, 67), np.linspace(-2.2, 2.2, 23)
    f = np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1).reshape(-1, 2)
    likelihood = stats.poisson.pmf([1, 6], np.exp(betas[:, None, None] + f)).prod(axis=-1)
    likelihood *= stats.norm.pdf(betas, 0, 0.5)[:, None]
    totals = np.zeros(5)
    for phi, phi_weight in zip(0.3 + 3.7 * (nodes + 1) / 2, weights, strict=True):
        c = correlation(data[["x", "y"]], phi)
        for s, weight in zip(skew.ppf((nodes + 1) / 2), weights, strict=True):
            mass = (
                likelihood
                * np.exp(field_logp(field, c, f, 1.0, s if name else 0))
                * weight
                * phi_weight
            )
            totals += [
                mass.sum(),
                betas @ mass.sum(1),
                phi * mass.sum(),
                s * mass.sum(),
                mass.sum(0) @ f[:, 1],
            ]
    expected, table = totals[1:] / totals[0], result.summary()
    assert ((table["mean"] - expected[: len(table)]).abs() < 4 * table["mcse_mean"]).all()
    latent = record_of(result).latent[:, 1]
    assert latent.mean() == pytest.approx(
        expected[3], abs=4 * latent.std() / table["ess_bulk"].min() ** 0.5
    )


def test_check_says_what_is_wrong_and_what_to_try(meuse):
    with pytest.warns(sf.SkewfieldWarning, match=r"(?s)R-hat.*Try draws=.*ESS is under 400"):
        sf.fit(sf.SpatialModel("zinc ~ 1", meuse), "metropolis", seed=1, draws=10, tune=5)
    reckless = fit(
        sf.SpatialModel("zinc ~ 1", meuse), "nuts", draws=100, tune=100, target_accept=0.1
    )
    assert "divergences" in str(reckless.check())
    assert not reckless.converged


def test_check_sees_a_long_range_and_a_repeated_prior():
    data = scattered(40).assign(z=lambda d: d.x + d.c / 100)
    priors = {"nugget": sf.Prior("Uniform", lower=0, upper=1e-9)}
    found = str(
        fit(
            sf.SpatialModel("z ~ 1", data, field="gaussian", priors=priors), "hmc", draws=300
        ).check()
    )
    assert "beyond the study area" in found
    assert "nugget only repeats its prior" in found


def test_check_says_when_counts_cannot_identify_the_skewness(meuse):
    model = sf.SpatialModel("lime ~ 1", meuse[::3], family="binomial")
    assert "cannot identify the skewness" in str(fit(model, "hmc", draws=200, tune=200).check())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "nut"}, "nuts, hmc"),
        ({"draw": 5}, "no option 'draw'"),
        ({"chains": 0}, "chains"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_settings_are_named(meuse, options, message):
    with pytest.raises(sf.InputError, match=message):
        sf.fit(sf.SpatialModel("zinc ~ 1", meuse), **options)
