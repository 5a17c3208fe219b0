"""Whole jobs on canopy heights: a skew posterior, a million cells, and Dask.

canopy.csv.gz, from R's spNNGP, is read from the folder in SKEWFIELD_DATA.
"""

from functools import cache

import numpy as np
import pandas as pd
from bench_large import gpboost_seconds
from harness import FOLDER, in_new_process, public_data, report, run, timed
from scipy.spatial import KDTree

import skewfield as sf
from skewfield.cli import main

QUIET = {"seed": 1, "progress": False}


@cache
def _canopy() -> tuple[pd.DataFrame, pd.DataFrame] | None:
    """Return the flight lines, and the cells that are wanted."""
    data = public_data("canopy.csv.gz")
    return None if data is None else (data.dropna(subset="FCH"), data[data["FCH"].isna()])


def canopy() -> None:
    """Sample the FCSN posterior and map it, beside GPBoost's point fit of a Gaussian field."""
    if (data := _canopy()) is None:
        return
    lines, wanted = data
    few = sf.SpatialModel("FCH ~ PTC", lines[::700], neighbours=5)
    sf.fit(few, draws=4, tune=5, **QUIET).predict(wanted[:5])  # Compiles.
    theirs = gpboost_seconds(lines.rename(columns={"FCH": "z", "PTC": "c"}))
    ours, fit = timed(lambda: sf.fit(sf.SpatialModel("FCH ~ PTC", lines, neighbours=20), **QUIET))
    note = f"{ours:.0f} s against {theirs:.0f} s; converged: {fit.converged}"
    report("the FCSN posterior, time over GPBoost's point fit", ours / theirs, most=1, note=note)
    report("  its table's error in the log density", fit.info["table_error"], most=0.5)
    seconds, found = timed(fit.predict, wanted, progress=False)
    report("its map, time over the posterior's", seconds / ours, most=1, note=f"{seconds:.0f} s")
    some = found.isel(row=slice(None, None, 400))
    direct = fit.predict(wanted[::400], draws=24, progress=False)
    for name in ("mean", "sd", "lower", "upper"):
        error = float(abs((some[name] - direct[name]) / direct["sd"]).max())
        report(f"  the worst {name}, in sds from that of 24 draws", error, most=0.05)


def _gaussian_fit_and_cells(side: int) -> tuple[sf.Fit, pd.DataFrame] | None:
    if (data := _canopy()) is None:
        return None
    model = sf.SpatialModel("FCH ~ PTC", data[0], field="gaussian", neighbours=20)
    seconds, fit = timed(sf.fit, model, "ml", **QUIET)
    print(f"       the Gaussian ml fit took {seconds:.0f} s")
    both = pd.concat(data)
    x, y = np.meshgrid(*(np.linspace(both[k].min(), both[k].max(), side) for k in "xy"))
    cells = pd.DataFrame({"x": x.ravel(), "y": y.ravel()})
    nearest = KDTree(both[["x", "y"]]).query(cells)[1]
    return fit, cells.assign(PTC=both["PTC"].to_numpy()[nearest])


def million() -> None:
    """Write a million cells of a Gaussian map as a GeoTIFF."""
    if (made := _gaussian_fit_and_cells(1000)) is None:
        return
    made[0].save(FOLDER / "fit.nc")
    made[1].to_parquet(FOLDER / "cells.parquet")
    files = [str(FOLDER / name) for name in ("fit.nc", "cells.parquet", "million")]
    words = ["predict", *files[:2], "--raster", "tif", "--quiet", "--out", files[2]]
    seconds, (status, peak) = timed(in_new_process, main, words)
    report("a million cells, peak GB", peak, most=2, note=f"{seconds:.0f} s; exit status {status}")


def dask() -> None:
    """Map 200,000 cells on one single-threaded worker, and on two."""
    from distributed import LocalCluster

    if (made := _gaussian_fit_and_cells(452)) is None:
        return
    fit, cells = made
    seconds = []
    for workers in (1, 2):
        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
        with LocalCluster(n_workers=workers, **options) as cluster:
            where = cluster.scheduler_address
            seconds.append(timed(fit.predict, cells, scheduler=where, progress=False)[0])
    note = f"{seconds[1]:.0f} s against {seconds[0]:.0f} s"
    report("two workers, speed over one's", seconds[0] / seconds[1], 1.6, note=note)


if __name__ == "__main__":
    run(canopy, million, dask)
