import numpy as np
import pandas as pd
import pytest
from helpers import (
    REFERENCE,
    SKEWS,
    correlation,
    field_logp,
    finite_differences,
    fit,
    power,
    scattered,
    unit_grid,
)
from scipy import optimize, special, stats
from scipy.spatial.distance import squareform

import skewfield as sf
from skewfield.covariance.model import Covariance
from skewfield.inference.mle.profile import profile_interval
from skewfield.inference.mle.result import sign_cautions
from skewfield.inference.optimise import maximise
from skewfield.inference.papers.em import EStep, Expectation, solve
from skewfield.inference.papers.pairwise import PairwiseEStep, find_pairs
from skewfield.inference.space import Space
from skewfield.inference.starting import starting_space
from skewfield.latent import find_mode, laplace
from skewfield.models.spatial_model import specification_of
from skewfield.numerics.reuse import reusing
from skewfield.results.fit import record_of
from skewfield.solvers.sequential import SequentialField
from skewfield.space import Sites

COUNT_METHODS = ["laplace", "aemg", "qpem", "apem", "mcemg", "hmcemg"]
CASES = [("gaussian", case) for case in REFERENCE["meuse_gaussian_ml"]["cases"]] + [
    ("fcsn", case | {"formula": "zinc ~ cadmium + lead"})
    for case in REFERENCE["meuse_fcsn_ml"]["cases"]
]


def counts(n, family="poisson", size=1, seed=0, **truth):
    truth = {"beta": [1.0, 0.4], "sigma": 0.7, "phi": 1.5} | truth
    options = {
        "family": family,
        "trials" if family == "binomial" else "exposure": "m",
        "field": "gaussian",
    }
    data = sf.simulate("n ~ c", truth, scattered(n, seed).assign(m=size), seed=seed, **options)
    return data, options


@pytest.mark.parametrize(("field", "case"), CASES)
def test_exact_maximum_matches_reference(meuse, field, case):
    result = fit(
        sf.SpatialModel(case["formula"], meuse, field=field, nugget=case["nugget"] > 0), "ml"
    )
    assert result.converged
    assert result.loglik == pytest.approx(case["loglik"], abs=1e-3)
    expected = [*case["beta"], *(case[k] for k in ("sigma", "phi", "nugget", "lam") if case.get(k))]
    np.testing.assert_allclose(result.estimates, expected, rtol=2e-3)
    assert result.aic == pytest.approx(2 * len(expected) - 2 * case["loglik"], abs=2e-3)
    assert result.history["loglik"].is_monotonic_increasing


@pytest.mark.parametrize("field", SKEWS)
@reusing()
def test_ml_errors_and_profiles_equal_those_of_the_direct_likelihood(field):
    truth = {"beta": 0.5, "sigma": 1, "phi": 1.0} | SKEWS[field]
    data = sf.simulate("z ~ 1", truth, scattered(40 if field == "csn" else 90), field=field, seed=2)
    model = sf.SpatialModel("z ~ 1", data, field=field, nugget=False)
    result = fit(model, "ml")

    def loglik(values):
        priors = dict(zip(result.estimates.index, values, strict=True))
        return sf.fit(
            sf.SpatialModel("z ~ 1", data, field=field, nugget=False, priors=priors)
        ).loglik

    table = result.summary()
    assert result.loglik == pytest.approx(loglik(result.estimates), abs=1e-6)
    for end in table.loc["phi", ["lower", "upper"]]:
        at_end = fit(
            sf.SpatialModel("z ~ 1", data, field=field, nugget=False, priors={"phi": end}),
            "ml",
            profile=False,
        )
        assert result.loglik - at_end.loglik == pytest.approx(
            1.92, abs=0.05 if field == "csn" else 0.01
        )
    if field in ("gaussian", "fcsn"):
        hessian = finite_differences(
            lambda v: finite_differences(loglik, v, 1e-3), result.estimates, 1e-3
        )
        np.testing.assert_allclose(
            table["se"], np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=0.01
        )


