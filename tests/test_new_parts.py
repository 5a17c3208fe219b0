"""A kernel, a field and a family that the package has never seen. The manual shows these."""

import inspect
import math
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from helpers import correlation, finite_differences, fit, power, quietly, sampled_target, scattered
from scipy import special, stats

import skewfield as sf
from skewfield.fields import IndependentField
from skewfield.inference.methods import METHODS
from skewfield.responses import CountFamily
from skewfield.results.fit import record_of


class Cauchy(sf.Kernel):
    def correlation(self, h):
        return 1 / (1 + h**2)


class StudentField(IndependentField):
    name = "student"
    parameters = (
        sf.Parameter(
            "df",
            "how light the tails are",
            sf.Prior("TruncatedNormal", mu=5, sigma=10, lower=2.5),
            lower=2,
            start=8.0,
        ),
    )

    def log_pdf(self, z, law):
        (df,) = law
        constant = -special.betaln(df / 2, 0.5) - np.log(df - 2) / 2
        return constant - (df + 1) / 2 * np.log1p(z**2 / (df - 2))

    def draw_innovations(self, law, shape, rng):
        (df,) = law
        return rng.standard_t(df, shape) * np.sqrt(1 - 2 / df)


class Geometric(CountFamily):
    name = "geometric"

    @staticmethod
    def terms(y, size, eta, dispersion):
        mean = size * math.exp(eta)
        p = mean / (1 + mean)
        weight = (y + 1) * p * (1 - p)
        return y * eta - (y + 1) * math.log1p(mean), y - (y + 1) * p, weight, weight * (1 - 2 * p)

    def constant(self, y, size, dispersion):
        return y * np.log(size)

    def variance(self, size, rate, dispersion):
        return size * rate * (1 + size * rate)

    def cdf(self, count, size, rate, dispersion):
        return 1 - (size * rate / (1 + size * rate)) ** (count + 1)

    def sample(self, size, rate, dispersion, rng):
        return rng.geometric(1 / (1 + size * rate)) - 1


class MyExponential(sf.Kernel):
    def correlation(self, h):
        return np.exp(-h)


TRUTH, NEW = {"beta": [2.0, 0.5], "sigma": 1.0, "phi": 1.5}, scattered(4, 7)
SHORT = {"draws": 30, "tune": 30, "chains": 1}


def options_for(method):
    if method.endswith("mcemg"):
        return {"max_draws": 100, "max_iterations": 3}
    return SHORT if method in ("nuts", "hmc", "metropolis", "gibbs") else {}


@pytest.mark.parametrize("method", METHODS)
def test_a_new_kernel_and_family_equal_their_built_in_twins_under_every_method(method):
    """The geometric family is the negative binomial at alpha = 1."""
    mine = {"kernel": MyExponential(), "field": "gaussian", "nugget": False}
    ours = {"field": "gaussian", "nugget": False}
    if method != "ml":
        mine, ours = (
            mine | {"family": Geometric()},
            ours | {"family": "negative_binomial", "priors": {"alpha": 1}},
        )
    data = sf.simulate("z ~ c", TRUTH, scattered(60), seed=1, **mine)
    models = [sf.SpatialModel("z ~ c", data, **options) for options in (mine, ours)]
    found, expected = (fit(model, method, **options_for(method)) for model in models)
    if not options_for(method):  # Rounding sends a chain down another path.
        np.testing.assert_allclose(found.estimates, expected.estimates[found.estimates.index], 1e-3)
    expected = sf.Fit(models[1], record_of(found).groups, found.info, found.plan)
    for name in ("mean", "sd"):
        np.testing.assert_allclose(found.predict(NEW)[name], expected.predict(NEW)[name], rtol=1e-7)
    with quietly():
        assert found.loo().elpd == pytest.approx(expected.loo().elpd, abs=1e-6)


def student_logp(c, w, df):
    z = w @ power(c, -0.5)
    return (
        stats.t.logpdf(z, df, scale=np.sqrt(1 - 2 / df)).sum(axis=-1) - np.linalg.slogdet(c)[1] / 2
    )


