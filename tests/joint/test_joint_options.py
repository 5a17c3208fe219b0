"""A joint model takes a single model's terms, families, options and workflow."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, quietly, scattered
from scipy import integrate, stats
from scipy.spatial.distance import cdist

import skewfield as sf

B = np.array([[0.6, 0.5], [0.5, 0.6]])
FORMULAS = ["n ~ 1", "z ~ 1"]
COUNTS = {"family": {"n": "poisson"}, "ranges": 1}


def survey(count=80, seed=0, every=3):
    """A count at every third row, and a measurement of a like field at them all."""
    rng = np.random.default_rng(seed)
    rows = scattered(count, seed)
    near = np.exp(-cdist(rows[["x", "y"]], rows[["x", "y"]]) / 2)
    eta = np.linalg.cholesky(near) @ rng.normal(size=(count, 2)) @ np.linalg.cholesky(B).T
    counts = pd.Series(rng.poisson(np.exp(1.5 + eta[:, 0])))
    rows = rows.assign(n=counts.where(rows.index % every == 0), truth=1.5 + eta[:, 0])
    return rows.assign(z=eta[:, 1] + rng.normal(0, 0.2, count), g=rows.index % 4)


@pytest.fixture(scope="module")
def mixed():
    return fit(sf.JointModel(FORMULAS, survey(), **COUNTS), "inla")


def test_a_count_given_a_measurement_has_its_law_by_quadrature():
    far_apart = pd.DataFrame({"x": 1e3 * np.arange(5), "y": 0, "n": [9, 2, 4, 7, 3]})
    far_apart["z"] = [0.8, -0.5, 0.1, 0.3, 0.2]
    known = {"B[1]": B, "B[nugget]": [[0, 0], [0, 0.04]], "phi[1]": 1.0}
    known |= {"n": {"beta": 1.5}, "z": {"beta": 0}}
    result = fit(sf.JointModel(FORMULAS, far_apart, priors=known, **COUNTS), "laplace")
    prior = stats.norm(1.5 + 0.5 / 0.64 * 0.8, np.sqrt(0.6 - 0.25 / 0.64))
    eta = np.linspace(-3, 6, 2001)
    density = prior.pdf(eta) * stats.poisson.pmf(9, np.exp(eta))
    mean = integrate.trapezoid(eta * density, eta) / integrate.trapezoid(density, eta)
    new = pd.DataFrame({"x": [0.0, 9e5], "y": 0.0, "z": [np.nan, 0.8]})
    with quietly():
        link = result.predict(new, target="link").sel(response="n")
    assert link["mean"][0].item() == pytest.approx(mean, abs=0.04)  # Laplace's error.
    assert link["mean"][1].item() == pytest.approx(prior.mean())
    assert link["sd"][1].item() == pytest.approx(prior.std())


def test_a_measurement_improves_a_sparse_counts_map(mixed):
    data = survey()
    unseen = data[data["n"].isna()]
    alone = fit(sf.SpatialModel("n ~ 1", data.dropna(), family="poisson", field="gaussian"), "inla")
    with quietly():
        ours = mixed.predict(unseen[["x", "y"]], target="link").sel(response="n")["mean"]
        theirs = alone.predict(unseen, target="link")["mean"]
    errors = [np.std(each.to_numpy() - unseen["truth"]) for each in (ours, theirs)]
    assert errors[0] < 0.85 * errors[1]


def test_the_whole_workflow_takes_a_joint_fit(mixed, tmp_path):
    with quietly():
        grid = sf.make_grid(mixed.model, 40)
        sites = mixed.next_sites(grid, 3, seed=1)
        held_out = sf.cross_validate(mixed.model, "laplace", folds=3, seed=1, progress=False)
        grouped = fit(sf.JointModel(["n ~ 1", "z ~ (1|g)"], survey(), **COUNTS), "inla")
        table = sf.compare({"plain": mixed, "grouped": grouped})
        grouped.save(tmp_path / "fit.nc")
        again = sf.load(tmp_path / "fit.nc")
        rows = grid.assign(g=1)
        np.testing.assert_allclose(again.predict(rows)["mean"], grouped.predict(rows)["mean"])
    assert len(sites[["x", "y"]].drop_duplicates()) == 3
    assert list(held_out.index) == ["n", "z"]
    assert set(table.index) == {"plain", "grouped"}
    assert np.ptp(table["elpd"]) < 3  # The groups have no effect.
    assert mixed.idata["log_likelihood"]["y"].sizes["row"] == survey()[["n", "z"]].count().sum()


def test_one_fixed_matrix_means_one_range(meuse):
    formulas = ["log(zinc) ~ 1", "log(lead) ~ 1"]
    assert sf.JointModel(formulas, meuse).ranges == 2
    assert sf.JointModel(formulas, meuse, priors={"B[1]": B}).ranges == 1


def test_a_wild_value_in_a_new_row_is_named(meuse, grid):
    result = fit(sf.JointModel(["log(zinc) ~ 1", "elev ~ 1"], meuse, ranges=1), "ml")
    with pytest.warns(sf.SkewfieldWarning, match="'elev' is far from anything"):
        result.predict(grid[:5].assign(elev=[8, 8, -99, 8, 8]))
