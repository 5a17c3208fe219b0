"""Surveys of ordinary size, each job a whole process whose code is already compiled.

pcod.csv, qcs_grid.csv, canopy.csv.gz and the panel are read from the folder in SKEWFIELD_DATA.
SKEWFIELD_RSCRIPT names an Rscript that has automap.
"""

import os
import shlex
import subprocess
from functools import cache

import numpy as np
import pandas as pd
from bench_maps import PANEL, splits
from harness import (
    FOLDER,
    ROOT,
    as_process,
    baseline,
    beside_the_baseline,
    public_data,
    report,
    run,
    scattered,
    timed,
)
from scipy.special import ndtr

import skewfield as sf
from skewfield.runtime import core_count

QUIET = {"seed": 1, "progress": False}
ROWS = (100, 300, 700, 1000, 2000, 5000, 8000, 20_000)
_PREAMBLE = "import pandas as pd, skewfield as sf\nquiet = {'seed': 1, 'progress': False}\n"
_FIELD = {"beta": [1, 0.5], "sigma": 1, "phi": 3}
_RESPONSES = {
    "continuous": ("gaussian", {"nugget": 0.2}),
    "censored": ("gaussian", {"nugget": 0.2}),
    "counts": ("poisson", {}),
    "tweedie": ("tweedie", {"dispersion": 3, "p": 1.5}),
}


def _command(line: str) -> str:
    words = shlex.split(f"{line} --seed 1 --out out --overwrite")
    return f"from skewfield.cli import main; raise SystemExit(main({words}))"


def _fit_of_simulated(response: str, rows: int, is_point: bool) -> str:
    family, own = _RESPONSES[response]
    options = {"family": family, "field": "gaussian"}
    data = sf.simulate("z ~ c", _FIELD | own, scattered(rows), seed=rows, **options)
    if response == "censored":
        limit = data["z"].quantile(1 / 3)
        data = data.assign(z=data["z"].clip(lower=limit), below=data["z"] < limit)
        options["censored"] = "below"
    data.to_csv(FOLDER / "survey.csv", index=False)
    method = ("ml" if family == "gaussian" else "laplace") if is_point else "auto"
    model = f"sf.SpatialModel('z ~ c', pd.read_csv('survey.csv'), **{options})"
    return f"{_PREAMBLE}print(sf.fit({model}, '{method}', **quiet).method)"


def growth() -> None:
    """See that a smaller survey never takes much longer than a larger one."""
    for response in _RESPONSES:
        for is_point in (True, False):
            for rows in (100, 1100):  # Compiles.
                as_process(ROOT, _fit_of_simulated(response, rows, is_point))
            runs = [as_process(ROOT, _fit_of_simulated(response, k, is_point)) for k in ROWS]
            seconds = np.array([each[0] for each in runs])
            fall = 1 - (seconds / np.maximum.accumulate(seconds)).min()
            note = ", ".join(
                f"{k}: {s:.1f} {m.strip()}" for k, (s, m) in zip(ROWS, runs, strict=True)
            )
            label = f"{response}, {'point fit' if is_point else 'auto'}, the largest fall in time"
            report(label, fall, most=1 / 3, note=note)


def cod() -> None:
    """Fit 500 hauls as Tweedie amounts, and map 3,000 cells."""
    hauls = public_data("pcod.csv")
    if hauls is None or (cells := public_data("qcs_grid.csv")) is None:
        return
    hauls.sample(500, random_state=0).to_csv(FOLDER / "hauls.csv")
    cells.rename(columns={"x": "X", "y": "Y"}).sample(3000, random_state=0).to_csv(
        FOLDER / "cells.csv"
    )

    def program(method: str, hauls: int, cells: int) -> str:
        rows = f"pd.read_csv('hauls.csv')[:{hauls}]"
        model = f"'density ~ log(depth)', {rows}, ('X', 'Y'), family='tweedie', field='gaussian'"
        fit = f"sf.fit(sf.SpatialModel({model}), '{method}', **quiet)"
        return f"{_PREAMBLE}{fit}.predict(pd.read_csv('cells.csv')[:{cells}], progress=False)"

    for method, least in (("inla", 10), ("laplace", 3)):
        whole, rehearsal = program(method, 500, 3000), program(method, 60, 20)
        beside_the_baseline(f"cod by {method}, with its map", whole, least, rehearsal)


