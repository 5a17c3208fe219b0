"""A study's finished replicates on disk, with the settings that made them."""

import json
import warnings
from pathlib import Path
from typing import Any

from skewfield import __version__
from skewfield.errors import InputError, SkewfieldWarning
from skewfield.runtime import atomic_path
from skewfield.studies.fingerprint import fingerprints
from skewfield.studies.study import Study


class Ledger:
    """One JSON file for each replicate, so that a kill loses none that had finished."""

    def __init__(self, out: Path, study: Study, seed: int, overwrite: bool) -> None:
        self._folder = out / "replicates"
        path = out / "settings.json"
        settings = {"study": study.name, "seed": seed, "skewfield": __version__}
        settings |= fingerprints([study.simulate, study.arms, study.scores])
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            saved = json.loads(path.read_text()) if path.exists() else {}
            earlier = list(self._folder.glob("[0-9]*.json"))
            is_unchecked = "definition" in saved and "objects" not in saved
            saved |= {"objects": settings["objects"]} if is_unchecked else {}
            if earlier and saved != settings and not overwrite:
                changed = (key for key in settings if saved.get(key) != settings[key])
                other = ", ".join(
                    dict.fromkeys(k.replace("objects", "definition") for k in changed)
                )
                raise InputError(
                    f"{out} holds a run with other settings ({other}), which this one must not "
                    "mix with. Choose another folder, or overwrite it (--overwrite)."
                )
            if earlier and is_unchecked and not overwrite:
                warnings.warn(
                    f"{out} was begun by a release that did not record the models and other "
                    "objects that a study uses. If those have changed since, overwrite it.",
                    SkewfieldWarning,
                    stacklevel=3,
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
