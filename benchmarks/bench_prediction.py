"""The FCSN zinc map: its time, Monte Carlo error and memory."""

import tempfile
from typing import Any

import pandas as pd
from harness import in_new_process, medians, report, run, timed

import skewfield as sf

GRID = sf.datasets.load("meuse_grid")


def _fit() -> Any:
    return sf.fit(
        sf.SpatialModel("zinc ~ sqrt(dist)", sf.datasets.load("meuse")), seed=1, progress=False
    )


def speed() -> None:
    """Compare the 3,103-cell map with the fit."""
    fit = _fit()
    seconds = medians(
        {"fit": _fit, "map": lambda: fit.predict(GRID, threshold=500, progress=False)}, 3
    )
    report(
        "map time over fit time",
        seconds["map"] / seconds["fit"],
        most=1,
        note=f"{seconds['map']:.1f} s against {seconds['fit']:.1f} s",
    )


def accuracy() -> None:
    """Compare the draws that a small map and a large one mix with all 4,000."""
    fit, cells = _fit(), GRID[::30]
    every = fit.predict(cells, draws=4000, progress=False)
    for size, rows in (
        ("small", cells),
        ("large", pd.concat([cells, *[GRID] * 4], ignore_index=True)),
    ):
        few = fit.predict(rows, progress=False)
        for name in ("mean", "sd", "lower", "upper"):
            error = abs(few[name].values[: len(cells)] - every[name]) / every["sd"]
            report(
                f"{size} map, worst error of {name!r} over the sd", float(error.max()), most=0.05
            )


def _map(path: str, cells: int) -> float:
    fit, rows = sf.load(path), GRID.sample(cells, replace=True, random_state=0)
    fit.predict(rows[:20], progress=False)
    return timed(fit.predict, rows, progress=False)[0]


def scaling() -> None:
    """Predict 10,000 and 100,000 cells."""
    with tempfile.TemporaryDirectory() as folder:
        _fit().save(path := f"{folder}/fit.nc")
        (small, _), (large, peak) = (
            in_new_process(_map, path, cells) for cells in (10_000, 100_000)
        )
    report(
        "time for ten times the cells",
        large / small,
        most=13,
        note=f"{large:.0f} s against {small:.1f} s",
    )
    report("GB for 100,000 cells", peak, most=1)


if __name__ == "__main__":
    run(speed, accuracy, scaling)
