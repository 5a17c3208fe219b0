"""Writing gridded predictions for a GIS."""

import os
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from skewfield.errors import InputError, SkewfieldWarning, choose, import_extra
from skewfield.runtime import atomic_path

MAX_CELLS = 50_000_000


class Lattice:
    """The regular grid that some points lie on, with its rows running from north to south."""

    def __init__(self, points: NDArray[Any]) -> None:
        if points.shape[1] != 2:
            raise InputError("A raster needs exactly two coordinates.")
        (self.x, self.column), (y, row) = _axis(points[:, 0]), _axis(points[:, 1])
        self.y, self.row = y[::-1], len(y) - 1 - row
        cells = len(self.x) * len(y)
        if cells > min(MAX_CELLS, 100 * len(points)) or len(
            np.unique(self.row * len(self.x) + self.column)
        ) < len(points):
            raise InputError("The rows are not the cells of one regular grid, each given once.")

    def image(self, values: NDArray[Any]) -> NDArray[np.float64]:
        """Return the values in their cells, with NaN elsewhere."""
        image = np.full((len(self.y), len(self.x)), np.nan)
        image[self.row, self.column] = values
        return image


def _axis(values: NDArray[Any]) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    distinct = np.unique(values)
    gaps = np.diff(distinct)
    gaps = gaps[gaps > 1e-9 * np.ptp(values)]
    if gaps.size:
        # Counting steps gap by gap copes with coordinates that were rounded when they were saved.
        count = int(np.rint(gaps / np.mean(gaps[gaps < 1.5 * gaps.min()])).sum())
        position = (values - distinct[0]) * count / np.ptp(values)
        if count < MAX_CELLS and np.abs(position - np.rint(position)).max() < 0.02:
            return np.linspace(distinct[0], distinct[-1], count + 1), np.rint(position).astype(
                np.int64
            )
    raise InputError("The rows do not lie on a regular grid, so they cannot become a raster.")


def coordinates_of(prediction: xr.Dataset) -> tuple[list[str], NDArray[np.float64]]:
    """Return the names and values of a prediction's coordinates."""
    names = [str(name) for name in prediction.coords if name not in ("row", "quantile")]
    return names, np.column_stack([prediction[name] for name in names])


def layers_of(prediction: xr.Dataset) -> dict[str, NDArray[np.float64]]:
    """Return a prediction's variables, with each quantile as one of its own."""
    layers = {}
    for name, variable in prediction.data_vars.items():
        if "quantile" in variable.dims:
            for level in prediction["quantile"].to_numpy():
                layers[f"{str(name).removesuffix('s')}_{level:g}"] = variable.sel(
                    quantile=level
                ).to_numpy()
        else:
            layers[str(name)] = variable.to_numpy()
    return layers


def crs_as_wkt(crs: str) -> str:
    """Return a CRS in the form that GDAL reads."""
    pyproj = import_extra("pyproj", "geo", "Writing a CRS")
    try:
        return pyproj.CRS.from_user_input(crs).to_wkt()
    except pyproj.exceptions.CRSError as error:
        raise InputError(f"Unknown CRS {crs[:60]!r}. Give one such as EPSG:28992.") from error


def write_raster(prediction: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write predictions on a regular grid as GeoTIFF (.tif) or CF netCDF (.nc).

    Each variable becomes a band. Cells that were not predicted are NaN.

    Parameters
    ----------
    prediction : xarray.Dataset
        From `Fit.predict`. Its ``crs`` attribute, which comes from the model, is written too.
    path : path-like
        The file, whose suffix sets the format.
    """
    write = choose(
        {".tif": _geotiff, ".tiff": _geotiff, ".nc": _netcdf}, Path(path).suffix.lower(), "suffix"
    )
    lattice = Lattice(coordinates_of(prediction)[1])
    images = {name: lattice.image(values) for name, values in layers_of(prediction).items()}
    with atomic_path(path) as scratch:
        write(scratch, lattice, images, dict(prediction.attrs))


def _geotiff(path: Path, lattice: Lattice, images: dict[str, Any], attrs: dict[str, Any]) -> None:
    rasterio = import_extra("rasterio", "geo", "Writing GeoTIFF")
    width, height = lattice.x[1] - lattice.x[0], lattice.y[1] - lattice.y[0]
    transform = rasterio.Affine(
        width, 0, lattice.x[0] - width / 2, 0, height, lattice.y[0] - height / 2
    )
    crs = crs_as_wkt(attrs.pop("crs")) if "crs" in attrs else None
    shape = len(lattice.x), len(lattice.y), len(images)
    with rasterio.open(
        path, "w", "GTiff", *shape, crs, transform, "float64", np.nan, compress="deflate"
    ) as file:
        file.write(np.array(list(images.values())))
        file.descriptions = tuple(images)
        file.update_tags(**attrs)


def _netcdf(path: Path, lattice: Lattice, images: dict[str, Any], attrs: dict[str, Any]) -> None:
    x, y = (
        {"axis": axis, "standard_name": f"projection_{axis.lower()}_coordinate"} for axis in "XY"
    )
    if attrs.get("lonlat"):
        x |= {"standard_name": "longitude", "units": "degrees_east"}
        y |= {"standard_name": "latitude", "units": "degrees_north"}
    grid = xr.Dataset(
        {name: (("y", "x"), image) for name, image in images.items()},
        {"x": ("x", lattice.x, x), "y": ("y", lattice.y, y)},
        attrs | {"Conventions": "CF-1.8"},
    )
    if "crs" in attrs and find_spec("pyproj"):
        for variable in grid.data_vars.values():
            variable.attrs["grid_mapping"] = "spatial_ref"
        grid["spatial_ref"] = (
            (),
            np.int32(0),
            dict.fromkeys(("crs_wkt", "spatial_ref"), crs_as_wkt(attrs["crs"])),
        )
    elif "crs" in attrs:
        message = (
            "The CRS is written by name only. The 'geo' extra writes it so that a GIS reads it."
        )
        warnings.warn(message, SkewfieldWarning, stacklevel=3)
    grid.to_netcdf(path, engine="h5netcdf", encoding={axis: {"_FillValue": None} for axis in "xy"})
