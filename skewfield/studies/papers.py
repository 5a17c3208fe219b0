"""The five papers' experiments. Their sites and priors are unpublished, so those are ours."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist, squareform
from scipy.special import log_softmax

from skewfield.inference.methods import fit_quietly
from skewfield.models import zoo
from skewfield.models.grids import make_grid
from skewfield.models.simulation import simulate
from skewfield.models.spatial_model import SpatialModel
from skewfield.numerics.matrices import symmetric_root
from skewfield.numerics.special import HALF_NORMAL_MEAN
from skewfield.report import plots
from skewfield.results.fit import Fit, record_of
from skewfield.results.posterior import posterior_of
from skewfield.results.score.scores import Scores, forecasts
from skewfield.results.thinning import evenly
from skewfield.studies import published
from skewfield.studies.study import Study

_EM_2021A = ("mcemg", "aemg", "qpem", "apem")
_KERNELS_2021A = {"1.5": "matern32", "2.5": "matern52"}


def _grid() -> pd.DataFrame:
    x, y = np.divmod(np.arange(400.0), 20)
    return pd.DataFrame({"x": x, "y": y, "c": (x - x.mean()) / x.std()})


def _over_iran(count: int) -> pd.DataFrame:
    """Return fixed sites, Euclidean in degrees, with standardised latitude as the covariate."""
    x, y = np.random.default_rng(count).uniform([44, 25], [63, 40], (count, 2)).T
    return pd.DataFrame({"x": x, "y": y, "c": (y - y.mean()) / y.std()})


def _draw(
    formula: str,
    sites: pd.DataFrame,
    truth: dict[str, float],
    options: dict[str, Any],
    rng: np.random.Generator,
) -> tuple[pd.DataFrame, dict[str, float]]:
    values = {label: value for label, value in truth.items() if label != "sigma2"}
    return simulate(
        formula, values | {"sigma": truth["sigma2"] ** 0.5}, sites, seed=rng, **options
    ), truth


def _arm(
    build: Callable[..., SpatialModel],
    formula: str,
    method: str,
    model: dict[str, Any] | None = None,
    **options: Any,
) -> Callable[[Any, int], Fit]:
    return partial(_fit, build, formula, method, model or {}, options)


def _fit(
    build: Callable[..., SpatialModel],
    formula: str,
    method: str,
    model: dict[str, Any],
    options: dict[str, Any],
    data: pd.DataFrame,
    seed: int,
) -> Fit:
    return fit_quietly(build(formula, data, **model), method, seed=seed, **options)


def fcsn_2025() -> Study:
    """Return HMC against Metropolis for FCSN regression on a 20 by 20 grid."""
    truth = {"beta[Intercept]": 1, "beta[c]": 2, "sigma2": 1, "phi": 6, "lam": 2.5}
    arms = {
        method: _arm(zoo.fcsn_regression, "z ~ c", method, chains=2)
        for method in ("hmc", "metropolis")
    }
    return Study(
        "fcsn_2025",
        partial(_draw, "z ~ c", _grid(), truth, {}),
        arms,
        100,
        None,
        published.FCSN_2025,
        _chains,
    )


def _chains(fits: dict[str, Fit], data: pd.DataFrame) -> dict[str, Any]:
    return {"traces": plots.traces(fits), "densities": plots.densities(fits)}


def csn_2021b() -> Study:
    """Return HMCEMG against MCEMG for sparse counts, with the csn field and a Gaussian one."""
    truth = {"beta[Intercept]": -2.5, "beta[c]": 0.8, "sigma2": 1, "phi": 4, "gamma": 0.95}
    draw = partial(_draw, "n ~ c", _over_iran(200), truth, {"family": "poisson", "field": "csn"})
    limits = {"max_draws": 1000, "max_iterations": 20, "tolerance": 0.25}
    arms = {
        f"{method}, {field}": _arm(
            SpatialModel, "n ~ c", method, {"family": "poisson", "field": field}, **limits
        )
        for field in ("csn", "gaussian")
        for method in ("hmcemg", "mcemg")
    }
    return Study("csn_2021b", draw, arms, 1000, _cross_validation, published.CSN_2021B, _maps)


def _cross_validation(fits: dict[str, Fit], data: pd.DataFrame) -> dict[tuple[str, str], float]:
    """Score the counts, and the log of their predicted mean against the true latent value."""
    latent = (-2.5 + 0.8 * data["c"] + data["latent_field"]).to_numpy()
    found: dict[tuple[str, str], float] = {}
    for arm, fit in fits.items():
        # Sixty draws are too few to smooth their weights, and ample for an average over rows.
        record = record_of(fit)
        model = record_of(fit).model
        each = posterior_of(record).score_draws(evenly(len(record.draws), 60), False)
        weights = log_softmax(-each.log_density, axis=0)
        scores = Scores(forecasts(model, each, model.observed_frame, weights).table())
        predicted = np.log(scores.pointwise["mean"].to_numpy())
        found |= {
            (arm, "cv_mspe"): scores.mspe,
            (arm, "cv_rrmspe"): scores.rrmspe,
            (arm, "cv_mspe_latent"): np.mean((latent - predicted) ** 2),
            (arm, "cv_rrmspe_latent"): np.mean((latent / predicted - 1) ** 2) ** 0.5,
        }
    return found


def _maps(fits: dict[str, Fit], data: pd.DataFrame) -> dict[str, Any]:
    fit = next(iter(fits.values()))
    grid = make_grid(fit.model, 600)
    grid["c"] = (grid["y"] - data["y"].mean()) / data["y"].std(ddof=0)
    maps = {
        target: fit.predict(grid, target=target, draws=100, progress=False)
        for target in ("link", "response")
    }
    return {f"map_{target}": plots.maps(found, fit.model) for target, found in maps.items()}


def stationary_2023() -> Study:
    """Return pairwise approximate EM with the stationary skew field and a Gaussian one."""
    truth = {"beta[Intercept]": -2, "beta[c]": 1, "sigma2": 1, "phi": 6, "gamma": 0.95}
    arms = {
        "skew": _arm(zoo.stationary_csn_sglmm, "n ~ c", "apem"),
        "skew, two-site": _arm(zoo.stationary_csn_sglmm, "n ~ c", "apem", pair_law="two-site"),
        "gaussian": _arm(SpatialModel, "n ~ c", "apem", {"family": "poisson", "field": "gaussian"}),
    }
    draw = partial(_with_latent_mean, _over_iran(100), truth)
    return Study("stationary_2023", draw, arms, 1000, None, published.STATIONARY_2023)


def _with_latent_mean(
    sites: pd.DataFrame, truth: dict[str, float], rng: np.random.Generator
) -> tuple[pd.DataFrame, dict[str, float]]:
    """Add the average of η's mean to the truth, since the intercept is only a location."""
    data = _draw("n ~ c", sites, truth, {"family": "poisson", "field": "stationary_csn"}, rng)[0]
    root = symmetric_root(np.exp(-squareform(pdist(sites[["x", "y"]])) / truth["phi"]))
    shift = HALF_NORMAL_MEAN * truth["gamma"] * truth["sigma2"] ** 0.5 * root.sum(axis=1).mean()
    return data, truth | {"latent_mean": truth["beta[Intercept]"] + shift}


