"""Whole jobs, each in its own process, from the first import to the last file.

canopy.csv.gz, from R's spNNGP, and panel/alaska_moss.csv, from R's spmodel, are read from the
folder in SKEWFIELD_DATA.
"""

import os
import shlex
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from bench_large import gpboost_seconds
from harness import BASELINE, ROOT, baseline_in, in_new_process, public_data, report, run, timed
from scipy.spatial import KDTree

import skewfield as sf
from skewfield.cli import main

QUIET = {"seed": 1, "progress": False}
_SCRATCH = tempfile.TemporaryDirectory()
FOLDER = Path(_SCRATCH.name)


@cache
def _checkouts() -> tuple[Path, Path]:
    return ROOT, baseline_in(_SCRATCH.name)


def _seconds(checkout: Path, code: str) -> float:
    """Time a program in a new process. Each checkout has its own compiled code."""
    compiled = FOLDER / f"compiled-{checkout.name}"
    variables = os.environ | {"PYTHONPATH": str(checkout), "NUMBA_CACHE_DIR": str(compiled)}
    options = {"env": variables, "cwd": FOLDER, "check": True, "capture_output": True}
    return timed(subprocess.run, [sys.executable, "-c", code], **options)[0]


def _compare(label: str, code: str, least: float) -> None:
    ours, theirs = (_seconds(checkout, code) for checkout in _checkouts())
    note = f"{ours:.1f} s against {theirs:.1f} s"
    report(f"{label}, speed over {BASELINE}'s", theirs / ours, least, note=note)


def readme() -> None:
    """Run the baseline's own first example on both sides: from empty caches, and then again."""
    example = (_checkouts()[1] / "README.md").read_text().split("```python")[1].split("```")[0]
    _compare("the README's example, cold", example, 2)
    _compare("the README's example, warm", example, 4)


def auto() -> None:
    """Choose a model, map it and write the report."""
    jobs = {"meuse": "meuse zinc~sqrt(dist) --predict meuse_grid --threshold 500"}
    if (moss := public_data("panel/alaska_moss.csv")) is not None:
        moss.to_csv(FOLDER / "moss.csv", index=False)
        jobs["Alaska moss"] = "moss.csv Zn~1"
    sf.datasets.load("meuse")[::5].to_csv(FOLDER / "few.csv", index=False)

    def program(job: str) -> str:
        words = shlex.split(f"fit {job} --auto --seed 1 --out out --overwrite")
        return f"from skewfield.cli import main; raise SystemExit(main({words}))"

    for checkout in _checkouts():  # Compiles.
        _seconds(checkout, program("few.csv zinc~1 --threshold 500 --spacing 300"))
    for name, job in jobs.items():
        _compare(f"--auto on {name}", program(job), 4)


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
    run(readme, auto, canopy, million, dask)
