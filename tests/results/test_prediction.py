import numpy as np
import pandas as pd
import pytest
from helpers import REFERENCE, SKEWS, correlation, field_logp, fit, scattered
from scipy import integrate, stats

import skewfield as sf
from skewfield.models.spatial_model import specification_of

FIXED = {"beta": [25, 40, 2], "sigma": 60, "phi": 120, "lam": 2.5, "nugget": 0.1}


def test_simple_kriging_matches_gstat(meuse):
    priors = {"beta": 5.9, "sigma": 0.65**0.5, "phi": 300, "nugget": 0.05 / 0.65}
    cases = pd.DataFrame(REFERENCE["meuse_simple_kriging"]["cases"])
    found = sf.fit(
        sf.SpatialModel("log(zinc) ~ 1", meuse, field="gaussian", priors=priors)
    ).predict(cases, threshold=500)
    np.testing.assert_allclose(found["mean"], cases["mean"], atol=1e-8)
    np.testing.assert_allclose(found["sd"] ** 2, cases["variance"], atol=1e-8)
    law = stats.lognorm(np.sqrt(cases["variance"]), scale=np.exp(cases["mean"]))
    expected = {
        "original_mean": law.mean(),
        "original_sd": law.std(),
        "original_upper": law.ppf(0.975),
    }
    for name, value in (expected | {"exceedance": law.sf(500)}).items():
        np.testing.assert_allclose(found[name], value, rtol=1e-7)


def test_fcsn_plug_in_matches_reference(meuse):
    case = REFERENCE["meuse_fcsn_fixed"]
    result = sf.fit(sf.SpatialModel(case["formula"], meuse, priors=FIXED))
    assert result.loglik == pytest.approx(case["loglik"], abs=1e-6)
    c, line = correlation(meuse[["x", "y"]], 120, 0.1), np.linspace(-700, 700, 141)
    residual, direct = (meuse.zinc - 25 - 40 * meuse.cadmium - 2 * meuse.lead).to_numpy(), 0
    for row in range(155):
        values = np.tile(residual, (len(line) + 1, 1))
        values[:-1, row] = line
        logp = field_logp("fcsn", c, values, 60, 2.5)
        direct -= np.log(np.trapezoid(np.exp(logp[:-1] - logp[-1]), line))
    assert result.loo().elpd == pytest.approx(direct, abs=1e-5)
    # Direct integration gives -825.5496, so the reference is good to one unit in its last place.
    assert round(direct, 2) == pytest.approx(case["loo_log_density"], abs=0.0101)
    new = pd.DataFrame(case["predicted_residual"]).assign(cadmium=0, lead=0)
    found = result.predict(new)
    np.testing.assert_allclose(found["mean"] - 25, new["mean"], atol=1e-3)
    np.testing.assert_allclose(found["sd"], new["sd"], atol=1e-3)


def bordered_density(field, data, point, priors, line, own=1.0):
    """The new site's density, from the field on all n + 1 sites and a new eigendecomposition."""
    c = correlation(np.vstack([data[["x", "y"]], point]), priors["phi"], priors["nugget"])
    c[-1, -1] = own
    values = np.column_stack([np.tile(data.z - priors["beta"], (len(line), 1)), line])
    logp = field_logp(field, c, values, priors["sigma"], *(priors[k] for k in SKEWS[field]))
    return np.exp(logp - logp.max()) / np.trapezoid(np.exp(logp - logp.max()), line)


@pytest.mark.parametrize("nugget", [0.0, 0.2])
@pytest.mark.parametrize(("field", "skew"), [*SKEWS.items(), ("fcsn", {"lam": -12.0})])
def test_prediction_equals_the_bordered_field_integrated_directly(field, skew, nugget):
    priors = {"beta": 1.0, "sigma": 0.7, "phi": 3.0, "nugget": nugget} | skew
    data = sf.simulate("z ~ 1", priors, scattered(40), field=field, seed=1).assign(
        e=lambda d: np.exp(d.z)
    )
    result = sf.fit(sf.SpatialModel("log(e) ~ 1", data, field=field, priors=priors))
    new = pd.DataFrame(
        {"x": [5, data.x[0] + 0.01, 12], "y": [5, data.y[0], 0], "e": [2.0, data.e[0], 9.0]}
    )
    found = result.predict(new, quantiles=[0.3], threshold=np.e**1.2)
    smooth, line = result.predict(new, target="field"), np.linspace(-6, 6, 24001)
    for i, point in enumerate(new[["x", "y"]].to_numpy()):
        density = bordered_density(field, data, point, priors, line)
        cdf = integrate.cumulative_trapezoid(density, line, initial=0)
        mean = np.trapezoid(line * density, line)
        sd = np.trapezoid((line - mean) ** 2 * density, line) ** 0.5
        row = found.isel(row=i)
        assert [row["mean"], row["sd"]] == pytest.approx([1 + mean, sd], abs=1e-4 * sd)
        levels = np.interp(
            [row["lower"] - 1, row["quantiles"][0] - 1, row["upper"] - 1, 0.2], line, cdf
        )
        assert levels == pytest.approx([0.025, 0.3, 0.975, 1 - float(row["exceedance"])], abs=2e-4)
        assert row["original_mean"] == pytest.approx(
            np.trapezoid(np.exp(1 + line) * density, line), rel=1e-5
        )
        at = np.interp(np.log(new.e[i]) - 1, line, np.log(density + 1e-300))
        assert result.log_density(new, scale="original")[i] == pytest.approx(
            at - np.log(new.e[i]), abs=1e-4
        )
        density = bordered_density(field, data, point, priors, line, own=1 - nugget)
        assert smooth["mean"][i] == pytest.approx(np.trapezoid(line * density, line), abs=1e-4 * sd)


