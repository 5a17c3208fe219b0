"""`sf.choose` against plain and log kriging, on a panel of small surveys and on canopy heights.

Every parameter and weight is learnt from other rows than those scored. The surveys are read from
the folder in SKEWFIELD_DATA; docs/benchmarks.md says where each comes from. SKEWFIELD_METHOD names
the method for the choice, by default nuts. The rivals are fitted by maximum likelihood.
"""

import os
from collections.abc import Iterator

import numpy as np
import pandas as pd
from harness import public_data, report, run, timed

import skewfield as sf

METHOD = os.environ.get("SKEWFIELD_METHOD", "nuts")
FOLDS = int(os.environ.get("SKEWFIELD_FOLDS", "5"))
PANEL = [
    ("panel/alaska_moss.csv", "Zn ~ log_dist2road"),
    ("panel/americium.csv", "Am ~ 1"),
    ("panel/baltimore.csv", "PRICE ~ 1"),
    ("panel/camg.csv", "mg020 ~ 1"),
    ("panel/coalash.csv", "coalash ~ 1"),
    ("panel/galicia.csv", "lead ~ 1"),
    ("panel/kola_moss.csv", "Cu ~ 1"),
    ("panel/kola_moss.csv", "Cd ~ 1"),
    ("panel/lake.csv", "cond ~ 1"),
    ("panel/shrimp.csv", "catch ~ 1"),
    ("panel/sulfate.csv", "sulfate ~ 1"),
    ("meuse", "zinc ~ sqrt(dist)"),
    ("sic2004.csv", "dayx ~ 1"),
    ("swiss_rain.csv", "rain ~ 1"),
]
_LEVELS = (np.arange(40) + 0.5) / 40


def splits(data: pd.DataFrame) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """Yield the authors' own split if there is one, and else random folds of whole places."""
    if "test" in data:
        yield data[data["test"] == 0], data[data["test"] == 1]
        return
    places = data.groupby(["x", "y"]).ngroup().to_numpy()
    folds = (np.random.default_rng(0).permutation(places.max() + 1) % FOLDS)[places]
    for fold in range(FOLDS):
        yield data[folds != fold], data[folds == fold]


def _scores(fit: sf.Fit, test: pd.DataFrame, response: str) -> pd.DataFrame:
    """Score each row. The CRPS is twice the mean pinball loss over forty quantiles."""
    found = fit.predict(test, quantiles=_LEVELS, progress=False)
    prefix = "original_" if "original_mean" in found else ""
    y = test[response].to_numpy()
    misses = y[:, None] - found[f"{prefix}quantiles"].to_numpy()
    lower, upper, mean = (found[prefix + k].to_numpy() for k in ("lower", "upper", "mean"))
    columns = {
        "square": (y - mean) ** 2,
        "crps": 2 * (misses * (_LEVELS - (misses < 0))).mean(axis=1),
        "log_density": fit.log_density(test, scale="original"),
        "covered": (lower <= y) & (y <= upper),
    }
    return pd.DataFrame(columns)


def _against_kriging(data: pd.DataFrame, formula: str) -> dict[str, float]:
    response, _, trend = formula.partition(" ~ ")
    data = data[data[response] > 0]  # Log kriging could not be scored on the rest.
    rivals = {"plain": formula, "log": f"log({response}) ~ {trend}"}
    tables: dict[str, list[pd.DataFrame]] = {name: [] for name in ("choice", *rivals)}
    for training, test in splits(data):
        choice = sf.choose(formula, training, method=METHOD, seed=1, progress=False)
        tables["choice"].append(_scores(choice, test, response))
        for name, rival in rivals.items():
            model = sf.SpatialModel(rival, training, field="gaussian")
            fit = sf.fit(model, "ml", profile=False, progress=False)
            tables[name].append(_scores(fit, test, response))
    means = pd.DataFrame({name: pd.concat(parts).mean() for name, parts in tables.items()}).T
    ours = means.loc["choice"]
    theirs = means.drop("choice")
    return {
        "rmse": (ours["square"] / theirs["square"].min()) ** 0.5,
        "crps": ours["crps"] / theirs["crps"].min(),
        "nats": 100 * (ours["log_density"] - theirs["log_density"].max()),
        "coverage": ours["covered"],
        "rows": sum(map(len, tables["choice"])),
    }


def panel() -> None:
    """Hold the choice to the better of the two rivals in hindsight, on every response."""
    found = {}
    for name, formula in PANEL:
        data = sf.datasets.load(name) if name == "meuse" else public_data(name)
        if data is not None:
            seconds, found[formula] = timed(_against_kriging, data, formula)
            figures = pd.Series(found[formula]).round(3).to_dict()
            print(f"       {name}, {formula}: {figures} in {seconds:.0f} s", flush=True)
    table = pd.DataFrame(found).T
    report("worst RMSE ratio", table["rmse"].max(), most=1.06, note=table["rmse"].idxmax())
    report("worst CRPS ratio", table["crps"].max(), most=1.04, note=table["crps"].idxmax())
    report("worst nats in 100 rows", table["nats"].min(), -5, note=table["nats"].idxmin())
    report("mean CRPS ratio", table["crps"].mean(), most=1)
    report("mean nats in 100 rows", table["nats"].mean(), 4)
    report("coverage", np.average(table["coverage"], weights=table["rows"]), 0.93, 0.97)


def canopy() -> None:
    """Choose for the cells between the flight lines, from canopy.csv.gz."""
    if (data := public_data("canopy.csv.gz")) is None:
        return
    lines = data.dropna(subset="FCH")
    wanted = data[data["FCH"].isna()]
    options = {"method": "ml", "seed": 1, "progress": False}
    seconds, choice = timed(sf.choose, "FCH ~ PTC", lines, grid=wanted, **options)
    print(choice)
    share = choice.weights.filter(like="least-squares").sum()
    report("weight of the least-squares trends", share, 0.5, note=f"in {seconds:.0f} s")
    report("stated RMSE", choice.scores.rmse, 5)


if __name__ == "__main__":
    run(panel, canopy)