def ml_2021a() -> Study:
    """Return the EM algorithms for binomial counts on a grid, with `laplace` and `hmcemg` too."""
    arms = {
        f"{method}, nu {nu}": _arm(
            zoo.matern_sglmm, f"{kernel} ~ 0", method, {"trials": "m", "kernel": kernel}
        )
        for nu, kernel in _KERNELS_2021A.items()
        for method in (*_EM_2021A, "hmcemg", "laplace")
    }
    return Study("ml_2021a", _both_smoothnesses, arms, 200, None, published.ML_2021A)


def _both_smoothnesses(rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, float]]:
    data = _grid().assign(m=5)
    truth = {"sigma2": 0.5, "phi": 1.0}
    for kernel in _KERNELS_2021A.values():
        options = {"family": "binomial", "trials": "m", "field": "gaussian", "kernel": kernel}
        data = _draw(f"{kernel} ~ 0", data, truth, options, rng)[0]
    return data, truth


def inla_2014() -> Study:
    """Return INLA against MCMC on a simulated stand-in for 20 stations, and 6 new sites."""
    x, y = np.random.default_rng(2014).uniform([52, 34.5], [57, 37.3], (26, 2)).T
    sites = pd.DataFrame({"x": x, "y": y, "days": 150})
    truth = {"beta[Intercept]": -1.5, "sigma2": 0.25, "phi": 1}
    build = partial(zoo.bayesian_sglmm, trials="days")
    arms = {
        "gibbs": _arm(build, "rainy ~ 1", "gibbs", draws=2000, chains=2),
        "inla, gaussian": _arm(build, "rainy ~ 1", "inla", marginals="gaussian"),
        "inla, laplace": _arm(build, "rainy ~ 1", "inla"),
    }
    return Study(
        "inla_2014",
        partial(_stations, sites, truth),
        arms,
        20,
        _against_mcmc,
        published.INLA_2014,
        _chains,
    )


def _stations(
    sites: pd.DataFrame, truth: dict[str, float], rng: np.random.Generator
) -> tuple[pd.DataFrame, dict[str, float]]:
    data = _draw(
        "rainy ~ 1",
        sites,
        truth,
        {"family": "binomial", "trials": "days", "field": "gaussian"},
        rng,
    )[0]
    return data.assign(rainy=data["rainy"].where(data.index < 20)), truth


def _against_mcmc(fits: dict[str, Fit], data: pd.DataFrame) -> dict[tuple[str, str], float]:
    """Compare predictions of the latent value, the scale on which differences are larger."""
    means = {
        arm: fit.predict(target="link", draws=4000, progress=False)["mean"].to_numpy()
        for arm, fit in fits.items()
    }
    exact = means.pop("gibbs")
    found = {}
    for arm, mean in means.items():
        found[arm, "mean_squared_difference"] = np.mean((mean - exact) ** 2)
        found[arm, "mean_absolute_difference"] = np.mean(np.abs(mean - exact))
    return found