def test_a_sites_prediction_does_not_depend_on_the_others(zinc_fit, grid):
    together, alone = zinc_fit.predict(grid[:600]), zinc_fit.predict(grid.iloc[[555]])
    np.testing.assert_allclose(together.to_dataframe().loc[[555]], alone.to_dataframe(), rtol=1e-9)


def test_the_chosen_draws_stand_for_all(zinc_fit, grid):
    few, every = zinc_fit.predict(grid[::100]), zinc_fit.predict(grid[::100], draws=1000)
    assert every.attrs["draws"] == 1000
    for name in ("mean", "sd"):
        assert abs((few[name] - every[name]) / every["sd"]).max() < 0.05


@pytest.mark.parametrize("field", SKEWS)
def test_an_observed_site_is_returned_exactly_with_no_nugget(field):
    data, priors = scattered(30), {"beta": 0, "sigma": 1, "phi": 4} | SKEWS[field]
    result = sf.fit(sf.SpatialModel("c ~ 1", data, field=field, nugget=False, priors=priors))
    found = result.predict(data, threshold=0)
    assert (found["sd"] == 0).all()
    for name in ("mean", "lower", "upper"):
        np.testing.assert_allclose(found[name], data.c, atol=1e-9)
    np.testing.assert_array_equal(found["exceedance"], data.c > 0)
    with pytest.raises(sf.InputError, match="no density in rows 0, 1"):
        result.log_density(data[:2])


@pytest.mark.parametrize(
    "term", ["scale(dist)", "poly(dist, 2)", "bs(dist, df=3)", "cr(dist, df=3) - 1", "C(soil)"]
)
def test_new_rows_get_the_training_transformation(meuse, term):
    model = sf.SpatialModel(f"zinc ~ {term}", meuse)
    one_level = meuse[meuse.soil == 2][:4].astype({"soil": float})
    np.testing.assert_allclose(
        specification_of(model).reader.design_at(one_level),
        specification_of(model).data.design[one_level.index],
    )


def test_faulty_new_rows_are_named(meuse, grid):
    priors = FIXED | {"beta": [1, 2, 3, 4]}
    result = sf.fit(sf.SpatialModel("zinc ~ dist + C(soil)", meuse, priors=priors))
    with pytest.raises(sf.InputError, match=r"never saw \(4\) in row 1"):
        result.predict(grid[:2].assign(soil=[1, 4]))
    with pytest.raises(sf.InputError, match="'dist' is missing or infinite in row 2"):
        result.predict(grid[:4].assign(dist=[0, 0, np.inf, 0]))
    with pytest.raises(sf.InputError, match="no column 'dist'"):
        result.predict(grid[["x", "y", "soil"]])
    with pytest.warns(sf.SkewfieldWarning, match="same units"):
        result.predict(grid[:50].assign(x=grid.x / 1000, y=grid.y / 1000))


def test_other_units_are_noticed_even_inside_the_study_area():
    result = sf.fit(sf.SpatialModel("c ~ 1", scattered(30), priors=FIXED | {"beta": 0}))
    with pytest.warns(sf.SkewfieldWarning, match="span only"):
        result.predict(scattered(30, 1) / 1000)


def test_rows_without_a_response_are_reported_and_predicted(meuse):
    priors = FIXED | {"beta": [1, 2]}
    with pytest.warns(sf.SkewfieldWarning, match="missing in rows 41, 42"):
        model = sf.SpatialModel("om ~ dist", meuse, priors=priors)
    found = sf.fit(model).predict()
    expected = sf.fit(sf.SpatialModel("om ~ dist", meuse.dropna(subset="om"), priors=priors))
    assert list(found["row"]) == [41, 42]
    np.testing.assert_allclose(found["mean"], expected.predict(meuse.loc[[41, 42]])["mean"])


def test_joint_draws_are_the_conditional_normal_for_a_gaussian_field():
    data, priors = scattered(20), {"beta": 0, "sigma": 1, "phi": 4, "nugget": 0.1}
    result = sf.fit(sf.SpatialModel("c ~ 1", data, field="gaussian", priors=priors))
    new = pd.DataFrame({"x": [1, 1.3, 9], "y": [11, 11, 2]})
    draws = result.predict_draws(new, 20_000, seed=1)["value"].to_numpy()
    precision = np.linalg.inv(correlation(np.vstack([new, data[["x", "y"]]]), 4, 0.1))
    np.testing.assert_allclose(np.cov(draws.T), np.linalg.inv(precision[:3, :3]), atol=0.03)


