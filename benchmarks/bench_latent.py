"""The latent Gaussian system on real surveys, beside GPBoost, and at 100,000 sites.

The surveys are read from the folder in SKEWFIELD_DATA, and are skipped without it:
pcod.csv and yelloweye.csv, from R's sdmTMB (Fisheries and Oceans Canada);
robins.csv, from R's inlabru (Audubon; Meehan and others, 2019);
mi_tsca.csv.gz, from R's spNNGP (Lany and others, 2019).
"""

from typing import Any

import numpy as np
import pandas as pd
from harness import in_new_process, public_data, report, run, scattered, timed

import skewfield as sf
from skewfield.runtime import core_count

CLIMATE = ["MIN", "MAX", "SUP", "WIP", "AET", "DEF"]
HEMLOCK = {"formula": f"TSCA ~ {' + '.join(CLIMATE)}", "family": "binomial"}


def _fit(data: pd.DataFrame, method: str, **settings: Any) -> tuple[float, sf.Fit]:
    """Time a fit on its defaults, from the table to its checks."""

    def job() -> sf.Fit:
        model = sf.SpatialModel(data=data, field="gaussian", **settings)
        return sf.fit(model, method, seed=1, progress=False)

    return timed(job)


def _survey(name: str, methods: tuple[str, ...], **settings: Any) -> None:
    if (data := public_data(name)) is None:
        return
    for method in methods:
        seconds, fit = _fit(data, method, **settings)
        note = f"{fit.info['solver']}; log likelihood {fit.loglik}"
        report(f"{name} by {method}, minutes", seconds / 60, most=5, note=note)
        report("  converged", fit.converged, 1)


def cod() -> None:
    """Fit catches with exact zeros, a transform and time."""
    settings = {"coords": ("X", "Y"), "zeros": True, "transform": "boxcox", "time": "year"}
    _survey("pcod.csv", ("ml", "inla"), formula="density ~ poly(log(depth), 2)", **settings)


def robins() -> None:
    """Fit overdispersed counts, with each circle as a group, and time."""
    settings = {"family": "negative_binomial", "lonlat": True, "time": "year"}
    formula = "count ~ std_yr + log_hrs + (1|circle)"
    _survey("robins.csv", ("laplace", "inla"), formula=formula, **settings)


def rockfish() -> None:
    """Fit counts on longlines, with time."""
    settings = {"family": "negative_binomial", "exposure": "hook_count", "time": "year"}
    formula = "catch_count ~ poly(log(depth), 2)"
    _survey("yelloweye.csv", ("laplace", "inla"), formula=formula, **settings)


def hemlock() -> None:
    """Find the posterior for all the stands."""
    _survey("mi_tsca.csv.gz", ("inla",), **HEMLOCK)


def _gpboost_on_hemlock(train: pd.DataFrame, test: pd.DataFrame) -> tuple[float, float]:
    """Return the seconds that GPBoost's fit takes, and its held-out log score."""
    import gpboost

    def design(rows: pd.DataFrame) -> np.ndarray:
        return np.column_stack([np.ones(len(rows)), rows[CLIMATE]])

    def job() -> Any:
        model = gpboost.GPModel(
            gp_coords=train[["x", "y"]].to_numpy(),
            cov_function="exponential",
            likelihood="bernoulli_logit",
            gp_approx="vecchia",
            num_neighbors=20,
            num_parallel_threads=core_count(),
        )
        return model.fit(train["TSCA"].to_numpy(float), design(train))

    seconds, model = timed(job)
    chance = model.predict(gp_coords_pred=test[["x", "y"]].to_numpy(), X_pred=design(test))["mu"]
    return seconds, np.log(np.where(test["TSCA"], chance, 1 - chance)).sum()


def beside_gpboost() -> None:
    """Fit two thirds of the hemlock stands, and score the rest."""
    if (data := public_data("mi_tsca.csv.gz")) is None:
        return
    is_held_out = np.arange(len(data)) % 3 == 2
    train = data[~is_held_out]
    test = data[is_held_out]
    their_seconds, their_score = _gpboost_on_hemlock(train, test)
    for method, most in (("laplace", 0.5), ("inla", 2)):
        seconds, fit = _fit(train, method, neighbours=20, **HEMLOCK)
        score = fit.log_density(test).sum()
        note = f"{seconds:.1f} s against {their_seconds:.1f} s"
        report(f"{method}, time over GPBoost's", seconds / their_seconds, most=most, note=note)
        note = f"{score:.1f} against {their_score:.1f}"
        report("  held-out nats ahead", score - their_score, 0, note=note)


def _simulated_fit(kind: str, sites: int) -> tuple[float, bool]:
    truth = {"beta": [0.5, 0.5], "sigma": 1, "phi": 4}
    settings: dict[str, Any] = {"neighbours": 20}
    if kind == "counts":
        settings["family"] = "poisson"
    else:
        truth["nugget"] = 0.1
    data = sf.simulate("z ~ c", truth, scattered(sites), field="gaussian", seed=1, **settings)
    if kind == "limits":
        limit = data["z"].quantile(0.3)
        data = data.assign(is_below=data["z"] < limit, z=data["z"].clip(lower=limit))
        settings["censored"] = "is_below"
    seconds, fit = _fit(data, "laplace" if kind == "counts" else "ml", formula="z ~ c", **settings)
    return seconds, fit.converged


def scaling() -> None:
    """Fit Poisson counts, and a response with 30% below a limit, at ten times the sites."""
    for kind in ("counts", "limits"):
        (small, _), _ = in_new_process(_simulated_fit, kind, 10_000)
        (large, converged), peak = in_new_process(_simulated_fit, kind, 100_000)
        note = f"{large:.0f} s against {small:.1f} s; converged: {converged}"
        report(f"{kind} at 100,000 sites, time over a tenth's", large / small, most=20, note=note)
        report("  its peak GB", peak, most=4)


if __name__ == "__main__":
    run(cod, robins, rockfish, hemlock, beside_gpboost, scaling)
