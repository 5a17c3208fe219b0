"""What the benchmarks share. To run only some parts, name them: `bench_glmm.py speed`."""

import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

warnings.simplefilter("ignore")
ROOT = Path(__file__).resolve().parents[1]
BASELINE = os.environ.get("SKEWFIELD_BASELINE", "2b32f9f")
_SCRATCH = tempfile.TemporaryDirectory()
FOLDER = Path(os.environ.get("SKEWFIELD_SCRATCH", _SCRATCH.name))
"""For files that a benchmark makes. A folder of your own keeps compiled code between runs."""
_missed: list[str] = []


def timed(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[float, Any]:
    """Return the seconds that a call took, and its result."""
    began = time.perf_counter()
    result = function(*args, **kwargs)
    return time.perf_counter() - began, result


def medians(calls: dict[str, Callable[[], Any]], rounds: int = 5) -> dict[str, float]:
    """Time calls in turn, after a round to warm up, so that drift hits all alike."""
    seconds = [[timed(call)[0] for call in calls.values()] for _ in range(rounds + 1)]
    return dict(zip(calls, np.median(seconds[1:], axis=0).tolist(), strict=True))


def _with_peak(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    result = function(*args)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return result, peak / (1e9 if sys.platform == "darwin" else 1e6)


def in_new_process(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """Return a function's result, and the peak memory in GB of a process that does nothing else."""
    # A process started from this one would inherit its peak, so one is forked from a small server.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_with_peak, function, *args).result()


def report(
    name: str, value: float, least: float = -np.inf, most: float = np.inf, note: str = ""
) -> None:
    """Print a figure against its target."""
    target = f"at least {least:g}" if least > -np.inf else f"at most {most:g}"
    if not (met := least <= value <= most):
        _missed.append(name)
    print(f"{'ok    ' if met else 'MISSED'} {name}: {value:.4g} ({target}) {note}", flush=True)


def run(*parts: Callable[[], None]) -> None:
    """Run the parts that were asked for, and exit with 1 if a target was missed."""
    for part in parts:
        if not sys.argv[1:] or part.__name__ in sys.argv[1:]:
            part()
    sys.exit(bool(_missed))


def baseline_in(folder: str) -> Path:
    """Check out the release that this code is timed against."""
    subprocess.run(["git", "clone", "-qn", ROOT, old := Path(folder, "old")], check=True)
    subprocess.run(["git", "-C", old, "checkout", "-q", BASELINE], check=True)
    return old


@cache
def baseline() -> Path:
    """Return that checkout, which is made only once."""
    return FOLDER / "old" if (FOLDER / "old").is_dir() else baseline_in(str(FOLDER))


def as_process(checkout: Path, code: str) -> tuple[float, str]:
    """Return a program's seconds in a new process, and its output."""
    compiled = FOLDER / f"compiled-{checkout.name}"
    variables = os.environ | {"PYTHONPATH": str(checkout), "NUMBA_CACHE_DIR": str(compiled)}
    variables.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    options = {"env": variables, "cwd": FOLDER, "check": True, "capture_output": True, "text": True}
    seconds, process = timed(subprocess.run, [sys.executable, "-c", code], **options)
    return seconds, process.stdout


def beside_the_baseline(label: str, code: str, least: float, rehearsal: str | None = None) -> None:
    """Time a program on both sides, after a smaller one or itself has compiled its code."""
    seconds = []
    for checkout in (ROOT, baseline()):
        as_process(checkout, rehearsal or code)
        seconds.append(as_process(checkout, code)[0])
    ours, theirs = seconds
    note = f"{ours:.1f} s against {theirs:.1f} s"
    report(f"{label}, speed over {BASELINE}'s", theirs / ours, least, note=note)


def public_data(name: str) -> pd.DataFrame | None:
    """Return a file from the folder in SKEWFIELD_DATA, or say that it is not there."""
    if (path := Path(os.environ.get("SKEWFIELD_DATA", "."), name)).is_file():
        return pd.read_csv(path)
    print(f"skipped: set SKEWFIELD_DATA to a folder that has {name}")
    return None


def unit_grid(side: int) -> pd.DataFrame:
    """Return a square grid, with its standardised x as the covariate c."""
    x, y = np.divmod(np.arange(side * side, dtype=float), side)
    return pd.DataFrame({"x": x, "y": y, "c": (x - x.mean()) / x.std()})


def scattered(n: int, seed: int = 0) -> pd.DataFrame:
    """Return sites at the papers' density, 200 to 19 by 15, with standardised y as c."""
    x, y = (np.random.default_rng(seed).random((n, 2)) * [19, 15] * (n / 200) ** 0.5).T
    return pd.DataFrame({"x": x, "y": y, "c": (y - y.mean()) / y.std()})