def test_joint_draws_keep_each_sites_law(zinc_fit, grid):
    draws, found = zinc_fit.predict_draws(grid[:3], 8000, seed=1), zinc_fit.predict(grid[:3])
    np.testing.assert_allclose((draws["value"] > found["upper"]).mean("draw"), 0.025, atol=0.007)
    np.testing.assert_allclose(
        draws["original_value"].mean("draw"), found["original_mean"], rtol=0.02
    )


def test_make_grid_covers_the_hull(meuse):
    model = sf.SpatialModel("zinc ~ 1", meuse)
    cells = sf.make_grid(model, 2000)
    assert len(cells) == pytest.approx(2000, rel=0.1)
    assert len(sf.make_grid(model, spacing=100, clip=False)) == 29 * 40


@pytest.mark.parametrize("family", ["poisson", "binomial", "negative_binomial"])
@pytest.mark.parametrize("size", [3, 4000])
def test_new_counts_equal_direct_integration(family, size):
    """Against a fit whose one draw is known, with the new rows' own exposure or trials."""
    from skewfield.results.fit import Fit
    from skewfield.results.outcome import Outcome

    priors = {"beta": -1.0, "sigma": 0.7, "phi": 3.0, "nugget": 0.1, "lam": 2.5}
    priors |= {"alpha": 30.0} if family == "negative_binomial" else {}
    options = {"family": family, "trials" if family == "binomial" else "exposure": "m"}
    data = sf.simulate("n ~ 1", priors, scattered(20).assign(m=10), seed=1, **options)
    model = sf.SpatialModel("n ~ 1", data, priors=priors, **options)
    outcome = Outcome(
        specification_of(model).parameters.fixed.vector[None, None],
        data.latent_field.to_numpy()[None, None],
    )
    result = Fit(
        model, outcome.to_groups(specification_of(model)), {"method": "known", "kind": "fixed"}
    )
    new, line = (
        pd.DataFrame({"x": [5.0], "y": 5.0, "m": size, "n": size // 3}),
        np.linspace(-5, 5, 20001),
    )
    density = bordered_density("fcsn", data.assign(z=data.latent_field - 1), [5, 5], priors, line)
    rate = specification_of(model).response.rate(line - 1)
    law = {
        "poisson": lambda: stats.poisson(size * rate),
        "binomial": lambda: stats.binom(size, rate),
        "negative_binomial": lambda: stats.nbinom(30, 30 / (30 + size * rate)),
    }[family]()

    def average(values):
        return np.trapezoid(values * density, line)

    found = result.predict(new, threshold=size // 3).isel(row=0)
    assert found["mean"] == pytest.approx(average(law.mean()), rel=1e-5)
    assert found["sd"] ** 2 + found["mean"] ** 2 == pytest.approx(
        average(law.var() + law.mean() ** 2), rel=1e-4
    )
    assert found["exceedance"] == pytest.approx(average(law.sf(size // 3)), abs=1e-3)
    assert (
        average(law.cdf(found["upper"] - 1)) - 1e-3
        < 0.975
        < average(law.cdf(found["upper"])) + 1e-3
    )
    assert result.log_density(new)[0] == pytest.approx(
        np.log(average(law.pmf(size // 3))), abs=1e-4
    )
    assert result.predict(new[["x", "y"]], target="rate")["mean"] == pytest.approx(
        average(rate), rel=1e-5
    )
    with pytest.raises(sf.InputError, match="each new row's own"):
        result.predict(new[["x", "y"]])
    np.testing.assert_allclose(
        result.predict(data[:2], target="link")["mean"], data.latent_field[:2] - 1
    )


@pytest.mark.slow
@pytest.mark.parametrize("field", ["gaussian", "fcsn"])
def test_held_out_intervals_cover(field):
    truth, inside = {"beta": [1, 2], "sigma": 1, "phi": 2, "nugget": 0.1} | SKEWS[field], []
    for seed in range(50):
        data = sf.simulate("z ~ c", truth, scattered(150, seed), field=field, seed=seed)
        found = fit(
            sf.SpatialModel("z ~ c", data[:120], field=field),
            "hmc",
            seed,
            draws=200,
            tune=200,
            chains=2,
        ).predict(data[120:])
        inside.extend(data.z[120:].between(found["lower"].values, found["upper"].values))
    print(f"coverage of {field}: {np.mean(inside):.3f}")
    assert 0.93 <= np.mean(inside) <= 0.97


def test_every_panel_of_a_map_frames_the_predicted_rows(zinc_fit, grid):
    part = grid[:300]
    canvas = sf.plots.maps(zinc_fit.predict(part, threshold=500, draws=4), zinc_fit.model)
    assert len(canvas.axes) == 3
    for ax in canvas.axes:
        assert ax.get_aspect() == 1
        np.testing.assert_allclose(ax.get_xlim(), [part.x.min() - 20, part.x.max() + 20])
        np.testing.assert_allclose(ax.get_ylim(), [part.y.min() - 20, part.y.max() + 20])