def test_a_new_fields_density_and_predictions_equal_brute_force():
    priors = {"beta": 0.0, "sigma": 1.0, "phi": 3.0, "nugget": 0.1, "df": 4.0}
    data = sf.simulate("z ~ 1", priors, scattered(30), field=StudentField(), seed=1)
    result = sf.fit(sf.SpatialModel("z ~ 1", data, field=StudentField(), priors=priors))
    points, line = data[["x", "y"]].to_numpy(), np.sinh(np.linspace(-6, 6, 20001))
    assert result.loglik == pytest.approx(
        student_logp(correlation(points, 3, 0.1), data.z.to_numpy(), 4)
    )
    found = result.predict(NEW, threshold=1)
    for i, point in enumerate(NEW[["x", "y"]].to_numpy()):
        w = np.column_stack([np.tile(data.z, (len(line), 1)), line])
        mass = special.softmax(
            student_logp(correlation(np.vstack([points, point]), 3, 0.1), w, 4)
            + np.log(np.gradient(line))
        )
        sd = np.sqrt(mass @ line**2 - (mass @ line) ** 2)
        assert [found["mean"][i], found["sd"][i]] == pytest.approx([mass @ line, sd], abs=1e-3 * sd)
        levels = np.interp([found["lower"][i], 1], line, np.cumsum(mass) - mass / 2)
        assert levels == pytest.approx([0.025, 1 - found["exceedance"].item(i)], abs=3e-4)


@pytest.mark.parametrize(
    ("family", "method"), [("gaussian", "ml"), ("gaussian", "nuts"), (Geometric(), "hmc")]
)
def test_new_parts_together_fit_predict_score_and_simulate(family, method, tmp_path):
    options = {"kernel": Cauchy(), "field": StudentField(), "family": family}
    data = sf.simulate("z ~ c", TRUTH | {"df": 4, "nugget": 0.2}, scattered(80), seed=1, **options)
    model = sf.SpatialModel("z ~ c", data, nugget=True, **options)
    # Larger tables are in single precision, whose rounding would swamp a finite difference.
    target = sampled_target(sf.SpatialModel("z ~ c", data[:40], nugget=True, **options))
    position = target.start(np.random.default_rng(0)) / 4
    np.testing.assert_allclose(
        target(position)[1], finite_differences(lambda x: target(x)[0], position), atol=1e-4
    )
    result = fit(
        model, method, **({} if method == "ml" else {"draws": 100, "tune": 150, "chains": 2})
    )
    slope = result.summary().loc["beta[c]"]
    assert abs(slope.iloc[0] - 0.5) < 4 * slope.iloc[1]
    with quietly():
        found, scores = result.predict(NEW), result.loo()
    assert (found["lower"] < found["upper"]).all()
    assert 0.85 < scores.coverage <= 1
    assert sf.simulate(model, result.estimates, seed=2).z.std() > 0
    with pytest.raises(sf.InputError, match="your own Cauchy cannot be saved"):
        result.save(tmp_path / "fit.nc")


def test_new_parts_work_in_a_pymc_model():
    points, w = scattered(8)[["x", "y"]].to_numpy(), scattered(8).c.to_numpy()
    x = sf.SpatialField.dist(
        points, phi=2.0, kernel=Cauchy(), field=StudentField(), df=5.0, size=4000
    )
    c = 1 / (1 + ((points[:, None] - points) ** 2).sum(axis=-1) / 4)
    assert pm.logp(x, w).eval()[0] == pytest.approx(student_logp(c, w, 5))
    np.testing.assert_allclose(np.cov(pm.draw(x, random_seed=1).T), c, atol=0.2)


@pytest.mark.parametrize("part", [Cauchy, StudentField, Geometric])
def test_the_manuals_recipes_are_these(part):
    assert (
        inspect.getsource(part) in (Path(__file__).parents[1] / "docs/architecture.md").read_text()
    )
