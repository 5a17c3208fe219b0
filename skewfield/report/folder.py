"""A folder of results, in which every file is whole, and two runs never mix."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from skewfield.errors import InputError
from skewfield.files import uninterrupted, unused, write_file, write_together
from skewfield.report.style import as_png


@contextmanager
def replacing(path: Path, earlier: set[Path], inputs: list[Path]) -> Iterator["Folder"]:
    """Yield where to write a run's results, which replace the `earlier` files if it finishes.

    Until then they go in a subfolder, where a run that stops leaves what it had.
    """
    if not earlier:
        yield Folder(path, inputs)
        return
    unfinished = unused(path / "unfinished")
    unfinished.mkdir()
    try:
        yield Folder(unfinished, inputs)
        moves = {file: path / file.name for file in unfinished.iterdir()}
        refuse_to_replace(moves.values(), inputs)
    except BaseException as error:
        error.add_note(f"The earlier results in {path} are unchanged.")
        if any(unfinished.iterdir()):
            error.add_note(f"This run's files so far are in {unfinished}.")
        else:
            unfinished.rmdir()
        raise
    with uninterrupted():
        for file, place in moves.items():
            file.replace(place)
        for file in earlier - set(moves.values()):
            file.unlink(missing_ok=True)
        unfinished.rmdir()


def is_among(file: Path, inputs: list[Path]) -> bool:
    """Say whether a file is one of these, under any name."""
    return file.exists() and any(file.samefile(each) for each in inputs if each.exists())


def refuse_to_replace(files: Iterable[Path], inputs: list[Path]) -> None:
    """Refuse to write over any file that the command reads."""
    for file in files:
        if is_among(file, inputs):
            raise InputError(
                f"This command reads {file}, and would write a result under that name. Choose "
                "another --out, or rename the file."
            )


class Folder:
    """Writes tables, figures and pages into `path`, but never over any of the `inputs`."""

    def __init__(self, path: Path, inputs: list[Path]) -> None:
        self._path = path
        self._inputs = inputs

    def claim(self, name: str) -> Path:
        """Return the path for a file that is about to be written."""
        refuse_to_replace([self._path / name], self._inputs)
        return self._path / name

    def write(self, name: str, content: bytes) -> None:
        """Write a file."""
        write_file(self.claim(name), content)

    def table(self, name: str, frame: pd.DataFrame) -> None:
        """Write a CSV whose text a spreadsheet will not run as formulas."""
        self.table_in_pieces(name, [frame])

    def table_in_pieces(self, name: str, frames: Iterable[pd.DataFrame]) -> None:
        """Write one such CSV from its rows, as they come."""
        write_together({self.claim(name): _csv_pieces(frames)})

    def figure(self, name: str, figure: Figure) -> bytes:
        """Write a PNG, and return it."""
        self.write(f"{name}.png", image := as_png(figure))
        return image


def _csv_pieces(frames: Iterable[pd.DataFrame]) -> Iterator[bytes]:
    for k, frame in enumerate(frames):
        text = {c: frame[c].map(_inert) for c in frame if frame[c].dtype.kind not in "fiubM"}
        inert = frame.assign(**text).rename(columns=_inert)
        written = inert.to_csv(index=False, header=not k, lineterminator="\n")
        # Excel reads UTF-8 only with a byte-order mark, which plain ASCII can do without.
        yield written.encode("utf-8" if k or written.isascii() else "utf-8-sig")


def _inert(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if is_formula else cell
