"""A study's finished replicates on disk, with the settings that made them."""

import inspect
import json
from collections.abc import Mapping
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skewfield import __version__
from skewfield.errors import InputError
from skewfield.models.priors import Prior
from skewfield.numerics.kernels import Matern
from skewfield.runtime import atomic_path
from skewfield.studies.study import Study


class Ledger:
    """One JSON file for each replicate, so that a kill loses none that had finished."""

    def __init__(self, out: Path, study: Study, seed: int, overwrite: bool) -> None:
        self._folder, path = out / "replicates", out / "settings.json"
        definition = _describe([study.simulate, study.arms, study.scores], set())
        settings = {"study": study.name, "seed": seed, "skewfield": __version__}
        settings["definition"] = sha256(definition.encode()).hexdigest()
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            saved = json.loads(path.read_text()) if path.exists() else {}
            earlier = list(self._folder.glob("[0-9]*.json"))
            if earlier and saved != settings and not overwrite:
                other = ", ".join(key for key in settings if saved.get(key) != settings[key])
                raise InputError(
                    f"{out} holds a run with other settings ({other}), which this one must not "
                    "mix with. Choose another folder, or overwrite it (--overwrite)."
                )
            for file in earlier if overwrite else ():
                file.unlink()
            _write(path, settings)
        except (OSError, json.JSONDecodeError) as error:
            raise InputError(f"Cannot use {out} for a study: {error}") from error

    def finished(self) -> dict[int, list[dict[str, Any]]]:
        """Return the rows of each saved replicate."""
        return {
            int(file.stem): json.loads(file.read_text())
            for file in self._folder.glob("[0-9]*.json")
        }

    def save(self, index: int, rows: list[dict[str, Any]]) -> None:
        """Save one replicate."""
        _write(self._folder / f"{index:05}.json", rows)


def _write(path: Path, content: object) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(json.dumps(content))


def _describe(thing: Any, seen: set[int]) -> str:
    """Spell out a definition: its functions' source, and the values and helpers that they read."""
    if isinstance(thing, partial):
        return _describe([thing.func, thing.args, thing.keywords], seen)
    if isinstance(thing, Prior):
        return repr(thing._as_json())
    if isinstance(thing, np.ndarray | pd.DataFrame | pd.Series):
        return sha256(pd.DataFrame(np.ravel(thing)).to_csv().encode()).hexdigest()
    if isinstance(thing, Mapping | list | tuple):
        parts = thing.items() if isinstance(thing, Mapping) else thing
        return f"[{','.join(_describe(part, seen) for part in parts)}]"
    if isinstance(thing, str | int | float | Matern | None):
        return repr(thing)
    if not inspect.isfunction(thing) or id(thing) in seen:
        return type(thing).__name__
    seen.add(id(thing))
    try:
        source = inspect.getsource(thing)
    except OSError:  # Typed at a prompt.
        source = repr(
            (thing.__code__.co_code, [c for c in thing.__code__.co_consts if not inspect.iscode(c)])
        )
    found = inspect.getclosurevars(thing)
    # Functions from other modules are libraries, which the version stands for.
    read = {
        name: value
        for name, value in sorted({**found.globals, **found.nonlocals}.items())
        if not inspect.isfunction(value) or value.__module__ == thing.__module__
    }
    return source + _describe([read, thing.__defaults__], seen)
