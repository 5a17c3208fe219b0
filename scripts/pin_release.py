"""Record a release's interface and saved files, for the tests that hold later ones to them.

Run it with the release importable: `PYTHONPATH=CHECKOUT python -P scripts/pin_release.py FOLDER`.
"""

import argparse
import inspect
import json
import sys
import warnings
from pathlib import Path
from typing import Any

import skewfield as sf
from skewfield.cli.arguments import parser
from skewfield.inference.methods import METHODS

SIDS = {"family": "poisson", "exposure": "births74"}
FITS: dict[str, tuple[str, str, dict[str, Any], dict[str, Any]]] = {
    "nuts": ("meuse", "log(zinc) ~ sqrt(dist) + C(soil)", {}, {"draws": 40, "chains": 2}),
    "ml": ("meuse", "zinc ~ scale(dist) * C(ffreq)", {"kernel": "matern32"}, {}),
    "hmc": ("sids", "deaths74 ~ 1", SIDS | {"field": "csn"}, {"draws": 20, "chains": 2}),
    "inla": ("sids", "deaths74 ~ 1", SIDS | {"field": "gaussian"}, {"draws": 40}),
    "qpem": ("meuse", "copper ~ log(elev)", {"field": "gaussian", "family": "poisson"}, {}),
}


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
    threshold = float(new.iloc[:, 0].mean())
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
    for method, (name, formula, settings, options) in FITS.items():
        model = sf.SpatialModel(formula, sf.datasets.load(name)[::4], **settings)
        sf.fit(model, method, seed=1, progress=False, **options).save(folder / f"{method}.nc")
        found = results(sf.load(folder / f"{method}.nc"))
        (folder / f"{method}.json").write_text(json.dumps(found) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
