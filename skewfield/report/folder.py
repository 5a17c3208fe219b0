"""A folder of results, in which every file is either whole or absent."""

import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from skewfield.errors import InputError, list_some
from skewfield.report.style import as_png
from skewfield.runtime import atomic_path


class Folder:
    """Checks at once that results can be written, and without destroying earlier ones unasked.

    Parameters
    ----------
    path : Path
        The folder, which is created.
    patterns : iterable of str
        Every file that this run might write.
    overwrite : bool
        Whether earlier files of those names may be replaced.
    """

    def __init__(self, path: Path, patterns: Iterable[str], overwrite: bool) -> None:
        self.path = path
        try:
            path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path).close()
        except OSError as error:
            raise InputError(
                f"Cannot write to {path}: {error.strerror}. Choose another --out."
            ) from error
        self._earlier = {file for pattern in patterns for file in path.glob(pattern)}
        if self._earlier and not overwrite:
            raise InputError(
                f"{path} already has {list_some(sorted(file.name for file in self._earlier), 3)}. "
                "Choose another --out, or add --overwrite."
            )

    def claim(self, name: str) -> Path:
        """Return the path for a file that is about to be written."""
        self._earlier.discard(self.path / name)
        return self.path / name

    def remove_stale(self) -> None:
        """Remove earlier results that this run has not replaced, so that two runs never mix."""
        while self._earlier:
            self._earlier.pop().unlink(missing_ok=True)

    def write(self, name: str, content: bytes) -> None:
        """Write a file."""
        with atomic_path(self.claim(name)) as scratch:
            scratch.write_bytes(content)

    def table(self, name: str, frame: pd.DataFrame) -> None:
        """Write a CSV whose text a spreadsheet will not run as formulas."""
        self.table_in_pieces(name, [frame])

    def table_in_pieces(self, name: str, frames: Iterable[pd.DataFrame]) -> None:
        """Write one such CSV from its rows, as they come."""
        with atomic_path(self.claim(name)) as scratch, scratch.open("wb") as file:
            for k, frame in enumerate(frames):
                text = {
                    c: frame[c].map(_inert) for c in frame if frame[c].dtype.kind not in "fiubM"
                }
                inert = frame.assign(**text).rename(columns=_inert)
                written = inert.to_csv(index=False, header=not k, lineterminator="\n")
                # Excel reads UTF-8 only with a byte-order mark, which plain ASCII can do without.
                file.write(written.encode("utf-8" if k or written.isascii() else "utf-8-sig"))

    def figure(self, name: str, figure: Figure) -> bytes:
        """Write a PNG, and return it."""
        self.write(f"{name}.png", image := as_png(figure))
        return image


def _inert(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if is_formula else cell
