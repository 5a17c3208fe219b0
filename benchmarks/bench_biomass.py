"""Tweedie biomass beside sdmTMB and GPBoost, known errors, and a trend that varies in space.

The surveys are read from the folder in SKEWFIELD_DATA, and are skipped without it:
pcod.csv and qcs_grid.csv, from R's sdmTMB (Fisheries and Oceans Canada);
na_rainfall.csv, from R's fields (NOAA GHCN); robins.csv, from R's inlabru (Audubon).
sdmTMB's figures are from the articles of its version 1.1.0.
"""

from typing import Any

import numpy as np
import pandas as pd
from harness import public_data, report, run, timed

import skewfield as sf
from skewfield.runtime import core_count

COD = {"coords": ("X", "Y"), "family": "tweedie", "field": "gaussian", "kernel": sf.Matern(1)}
QUIET = {"seed": 1, "progress": False}
INDEX = pd.DataFrame(
    {
        "lower": [653699, 1359020, 1224189, 328786, 518713, 1028851, 1037721, 1116301, 543622],
        "upper": [1340716, 2469943, 2522360, 621698, 1007692, 1792147, 1950358, 1982062, 1034867],
    }
)
LEVELS = (np.arange(40) + 0.5) / 40


def _yearly(formula: str, hauls: pd.DataFrame) -> sf.SpatialModel:
    """Return the model with a lasting field, and a yearly one that is new each year."""
    return sf.SpatialModel(formula, hauls, time="year", priors={"phi_time": 0.01}, **COD)


def beside_sdmtmb() -> None:
    """Match its estimates, with a quadratic in log depth."""
    if (hauls := public_data("pcod.csv")) is None:
        return
    model = _yearly("density ~ poly(log(depth), 2) + field(1)", hauls)
    seconds, fit = timed(sf.fit, model, "inla", **QUIET)
    print(fit)
    report("the posterior, minutes", seconds / 60, most=2)
    _against_published(fit)


def _against_published(fit: sf.Fit) -> None:
    found = fit.estimates
    report("p's gap", abs(found["p"] - 1.5), most=0.03)
    published = {"dispersion": (11.03, 0.1), "sigma[field(1)]": (1.4, 0.25), "sigma": (1.55, 0.25)}
    for name, (theirs, most) in published.items():
        report(f"{name}'s relative gap", abs(found[name] / theirs - 1), most=most)


def at_its_mesh() -> None:
    """Move each haul to the nearest node of a 10 km lattice, which resolves what its mesh does."""
    if (hauls := public_data("pcod.csv")) is None:
        return
    hauls[["X", "Y"]] = (hauls[["X", "Y"]] / 10).round() * 10
    fit = sf.fit(_yearly("density ~ poly(log(depth), 2) + field(1)", hauls), "laplace", **QUIET)
    _against_published(fit)


def index() -> None:
    """Put each year's total inside its published interval."""
    hauls = public_data("pcod.csv")
    if hauls is None or (cells := public_data("qcs_grid.csv")) is None:
        return
    seconds, fit = timed(sf.fit, _yearly("density ~ C(year) + field(1)", hauls), "inla", **QUIET)
    cells = cells.rename(columns={"x": "X", "y": "Y"})
    grid = cells.merge(hauls[["year"]].drop_duplicates(), "cross")
    more, totals = timed(fit.predict_regions, grid, area=4.0, **QUIET)
    print(totals.filter(like="total").round().to_string())
    inside = totals["total"].reset_index(drop=True).between(INDEX["lower"], INDEX["upper"])
    report("years inside", inside.sum(), 9, note=f"{seconds:.0f} s to fit, and {more:.0f} s more")


def deviance(y: np.ndarray, mean: np.ndarray) -> float:
    """Return the mean Tweedie deviance, at the power 1.5."""
    return float(np.mean(4 * (y**0.5 - mean**0.5) ** 2 / mean**0.5))


def crps(y: np.ndarray, quantiles: np.ndarray) -> float:
    """Return the mean CRPS, from the quantiles at `LEVELS`."""
    misses = y[:, None] - quantiles
    return float(2 * np.mean(misses * (LEVELS - (misses < 0))))