@cache
def _index_survey() -> pd.DataFrame:
    """Return 3,800 hauls in 15 years, at 400 stations that are revisited with some jitter."""
    rng = np.random.default_rng(3)
    stations = rng.uniform(0, [300, 200], (400, 2))
    visits = np.sort(rng.choice(15 * 400, 3800, replace=False))
    x, y = (stations[visits % 400] + rng.normal(0, 1, (3800, 2))).T
    hauls = pd.DataFrame({"x": x, "y": y, "year": 2000 + visits // 400})
    truth = {"beta": [3, *rng.normal(0, 0.3, 14)], "sigma": 0.8, "phi": 20, "phi_time": 1.5}
    truth |= {"sigma[field(1)]": 1.2, "phi[field(1)]": 40, "dispersion": 6, "p": 1.5}
    options = {"family": "tweedie", "field": "gaussian", "time": "year"}
    return sf.simulate("kg ~ C(year) + field(1)", truth, hauls, seed=3, **options)


def _gpboost_index(hauls: pd.DataFrame) -> None:
    import gpboost

    model = gpboost.GPModel(
        gp_coords=hauls[["year", "x", "y"]].to_numpy(float),
        cov_function="matern_space_time",
        cov_fct_shape=0.5,
        likelihood="tweedie",
        gp_approx="vecchia",
        num_neighbors=15,
        num_parallel_threads=core_count(),
    )
    model.fit(hauls["kg"].to_numpy(), pd.get_dummies(hauls["year"]).to_numpy(float))


def index() -> None:
    """Fit a lasting field and a yearly one, beside GPBoost's one field in space and time."""
    hauls = _index_survey()

    def fit(rows: pd.DataFrame, method: str) -> sf.Fit:
        options = {"family": "tweedie", "field": "gaussian", "time": "year", "neighbours": 15}
        return sf.fit(sf.SpatialModel("kg ~ C(year) + field(1)", rows, **options), method, **QUIET)

    fit(hauls[::12], "inla")  # Compiles.
    theirs = timed(_gpboost_index, hauls)[0]
    point, point_fit = timed(fit, hauls, "laplace")
    note = f"{point:.0f} s against {theirs:.0f} s; converged: {point_fit.converged}"
    report("the index by laplace, time over GPBoost's", point / theirs, most=2, note=note)
    seconds, posterior = timed(fit, hauls, "inla")
    note = f"{seconds:.0f} s; passed: {posterior.converged}"
    report("by inla, time over laplace's", seconds / point, most=5, note=note)


def meuse() -> None:
    """Run the baseline's README example, and two commands."""
    example = (baseline() / "README.md").read_text().split("```python")[1].split("```")[0]
    beside_the_baseline("the README's example", example, 2)
    job = "fit meuse zinc~sqrt(dist) --predict meuse_grid --threshold 500"
    beside_the_baseline("--auto on meuse", _command(f"{job} --auto"), 2)
    job = job.replace("zinc", "log(zinc)")
    beside_the_baseline("an ml report", _command(f"{job} --field gaussian --method ml"), 2)


def limits() -> None:
    """Choose on meuse, with and without a third of the rows below a limit."""
    rows = sf.datasets.load("meuse")
    limit = rows["zinc"].quantile(1 / 3)
    rows["reported"] = rows["zinc"].astype(str).where(rows["zinc"] >= limit, f"<{limit}")
    rows.to_csv(FOLDER / "limits.csv", index=False)
    job = "fit limits.csv {}~sqrt(dist) --predict meuse_grid --threshold 500 --auto"
    for method in ("nuts", "auto"):
        programs = [_command(f"{job.format(k)} --method {method}") for k in ("zinc", "reported")]
        plain, limited = (min(as_process(ROOT, each)[0] for _ in range(2)) for each in programs)
        note = f"{limited:.0f} s against {plain:.0f} s"
        report(
            f"--auto by {method} with limits, time over without", limited / plain, most=2, note=note
        )


def canopy() -> None:
    """Choose for the cells between the flight lines."""
    if (data := public_data("canopy.csv.gz")) is None:
        return
    data.to_parquet(FOLDER / "canopy.parquet")

    def program(step: int) -> str:
        rows = f"rows = pd.read_parquet('canopy.parquet')[::{step}]\n"
        given = "'FCH ~ PTC', rows.dropna(subset='FCH'), grid=rows[rows['FCH'].isna()]"
        return f"{_PREAMBLE}{rows}sf.choose({given}, method='ml', neighbours=20, **quiet)"

    beside_the_baseline("the canopy choice", program(1), 3, program(150))


_AUTOMAP = """
suppressMessages({library(automap); library(sp)})
for (job in readLines("jobs.txt")) {
  words <- strsplit(job, ";")[[1]]
  training <- read.csv(paste0("training", words[1], ".csv"))
  test <- read.csv(paste0("test", words[1], ".csv"))
  coordinates(training) <- ~ x + y
  coordinates(test) <- ~ x + y
  seconds <- system.time(kriged <- autoKrige(as.formula(words[2]), training, test, debug.level = 0))
  results <- cbind(kriged$krige_output@data, seconds = seconds[3])
  write.csv(results, paste0("kriged", words[1], ".csv"))
}
"""


def _normal_crps(misses: np.ndarray, sds: np.ndarray) -> float:
    z = misses / sds
    return float(
        np.mean(
            sds * (z * (2 * ndtr(z) - 1) + (2 * np.exp(-z * z / 2) - 2**0.5) / (2 * np.pi) ** 0.5)
        )
    )


def automap() -> None:
    """Choose by ml and predict the first held-out fold of each survey, beside autoKrige."""
    if not (rscript := os.environ.get("SKEWFIELD_RSCRIPT")):
        print("skipped: set SKEWFIELD_RSCRIPT")
        return
    jobs = []
    for name, formula in PANEL:
        data = sf.datasets.load(name) if name == "meuse" else public_data(name)
        if data is not None:
            training, test = next(splits(data[data[formula.split()[0]] > 0]))
            training.to_csv(FOLDER / f"training{len(jobs)}.csv")
            test.to_csv(FOLDER / f"test{len(jobs)}.csv")
            jobs.append((formula, training, test))
    (FOLDER / "jobs.txt").write_text("".join(f"{k};{job[0]}\n" for k, job in enumerate(jobs)))
    subprocess.run([rscript, "-e", _AUTOMAP], cwd=FOLDER, check=True, capture_output=True)
    levels = (np.arange(40) + 0.5) / 40
    sf.choose(*jobs[0][:2], method="ml", **QUIET).predict(jobs[0][2])  # Loads the compiled code.
    rows = {}
    for k, (formula, training, test) in enumerate(jobs):
        seconds, choice = timed(sf.choose, formula, training, method="ml", **QUIET)
        more, ours = timed(choice.predict, test, progress=False)
        theirs = pd.read_csv(FOLDER / f"kriged{k}.csv")
        y = test[formula.split()[0]].to_numpy()
        misses = (
            y[:, None] - choice.predict(test, quantiles=levels, progress=False)["quantiles"].values
        )
        crps = 2 * (misses * (levels - (misses < 0))).mean()
        their_misses = y - theirs["var1.pred"].to_numpy()
        rows[formula] = {
            "ours": seconds + more,
            "theirs": theirs["seconds"][0],
            "rmse": np.sqrt(np.mean((y - ours["mean"].values) ** 2) / np.mean(their_misses**2)),
            "crps": crps / _normal_crps(their_misses, theirs["var1.stdev"].to_numpy()),
        }
    table = pd.DataFrame(rows).T
    print(table.round(2).to_string(), table.agg(["sum", "mean", "median"]).round(2), sep="\n")
    report("the choice, time over automap's", table["ours"].sum() / table["theirs"].sum(), most=3)


if __name__ == "__main__":
    run(growth, cod, index, meuse, limits, canopy, automap)
