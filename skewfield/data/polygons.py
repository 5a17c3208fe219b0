"""Named polygons, from whatever a user has them in."""

import os
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skewfield.data import columns
from skewfield.data.geography import parse_crs
from skewfield.data.layers import read_layer
from skewfield.data.tables import read_table
from skewfield.errors import InputError, SkewfieldWarning, import_extra, name_rows


def read_polygons(source: Any, crs: str | None) -> pd.Series:
    """Return Shapely polygons by name, in the system `crs` if they have one of their own.

    `source` is a file, a GeoDataFrame, a GeoSeries, a polygon, a dict of them, or one's vertices.
    """
    geopandas, shapely = (
        import_extra(k, "geo", "Using polygons") for k in ("geopandas", "shapely")
    )
    if isinstance(source, str | os.PathLike):
        source = _from_file(Path(source))
    if isinstance(source, geopandas.GeoDataFrame):
        source = source.geometry.set_axis(_names(source))
    elif isinstance(source, shapely.Geometry):
        source = geopandas.GeoSeries([source], ["all"])
    elif isinstance(source, dict):
        source = geopandas.GeoSeries(source)
    elif not isinstance(source, geopandas.GeoSeries):
        source = geopandas.GeoSeries([shapely.Polygon(_vertices(source))], ["all"])
    if (bad := shapely.get_dimensions(source.array) != 2).any() or source.empty:
        raise InputError(
            f"Polygons are needed, and the geometry is not one in {name_rows(source.index[bad])}."
        )
    if source.crs and crs:
        source = source.to_crs(parse_crs(crs))
    elif source.crs:
        message = "The polygons have a CRS and the data have none, so they are taken to share it."
        warnings.warn(
            f"{message} If they do not, give crs (--crs).", SkewfieldWarning, stacklevel=3
        )
    # Clipping and mending can leave stray lines and points beside the areas.
    pieces = (shapely.get_parts(each) for each in source.make_valid())
    return pd.Series(
        [shapely.union_all(p[shapely.area(p) > 0]) for p in pieces], source.index, dtype=object
    )


def inside(polygon: Any, points: Any, lonlat: bool) -> Any:
    """Mark the points that lie in a polygon or on its edge, however their longitudes are spelt."""
    shapely = import_extra("shapely", "geo", "Using polygons")
    turns = (-360, 0, 360) if lonlat else (0,)
    return np.any(
        [shapely.intersects_xy(polygon, points[:, 0] + k, points[:, 1]) for k in turns], axis=0
    )


def _from_file(path: Path) -> Any:
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    try:
        layer = read_layer(path, None)
    except (OSError, RuntimeError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged or not a layer: {str(error)[:150]}") from error
    return read_table(path) if layer is None else layer


def _vertices(source: Any) -> Any:
    if isinstance(source, pd.DataFrame):
        source = source if source.shape[1] == 2 else columns.select(source, "xy")
        source = np.column_stack([columns.numbers(column) for _, column in source.items()])
    if (
        (found := np.asarray(source, dtype=float)).ndim != 2
        or found.shape[1] != 2
        or len(found) < 3
    ):
        raise InputError("An outline is three or more rows of two coordinates.")
    return found


def _names(layer: Any) -> pd.Index:
    """Return a named index, or else the first column that tells the rows apart, text first."""
    table = pd.DataFrame(layer.drop(columns=layer.geometry.name))
    usable = [
        c for _, c in table.items() if c.is_unique and c.notna().all() and c.dtype.kind != "f"
    ]
    if layer.index.name or not usable:
        return layer.index
    return pd.Index(min(usable, key=pd.api.types.is_numeric_dtype))