def gpboost_forecast(
    train: pd.DataFrame, test: pd.DataFrame
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the seconds of its spatial fit, its means, and quantiles of draws from its law."""
    import gpboost

    def design(rows: pd.DataFrame) -> np.ndarray:
        depth = np.log(rows["depth"]) - np.log(train["depth"]).mean()
        return np.column_stack([np.ones(len(rows)), depth, depth**2])

    def job() -> Any:
        model = gpboost.GPModel(
            gp_coords=train[["X", "Y"]].to_numpy(),
            cov_function="exponential",
            likelihood="tweedie",
            num_parallel_threads=core_count(),
        )
        return model.fit(train["density"].to_numpy(), design(train))

    seconds, model = timed(job)
    new = {"gp_coords_pred": test[["X", "Y"]].to_numpy(), "X_pred": design(test)}
    link = model.predict(**new, predict_var=True, predict_response=False)
    dispersion, p = np.ravel(model.get_aux_pars())[:2]
    rng = np.random.default_rng(0)
    means = np.exp(rng.normal(link["mu"], link["var"] ** 0.5, (4000, len(test))))
    counts = rng.poisson(means ** (2 - p) / (dispersion * (2 - p)))
    draws = rng.gamma(counts * (2 - p) / (p - 1), dispersion * (p - 1) * means ** (p - 1))
    return seconds, np.exp(link["mu"] + link["var"] / 2), np.quantile(draws, LEVELS, axis=0).T


def beside_gpboost() -> None:
    """Hold out every third haul, in each of the three ways."""
    if (hauls := public_data("pcod.csv")) is None:
        return
    for first in range(3):
        print(f"       From haul {first}:")
        _held_out(hauls, np.arange(len(hauls)) % 3 == first)


def _held_out(hauls: pd.DataFrame, is_held_out: np.ndarray) -> None:
    train = hauls[~is_held_out]
    test = hauls[is_held_out]
    y = test["density"].to_numpy()
    their_seconds, means, quantiles = gpboost_forecast(train, test)
    theirs = {"deviance": deviance(y, means), "CRPS": crps(y, quantiles)}
    trend = "density ~ poly(log(depth), 2)"
    same = sf.SpatialModel(trend, train, **COD | {"kernel": "exponential"})
    seconds = timed(sf.fit, same, "laplace", **QUIET)[0]
    note = f"{seconds:.1f} s against {their_seconds:.1f} s"
    report("laplace at its model, time over GPBoost's", seconds / their_seconds, most=1, note=note)
    fit = sf.fit(sf.SpatialModel(f"{trend} + field(1)", train, time="year", **COD), "inla", **QUIET)
    found = fit.predict(test, quantiles=LEVELS, progress=False)
    ours = {
        "deviance": deviance(y, found["mean"].values),
        "CRPS": crps(y, found["quantiles"].values),
    }
    for name in ours:
        note = f"{ours[name]:.2f} against {theirs[name]:.2f}"
        report(f"held-out {name} over GPBoost's", ours[name] / theirs[name], most=1, note=note)


def rainfall() -> None:
    """Say what the standard errors gain on every third station."""
    if (stations := public_data("na_rainfall.csv")) is None:
        return
    is_held_out = np.arange(len(stations)) % 3 == 2
    test = stations[is_held_out]
    for formula, column in (("precip ~ elevation", "precipSE"), ("trend ~ 1", "trendSE")):
        for errors in (None, column):
            options = {"field": "gaussian", "lonlat": True, "errors": errors}
            model = sf.SpatialModel(formula, stations[~is_held_out], **options)
            fit = sf.fit(model, "ml", profile=False, **QUIET)
            misses = fit.predict(test, progress=False)["mean"] - test[formula.split()[0]].values
            figures = (
                f"{fit.log_density(test).sum():.1f}, RMSE {np.mean(misses.values**2) ** 0.5:.3f}"
            )
            print(f"       {formula}, errors={errors}: log density {figures}")


def robins() -> None:
    """Map the yearly change in the log count."""
    if (counts := public_data("robins.csv")) is None:
        return
    options = {"family": "negative_binomial", "field": "gaussian", "lonlat": True}
    model = sf.SpatialModel("count ~ std_yr + log_hrs + field(std_yr)", counts, **options)
    seconds, fit = timed(sf.fit, model, "inla", **QUIET)
    print(fit)
    found = fit.predict(sf.make_grid(model, 2000), target="field(std_yr)", progress=False)
    change = 100 * np.expm1(fit.estimates["beta[std_yr]"] + found["mean"].to_numpy())
    note = f"from {change.min():.1f}% to {change.max():.1f}% a year, in {seconds:.0f} s"
    report("converged", fit.converged, 1, note=note)


if __name__ == "__main__":
    run(beside_sdmtmb, at_its_mesh, index, beside_gpboost, rainfall, robins)
