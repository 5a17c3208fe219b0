"""A study's finished replicates on disk, with the settings that made them."""

import json
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from skewfield import __version__
from skewfield.errors import InputError, SkewfieldWarning
from skewfield.files import sole_writer, uninterrupted, unused, write_file
from skewfield.studies.fingerprint import fingerprints
from skewfield.studies.study import Study

_SETTINGS = "settings.json"


class Ledger:
    """One JSON file for each replicate, so that a kill loses none that had finished."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def files(self) -> list[Path]:
        """Return the file of each saved replicate."""
        return list(self._folder.glob("[0-9]*.json"))

    def finished(self) -> dict[int, list[dict[str, Any]]]:
        """Return the rows of each saved replicate."""
        return {int(file.stem): json.loads(file.read_text()) for file in self.files()}

    def save(self, index: int, rows: list[dict[str, Any]]) -> None:
        """Save one replicate."""
        write_file(self._folder / f"{index:05}.json", json.dumps(rows).encode())


@contextmanager
def open_ledger(out: Path, study: Study, seed: int, overwrite: bool) -> Iterator[Ledger]:
    """Yield a study's ledger. A run that it overwrites is only set aside until the block ends."""
    settings = {"study": study.name, "seed": seed, "skewfield": __version__}
    settings |= fingerprints([study.simulate, study.arms, study.scores])
    ledger = Ledger(out / "replicates")
    with sole_writer(out / "replicates"):
        if not overwrite:
            _check_is_same_run(out, settings, bool(ledger.files()))
        replaced = _set_aside(out, ledger) if overwrite and ledger.files() else None
        try:
            write_file(out / _SETTINGS, json.dumps(settings).encode())
            yield ledger
        except BaseException as error:
            if replaced:
                error.add_note(f"The earlier study is kept in {replaced}.")
            raise
        if replaced:
            shutil.rmtree(replaced)


def holds_a_study(out: Path) -> bool:
    """Say whether a study has been begun in a folder."""
    return "study" in _saved_settings(out)


def _saved_settings(out: Path) -> dict[str, Any]:
    try:
        saved = json.loads((out / _SETTINGS).read_text())
    except (OSError, ValueError):
        return {}
    return saved if isinstance(saved, dict) else {}


def _check_is_same_run(out: Path, settings: dict[str, Any], has_replicates: bool) -> None:
    if (out / _SETTINGS).exists() and not holds_a_study(out):
        raise InputError(
            f"Cannot use {out} for a study: its {_SETTINGS} is damaged, or is not a study's. "
            "Choose another folder, or overwrite it (--overwrite)."
        )
    if not has_replicates:
        return
    saved = _saved_settings(out)
    is_unchecked = "definition" in saved and "objects" not in saved
    saved |= {"objects": settings["objects"]} if is_unchecked else {}
    if saved != settings:
        changed = (key for key in settings if saved.get(key) != settings[key])
        other = ", ".join(dict.fromkeys(key.replace("objects", "definition") for key in changed))
        raise InputError(
            f"{out} holds a run with other settings ({other}), which this one must not "
            "mix with. Choose another folder, or overwrite it (--overwrite)."
        )
    if is_unchecked:
        warnings.warn(
            f"{out} was begun by a release that did not record the models and other "
            "objects that a study uses. If those have changed since, overwrite it.",
            SkewfieldWarning,
            stacklevel=5,
        )


def _set_aside(out: Path, ledger: Ledger) -> Path:
    """Move a run into a subfolder, from which it could be resumed."""
    replaced = unused(out / "replaced")
    (replaced / "replicates").mkdir(parents=True)
    with uninterrupted():
        for file in [*ledger.files(), *out.glob(_SETTINGS)]:
            file.replace(replaced / file.relative_to(out))
    return replaced
