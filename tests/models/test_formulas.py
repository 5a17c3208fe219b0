import numpy as np
import pandas as pd
import pytest
from helpers import quietly, scattered
from scipy import integrate, special, stats

import skewfield as sf

FIXED = {"sigma": 0.3, "phi": 2.0, "nugget": 0.1}


def plug_in(formula, data, **priors):
    priors = {"beta": 0.7} | FIXED | priors
    return sf.fit(sf.SpatialModel(formula, data, field="gaussian", priors=priors))


@pytest.mark.parametrize(
    "name",
    ["yield", "Zn µg/g", "area m²", "C", "log", "np", "scale", "it's", 'a "b"', "1", "a~b\\#"],
)
def test_any_name_works_inside_any_function(name):
    data = scattered(30).assign(a=np.linspace(1, 2, 30) ** 2, k=[1, 2, 3] * 10)
    template = "np.log({0}) ~ scale({0}):c + log({0} + 1):x + {0}:y + C({0} > 2) + C(k)"
    found = plug_in(template.format(f"`{name}`"), data.rename(columns={"a": name}))
    assert found.loglik == plug_in(template.format("a"), data).loglik
    assert f"{name}:y" in found.model.terms


@pytest.mark.parametrize("names", [("clay pct", "clay_pct"), ("Zn (ppm)", "Zn [ppm]")])
def test_columns_with_similar_names_are_scaled_apart(names):
    data = scattered(20).assign(**{names[0]: np.arange(20), names[1]: np.arange(20) ** 3})
    fit = plug_in("c ~ scale(`{}`) + scale(`{}`)".format(*names), data, phi=1e-9)
    trend = 0.7 * (1 + stats.zscore(data[list(names)], ddof=1).sum(axis=1))
    np.testing.assert_allclose(fit.predict(data[:3].assign(x=5))["mean"], trend[:3])


@pytest.mark.parametrize(
    "term",
    [
        "I(scale(a) * scale(a))",
        "I(center(a) ** 2 + center(a))",
        "scale(log(1 + center(`a b`) ** 2 + standardize(`a b`) ** 2))",
        "poly(scale(a), 2):scale(a)",
        "bs(center(a), df=4) + C(center(a) > 0)",
        "cc(a, df=3) - 1",
        "cr(`a b`, df=3, constraints='center')",
        'scale(I(k == "it\'s") + a)',
    ],
)
def test_a_rows_prediction_does_not_depend_on_the_other_rows(term):
    data = scattered(30).assign(a=lambda d: d.x**2, k=["it's", "not"] * 15)
    data["a b"] = data.y**2
    fit, new = plug_in(f"c ~ {term}", data), data.assign(x=data.x + 0.1)
    together = fit.predict(new)["mean"]
    for rows in ([3], [5, 4]):
        np.testing.assert_allclose(fit.predict(new.iloc[rows])["mean"], together[rows])


INCREASING = {
    "log(1 + v)": (np.expm1, lambda v: 1 / (1 + v)),
    "log10(v / 1000)": (lambda z: 1000 * 10**z, lambda v: 1 / (v * np.log(10))),
    "sqrt(v)": (np.square, lambda v: 0.5 / np.sqrt(v)),
    "cbrt(v)": (lambda z: z**3, lambda v: np.cbrt(v) ** -2 / 3),
    "I(v / 7 - 2)": (lambda z: 7 * (z + 2), lambda v: 0 * v + 1 / 7),
    "log(v / (1 - v))": (special.expit, lambda v: 1 / (v * (1 - v))),
    "log(v + sqrt(v**2 + 1))": (np.sinh, lambda v: (1 + v * v) ** -0.5),
    "I(abs(v) * v)": (np.sqrt, lambda v: 2 * v),
}