@pytest.mark.slow
def test_a_boundary_and_running_out_of_iterations_are_warnings(meuse):
    data = scattered(40).assign(z=lambda d: np.exp(2 * d.c))
    with pytest.warns(sf.SkewfieldWarning, match="lam ended on a boundary"):
        result = sf.fit(sf.SpatialModel("z ~ 1", data, nugget=False, priors={"phi": 0.01}), "ml")
    assert np.isnan(result.summary().loc["lam", "se"])
    data, options = counts(60)
    for model, method in [(sf.SpatialModel("zinc ~ 1", meuse), "ml")] + [
        (sf.SpatialModel("n ~ c", data, **options), method)
        for method in ("laplace", "aemg", "qpem")
    ]:
        with pytest.warns(sf.SkewfieldWarning, match="had not converged after 1 iterations"):
            assert not sf.fit(model, method, max_iterations=1, seed=1).converged


@pytest.mark.parametrize("family", ["poisson", "binomial", "negative_binomial"])
def test_laplace_equals_its_definition_and_has_exact_gradients(family):
    data, options = counts(12, family, 6, **({"alpha": 4} if family == "negative_binomial" else {}))
    data = pd.concat([data, data[:5].assign(c=0.3, n=2)], ignore_index=True)
    model = sf.SpatialModel("n ~ c", data, nugget=True, **options)
    theta = np.array([0.8, 0.3, 0.9, 2.0, 0.2, *[4.0] * (family == "negative_binomial")])

    def log_marginal(vector):
        source = specification_of(model)
        return (
            found := laplace(source.system().at(source.parameters.values(vector)), None, 1e-9)
        ).log_marginal, found.gradient()

    value, gradient = log_marginal(theta)
    numeric = finite_differences(lambda t: log_marginal(t)[0], theta)
    np.testing.assert_allclose(gradient.vector, numeric, atol=1e-6)

    prior = stats.multivariate_normal(cov=0.81 * correlation(data[["x", "y"]][:12], 2.0, 0.2))

    def joint(f):
        eta = 0.8 + 0.3 * data.c.to_numpy() + f[np.arange(17) % 12]
        logs = {
            "poisson": lambda: stats.poisson.logpmf(data.n, 6 * np.exp(eta)),
            "binomial": lambda: stats.binom.logpmf(data.n, 6, special.expit(eta)),
            "negative_binomial": lambda: stats.nbinom.logpmf(data.n, 4, 4 / (4 + 6 * np.exp(eta))),
        }
        return logs[family]().sum() + prior.logpdf(f)

    top = optimize.minimize(lambda f: -joint(f), np.zeros(12), jac="3-point")
    hessian = finite_differences(lambda f: finite_differences(joint, f, 1e-3), top.x, 1e-3)
    assert value == pytest.approx(
        -top.fun - np.linalg.slogdet(-hessian / (2 * np.pi))[1] / 2, abs=1e-4
    )


@pytest.mark.parametrize("field", SKEWS)
@pytest.mark.parametrize("method", [pytest.param("mcemg", marks=pytest.mark.slow), "hmcemg"])
def test_monte_carlo_em_reaches_the_brute_force_maximum(method, field):
    data = pd.DataFrame({"x": [0.0, 1.0, 2.5], "y": 0.0, "n": [1, 12, 3]})
    c, line = correlation(data[["x", "y"]], 1.0), np.linspace(-5, 5, 61)
    w = np.stack(np.meshgrid(line, line, line, indexing="ij"), axis=-1).reshape(-1, 3)
    prior = field_logp(field, c, w, 1.0, *SKEWS[field].values()) + 3 * np.log(line[1] - line[0])

    def loglik(v):
        eta = v[0] + v[1] * w
        return (
            special.logsumexp(prior + eta @ data.n - np.exp(eta).sum(axis=1))
            - special.gammaln(data.n + 1).sum()
        )

    top = optimize.minimize(lambda v: -loglik(v), [1, 1], method="Nelder-Mead")
    errors = np.sqrt(
        np.diag(
            np.linalg.inv(
                -finite_differences(lambda v: finite_differences(loglik, v, 1e-3), top.x, 1e-3)
            )
        )
    )
    model = sf.SpatialModel(
        "n ~ 1", data, family="poisson", field=field, priors={"phi": 1.0} | SKEWS[field]
    )
    result = fit(model, method, tolerance=0.04)
    table = result.summary()
    assert result.converged
    assert (np.abs(table["estimate"] - top.x) < 3 * 0.04 * errors).all()
    np.testing.assert_allclose(table["se"], errors, rtol=0.15)
    assert result.loglik == pytest.approx(-top.fun, abs=0.1)
    assert result.history["draws"].max() > result.history["draws"].iloc[0]


