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
from skewfield.data.geography import nearest_turn, parse_crs
from skewfield.errors import InputError, SkewfieldWarning, import_extra

MAX_CELLS, _STRIP_CELLS = 10_000_000, 20_000_000


def read_rasters(
    files: Mapping[str, str | os.PathLike[str]],
    at: Any = None,
    *,
    coords: Sequence[str] = ("x", "y"),
    crs: str | None = None,
) -> pd.DataFrame:
    """Read GeoTIFFs of one band as columns. Each row gets the value of the cell that it lies in.

    Parameters
    ----------
    files : dict of str to path-like
        The file for each column. They may differ in projection, extent and resolution.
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
        The rows with the new columns, which are NaN where a raster has no value.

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
    frame = (
        _cells(next(iter(files.values())), coords, crs)
        if at is None
        else columns.as_frame(at).copy()
    )
    chosen = columns.select(frame, coords)
    points = np.column_stack([columns.numbers(chosen[name]) for name in coords])
    crs = crs or columns.crs_of(frame, points)
    for name, path in files.items():
        with _opened(path) as raster:
            frame[name] = _values(raster, _moved(points, crs, raster))
        if frame[name].isna().all():
            raise InputError(
                f"{path} has no value at any of the rows. Check that it covers them, and that "
                "crs (--crs) is their reference system."
            )
    return (
        frame if at is not None else frame.dropna(subset=next(iter(files))).reset_index(drop=True)
    )


@contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[Any]:
    rasterio = import_extra("rasterio", "geo", "Reading GeoTIFF")
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", rasterio.errors.NotGeoreferencedWarning)
            # Naming the driver keeps GDAL from following a disguised file to other sources.
            raster = rasterio.open(Path(path), driver="GTiff")
        with raster:
            if raster.count != 1:
                raise InputError(
                    f"{path} has {raster.count} bands. Save the one that you want by itself."
                )
            yield raster
    except (rasterio.errors.RasterioError, rasterio.errors.NotGeoreferencedWarning) as error:
        raise InputError(
            f"{path} is damaged, or not a GeoTIFF with a place: {str(error)[:150]}"
        ) from error


def _cells(path: str | os.PathLike[str], coords: Sequence[str], crs: str | None) -> pd.DataFrame:
    with _opened(path) as raster:
        from rasterio.warp import calculate_default_transform

        place, width, height = raster.transform, raster.width, raster.height
        if (
            crs
            and raster.crs
            and not parse_crs(crs).equals(raster.crs.to_wkt(), ignore_axis_order=True)
        ):
            target = parse_crs(crs).to_wkt()
            place, width, height = calculate_default_transform(
                raster.crs, target, width, height, *raster.bounds
            )
        crs = crs or (raster.crs.to_string() if raster.crs else None)
    if width * height > MAX_CELLS:
        raise InputError(f"{path} has over {MAX_CELLS:,} cells. Read it at a coarser make_grid.")
    row, column = (index.ravel() + 0.5 for index in np.indices((height, width)))
    frame = pd.DataFrame(dict(zip(coords, _affine(place, column, row), strict=True)))
    frame.attrs = {"crs": crs, "crs_columns": list(coords)}
    return frame


def _affine(place: Any, x: Any, y: Any) -> tuple[Any, Any]:
    return place.a * x + place.b * y + place.c, place.d * x + place.e * y + place.f


def _moved(points: Any, crs: str | None, raster: Any) -> tuple[Any, Any]:
    x, y = points.T
    if crs and raster.crs:
        from pyproj import Transformer

        x, y = Transformer.from_crs(parse_crs(crs), raster.crs.to_wkt(), always_xy=True).transform(
            x, y
        )
    elif crs or raster.crs:
        lacking = Path(raster.name).name if crs else "the rows"
        message = (
            f"There is no CRS for {lacking}, so the raster and the rows are taken to share one."
        )
        warnings.warn(message, SkewfieldWarning, stacklevel=3)
    if raster.crs and raster.crs.is_geographic:
        x = nearest_turn(x, (raster.bounds.left + raster.bounds.right) / 2)
    return x, y


def _values(raster: Any, points: tuple[Any, Any]) -> Any:
    """Read strips of the raster, so that its size does not matter."""
    with np.errstate(invalid="ignore"):
        column, row = np.floor(_affine(~raster.transform, *points))
    is_inside = (column >= 0) & (column < raster.width) & (row >= 0) & (row < raster.height)
    found, step = np.full(len(row), np.nan), max(1, _STRIP_CELLS // raster.width)
    for start in np.unique(row[is_inside] // step).astype(int) * step:
        own = is_inside & (row >= start) & (row < start + step)
        window = (start, min(start + step, raster.height)), (0, raster.width)
        cells = raster.read(1, window=window, masked=True)[
            row[own].astype(int) - start, column[own].astype(int)
        ]
        found[own] = cells.astype(float).filled(np.nan)
    return found * raster.scales[0] + raster.offsets[0]
