"""Advised sites against random and evenly spread ones, on simulated and on held-out real data.

A survey is cut to a few sites, and the rest stand for the grid. Each design's sites are then added,
the model is refitted, and the map is scored on that whole grid. sic2004.csv, from R's gstat, and
swiss_rain.csv, from R's geoR, are read from the folder in SKEWFIELD_DATA.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from harness import public_data, report, run, scattered
from scipy.spatial.distance import cdist

import skewfield as sf

FIRST, MORE, REPEATS = 80, 30, 20


def _fit(formula: str, rows: pd.DataFrame) -> sf.Fit:
    model = sf.SpatialModel(formula, rows, field="gaussian")
    return sf.fit(model, "ml", profile=False, progress=False)


def _spread(known: pd.DataFrame, cells: pd.DataFrame) -> pd.Index:
    """Return cells that are each the furthest from all the sites so far."""
    points = cells[["x", "y"]].to_numpy()
    gaps = cdist(points, known[["x", "y"]]).min(axis=1)
    chosen = []
    for _ in range(MORE):
        chosen.append(gaps.argmax())
        gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return cells.index[chosen]


def _trial(formula: str, name: str, data: pd.DataFrame, seed: int) -> dict[str, float]:
    """Return how many cells each design puts on the wrong side of the upper tercile."""
    shuffled = data.sample(frac=1, random_state=seed)
    known = shuffled[:FIRST]
    cells = shuffled[FIRST:]
    threshold = data[name].quantile(2 / 3)
    advised = _fit(formula, known).next_sites(
        cells, MORE, threshold=threshold, seed=seed, progress=False
    )
    designs = {"none": cells.index[:0], "advised": advised.index, "random": cells.index[:MORE]}
    found = {"stated": advised["total_gain"].iloc[-1]}
    for design, added in (designs | {"even": _spread(known, cells)}).items():
        rest = cells.drop(added)
        fit = _fit(formula, pd.concat([known, cells.loc[added]]))
        is_above = fit.predict(rest, threshold=threshold, progress=False)["exceedance"] > 0.5
        found[design] = np.sum(is_above.to_numpy() != (rest[name] > threshold))
    return found


def _compare(label: str, formula: str, name: str, survey: Callable[[int], pd.DataFrame]) -> None:
    table = pd.DataFrame([_trial(formula, name, survey(seed), seed) for seed in range(REPEATS)])
    means = table.mean()
    for rival in ("random", "even"):
        error = (table["advised"] - table[rival]).sem() / means[rival]
        ratio = means["advised"] / means[rival]
        report(f"{label}, wrong cells over {rival} sites'", ratio, most=1, note=f"± {error:.3f}")
    gain = 1 - means["advised"] / means["none"]
    note = f"{means['stated']:.0%} was stated, and {gain:.0%} came"
    report(
        "  the stated gain's relative error", abs(means["stated"] / gain - 1), most=1 / 3, note=note
    )


def simulated() -> None:
    """Sample a lognormal field."""
    truth = {"beta": 0, "sigma": 1, "phi": 6, "nugget": 0.1}

    def survey(seed: int) -> pd.DataFrame:
        return sf.simulate("log(z) ~ 1", truth, scattered(700, seed), field="gaussian", seed=seed)

    _compare("simulated", "log(z) ~ 1", "z", survey)


def real() -> None:
    """Sample dose rates and rainfall."""
    for file, formula, name in (
        ("sic2004.csv", "log(dayx) ~ 1", "dayx"),
        ("swiss_rain.csv", "sqrt(rain) ~ 1", "rain"),
    ):
        if (data := public_data(file)) is not None:
            _compare(file, formula, name, lambda seed, data=data: data)


if __name__ == "__main__":
    run(simulated, real)
