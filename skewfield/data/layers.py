"""Reading vector layers: GeoJSON, GeoPackage, and shapefiles, which may be zipped."""

import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from skewfield.errors import InputError, import_extra, list_some, suggest

_SHAPEFILE = b"\x00\x00\x27\x0a"
_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_SHAPE_TYPES = {1: "Point", 5: "Polygon"}  # By the last digit of the code in a shapefile's header.
MAX_BYTES = 500_000_000


def split_source(source: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """Return the file, and any layer, sheet or band that follows it, as in "survey.gpkg:area"."""
    text = os.fspath(source)
    if os.path.isfile(text):
        return Path(text), None
    for at in (k for k, character in enumerate(text) if character == ":"):
        if os.path.isfile(text[:at]):
            return Path(text[:at]), text[at + 1 :]
    raise InputError(f"There is no file {text}.")


def names_a_file(source: str) -> bool:
    """Say whether `split_source` finds a file."""
    try:
        return bool(split_source(source))
    except InputError:
        return False


@contextmanager
def damage_reported(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a library raises for a broken file into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except (
        EOFError,
        OSError,
        ValueError,
        LookupError,
        RuntimeError,
        SyntaxError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise InputError(f"{path} is damaged or not {kind}: {str(error)[:150]}") from error


def check_size(path: Path, size: int) -> None:
    """Refuse a file that is too large, or that would be once unzipped."""
    if size > MAX_BYTES:
        raise InputError(
            f"{path} holds {size / 1e6:,.0f} MB, over the limit of {MAX_BYTES / 1e6:,.0f} MB. "
            "Save only the columns that the model needs."
        )


def pick(names: list[str], wanted: str | None, kind: str) -> str:
    """Return the sheet or layer that was asked for, or the only one."""
    if wanted is None and len(names) != 1:
        raise InputError(
            f"The file has {len(names)} {kind}s ({list_some(names)}). Name one after the file, as "
            f"in FILE:{names[0] if names else 'NAME'}."
            + " For a table, sheet (--sheet) does too."
            * (kind != "band")
        )
    if wanted is not None and wanted not in names:
        raise InputError(f"There is no {kind} {wanted!r}. {suggest(wanted, names)}")
    return wanted or names[0]


def read_layer(path: Path, layer: str | None, geometry: str) -> Any:
    """Return a file's GeoDataFrame, or None if it is no vector format.

    Among several layers, the only one of this `geometry`, "Point" or "Polygon", needs no name.
    """
    with path.open("rb") as file:
        start = file.read(16)
    if start.startswith(b"PK\x03\x04"):
        return _zipped(path, layer, geometry)
    if path.suffix.lower() in _PARTS[1:]:
        raise InputError(
            f"{path} is one part of a shapefile. Give {path.with_suffix('.shp').name}."
        )
    if start.startswith(_SHAPEFILE):
        beside = {each.suffix.lower() for each in path.parent.iterdir() if each.stem == path.stem}
        if missing := [part for part in _PARTS[:3] if part not in beside]:
            raise InputError(
                f"{path.name} needs its {' and '.join(missing)} beside it, or all in one zip file."
            )
        return _read(path, None, geometry, "a shapefile")
    if start.startswith(b"SQLite format"):
        return _read(path, layer, geometry, "GPKG")
    if path.suffix.lower() in (".geojson", ".json"):
        return _read(path, layer, geometry, "GeoJSON")
    return None


def _read(path: Path, layer: str | None, geometry: str, kind: str) -> Any:
    geopandas = import_extra("geopandas", "geo", f"Reading {kind}")
    with _plainly_named(path) as plain:
        # Naming the driver keeps GDAL from following a disguised file to other sources.
        source = f"GeoJSON:{plain}" if kind == "GeoJSON" else str(plain)
        listed = geopandas.list_layers(source).dropna(subset="geometry_type")
        types = dict(zip(listed["name"], listed["geometry_type"], strict=True))
        return geopandas.read_file(source, layer=_pick_layer(types, layer, geometry))


def _pick_layer(types: dict[str, str], wanted: str | None, geometry: str) -> str:
    suitable = [name for name, kind in types.items() if geometry in kind]
    return pick(suitable if suitable and wanted is None else list(types), wanted, "layer")


@contextmanager
def _plainly_named(path: Path) -> Iterator[Path]:
    """Yield the file, or a copy of it if pyogrio would take its path for an address."""
    if not set(str(path)) & set("!?#;"):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        stem = path.stem.translate(str.maketrans("!?#;", "____"))
        for each in path.parent.iterdir():
            if each == path or (each.stem == path.stem and each.suffix.lower() in _PARTS):
                shutil.copyfile(each, Path(folder, stem + each.suffix))
        yield Path(folder, stem + path.suffix)


def _zipped(path: Path, layer: str | None, geometry: str) -> Any:
    with zipfile.ZipFile(path) as archive, tempfile.TemporaryDirectory() as folder:
        check_size(path, sum(member.file_size for member in archive.infolist()))
        members = [
            Path(name) for name in archive.namelist() if not Path(name).name.startswith("._")
        ]
        if not (shapes := _by_name([each for each in members if each.suffix.lower() == ".shp"])):
            return None
        types = {}
        for name, shape in shapes.items():
            with archive.open(shape.as_posix()) as file:
                code = int.from_bytes(file.read(36)[32:], "little")
            types[name] = _SHAPE_TYPES.get(code % 10, "")
        chosen = shapes[_pick_layer(types, layer, geometry)]
        for each in members:  # Under names of our own, so that none can point outside the folder.
            if each.with_suffix("") == chosen.with_suffix("") and each.suffix.lower() in _PARTS:
                Path(folder, f"layer{each.suffix.lower()}").write_bytes(
                    archive.read(each.as_posix())
                )
        if (found := read_layer(Path(folder, "layer.shp"), None, geometry)) is None:
            raise InputError(f"{chosen.name} in {path} is not a shapefile.")
        return found


def _by_name(shapes: list[Path]) -> dict[str, Path]:
    """Name each shapefile by its stem, or by its path in the archive if another has that stem."""
    stems = [shape.stem for shape in shapes]
    return {
        shape.stem if stems.count(shape.stem) == 1 else shape.with_suffix("").as_posix(): shape
        for shape in shapes
    }
