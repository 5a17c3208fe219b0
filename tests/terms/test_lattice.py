import arviz as az
import numpy as np
import pandas as pd
import pytest
from helpers import assert_agree, finite_differences, fit, quietly, sampled_target, scattered

import skewfield as sf
from skewfield.results.fit import record_of
from skewfield.results.posterior import posterior_of
from skewfield.space.lattice import Lattice

LATTICE = {"lattice": 6, "kernel": "matern52"}
TRUTH = {"beta": [1, 0.5], "sigma": 0.8, "phi": 3, "lam": 3}


def survey(rows=150, seed=1):
    sites = scattered(rows, seed).assign(g=np.arange(rows) % 4)
    counts = sf.simulate("n ~ c", TRUTH, sites, family="poisson", seed=seed, **LATTICE)
    return counts.assign(z=np.exp(counts["latent_field"] + 0.3 * np.sin(np.arange(rows))))


CASES = {
    "counts": ("n ~ c", {"family": "poisson"}),
    "groups": ("n ~ c + (1|g)", {"family": "negative_binomial", "field": "nig"}),
    "continuous": ("z ~ c", {"transform": "boxcox", "field": "stationary_csn"}),
    "amounts": ("z ~ 0 + c", {"family": "gamma", "field": "gaussian"}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_density_is_the_pymc_models_in_other_coordinates(case):
    formula, options = CASES[case]
    model = sf.SpatialModel(formula, survey(60), **options, **LATTICE | {"lattice": 3})
    target = sampled_target(model)
    source = target.model
    logp = model.pymc.compile_logp(jacobian=False, mode="FAST_COMPILE")

    def natural(position):
        theta, coefficients = target.unpack(position)
        values = source.parameters.values(theta)
        named = dict(zip(source.parameters.labels, theta, strict=True))
        named |= {"beta": values.beta[: len(model.terms)], "field_coefficients": coefficients}
        if source.effect_count:
            named["score[g]"] = values.beta[source.effect_span] / named["sd[g]"]
        return {v: np.asarray(named[v.name]) for v in model.pymc.free_RVs}

    def theirs(position):
        point = {}
        for variable, value in natural(position).items():
            if transform := model.pymc.rvs_to_transforms[variable]:
                value = transform.forward(value, *variable.owner.inputs).eval(mode="FAST_COMPILE")
            point[model.pymc.rvs_to_values[variable].name] = value
        jacobian = finite_differences(lambda at: np.hstack([*natural(at).values()]), position)
        return logp(point) + np.linalg.slogdet(jacobian)[1]

    first, second = 0.4 * np.random.default_rng(0).normal(size=(2, target.size))
    gap = target(first)[0] - target(second)[0]
    assert gap == pytest.approx(theirs(first) - theirs(second), abs=1e-5)
    slopes = finite_differences(lambda at: target(at)[0], first)
    np.testing.assert_allclose(target(first)[1], slopes, rtol=1e-5, atol=1e-5)


@pytest.fixture(scope="module")
def counts_fit():
    model = sf.SpatialModel("n ~ c", survey(400), family="poisson", **LATTICE)
    return fit(model, draws=200, tune=200, chains=2)


def test_its_map_is_the_mixture_of_its_draws(counts_fit):
    rows = survey(400)[:40]
    link = counts_fit.predict_draws(rows, 400, target="link", seed=1)["value"]
    mapped = counts_fit.predict(rows, target="link")
    np.testing.assert_allclose(mapped["mean"], link.mean("draw"), atol=1e-9)
    np.testing.assert_allclose(mapped["sd"], link.std("draw"), rtol=1e-6)
    misses = (mapped["mean"] - 1 - 0.5 * rows["c"].values - rows["latent_field"].values) / mapped[
        "sd"
    ]
    assert 0.5 < float((misses**2).mean()) < 2
    with pytest.raises(sf.InputError, match="lattice ends"), quietly():
        counts_fit.predict(rows.assign(x=rows["x"] + 20))


@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
def test_the_scores_for_many_rows_are_those_of_importance_sampling(counts_fit):
    by_cavities = posterior_of(record_of(counts_fit)).score_rows(False).log_density.sum()
    assert by_cavities == pytest.approx(az.loo(counts_fit.idata).elpd, abs=1.5)


def test_it_saves_and_reports(counts_fit, tmp_path):
    counts_fit.save(tmp_path / "fit.nc")
    loaded = sf.load(tmp_path / "fit.nc")
    grid = sf.make_grid(loaded.model, 100).assign(c=0.0)
    pd.testing.assert_frame_equal(*(k.predict_regions(grid, seed=1) for k in (loaded, counts_fit)))
    imported = sf.Fit.from_idata(loaded.model, loaded.idata)
    np.testing.assert_array_equal(imported.predict(grid)["mean"], loaded.predict(grid)["mean"])
    with quietly():
        page = sf.write_report(loaded, tmp_path / "out", grid, threshold=5, progress=False)
    assert "a lattice of 6 by 6 nodes" in page.read_text()


@pytest.mark.parametrize(
    "options",
    [{"neighbours": 10}, {"anisotropic": True}, {"field": "csn"}, {"nugget": False}, {"time": "g"}],
)
def test_what_it_cannot_have_is_refused(options):
    with pytest.raises(sf.InputError, match="lattice"):
        sf.SpatialModel("z ~ c", survey(), **options, **LATTICE)


def test_only_samplers_fit_it():
    model = sf.SpatialModel("n ~ c", survey(), family="poisson", field="gaussian", **LATTICE)
    with pytest.raises(sf.InputError, match=r"a lattice\. Use one of: nuts, hmc, metropolis"):
        sf.fit(model, "laplace")


@pytest.mark.slow
def test_its_posterior_is_that_of_nutpie_on_the_pymc_model():
    import pymc as pm

    model = sf.SpatialModel("n ~ c", survey(), family="poisson", **LATTICE)
    with quietly():
        drawn = pm.sample(2000, model=model.pymc, target_accept=0.95, random_seed=1, quiet=True)
    assert_agree(fit(model), sf.Fit.from_idata(model, drawn))


def test_products_by_strips_are_those_of_the_whole_matrix():
    rng = np.random.default_rng(0)
    places = rng.exponential(size=(5000, 2))
    basis = Lattice(places, (25, 9)).basis(places)
    matrix = np.vstack([block for _, block in basis.blocks()])
    weights, values = rng.normal(size=225), rng.normal(size=5000)
    np.testing.assert_allclose(basis.times(weights), matrix @ weights, atol=1e-11)
    np.testing.assert_allclose(basis.transposed_times(values), values @ matrix, atol=1e-10)
