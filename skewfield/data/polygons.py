"""Named polygons, from whatever a user has them in, and the cells that lie in them."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from skewfield.data import columns
from skewfield.data.layers import damage_reported, read_layer, split_source
from skewfield.data.reprojection import Reprojection
from skewfield.data.tables import read_table
from skewfield.errors import InputError, import_extra, name_rows

_FORMS = (
    "Polygons are given as a file, a GeoDataFrame, a Shapely or GeoJSON polygon, a list or a dict "
    "of those, or an outline. An outline is three or more rows of two coordinates."
)


class Survey(NamedTuple):
    """Where the data are, which is what polygons are moved to.

    Attributes
    ----------
    crs : str or None
        The data's reference system.
    centre : ndarray
        A point among them, in the order of their coordinates.
    is_latitude_first : bool
        Whether that order is the reverse of a GIS's.
    """

    crs: str | None
    centre: NDArray[np.float64]
    is_latitude_first: bool = False


def read_polygons(source: Any, survey: Survey) -> pd.Series:
    """Return valid Shapely polygons by name, in the survey's coordinates."""
    shapely = import_extra("shapely", "geo", "Using polygons")
    is_file = isinstance(source, str | os.PathLike)
    source = _from_file(source) if is_file else source
    areas = _as_series(source)
    if (bad := shapely.get_dimensions(areas.array) != 2).any() or areas.empty:
        raise InputError(
            f"Polygons are needed, and the geometry is not one in {name_rows(areas.index[bad])}."
        )
    own_crs = areas.crs and areas.crs.to_wkt()
    # Bare shapes and vertices are meant in the data's coordinates, so only a layer is doubted.
    is_layer = bool(own_crs) or (is_file and hasattr(source, "geometry"))
    move = Reprojection(own_crs, survey.crs, ("the polygons", "the data") if is_layer else None)
    if not survey.is_latitude_first:
        found = [move.polygon(area, survey.centre) for area in areas]
    elif is_layer:
        found = [shapely.transform(move.polygon(k, survey.centre[::-1]), np.fliplr) for k in areas]
    else:
        found = [move.polygon(area) for area in areas]
    return pd.Series(found, areas.index, dtype=object)


def inside(polygon: Any, points: Any, lonlat: bool) -> Any:
    """Mark the points that lie in a polygon or on its edge, however their longitudes are spelt."""
    shapely = import_extra("shapely", "geo", "Using polygons")
    turns = (-360, 0, 360) if lonlat else (0,)
    return np.any(
        [shapely.intersects_xy(polygon, points[:, 0] + k, points[:, 1]) for k in turns], axis=0
    )


def _from_file(source: str | os.PathLike[str]) -> Any:
    path, name = split_source(source)
    with damage_reported(path, "a layer"):
        layer = read_layer(path, name, "Polygon")
    return read_table(source) if layer is None else layer


def _as_series(source: Any) -> Any:
    """Return a GeoSeries, indexed by name."""
    geopandas = import_extra("geopandas", "geo", "Using polygons")
    if _is_geojson(source) and source["type"] in ("Feature", "FeatureCollection"):
        source = geopandas.GeoDataFrame.from_features(source.get("features", [source]))
    if isinstance(source, geopandas.GeoDataFrame):
        return source.geometry.set_axis(_names(source))
    if isinstance(source, geopandas.GeoSeries):
        return source
    if isinstance(source, Mapping | pd.Series) and not _is_geojson(source):
        return geopandas.GeoSeries({name: _shape(each) for name, each in source.items()})
    is_sequence = isinstance(source, list | tuple | np.ndarray | geopandas.array.GeometryArray)
    if is_sequence and len(source) and all(map(_is_shape, source)):
        return geopandas.GeoSeries(list(map(_shape, source)), crs=getattr(source, "crs", None))
    return geopandas.GeoSeries([_shape(source)], ["all"])


def _is_geojson(source: Any) -> bool:
    return isinstance(source, Mapping) and isinstance(source.get("type"), str)


def _is_shape(source: Any) -> bool:
    return _is_geojson(source) or hasattr(source, "__geo_interface__")


def _shape(source: Any) -> Any:
    import shapely

    if isinstance(source, shapely.Geometry):
        return source
    if isinstance(source, pd.DataFrame):
        source = source if source.shape[1] == 2 else columns.select(source, "xy")
        source = np.column_stack([columns.numbers(column) for _, column in source.items()])
    try:
        if _is_shape(source):
            return shapely.geometry.shape(source)
        vertices = np.asarray(source, dtype=float)
    except (TypeError, ValueError, LookupError, shapely.errors.ShapelyError) as error:
        raise InputError(_FORMS) from error
    if vertices.shape[1:] != (2,) or len(vertices) < 3 or not np.isfinite(vertices).all():
        raise InputError(_FORMS)
    return shapely.Polygon(vertices)


def _names(layer: Any) -> pd.Index:
    """Return a named index, or else the first column that tells the rows apart, text first."""
    table = pd.DataFrame(layer.drop(columns=layer.geometry.name))
    usable = [
        column
        for _, column in table.items()
        if column.dtype.kind != "f"
        and column.map(pd.api.types.is_scalar).all()
        and column.notna().all()
        and column.is_unique
    ]
    if layer.index.name or not usable:
        return layer.index
    return pd.Index(min(usable, key=pd.api.types.is_numeric_dtype))
