"""Which files each command writes, and which it may replace."""

from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from skewfield.data.layers import names_a_file, split_source
from skewfield.data.rasters import SIDECARS
from skewfield.errors import InputError, list_some
from skewfield.files import sole_writer
from skewfield.inference.methods import METHODS
from skewfield.report.folder import Folder, is_among, refuse_to_replace, replacing

_RASTERS = [f"predictions.{kind}{end}" for kind in ("tif", "nc") for end in ("", *SIDECARS)]
_FIGURES = ("sites", "variogram", "directions", "pit", "residuals", "densities", "traces", "curves")
MAP = ("predictions.csv", "regions.csv", "next_sites.csv", "map.png", "totals.png", *_RASTERS)
REPORT = ("summary.csv", "report.html", *(f"{name}.png" for name in _FIGURES))
TABLES_OF_PARTS = ("censored.csv", "effects.csv")
JOINT_TABLES = ("correlations.csv", "scores.csv")
STUDY = ("replicates.csv", "table.csv", "ranks.png", "estimates.png", "interval_lengths.png")
# A user's own file could have any one of these names, so a run is known by its group's first.
_REPORTS_OF_OTHER_KINDS = [("summary.csv", *REPORT, *TABLES_OF_PARTS), JOINT_TABLES]
_FITS_OF_OTHER_KINDS = [
    ("fit.nc", "choice.csv"),
    ("comparison.csv", *(f"fit-{method}.nc" for method in METHODS)),
]


@contextmanager
def results_folder(
    arguments: Namespace, writes: Iterable[str], also_replaces: Iterable[str] = ()
) -> Iterator[Folder]:
    """Yield --out to write in, once it is certain that nothing there would be lost unasked.

    The command `writes` some files. Another run of it might have left those of `also_replaces`.
    """
    out, writes = arguments.out, list(writes)
    inputs = _files_read(arguments)

    def present(names: Iterable[str]) -> set[Path]:
        paths = (out / name for name in names)
        return {path for path in paths if path.is_file() and not is_among(path, inputs)}

    with sole_writer(out):
        refuse_to_replace((out / name for name in writes), inputs)
        earlier = present([*writes, *also_replaces])
        if earlier and not arguments.overwrite:
            raise InputError(
                f"{out} already has {list_some(sorted(file.name for file in earlier), 3)}. "
                "Choose another --out, or add --overwrite."
            )
        for group in _other_kinds(arguments.command) if earlier else ():
            earlier |= present(group) if present(group[:1]) else set()
        with replacing(out, earlier, inputs) as folder:
            yield folder


def of_the_map(arguments: Namespace) -> list[str]:
    """Return the files of the map that these flags ask for."""
    names = ["predictions.csv", "map.png"]
    names += ["regions.csv"] if arguments.regions or arguments.area else []
    names += ["next_sites.csv"] if arguments.next_sites else []
    return names + [f"predictions.{kind}" for kind in arguments.raster]


def say_where(arguments: Namespace) -> None:
    """Name the main file of a command that has finished."""
    if arguments.command == "predict":
        print(f"Wrote {arguments.out / 'predictions.csv'} and map.png")
    else:
        print(f"\nWrote {arguments.out / 'report.html'}, with its tables and plots beside it.")


def _other_kinds(command: str) -> list[tuple[str, ...]]:
    """Return the files that another kind of run leaves, and that this command outdates."""
    if command in ("fit", "compare"):
        return [*_REPORTS_OF_OTHER_KINDS, *_FITS_OF_OTHER_KINDS]
    return _REPORTS_OF_OTHER_KINDS if command == "report" else []


def _files_read(arguments: Namespace) -> list[Path]:
    """Return every file that the command reads, with what GDAL reads beside each."""
    named = [
        vars(arguments).get(key)
        for key in ("data", "grid", "fit", "regions", "boundary", "adjacency")
    ]
    named += [text.partition("=")[2].strip() for text in vars(arguments).get("covariate", ())]
    files = [split_source(name)[0] for name in named if name and names_a_file(name)]
    return [file.with_name(file.name + ending) for file in files for ending in ("", *SIDECARS)]
