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
from skewfield.results.several.fit import JointFit
from skewfield.workflow.choice.result import Choice

SIDS = {"family": "poisson", "exposure": "births74"}
GAUSSIAN = {"field": "gaussian"}
POISSON = {"family": "poisson"}
BINOMIAL = GAUSSIAN | {"family": "binomial", "trials": "births74"}
DEGREES = {"coords": ("lon", "lat"), "lonlat": True}
INDEX = GAUSSIAN | {"family": "tweedie", "time": "year"}
BOX_COX = {"transform": "boxcox"}
ZINC_POWER = {"zinc": "boxcox"}
ERRORS = {"errors": "se"}
NEAR = {"neighbours": 10}
KNOWN = {"beta": [6], "sigma": 0.7, "phi": 400, "nugget": 0.1, "lam": 2}
METALS = ["log(zinc) ~ sqrt(dist)", "log(sparse_lead) ~ 1"]
FEW = {"draws": 20, "chains": 2}


class Pinned(NamedTuple):
    """A small fit to save: its method, data, formula, the model's settings and the method's."""

    method: str
    data: str
    formula: Any
    settings: dict[str, Any]
    options: dict[str, Any]
    kind: str = "single"

    def fit(self) -> Any:
        """Return the fit, the choice or the joint fit."""
        data = rows(self.data)
        run = {"seed": 1, "progress": False}
        if self.kind == "choice":
            method = {"method": self.method, "method_options": self.options}
            return sf.choose(self.formula, data, **method, **run, **self.settings)
        declare = sf.JointModel if self.kind == "joint" else sf.SpatialModel
        model = declare(self.formula, data, **self.settings)
        return sf.fit(model, self.method, **run, **self.options)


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
    "metropolis": Pinned("metropolis", "survey", "zinc ~ 1", {"transform": "two_power"}, FEW),
    "gibbs": Pinned("gibbs", "sids", "deaths74 ~ 1", SIDS | GAUSSIAN, FEW),
    "mcemg": Pinned("mcemg", "sids", "deaths74 ~ 1", SIDS | GAUSSIAN, {"max_iterations": 2}),
    "hmcemg": Pinned("hmcemg", "sids", "deaths74 ~ 1", SIDS, {"max_iterations": 2}),
    "aemg": Pinned("aemg", "sids", "deaths74 ~ 1", SIDS | GAUSSIAN, {}),
    "apem": Pinned("apem", "survey", "copper ~ 1", POISSON | {"field": "stationary_csn"}, {}),
    "plug_in": Pinned("ml", "survey", "log(zinc) ~ 1", {"priors": KNOWN}, {}),
    "smoothness": Pinned("ml", "survey", "log(zinc) ~ 1", GAUSSIAN | {"kernel": sf.Matern()}, {}),
    "degrees": Pinned("laplace", "sids", "deaths74 ~ 1", BINOMIAL | DEGREES, {}),
    "limits_ml": Pinned("ml", "survey", "log(reported) ~ dist", GAUSSIAN, {}),
    "limits_inla": Pinned("inla", "survey", "log(reported) ~ (1|lab)", GAUSSIAN, {"draws": 40}),
    "limits_neighbours": Pinned("ml", "survey", "log(reported) ~ 1", GAUSSIAN | NEAR, {}),
    "continuous_inla": Pinned("inla", "survey", "zinc ~ dist", GAUSSIAN | BOX_COX, {"draws": 40}),
    "counts_neighbours": Pinned("laplace", "survey", "copper ~ 1", GAUSSIAN | POISSON | NEAR, {}),
    "gamma": Pinned("nuts", "survey", "zinc ~ dist", {"family": "gamma"}, FEW),
    "tweedie": Pinned("laplace", "survey", "rain ~ C(year) + field(1)", INDEX, {}),
    "errors": Pinned("ml", "survey", "log(zinc) ~ dist", GAUSSIAN | {"errors": "se"}, {}),
    "errors_power": Pinned("nuts", "survey", "zinc ~ 1", GAUSSIAN | BOX_COX | ERRORS, FEW),
    "field_terms": Pinned("nuts", "survey", "log(zinc) ~ field(dist)", GAUSSIAN, FEW),
    "field_of_sum": Pinned("ml", "survey", "log(zinc) ~ field(dist + elev)", GAUSSIAN, {}),
    "slopes": Pinned("ml", "survey", "log(zinc) ~ (1 + dist||lab) + (1|year/lab)", GAUSSIAN, {}),
    "text_dates": Pinned("ml", "survey", "log(zinc) ~ day", GAUSSIAN | {"time": "day"}, {}),
    "choice_ml": Pinned("ml", "survey", "zinc ~ sqrt(dist)", {}, {}, "choice"),
    "choice_nuts": Pinned("nuts", "survey", "zinc ~ 1", GAUSSIAN, {"chains": 2}, "choice"),
    "joint_ml": Pinned("ml", "survey", METALS, {"ranges": 2}, {}, "joint"),
    "joint_nuts": Pinned("nuts", "survey", METALS, {}, FEW, "joint"),
    "joint_neighbours": Pinned("ml", "survey", METALS, NEAR, {}, "joint"),
    "joint_limits": Pinned(
        "ml", "survey", ["zinc ~ 1", "log(reported) ~ 1"], {"transform": ZINC_POWER}, {}, "joint"
    ),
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
        se=20.0 + 10 * (turn % 5),
        sparse_lead=data["lead"].where(turn % 3 > 0),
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
            ours = [kind for kind in thing.__mro__ if kind.__module__.startswith("skewfield")]
            own = [k for kind in ours for k in vars(kind) if not k.startswith(("_", "rv_"))]
            found |= members(path, thing, own)
    return found


