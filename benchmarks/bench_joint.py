"""Cokriging: what it gains on soil metals, and what it costs.

kola_moss.csv, from R's StatDA (Reimann and others, 1998), is read from the folder panel in
SKEWFIELD_DATA, and is skipped without it.
"""

from functools import partial

import numpy as np
import pandas as pd
from harness import in_new_process, medians, public_data, report, run, scattered, timed

import skewfield as sf

QUIET = {"seed": 1, "progress": False}
METALS = ["zinc", "lead", "copper", "cadmium"]
_LEVELS = (np.arange(40) + 0.5) / 40


def _crps(y: np.ndarray, quantiles: np.ndarray) -> float:
    misses = y[:, None] - quantiles
    return float(2 * np.mean(misses * (_LEVELS - (misses < 0))))


def _hidden(data: pd.DataFrame, names: list[str], trend: str) -> None:
    """Hide the first metal at two thirds of the sites, in each of the three ways."""
    dear, *cheap = names
    as_covariates = " + ".join([trend, *(f"log({name})" for name in cheap)])
    scores = []
    for first in range(3):
        is_hidden = np.arange(len(data)) % 3 != first
        table = data.assign(**{dear: data[dear].mask(is_hidden)})
        joint = sf.fit(sf.JointModel([f"log({k}) ~ {trend}" for k in names], table), "ml", **QUIET)
        found = joint.predict(quantiles=_LEVELS, progress=False).sel(response=dear)
        quantiles = [found["quantiles"].to_numpy()[is_hidden]]
        for each in (trend, as_covariates):
            model = sf.SpatialModel(f"log({dear}) ~ {each}", table, field="gaussian")
            found = sf.fit(model, "ml", **QUIET).predict(quantiles=_LEVELS, progress=False)
            quantiles.append(found["original_quantiles"].to_numpy())
        scores.append([_crps(data[dear].to_numpy()[is_hidden], each) for each in quantiles])
    ours, alone, by_covariates = np.mean(scores, axis=0)
    report(f"{dear}, CRPS over kriging it alone", ours / alone, most=0.8, note=f"{ours:.3g}")
    report("  over using the others as covariates", ours / by_covariates, most=1.02)


def gains() -> None:
    """Let cheap metals stand in for a dear one."""
    _hidden(sf.datasets.load("meuse"), METALS, "sqrt(dist)")
    if (moss := public_data("panel/kola_moss.csv")) is not None:
        _hidden(moss, ["Cu", "Ni", "Co", "As"], "1")


def speed() -> None:
    """Fit meuse's four metals together, and one by one."""
    meuse = sf.datasets.load("meuse")
    formulas = [f"log({name}) ~ sqrt(dist)" for name in METALS]
    fit = partial(sf.fit, method="ml", **QUIET)
    calls = {
        "joint": lambda: fit(sf.JointModel(formulas, meuse)),
        "separate": lambda: [fit(sf.SpatialModel(k, meuse, field="gaussian")) for k in formulas],
    }
    seconds = medians(calls, 3)
    note = f"{seconds['joint']:.1f} s against {seconds['separate']:.2f} s"
    report("time over the four fits'", seconds["joint"] / seconds["separate"], most=15, note=note)


def _large() -> tuple[float, bool]:
    rows = scattered(20_000)
    truths = [{"beta": 0, "sigma": 1, "phi": phi, "nugget": 0.1} for phi in (1.5, 1.5, 10)]
    options = {"field": "gaussian", "neighbours": 30}
    fields = [sf.simulate("z ~ 1", k, rows, seed=s, **options)["z"] for s, k in enumerate(truths)]
    mixed = np.array([[1, 0, 0.6], [0.6, 0.6, 0.6], [0.2, -0.8, 0.4]]) @ np.array(fields)
    mixed += np.random.default_rng(0).normal(0, 0.3, mixed.shape)
    rows[["a", "b", "d"]] = mixed.T
    formulas = ["a ~ c", "b ~ c", "d ~ c"]
    seconds, fit = timed(lambda: sf.fit(sf.JointModel(formulas, rows), "ml", **QUIET))
    return seconds, fit.converged


def large() -> None:
    """Fit three responses at 20,000 sites."""
    (seconds, converged), peak = in_new_process(_large)
    report("minutes", seconds / 60, most=10, note=f"converged: {converged}")
    report("peak GB", peak, most=4)


if __name__ == "__main__":
    run(gains, speed, large)