@pytest.mark.parametrize("higher", [2.0, -2.0])
def test_em_keeps_the_higher_of_the_two_signs_maxima(meuse, higher):
    fixed = {"beta": 0, "sigma": 1, "phi": 300}
    model = sf.SpatialModel("lime ~ 1", meuse, family="binomial", priors=fixed)
    space = Space(specification_of(model).parameters, use_priors=False)

    class TwoPeaks(EStep):
        def height(self, position):
            at = position[0]
            return np.logaddexp(2 - 2 * (at - higher) ** 2, -2 * (at + higher) ** 2)

        def __call__(self, position, is_first):
            return Expectation(finite_differences(self.height, position), np.array([[4.0]]))

    expect = TwoPeaks(space)
    expect.starts = [np.array([1.5]), np.array([-1.5])]
    path, _, converged = solve(specification_of(model), expect, 50, "", False)
    assert converged
    assert path[-1][0][0] == pytest.approx(higher, abs=0.01)
    for gap, count in ((1.0, 1), (3.0, 0)):
        peaks = [(space.values(at), gap * k) for k, at in enumerate(expect.starts)]
        assert len(sign_cautions(specification_of(model), peaks)) == count


@pytest.mark.parametrize("size", [1, 3000])
def test_qpem_reaches_the_maximum_of_the_integrated_pairwise_likelihood(size):
    data, options = counts(25, size=size, seed=3, phi=3.0)
    result = fit(sf.SpatialModel("n ~ c", data, **options), "qpem", radius=2.5, nodes=12)
    distance = squareform(Sites(data[["x", "y"]]).pair_distances)
    i, j = np.nonzero(np.triu(distance <= 2.5, 1))
    # Each site gets its own fine grid, around its own likelihood.
    n, spread = (
        data.n.to_numpy()[:, None],
        np.minimum(8 / np.sqrt(data.n.to_numpy()[:, None] + 0.1), 5),
    )
    eta = np.log((n + 0.5) / size) + spread * np.linspace(-1, 1, 81)
    likelihood = stats.poisson.pmf(n, size * np.exp(eta)) * spread / 40

    def pairwise(v):
        f = (eta - v[0] - v[1] * data.c.to_numpy()[:, None]) / v[2]
        rho, a, b = np.exp(-distance[i, j] / v[3])[:, None, None], f[i, :, None], f[j, None, :]
        density = np.exp(-(a * a - 2 * rho * a * b + b * b) / (2 - 2 * rho**2)) / (
            2 * np.pi * v[2] ** 2 * np.sqrt(1 - rho**2)
        )
        return np.log(np.einsum("pa,pab,pb->p", likelihood[i], density, likelihood[j])).sum()

    top = optimize.minimize(
        lambda v: -pairwise(v),
        [1, 0.4, 0.7, 2],
        method="L-BFGS-B",
        bounds=[(None, None)] * 2 + [(0.1, 20)] * 2,
    )
    assert result.info["pairwise_loglik"] == pytest.approx(-top.fun, abs=1e-3)
    np.testing.assert_allclose(result.estimates, top.x, rtol=5e-3)
    assert result.loglik is None
    assert result.aic is None


@pytest.mark.parametrize("field", ["gaussian", "fcsn", "stationary_csn"])
def test_apem_score_is_the_expectation_under_the_pairs_approximation(field):
    data = pd.DataFrame({"x": [0.0, 1.0], "y": 0.0, "n": [1, 7]})
    model = sf.SpatialModel("n ~ 1", data, family="poisson", field=field, nugget=True)
    expect = PairwiseEStep(specification_of(model), np.array([[0, 1]]), 0)
    position = expect.space.position(
        expect.space.parameters.values(np.array([0.5, 0.8, 2.0, 0.1, *SKEWS[field].values()]))
    )

    def log_prior(x, at):
        beta, sigma, phi, nugget, *skew = expect.space.values(at).vector
        return field_logp(field, correlation(data[["x", "y"]], phi, nugget), x - beta, sigma, *skew)

    mode = optimize.minimize(
        lambda x: np.exp(x).sum() - x @ data.n - log_prior(x, position),
        [1, 1],
        tol=1e-9,
        jac="3-point",
    ).x
    away = np.stack(np.meshgrid(*[np.linspace(-4, 4, 201)] * 2), axis=-1).reshape(-1, 2)
    quadratic = away @ (data.n - np.exp(mode)) - away**2 @ np.exp(mode) / 2
    weights = special.softmax(quadratic + log_prior(mode + away, position))
    expected = finite_differences(lambda at: weights @ log_prior(mode + away, at), position)
    np.testing.assert_allclose(expect(position, False).score, expected, atol=1e-5)