def returned() -> dict[str, Any]:
    """Return the members of the results that `choose` and a joint model give."""
    shared = "idata estimates loglik aic converged summary check loo save"
    shared += " predict predict_draws predict_regions"
    joint = members("JointFit", JointFit, [*shared.split(), "correlations", "left_out"])
    return joint | members("Choice", Choice, [*shared.split(), "best", "weights", "in_words"])


def interface() -> dict[str, Any]:
    """Return the public names, the methods' options and the command line's flags."""
    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        "names": members("sf", sf, sf.__all__) | returned(),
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
    """Return what a user would read from a fit, a choice or a joint fit."""
    new = fit.model.data[:3].copy()
    east = fit.model.coords[0]
    new[east] += new[east].std() / 3
    read = joint_results if isinstance(fit, JointFit) else single_results
    return read(fit, new) | {
        "labels": list(fit.summary().index),
        "summary": fit.summary().to_dict("list"),
        "groups": sorted(fit.idata.children),
        "loglik": fit.loglik,
    }


def single_results(fit: Any, new: pd.DataFrame) -> dict[str, Any]:
    """Return a single response's map, densities and scores, and a choice's weights."""
    threshold = float(pd.to_numeric(new.iloc[:, 0], errors="coerce").mean())
    prediction = fit.predict(new, threshold=threshold, quantiles=[0.3], progress=False)
    return {
        "terms": fit.model.terms,
        "prediction": layers(prediction),
        "log_density": fit.log_density(new, scale="original").tolist(),
        "elpd": [fit.loo(progress=False).elpd],
        "weights": fit.weights.to_dict() if isinstance(fit, Choice) else None,
    }


def joint_results(fit: JointFit, new: pd.DataFrame) -> dict[str, Any]:
    """Return a joint fit's map where only its first response is known, and its scores."""
    _, second = fit.model.responses
    unknown = new.drop(columns=second)
    prediction = fit.predict(unknown, threshold={second: 100}, quantiles=[0.3], progress=False)
    return {
        "prediction": layers(prediction),
        "correlations": fit.correlations().to_numpy().ravel().tolist(),
        "elpd": fit.loo()["elpd"].tolist(),
    }


def layers(prediction: Any) -> dict[str, list[float]]:
    """Return each variable of a prediction as a flat list."""
    return {name: values.values.ravel().tolist() for name, values in prediction.items()}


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
        pinned.fit().save(folder / f"{name}.nc")
        found = results(sf.load(folder / f"{name}.nc"))
        (folder / f"{name}.json").write_text(json.dumps(found) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
