"""Reading vector layers: GeoJSON, GeoPackage, and shapefiles, which may be zipped."""

import tempfile
import zipfile
from pathlib import Path
from typing import Any

from skewfield.errors import InputError, import_extra, list_some, suggest

_SHAPEFILE, _PARTS = b"\x00\x00\x27\x0a", (".shp", ".shx", ".dbf", ".prj", ".cpg")
MAX_BYTES = 500_000_000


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
            f"The file has {len(names)} {kind}s ({list_some(names)}). Set sheet (--sheet)."
        )
    if wanted is not None and wanted not in names:
        raise InputError(f"There is no {kind} {wanted!r}. {suggest(wanted, names)}")
    return wanted or names[0]


def read_layer(path: Path, layer: str | None) -> Any:
    """Return a file's GeoDataFrame, or None if it is no vector format."""
    with path.open("rb") as file:
        start = file.read(16)
    if start.startswith(b"PK\x03\x04"):
        return _zipped(path, layer)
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
        return _read(str(path), None, "a shapefile")
    if start.startswith(b"SQLite format"):
        return _read(str(path), layer, "GPKG")
    if path.suffix.lower() in (".geojson", ".json"):
        # Naming the driver keeps GDAL from following a disguised file to other sources.
        return _read(f"GeoJSON:{path}", layer, "GeoJSON")
    return None


def _read(source: str, layer: str | None, kind: str) -> Any:
    geopandas = import_extra("geopandas", "geo", f"Reading {kind}")
    layers = geopandas.list_layers(source).dropna(subset="geometry_type")["name"].tolist()
    return geopandas.read_file(source, layer=pick(layers, layer, "layer"))


def _zipped(path: Path, layer: str | None) -> Any:
    with zipfile.ZipFile(path) as archive, tempfile.TemporaryDirectory() as folder:
        check_size(path, sum(member.file_size for member in archive.infolist()))
        members = [
            Path(name) for name in archive.namelist() if not Path(name).name.startswith("._")
        ]
        if not (shapes := {each.stem: each for each in members if each.suffix.lower() == ".shp"}):
            return None
        chosen = shapes[pick(list(shapes), layer, "layer")]
        for each in members:  # Under names of our own, so that none can point outside the folder.
            if each.with_suffix("") == chosen.with_suffix("") and each.suffix.lower() in _PARTS:
                Path(folder, f"layer{each.suffix.lower()}").write_bytes(
                    archive.read(each.as_posix())
                )
        if (found := read_layer(Path(folder, "layer.shp"), None)) is None:
            raise InputError(f"{chosen.name} in {path} is not a shapefile.")
        return found
