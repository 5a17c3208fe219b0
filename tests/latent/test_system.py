"""The latent system against NumPy, finite differences and quadrature, by each factorisation."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import correlation, finite_differences, quietly, scattered
from scipy import optimize, special, stats
from scipy.sparse import csr_array

import skewfield as sf
from skewfield.inference.objectives.marginal import MarginalLikelihood
from skewfield.inference.starting import starting_space
from skewfield.latent import Block, LatentSystem, RootPrior, RowLikelihood, laplace, propagate
from skewfield.latent.dense import DenseFactoriser
from skewfield.latent.field_blocks import root_pattern
from skewfield.latent.iterative import IterativeFactoriser
from skewfield.latent.sparse import SparseFactoriser
from skewfield.models.spatial_model import specification_of
from skewfield.numerics.sparse_factor import SparseFactor

TRUTH = {"beta": [1, 0.4], "sigma": 0.8, "phi": 2.5, "nugget": 0.2, "sd[g]": 0.5, "sd[c|g]": 0.3}
TREND = "c + (1 + c||g)"
CASES = {
    "measured": ({}, {}, propagate),
    "limits": ({"censored": "low", "transform": "boxcox"}, {"power": 0.3}, propagate),
    "rich": (
        {"censored": "low", "anisotropic": True, "kernel": sf.Matern(), "time": "t"},
        {"angle": 40, "ratio": 0.6, "nu": 1.2, "phi_time": 2},
        propagate,
    ),
    "counts": ({"family": "negative_binomial", "nugget": True}, {"alpha": 4}, laplace),
    "counts by EP": ({"family": "negative_binomial", "nugget": True}, {"alpha": 4}, propagate),
}


def survey(places=20, rows=36):
    """Some places are visited twice."""
    turn = np.arange(rows)
    data = scattered(places).iloc[turn % places].reset_index(drop=True)
    data = data.assign(c=scattered(rows, 1).c, g=turn % 4, t=turn % 3, low=turn % 5 == 0)
    return data.assign(z=np.rint(np.exp(1.5 + np.sin(data.x) + data.c / 2 + data.g / 4)) + 1)


def build(case, neighbours=None, data=None):
    options, truth, approximator = CASES[case]
    data = survey() if data is None else data
    with quietly():
        model = sf.SpatialModel(
            f"z ~ {TREND}", data, field="gaussian", neighbours=neighbours, **options
        )
    model = specification_of(model)
    return model.system(), model.parameters.read(TRUTH | truth), approximator, model


def row_covariance(data):
    same = data.g.to_numpy()[:, None] == data.g.to_numpy()
    smooth = 0.8 * np.exp(
        -np.hypot(*(data[k].to_numpy()[:, None] - data[k].to_numpy() for k in "xy")) / 2.5
    )
    return 0.64 * (smooth + 0.2 * np.eye(len(data))) + same * (
        0.25 + 0.09 * np.outer(data.c, data.c)
    )


@pytest.mark.parametrize("neighbours", [None, 40])
def test_measured_rows_have_the_multivariate_normals_likelihood(neighbours):
    system, values, _, _ = build("measured", neighbours)
    data = survey()
    expected = stats.multivariate_normal(1 + 0.4 * data.c, row_covariance(data)).logpdf(data.z)
    assert propagate(system.at(values)).log_marginal == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("neighbours", [None, 40])
def test_a_limit_has_its_probability_and_its_draws_their_law(neighbours):
    """With one inexact row, EP is exact."""
    data = survey().assign(z=lambda d: np.log(d.z), low=lambda d: d.index == 0)
    model = sf.SpatialModel(
        f"z ~ {TREND}", data, field="gaussian", censored="low", neighbours=neighbours
    )
    model = specification_of(model)
    found = propagate(model.system().at(values := model.parameters.read(TRUTH)), None, 1e-8)
    cov, residual = row_covariance(data), (data.z - 1 - 0.4 * data.c).to_numpy()
    weights = np.linalg.solve(cov[1:, 1:], cov[0, 1:])
    hidden = stats.norm(weights @ residual[1:], (cov[0, 0] - weights @ cov[0, 1:]) ** 0.5)
    measured = stats.multivariate_normal(cov=cov[1:, 1:]).logpdf(residual[1:])
    assert found.log_marginal == pytest.approx(measured + hidden.logcdf(residual[0]), abs=1e-5)
    theta, latent = found.draw(np.tile(values.vector, (2000, 1)), np.random.default_rng(0))
    effects = values.like(theta[0]).beta @ model.trend.dense()[0] - (model.trend @ values.beta)[0]
    levels = hidden.cdf(latent[0, :, 0] + effects) / hidden.cdf(residual[0])
    assert stats.kstest(levels, "uniform").pvalue > 0.001


@pytest.mark.parametrize("neighbours", [None, 6])
@pytest.mark.parametrize("case", CASES)
def test_the_gradient_is_exact(case, neighbours):
    system, values, approximator, model = build(case, neighbours)
    free = model.parameters.free

    def height(moved):
        (other := values.copy()).vector[free] = moved
        return approximator(system.at(other, False), None, 1e-8).log_marginal

    found = approximator(system.at(values), None, 1e-8).gradient().vector[free]
    np.testing.assert_allclose(found, finite_differences(height, values.vector[free]), 1e-4, 1e-4)


@pytest.mark.parametrize("case", CASES)
def test_the_sparse_factor_equals_the_dense_one(case):
    found = []
    for neighbours in (None, 40):
        system, values, approximator, model = build(case, neighbours)
        each = approximator(system.at(values), None, 1e-8)
        rows = (
            system.stack.loading
            @ (system.stack.loading @ each.covariance_of(slice(0, system.stack.size))).T
        )
        np.testing.assert_allclose(np.diag(rows), each.moments[1], rtol=1e-6)
        draws = system.stack.loading @ each.factorisation.draw(20_000, np.random.default_rng(0))
        sds = np.sqrt(np.diag(rows))
        np.testing.assert_allclose(
            np.cov(draws) / sds / sds[:, None], rows / sds / sds[:, None], atol=0.05
        )
        information = each.information(model.parameters.free)
        found.append(
            np.hstack([each.log_marginal, each.gradient().vector, *each.moments, *information])
        )
    np.testing.assert_allclose(*found, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("case", ["limits", "counts", "counts by EP"])
def test_iteration_is_within_its_monte_carlo_error_of_the_sparse_factor(case):
    system, values, approximator, model = build(case, 10, survey(500, 600))
    iterative = LatentSystem(system.blocks, system.likelihood, system.trend, IterativeFactoriser)
    exact, found = (approximator(each.at(values), None, 1e-3) for each in (system, iterative))
    assert found.log_marginal == pytest.approx(exact.log_marginal, abs=1)
    free = model.parameters.free
    sds = np.sqrt(np.diag(exact.information(free)))
    assert (np.abs(found.gradient().vector - exact.gradient().vector)[free] < 0.3 * sds).all()
    assert np.sqrt(np.mean((found.x - exact.x) ** 2 / exact.moments[1])) < 0.05


class Autoregression(Block):
    """A new kind of block: an AR(1) series over the times, with a correlation of 0.7."""

    def __init__(self, times, sd_position):
        self.is_spatial = True
        self.loading = csr_array(np.eye(times.max() + 1)[times])
        own = np.arange(self.size)
        self.near = np.column_stack([np.maximum(own - 1, 0), own]).astype(np.uint32)
        self.pattern = root_pattern(self.near)
        self.sd_position = sd_position

    def prior(self, values, with_gradient):
        sd = values.vector[self.sd_position]
        weights = np.tile([-0.7, 1], (self.size, 1)) / (sd * 0.51**0.5)
        weights[0] = 0, 1 / sd
        root = SparseFactor(self.near, weights, np.arange(self.size))
        return RootPrior(root, lambda: -weights[None] / sd, np.eye(len(values))[[self.sd_position]])


class LogisticRows(RowLikelihood):
    """A new row likelihood: the response is η plus logistic noise."""

    def __init__(self, y, values):
        self.anchor = y

    def terms(self, x):
        p = special.expit(x)
        weight = 2 * p * (1 - p)
        return np.array([stats.logistic.logpdf(x), 1 - 2 * p, weight, weight * (1 - 2 * p)])


@pytest.mark.parametrize("neighbours", [None, 40])
def test_a_new_block_and_a_new_likelihood_need_no_edit(neighbours):
    data = survey(36).assign(t=np.arange(36) % 6)
    data["z"] = np.rint(10 + 4 * np.sin(data.x / 2) + 3 * np.sin(data.t))
    options = {"family": "poisson", "field": "gaussian", "priors": {"phi": 2.5}}
    model = specification_of(sf.SpatialModel("z ~ (1|t)", data, neighbours=neighbours, **options))
    series = Autoregression(data.t.to_numpy(), model.parameters.position["sd[t]"])
    terms = [series, model.system().blocks[-1]]
    factoriser = SparseFactoriser if neighbours else DenseFactoriser
    system = LatentSystem(terms, partial(LogisticRows, data.z.to_numpy()), model.trend, factoriser)
    start = model.parameters.read({"beta": 9, "sigma": 1, "sd[t]": 1})
    space = starting_space(model, start, use_priors=False)
    top = MarginalLikelihood(
        model.planned(replace(model.plan, approximation="laplace", is_small=True)), system
    ).maximise(space)

    def by_numpy(theta):
        lags = np.abs(data.t.to_numpy()[:, None] - data.t.to_numpy())
        cov = theta[1] ** 2 * correlation(data[["x", "y"]], 2.5) + theta[2] ** 2 * 0.7**lags
        root, offset = np.linalg.cholesky(cov), theta[0] - data.z.to_numpy()

        def minus_joint(b):
            x = offset + root @ b
            return b @ b / 2 - stats.logistic.logpdf(x).sum(), b + np.tanh(x / 2) @ root

        mode = optimize.minimize(minus_joint, np.zeros(36), jac=True, tol=1e-10)
        weights = 2 * stats.logistic.pdf(offset + root @ mode.x)
        return -mode.fun - np.linalg.slogdet(np.eye(36) + root.T * weights @ root)[1] / 2

    estimates = space.values(top.position).vector[model.parameters.free]
    assert top.converged
    assert top.value == pytest.approx(by_numpy(estimates), abs=1e-5)
    np.testing.assert_allclose(finite_differences(by_numpy, estimates, 1e-2), 0, atol=5e-3)


def test_nested_groups_are_the_outer_levels_and_their_combinations():
    data = survey().assign(pair=lambda d: d.g.astype(str) + ":" + d.t.astype(str))
    nested, spelt = (
        specification_of(sf.SpatialModel(f"z ~ {terms}", data, field="gaussian"))
        for terms in ("(1|g/t)", "(1|g) + (1|pair)")
    )
    assert list(nested.terms.names) == ["g", "g:t"]
    np.testing.assert_array_equal(nested.trend.dense(), spelt.trend.dense())


def test_a_new_level_adds_its_slopes_variance():
    model = sf.SpatialModel(f"z ~ {TREND}", data := survey(), field="gaussian", priors=TRUTH)
    with quietly():
        result = sf.fit(model, "ml", seed=1, progress=False)
    new = scattered(4, 2).assign(g=[0, 1, 9, 9])
    cov = row_covariance(pd.concat([data, new]))
    weights = np.linalg.solve(cov[:36, :36], cov[:36, 36:])
    found = result.predict(new)
    np.testing.assert_allclose(
        found["mean"], 1 + 0.4 * new.c + (data.z - 1 - 0.4 * data.c).to_numpy() @ weights
    )
    np.testing.assert_allclose(
        found["sd"] ** 2, np.diag(cov[36:, 36:] - cov[36:, :36] @ weights), 1e-5
    )