@pytest.mark.parametrize("gamma", [0.95, -0.95])
def test_skew_apem_recovers_isolated_pairs_and_warns_that_others_differ(gamma):
    """Far-apart pairs do follow the two-site field, and large counts make the E-step exact."""
    rng, count = np.random.default_rng(0), 1500
    apart = rng.uniform(0.5, 8, count)
    z = gamma * abs(rng.normal(size=(count, 2))) + rng.normal(0, (1 - gamma**2) ** 0.5, (count, 2))
    w = [power(correlation([[0], [h]], 6), 0.5) @ own for h, own in zip(apart, z, strict=True)]
    data = pd.DataFrame(
        {
            "x": np.outer(apart, [0, 1]).ravel(),
            "y": np.repeat(100.0 * np.arange(count), 2),
            "n": rng.poisson(np.exp(5 + np.ravel(w))),
        }
    )
    model = sf.SpatialModel("n ~ 1", data, family="poisson", field="stationary_csn")
    with pytest.warns(sf.SkewfieldWarning, match="two-site field"):
        found = sf.fit(
            model, "apem", radius=9, seed=1, progress=False, pair_law="two-site"
        ).summary()
    assert (abs(found["estimate"] - [5, 1, 6, gamma]) < 4 * found["se"]).all(), found
    assert found.loc["gamma", "se"] < 0.02


def test_aemg_is_a_fixed_point_of_the_papers_m_step():
    data, options = counts(40, size=3)
    model = sf.SpatialModel("n ~ c", data, **options)
    result = fit(model, "aemg")
    source, values = specification_of(model), record_of(result).draws[0]
    design = source.data.design
    prior = values.sigma**2 * correlation(data[["x", "y"]], values.covariance[0])
    mode = find_mode(source.family, source.data, values.response, prior, design @ values.beta)
    m = design @ result.estimates[:2] + mode.field

    def expected_logp(v):
        cov = v[2] ** 2 * correlation(data[["x", "y"]], v[3])
        return (
            stats.multivariate_normal.logpdf(m, design @ v[:2], cov)
            - np.trace(np.linalg.solve(cov, mode.curvature.posterior_cov())) / 2
        )

    assert (
        np.abs(finite_differences(expected_logp, result.estimates) * result.summary()["se"]).max()
        < 5e-3
    )


@pytest.mark.parametrize("method", COUNT_METHODS)
def test_every_method_recovers_huge_counts_and_gives_a_whole_fit(method, tmp_path):
    data, options = counts(100, size=2000, phi=1.0)
    model = sf.SpatialModel("n ~ c", data[:90], **options)
    result, reference = fit(model, method), fit(model, "laplace")
    table = result.summary()
    assert result.converged
    # Counts this large reveal the field, so a regression on their logs has the same maximum.
    revealed = sf.SpatialModel("log(n / m) ~ c", data[:90], field="gaussian", nugget=False)
    gap = (table["estimate"] - fit(revealed, "ml").estimates).abs() / table["se"]
    assert gap.max() < (1 if method.endswith("pem") else 0.15)
    assert (table["se"] / reference.summary()["se"]).between(0.7, 3).all()
    result.save(tmp_path / "fit.nc")
    loaded = sf.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.history, result.history)
    found, expected = (each.predict(data[90:], target="link") for each in (loaded, reference))
    assert abs((found["mean"] - expected["mean"]) / expected["sd"]).max() < 0.5
    assert loaded.loo().elpd == pytest.approx(reference.loo().elpd, abs=5)


