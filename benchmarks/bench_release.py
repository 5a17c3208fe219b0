"""Whole fits and maps against an earlier commit's, from empty caches and with full ones.

The commit is checked out from this repository's history. SKEWFIELD_BASELINE names another.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from harness import BASELINE, ROOT, baseline_in, report, run, scattered, timed, unit_grid

import skewfield as sf

GRID_METHODS = ("ml", "laplace", "apem", "qpem", "aemg", "mcemg", "hmcemg")
CASES = ("meuse nuts", "meuse map", "sparse gaussian", "sparse fcsn", "inla", *GRID_METHODS)
MOST = 1.3


def _task(case: str) -> Any:
    """Return a call that does one of the other benchmarks' jobs, and nothing before it."""
    rng, meuse = np.random.default_rng(1), sf.datasets.load("meuse")
    fit = partial(sf.fit, seed=1, progress=False)
    if case == "meuse nuts":
        model = sf.models.fcsn_regression("zinc ~ cadmium + lead", meuse)
        return partial(fit, model, draws=1000, tune=1000, chains=2)
    if case.endswith("map"):
        fitted = fit(sf.SpatialModel("zinc ~ sqrt(dist)", meuse), draws=100, tune=100)
        cells = sf.datasets.load("meuse_grid")
        if case == "large map":
            fitted.predict(cells[:20], progress=False)  # Compiles.
            cells = cells.sample(100_000, replace=True, random_state=0, ignore_index=True)
            cells[["x", "y"]] += rng.uniform(-20, 20, (len(cells), 2))
        return partial(fitted.predict, cells, threshold=500)
    sites, options = (
        (unit_grid(20), {"kernel": "matern32"}) if case in GRID_METHODS else (scattered(200), {})
    )
    distances = np.hypot(*(sites[[k]].to_numpy() - sites[k].to_numpy() for k in "xy"))
    field = np.linalg.cholesky(np.exp(-distances / 2)) @ rng.standard_normal(len(sites))
    if case.startswith("sparse"):
        data = sites.assign(z=rng.poisson(np.exp(0.8 * sites.c - 1 + field)))
        model = sf.SpatialModel("z ~ c", data, family="poisson", field=case.split()[1])
        return partial(fit, model, draws=300, tune=300, chains=2)
    data = sites.assign(z=field + rng.normal(0, 0.4, len(sites)), m=100 if case == "inla" else 5)
    if case != "ml":
        data["z"] = rng.binomial(data["m"], 1 / (1 + np.exp(-0.7 * field)))
        options |= {"family": "binomial", "trials": "m"}
    return partial(fit, sf.SpatialModel("z ~ c", data, field="gaussian", **options), case)


def _seconds(checkout: Path, cache: Path, case: str, repeats: int) -> float:
    """Return the least time of some calls, in a new process."""
    variables = os.environ | {"PYTHONPATH": str(checkout), "NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, __file__, "--time", case, str(repeats)]
    return float(subprocess.check_output(command, env=variables))


def _compare(is_cold: bool) -> None:
    with tempfile.TemporaryDirectory() as name:
        old = baseline_in(name)
        for case in CASES:
            caches = [Path(name, side, case if is_cold else "") for side in ("ours", "theirs")]
            # The sides take turns, so that a drift in the machine's speed hits both.
            rounds = [
                [
                    _seconds(*side, case, 1 if is_cold else 3)
                    for side in zip((ROOT, old), caches, strict=True)
                ]
                for _ in range(1 if is_cold else 2)
            ]
            ours, theirs = np.min(rounds, axis=0)
            label = f"{case}, {'cold' if is_cold else 'warm'}, time over {BASELINE}'s"
            report(label, ours / theirs, most=MOST, note=f"{ours:.2f} s against {theirs:.2f} s")


def cold() -> None:
    """Time each job with its compiling."""
    _compare(is_cold=True)


def warm() -> None:
    """Time each job once it is compiled."""
    _compare(is_cold=False)


def large_map() -> None:
    """Time an FCSN map of 100,000 cells."""
    with tempfile.TemporaryDirectory() as name:
        ours, theirs = (
            _seconds(checkout, Path(name, side), "large map", 1)
            for side, checkout in (("ours", ROOT), ("theirs", baseline_in(name)))
        )
    note = f"{ours:.1f} s against {theirs:.0f} s"
    report(f"100,000-cell map, time over {BASELINE}'s", ours / theirs, most=MOST, note=note)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--time"]:
        task = _task(sys.argv[2])
        print(min(timed(task)[0] for _ in range(int(sys.argv[3]))))
    else:
        run(cold, warm, large_map)
