"""Vecchia's approximation beside GPBoost's, with 20 neighbours each, on the same cores."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from harness import in_new_process, public_data, report, run, scattered, timed
from scipy import stats

import skewfield as sf
from skewfield.runtime import core_count

TRUTH = {"beta": [1, 0.5], "sigma": 1, "phi": 4, "nugget": 0.1, "lam": 2.5}


def _fit(data: Any, method: str, **options: Any) -> tuple[float, bool]:
    """Time a fit from the table to its checks."""
    seconds, fit = timed(
        lambda: sf.fit(
            sf.SpatialModel("z ~ c", data, neighbours=20, **options), method, seed=1, progress=False
        )
    )
    return seconds, fit.converged and bool(fit.summary()["lower"].notna().all())


def _warm_fit(data: Any, method: str, field: str) -> tuple[float, bool]:
    sf.fit(
        sf.SpatialModel("z ~ c", data[:150], field=field, neighbours=5),
        method,
        progress=False,
        **({"draws": 4, "tune": 5} if method == "nuts" else {}),
    )
    return _fit(data, method, field=field)


def gpboost_seconds(data: Any, likelihood: str = "gaussian") -> float:
    """Time GPBoost's point fit of z on c."""
    import gpboost

    def fit() -> None:
        settings = {
            "gp_approx": "vecchia",
            "num_neighbors": 20,
            "num_parallel_threads": core_count(),
        }
        model = gpboost.GPModel(
            gp_coords=data[["x", "y"]].to_numpy(),
            cov_function="exponential",
            likelihood=likelihood,
            **settings,
        )
        model.fit(data["z"].to_numpy(float), np.column_stack([np.ones(len(data)), data["c"]]))

    return timed(fit)[0]


@cache
def _regressions(sites: int) -> dict[str, float]:
    data, found = sf.simulate("z ~ c", TRUTH, scattered(sites), seed=1, neighbours=30), {}
    theirs = gpboost_seconds(data)
    for method, field, most in (("ml", "gaussian", 0.5), ("nuts", "fcsn", 2)):
        (found[method], converged), peak = in_new_process(_warm_fit, data, method, field)
        note = f"{found[method]:.1f} s against {theirs:.1f} s; converged: {converged}"
        report(
            f"{sites:,} sites, {field} {method} over GPBoost's point fit",
            found[method] / theirs,
            most=most,
            note=note,
        )
        report("  its peak GB", peak, most=4)
    return found


def ten_thousand() -> None:
    """Fit a continuous response."""
    _regressions(10_000)


def hundred_thousand() -> None:
    """Fit ten times the sites."""
    for method, seconds in _regressions(100_000).items():
        report(
            f"{method}, time over a tenth of the sites'",
            seconds / _regressions(10_000)[method],
            most=15,
        )


def _counts(sites: int) -> tuple[Any, dict[str, str]]:
    options, truth = (
        {"family": "poisson", "field": "gaussian"},
        {"beta": [0.5, 0.5], "sigma": 1, "phi": 4},
    )
    return sf.simulate("z ~ c", truth, scattered(sites), seed=1, neighbours=30, **options), options


def counts() -> None:
    """Fit Poisson counts at 10,000 sites by Laplace's approximation."""
    data, options = _counts(10_000)
    _fit(data[:150], "laplace", **options)
    (ours, converged), theirs = _fit(data, "laplace", **options), gpboost_seconds(data, "poisson")
    report(
        "laplace over GPBoost's",
        ours / theirs,
        most=1,
        note=f"{ours:.1f} s against {theirs:.1f} s; converged: {converged}",
    )


def many_counts() -> None:
    """Do so at 50,000."""
    data, options = _counts(50_000)
    seconds, converged = _fit(data, "laplace", **options)
    report("laplace at 50,000 sites, converged", converged, 1, note=f"{seconds:.0f} s")


def million() -> None:
    """Fit a Gaussian field at a million sites."""
    truth = {k: v for k, v in TRUTH.items() if k != "lam"}
    data = sf.simulate(
        "z ~ c", truth, scattered(1_000_000), field="gaussian", seed=1, neighbours=20
    )
    (seconds, converged), peak = in_new_process(_warm_fit, data, "ml", "gaussian")
    report("ml at a million sites, converged", converged, 1, note=f"{seconds:.0f} s, {peak:.1f} GB")


MODIS = {"formula": "temp ~ lon + lat", "field": "gaussian", "neighbours": 30, "anisotropic": True}


def modis_scores(train: Any, test: Any, **settings: Any) -> dict[str, float]:
    """Fit and predict; the CRPS is the competition's, which takes each law as normal."""
    fit = sf.fit(
        sf.SpatialModel(data=train, coords=("lon", "lat"), lonlat=True, **settings),
        "ml",
        profile=False,
        progress=False,
    )
    found = fit.predict(test, progress=False)
    error, sd = test["temp"].to_numpy() - found["mean"].to_numpy(), found["sd"].to_numpy()
    z = error / sd
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    covered = test["temp"].between(found["lower"].to_numpy(), found["upper"].to_numpy())
    return {"rmse": np.mean(error**2) ** 0.5, "crps": crps.mean(), "coverage": covered.mean()}


def modis_settings() -> None:
    """Score settings on training cells alone, hiding those under the clouds' mirror image."""
    if (data := public_data("heaton_modis.csv.gz")) is None:
        return
    train = data[data["test"] == 0]
    is_hidden = data["test"].to_numpy()[::-1][data["test"] == 0] == 1
    changes: list[dict[str, Any]] = [{}, {"anisotropic": False}, {"kernel": sf.Matern()}]
    trends = "1", "poly(lon, 2) * poly(lat, 2)"
    for change in [*changes, *({"formula": f"temp ~ {trend}"} for trend in trends)]:
        seconds, found = timed(
            modis_scores, train[~is_hidden], train[is_hidden][::3], **MODIS | change
        )
        print(
            f"       {change}: {pd.Series(found).round(3).to_dict()} in {seconds:.0f} s", flush=True
        )


def modis() -> None:
    """Predict under the clouds of Heaton and others (2019), from heaton_modis.csv.gz.

    The data are NASA's MODIS, from github.com/finnlindgren/heatoncomparison, with the columns
    lon, lat, temp and test.
    """
    seconds, data = timed(public_data, "heaton_modis.csv.gz")
    if data is not None:
        more, found = timed(modis_scores, data[data["test"] == 0], data[data["test"] == 1], **MODIS)
        report("MODIS, minutes from the file", (seconds + more) / 60, most=10)
        report("  RMSE", found["rmse"], most=1.62)
        report("  CRPS", found["crps"], most=0.84)
        report("  coverage", found["coverage"], 0.93, 0.97)


if __name__ == "__main__":
    run(ten_thousand, hundred_thousand, counts, many_counts, million, modis_settings, modis)