def test_prediction_from_all_the_neighbours_is_laplaces():
    data, options = counts(30, "binomial", 8)
    data = pd.concat([data, data[:6].assign(n=3)], ignore_index=True)
    priors = {"beta": [1, 0.4], "sigma": 0.7, "phi": 1.5, "nugget": 0.2}
    model, new = (
        sf.SpatialModel("n ~ c", data, priors=priors, **options),
        pd.concat([scattered(4, 9), data[:2]]),
    )
    local, whole = (
        fit(model, method).predict(new, target="link") for method in ("apem", "laplace")
    )
    np.testing.assert_allclose(local["mean"], whole["mean"], atol=1e-6)
    np.testing.assert_allclose(local["sd"], whole["sd"], atol=1e-6)
    left_out = fit(model, "apem").loo().pointwise.loc[32]
    assert left_out["log_density"] == pytest.approx(
        fit(sf.SpatialModel("n ~ c", data.drop(32), priors=priors, **options), "apem").log_density(
            data[32:33]
        )[0]
    )


def test_pairwise_fits_form_no_square_matrix_and_name_lonely_sites():
    rng, points = np.random.default_rng(0), np.vstack([unit_grid(80, 80), [90, 90]])
    field = SequentialField(
        Sites(points), Covariance(sf.Matern(0.5)), np.array([2.0, 0]), rng
    ).colour(rng.standard_normal(len(points)))
    data = pd.DataFrame(
        {"x": points[:, 0], "y": points[:, 1], "n": rng.poisson(np.exp(3 + 0.7 * field))}
    )
    model = sf.SpatialModel("n ~ 1", data, family="poisson", field="gaussian")
    with pytest.warns(sf.SkewfieldWarning, match="within 1.5 of row 6400"):
        result = sf.fit(model, "apem", radius=1.5, seed=1)
    assert ((result.estimates - [3, 0.7, 2]).abs() < 4 * result.summary()["se"]).all()
    assert np.isfinite(result.predict(data[:3] + 0.5, target="rate")["sd"]).all()
    assert "pair_distances" not in vars(specification_of(model).data.sites)
    with pytest.raises(sf.InputError, match="Use one of: inla, laplace, qpem, apem"):
        sf.fit(model, "nuts")


def test_the_default_radius_is_three_steps_on_a_grid():
    assert find_pairs(Sites(unit_grid(20, 20)), None)[1] == 3


def test_sequential_simulation_has_the_covariance():
    points = scattered(80)[["x", "y"]].to_numpy()
    field = SequentialField(
        Sites(points), Covariance(sf.Matern(1.5)), np.array([2.0, 0.1]), np.random.default_rng(0)
    )
    factor = np.column_stack([field.colour(unit) for unit in np.eye(80)])
    np.testing.assert_allclose(factor @ factor.T, correlation(points, 2.0, 0.1, 1.5), atol=0.03)


def test_separation_is_named(meuse):
    data = meuse.assign(wet=(meuse.dist < 0.2).astype(int))
    with pytest.warns(sf.SkewfieldWarning, match="separation.*dist"):
        model = sf.SpatialModel("wet ~ dist", data, family="binomial", field="gaussian")
    with pytest.raises(sf.InputError, match=r"separation.*Bayesian"):
        sf.fit(model, "laplace")
    with pytest.warns(sf.SkewfieldWarning, match=r"separation.*C\(soil\)\[T.3\]"):
        sf.SpatialModel(
            "n ~ C(soil)", meuse.assign(n=meuse.copper * (meuse.soil < 3)), family="poisson"
        )


def test_a_method_that_cannot_fit_names_those_that_can(meuse):
    with pytest.raises(sf.InputError, match=r"Use one of: nuts, hmc, metropolis, ml\."):
        sf.fit(sf.SpatialModel("zinc ~ 1", meuse), "inla")
    with pytest.raises(sf.InputError, match=r"Use one of: nuts, hmc, metropolis, mcemg, hmcemg\."):
        sf.fit(sf.SpatialModel("lime ~ 1", meuse, family="binomial", field="csn"), "apem")


def test_a_profile_that_cannot_be_computed_further_is_left_open():
    model = sf.SpatialModel(
        "c ~ 0", scattered(9), field="gaussian", priors={"sigma": 1, "nugget": 0}
    )
    source, calls = specification_of(model), []
    space = starting_space(source, source.starting_values(), use_priors=False)

    def objective(x):
        calls.append(x)
        return (-x @ x / 2, -x) if x[0] < 1 else (-np.inf, 0 * x)

    top = maximise(objective, np.zeros(1))
    lower, upper = profile_interval(objective, space, top, np.eye(1), 0, patience=2)
    assert lower == pytest.approx(space.values(np.array([-1.96])).covariance[0], rel=0.02)
    assert upper == np.inf
    assert len(calls) < 20
