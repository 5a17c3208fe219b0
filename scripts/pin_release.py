"""Record a release's interface and saved files, for the tests that hold later ones to them.

Run it with the release importable: `PYTHONPATH=CHECKOUT python -P scripts/pin_release.py FOLDER`.
"""

import argparse
import inspect
import json
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import skewfield as sf
from skewfield.cli.arguments import parser
from skewfield.inference.methods import METHODS

SIDS = {"family": "poisson", "exposure": "births74"}
GAUSSIAN = {"field": "gaussian"}
FEW = {"draws": 20, "chains": 2}


class Pinned(NamedTuple):
    """A small fit to save: its method, data, formula, the model's settings and the method's."""

    method: str
    data: str
    formula: str
    settings: dict[str, Any]
    options: dict[str, Any]


FITS = {
    "nuts": Pinned("nuts", "meuse", "log(zinc) ~ sqrt(dist) + C(soil)", {}, FEW | {"draws": 40}),
    "ml": Pinned("ml", "meuse", "zinc ~ scale(dist) * C(ffreq)", {"kernel": "matern32"}, {}),
    "hmc": Pinned("hmc", "sids", "deaths74 ~ 1", SIDS | {"field": "csn"}, FEW),
    "inla": Pinned("inla", "sids", "deaths74 ~ 1", SIDS | GAUSSIAN, {"draws": 40}),
    "qpem": Pinned("qpem", "meuse", "copper ~ log(elev)", GAUSSIAN | {"family": "poisson"}, {}),
    "limits": Pinned("nuts", "survey", "log(reported) ~ dist", {}, FEW),
    "flags": Pinned("hmc", "survey", "log(clipped) ~ 1", GAUSSIAN | {"censored": "flag"}, FEW),
    "zeros": Pinned("nuts", "survey", "rain ~ 1", {"zeros": True, "transform": "boxcox"}, FEW),
    "groups": Pinned("nuts", "survey", "log(zinc) ~ dist + (1|lab)", {"field": "nig"}, FEW),
    "groups_ml": Pinned("ml", "survey", "log(zinc) ~ offset(dist) + (1|lab)", GAUSSIAN, {}),
    "groups_laplace": Pinned(
        "laplace", "survey", "copper ~ (1|lab)", GAUSSIAN | {"family": "negative_binomial"}, {}
    ),
    "dates": Pinned("hmc", "survey", "log(zinc) ~ C(day)", GAUSSIAN | {"time": "day"}, FEW),
    "years": Pinned("ml", "survey", "log(zinc) ~ 1", {"time": "year", "anisotropic": True}, {}),
    "neighbours": Pinned("nuts", "survey", "log(zinc) ~ dist", {"neighbours": 10}, FEW),
    "neighbours_ml": Pinned("ml", "survey", "log(zinc) ~ 1", GAUSSIAN | {"neighbours": 10}, {}),
}


def rows(name: str) -> pd.DataFrame:
    """Return a quarter of a bundled set; "survey" is meuse with limits, zeros, labs and days."""
    if name != "survey":
        return sf.datasets.load(name)[::4]
    data = sf.datasets.load("meuse")[::4]
    turn = np.arange(len(data))
    return data.assign(
        reported=data["cadmium"].astype(object).where(data["cadmium"] >= 1, "<1"),
        clipped=data["zinc"].clip(150, 900),
        flag=np.select([data["zinc"] < 150, data["zinc"] > 900], ["left", "right"], ""),
        rain=(data["zinc"] - 200).clip(lower=0),
        lab=np.array(["north", "south", "east", "west"])[turn % 4],
        day=np.array(["30/03/2024", "01/04/2024", "02/04/2024"])[turn % 3],
        year=2020 + turn % 3,
    )


def arguments(function: Any) -> list[list[str | None]]:
    """Return each argument's name, kind and default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.name not in ("self", "cls")
    ]


def members(prefix: str, owner: Any, names: list[str]) -> dict[str, Any]:
    """Return the arguments of everything public under an object; None for a plain attribute."""
    found: dict[str, Any] = {}
    for name in names:
        path, thing = f"{prefix}.{name}", getattr(owner, name)
        found[path] = arguments(thing) if inspect.isroutine(thing) and callable(thing) else None
        if inspect.ismodule(thing):
            found |= members(path, thing, thing.__all__)
        elif inspect.isclass(thing) and not issubclass(thing, Exception):
            found[path] = None if name == "Fit" else arguments(thing)
            own = [k for k in vars(thing) if not k.startswith(("_", "rv_"))]
            found |= members(path, thing, own)
    return found


def interface() -> dict[str, Any]:
    """Return the public names, the methods' options and the command line's flags."""
    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        "names": members("sf", sf, sf.__all__),
        "options": {
            name: {k: default for k, kind, default in arguments(m.run) if kind == "KEYWORD_ONLY"}
            for name, m in METHODS.items()
        },
        "flags": {
            f"{command} {flag}": repr((a.nargs, a.default, a.required, a.choices))
            for command, each in commands.choices.items()
            for a in each._actions
            for flag in a.option_strings or [a.metavar]
        },
    }


def results(fit: Any) -> dict[str, Any]:
    """Return what a user would read from a fit."""
    new = fit.model.data[:3].assign(x=lambda rows: rows.x + rows.x.std() / 3)
    threshold = float(pd.to_numeric(new.iloc[:, 0], errors="coerce").mean())
    prediction = fit.predict(new, threshold=threshold, quantiles=[0.3], progress=False)
    return {
        "terms": fit.model.terms,
        "summary": fit.summary().to_dict("list"),
        "prediction": {name: values.values.ravel().tolist() for name, values in prediction.items()},
        "log_density": fit.log_density(new, scale="original").tolist(),
        "groups": sorted(fit.idata.children),
    }


def main(folder: Path) -> None:
    """Write the interface, and a small fit of each kind with its results."""
    warnings.simplefilter("ignore")
    folder.mkdir(parents=True, exist_ok=True)
    lines = [
        f"{json.dumps(f'{part} {key}')}: {json.dumps(value)}"
        for part, entries in interface().items()
        for key, value in entries.items()
    ]
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for name, pinned in FITS.items():
        model = sf.SpatialModel(pinned.formula, rows(pinned.data), **pinned.settings)
        fit = sf.fit(model, pinned.method, seed=1, progress=False, **pinned.options)
        fit.save(folder / f"{name}.nc")
        found = results(sf.load(folder / f"{name}.nc"))
        (folder / f"{name}.json").write_text(json.dumps(found) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
