"""Covariates from GeoTIFFs: as a grid to predict on, or at given rows."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from skewfield.data import columns
from skewfield.data.geography import exact_name, is_latitude_first
from skewfield.data.layers import pick, split_source
from skewfield.data.reprojection import Reprojection
from skewfield.errors import InputError, SkewfieldWarning, import_extra

MAX_CELLS = 10_000_000
_STRIP_CELLS = 20_000_000
_FILL_VALUES = (-999, -9999, -99999, -999999, -32768, -32767, 32767, 65535, -(2**31), 2**31 - 1)


def read_rasters(
    files: Mapping[str, str | os.PathLike[str]],
    at: Any = None,
    *,
    coords: Sequence[str] = ("x", "y"),
    crs: str | None = None,
) -> pd.DataFrame:
    """Read GeoTIFFs as columns. Each row gets the value of the cell that it lies in.

    Parameters
    ----------
    files : dict of str to path-like
        The file for each column. They may differ in projection, extent and resolution. One of
        several bands is named after its file, by number or description: "climate.tif:2".
    at : DataFrame, optional
        Rows to read the values at. By default they are the first file's cells that have a value.
    coords : sequence of str
        The two coordinate columns.
    crs : str, optional
        The rows' reference system: by default their own, or else the first file's. A grid in
        another system has cells of about the first file's size.

    Returns
    -------
    DataFrame
        The rows with the new columns, which are NaN where a raster has no value. A fill
        value such as -9999 counts as none, with a warning, even if the file does not declare it.

    Raises
    ------
    InputError
        If a file is not such a GeoTIFF, or covers none of the rows.

    Examples
    --------
    >>> import pathlib, tempfile, skewfield as sf
    >>> meuse, grid = sf.datasets.load("meuse"), sf.datasets.load("meuse_grid")
    >>> fit = sf.fit(sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, field="gaussian"), "ml")
    >>> folder = tempfile.TemporaryDirectory()
    >>> sf.write_raster(fit.predict(grid)[["mean"]], path := pathlib.Path(folder.name, "zinc.tif"))
    >>> sf.read_rasters({"zinc": path}).shape
    (3103, 3)
    >>> folder.cleanup()
    """
    if not isinstance(files, Mapping) or not files or len(coords) != 2:
        raise InputError("read_rasters takes a dict such as {'dist': 'dist.tif'}, and two coords.")
    if is_latitude_first(coords):
        coords = coords[::-1]
    frame = (
        _cells(next(iter(files.values())), coords, crs)
        if at is None
        else columns.as_frame(at).copy()
    )
    chosen = columns.select(frame, coords)
    points = np.column_stack([columns.numbers(chosen[name]) for name in coords])
    crs = crs or columns.crs_of(frame, points)
    for name, path in files.items():
        with _opened(path) as (raster, band):
            move = Reprojection(crs, _crs_of(raster), ("the rows", Path(raster.name).name))
            crs = move.source  # Rows that had none are taken to be in the first file's.
            middle = _affine(raster.transform, raster.width / 2, raster.height / 2)[0]
            frame[name] = _values(raster, band, move.points(points, middle))
        if frame[name].isna().all():
            raise InputError(
                f"{path} has no value at any of the rows. Check that it covers them, and that "
                "crs (--crs) is their reference system."
            )
    return (
        frame if at is not None else frame.dropna(subset=next(iter(files))).reset_index(drop=True)
    )


@contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[tuple[Any, int]]:
    """Yield a raster, and the number of the band that its path names."""
    rasterio = import_extra("rasterio", "geo", "Reading GeoTIFF")
    path, name = split_source(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", rasterio.errors.NotGeoreferencedWarning)
            # Naming the driver keeps GDAL from following a disguised file to other sources.
            raster = rasterio.open(Path(path), driver="GTiff")
        with raster:
            bands = {text or str(k): k for k, text in enumerate(raster.descriptions, 1)}
            if name and name.isdigit() and int(name) in raster.indexes:
                yield raster, int(name)
            else:
                yield raster, bands[pick(list(bands), name, "band")]
    except (rasterio.errors.RasterioError, rasterio.errors.NotGeoreferencedWarning) as error:
        raise InputError(
            f"{path} is damaged, or not a GeoTIFF with a place: {str(error)[:150]}"
        ) from error


def _crs_of(raster: Any) -> str | None:
    return exact_name(raster.crs.to_wkt()) if raster.crs else None


def _cells(path: str | os.PathLike[str], coords: Sequence[str], crs: str | None) -> pd.DataFrame:
    with _opened(path) as (raster, _):
        place = raster.transform
        width = raster.width
        height = raster.height
        if (move := Reprojection(_crs_of(raster), crs)).moves:
            place, width, height = _lattice_over(raster, move)
        crs = crs or _crs_of(raster)
    if width * height > MAX_CELLS:
        raise InputError(f"{path} has over {MAX_CELLS:,} cells. Read it at a coarser make_grid.")
    row, column = (index.ravel() + 0.5 for index in np.indices((height, width)))
    frame = pd.DataFrame(dict(zip(coords, _affine(place, column, row), strict=True)))
    frame.attrs = {"crs": crs, "crs_columns": list(coords)}
    return frame


def _affine(place: Any, x: Any, y: Any) -> tuple[Any, Any]:
    return place.a * x + place.b * y + place.c, place.d * x + place.e * y + place.f


def _lattice_over(raster: Any, move: Reprojection) -> tuple[Any, int, int]:
    """Return square cells over a raster in another system, as many along its diagonal."""
    from rasterio import Affine
    from shapely import Polygon

    corners = np.array([[0, 1, 1, 0], [0, 0, 1, 1]]) * [[raster.width], [raster.height]]
    outline = Polygon(np.transpose(_affine(raster.transform, *corners)))
    west, south, east, north = move.polygon(outline).bounds
    side = np.hypot(east - west, north - south) / np.hypot(raster.width, raster.height)
    width, height = np.ceil(np.array([east - west, north - south]) / side).astype(int)
    return Affine(side, 0, west, 0, -side, north), width, height


def _values(raster: Any, band: int, points: Any) -> Any:
    """Read strips of the raster, so that its size does not matter."""
    with np.errstate(invalid="ignore"):
        column, row = np.floor(_affine(~raster.transform, *points.T))
    is_inside = (column >= 0) & (column < raster.width) & (row >= 0) & (row < raster.height)
    found = np.full(len(row), np.nan)
    step = max(1, _STRIP_CELLS // raster.width)
    for start in np.unique(row[is_inside] // step).astype(int) * step:
        own = is_inside & (row >= start) & (row < start + step)
        window = (start, min(start + step, raster.height)), (0, raster.width)
        strip = raster.read(band, window=window, masked=True)
        cells = strip[row[own].astype(int) - start, column[own].astype(int)]
        found[own] = cells.astype(float).filled(np.nan)
    found = _without_fill_values(found, Path(raster.name).name)
    return found * raster.scales[band - 1] + raster.offsets[band - 1]


def _without_fill_values(values: Any, file: str) -> Any:
    """Empty the cells that hold a usual mark for no data, far from every other value."""
    is_mark = np.isin(values, _FILL_VALUES) | (np.abs(values) > 1e19)
    rest = values[~is_mark & ~np.isnan(values)]
    if rest.size:
        gap = np.maximum(rest.min() - values, values - rest.max())
        is_mark &= gap > np.minimum(np.ptp(rest), np.abs(values) / 2)
    if is_mark.any():
        warnings.warn(
            f"{file} has {values[is_mark][0]:g} at {is_mark.sum():,} rows, far from its other "
            "values, so that was taken to mean no data. Declare it as the file's nodata value.",
            SkewfieldWarning,
            stacklevel=4,
        )
    return np.where(is_mark, np.nan, values)