@pytest.mark.parametrize("response", INCREASING)
def test_an_increasing_response_has_its_inverse_and_jacobian(response):
    inverse, slope = INCREASING[response]
    truth = FIXED | {"beta": 3.0}
    data = sf.simulate("z ~ 1", truth, scattered(25), field="gaussian", seed=1)
    data["v"], new = inverse(data.z), scattered(3, 1)
    ours, plain = (plug_in(f"{name} ~ 1", data, beta=3.0) for name in (response, "z"))
    found, law = ours.predict(new, threshold=inverse(3.1)), plain.predict(new, threshold=3.1)
    np.testing.assert_allclose(found["exceedance"], law["exceedance"], rtol=1e-7)
    np.testing.assert_allclose(found["original_upper"], inverse(law["upper"]), rtol=1e-9)
    mean, sd = float(law["mean"][0]), float(law["sd"][0])
    exact = integrate.quad(lambda t: inverse(mean + sd * t) * stats.norm.pdf(t), -8, 8)[0]
    assert found["original_mean"][0] == pytest.approx(exact, rel=1e-7)
    scores = ours.loo(scale="original")
    np.testing.assert_array_equal(scores.pointwise["observed"], data.v)
    assert scores.elpd == pytest.approx(plain.loo().elpd + np.log(slope(data.v)).sum())
    assert sf.compare({"a": ours, "b": plug_in("v ~ 1", data)}).elpd["a"] == scores.elpd
    drawn = sf.simulate("z ~ 1", truth, data, field="gaussian", seed=2).z
    for source in ({"model": ours.model}, {"model": f"{response} ~ 1", "field": "gaussian"}):
        again = sf.simulate(**source, parameters=truth, data=data, seed=2)
        np.testing.assert_allclose(again.v, inverse(drawn), rtol=1e-9)


@pytest.mark.parametrize("response", ["I(1 / v)", "log(v / w)", "I((v - 2) ** 2)", "minimum(v, 2)"])
def test_a_response_with_no_inverse_is_refused_where_one_is_needed(response):
    data = scattered(20).assign(v=np.linspace(1, 3, 20), w=np.linspace(2, 1, 20))
    fit = plug_in(f"{response} ~ 1", data)
    for use in (
        lambda: fit.predict(data, threshold=2),
        lambda: fit.loo(scale="original"),
        lambda: sf.simulate(fit.model),
        lambda: sf.compare({"a": fit, "b": plug_in("v ~ 1", data)}),
    ):
        with pytest.raises(sf.InputError, match="increasing function"):
            use()
    assert sf.compare({"a": fit, "b": fit})["elpd"].iloc[0] == fit.loo().elpd


def test_mass_beyond_a_transformations_reach_is_announced():
    data, new = scattered(20).assign(v=np.linspace(0, 1, 20)), scattered(3, 1)
    fit = plug_in("sqrt(v) ~ 1", data, sigma=2.0)
    with pytest.warns(sf.SkewfieldWarning, match="where no value of 'v'"):
        found = fit.predict(new, threshold=0)
    assert (found["original_lower"] == 0).all()
    np.testing.assert_allclose(found["exceedance"], stats.norm.cdf(found["mean"] / found["sd"]))
    with pytest.warns(sf.SkewfieldWarning, match="column's limit"):
        assert sf.simulate(fit.model, seed=1).v.min() == 0
    with pytest.raises(sf.InputError, match="slope in row 0"):
        fit.loo(scale="original")
    with quietly(), pytest.warns(sf.SkewfieldWarning, match="no finite original_mean"):
        found = plug_in("I(-1 / (1 + v)) ~ 1", data, beta=-0.7, sigma=0.2).predict(new)
    assert np.isinf(found["original_mean"]).all()
    assert sf.plots.maps(found).axes[0].get_title() == "Predictive median"


def test_calibration_simulates_a_transformed_response():
    data = scattered(20).assign(v=np.linspace(0, 1, 20))
    study = sf.studies.calibration_study(sf.SpatialModel("sqrt(v) ~ c", data), "ml")
    fits = [study.arms["ml"](study.simulate(np.random.default_rng(k))[0], 1) for k in (1, 2)]
    assert fits[0].loglik != fits[1].loglik


def test_coefficients_that_carry_names_go_by_them(meuse):
    priors = {"beta": pd.Series({"dist": 2.0, "Intercept": 1.0})}
    assert sf.SpatialModel("zinc ~ dist", meuse, priors=priors).priors["beta[dist]"] == 2
