"""Writing gridded predictions for a GIS."""

import os
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from skewfield.data.geography import is_in_degrees, is_latitude_first, parse_crs, unwrapped
from skewfield.data.tilings import regular_axis
from skewfield.data.times import time_label
from skewfield.errors import InputError, SkewfieldWarning, choose, import_extra
from skewfield.files import netcdf_bytes, variable_name, write_together

MAX_CELLS = 50_000_000
MARKS = "beyond_sites", "beyond_covariates"
"""The coordinates of a prediction that mark the rows which lie beyond the data."""
SIDECARS = (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr")
"""What GDAL and a GIS keep beside a raster, and trust over the raster itself."""


class Lattice:
    """The regular grid that some points lie on, with its rows running from north to south."""

    def __init__(self, points: NDArray[Any], lonlat: bool = False, times: Any = None) -> None:
        if points.shape[1] != 2:
            raise InputError("A raster needs exactly two coordinates.")
        east = unwrapped(points[:, 0]) if lonlat else points[:, 0]
        (self.x, self.column) = _axis(east)
        (y, row) = _axis(points[:, 1])
        self.y = y[::-1]
        self.row = len(y) - 1 - row
        self.times = None
        self._layer = np.zeros(len(points), dtype=np.int64)
        if times is not None:
            self.times, self._layer = np.unique(times, return_inverse=True)
        cells = len(self.x) * len(y) * (self._layer.max() + 1)
        if cells > min(MAX_CELLS, 100 * len(points)) or len(
            np.unique((self._layer * len(y) + self.row) * len(self.x) + self.column)
        ) < len(points):
            raise InputError("The rows are not the cells of one regular grid, each given once.")

    def image(self, values: NDArray[Any]) -> NDArray[np.float64]:
        """Return the values in their cells, with NaN elsewhere; with times, an image for each."""
        image = np.full((self._layer.max() + 1, len(self.y), len(self.x)), np.nan)
        image[self._layer, self.row, self.column] = values
        return image[0] if self.times is None else image


def _axis(values: NDArray[Any]) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    if (axis := regular_axis(values)) is None:
        raise InputError("The rows do not lie on a regular grid, so they cannot become a raster.")
    return axis


def coordinates_of(prediction: xr.Dataset) -> tuple[list[str], NDArray[np.float64]]:
    """Return the names and values of a prediction's coordinates."""
    labels = (prediction.attrs.get("time"), prediction.attrs.get("areas"))
    others = ("row", "quantile", "response", "threshold", *MARKS, *labels)
    names = [str(name) for name in prediction.coords if name not in others]
    none = np.empty((prediction.sizes["row"], 0))
    return names, np.column_stack([none, *(prediction[name] for name in names)])


def times_of(prediction: xr.Dataset) -> NDArray[Any] | None:
    """Return each row's time, if the prediction has them."""
    return prediction[name].to_numpy() if (name := prediction.attrs.get("time")) else None


def layers_of(prediction: xr.Dataset) -> dict[str, NDArray[np.float64]]:
    """Return a prediction's variables, with each quantile and response as one of its own."""
    layers: dict[str, NDArray[np.float64]] = {}
    if "response" in prediction.dims:
        shared = [name for name in prediction if "response" not in prediction[name].dims]
        for response in prediction["response"].to_numpy():
            own = layers_of(prediction.drop_vars(shared).sel(response=response))
            layers |= {f"{response}_{k}": v for k, v in own.items() if not np.isnan(v).all()}
        return layers | layers_of(prediction[shared])
    for name, variable in prediction.data_vars.items():
        if "quantile" in variable.dims:
            for level in prediction["quantile"].to_numpy():
                layers[f"{str(name).removesuffix('s')}_{level:g}"] = variable.sel(
                    quantile=level
                ).to_numpy()
        else:
            layers[str(name)] = variable.to_numpy()
    return layers


def write_raster(prediction: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write predictions on a regular grid as GeoTIFF (.tif) or CF netCDF (.nc).

    Each variable becomes a band, or with times a band for each; netCDF has a time axis.
    Cells that were not predicted are NaN.

    Parameters
    ----------
    prediction : xarray.Dataset
        From `Fit.predict`. Its ``crs`` attribute, which comes from the model, is written too.
    path : path-like
        The file, whose suffix sets the format.

    Raises
    ------
    InputError
        If the rows are not a regular grid, or the suffix or the CRS is unknown.
    OSError
        If the file cannot be written, as on a full disk. An earlier one is then unchanged.

    Examples
    --------
    >>> import skewfield as sf
    >>> meuse = sf.datasets.load("meuse")
    >>> model = sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, field="gaussian")
    >>> fit = sf.fit(model, "ml")
    >>> import pathlib, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> found = fit.predict(sf.datasets.load("meuse_grid")[:20])
    >>> sf.write_raster(found, pathlib.Path(folder.name, "zinc.nc"))
    >>> folder.cleanup()
    """
    encode = choose(
        {".tif": _geotiff, ".tiff": _geotiff, ".nc": _netcdf}, Path(path).suffix.lower(), "suffix"
    )
    path = Path(path)
    attrs = dict(prediction.attrs)
    attrs |= {"lonlat": 1} if is_in_degrees(attrs.get("crs")) else {}
    names, points = coordinates_of(prediction)
    points = points[:, ::-1] if is_latitude_first(names) else points
    lattice = Lattice(points, bool(attrs.get("lonlat")), times_of(prediction))
    images = {name: lattice.image(values) for name, values in layers_of(prediction).items()}
    contents = encode(lattice, images, attrs)
    write_together(
        {path.with_name(path.name + ending): [content] for ending, content in contents.items()},
        obsolete=[path.with_name(path.name + ending) for ending in SIDECARS],
    )


def _geotiff(lattice: Lattice, images: dict[str, Any], attrs: dict[str, Any]) -> dict[str, bytes]:
    """Return the bytes of the file, and of any sidecar, by what follows the file's name."""
    rasterio = import_extra("rasterio", "geo", "Writing GeoTIFF")
    width = lattice.x[1] - lattice.x[0]
    height = lattice.y[1] - lattice.y[0]
    transform = rasterio.Affine(
        width, 0, lattice.x[0] - width / 2, 0, height, lattice.y[0] - height / 2
    )
    crs = parse_crs(attrs.pop("crs")).to_wkt() if "crs" in attrs else None
    if lattice.times is not None:
        labels = list(map(time_label, lattice.times))
        images = {f"{k} {t}": v[i] for k, v in images.items() for i, t in enumerate(labels)}
    shape = len(lattice.x), len(lattice.y), len(images)
    # GDAL only logs a write that fails, so it writes to memory.
    with (
        rasterio.MemoryFile(filename="map.tif") as raster,
        # GDAL puts a CRS that GeoTIFF's keys cannot express in this file.
        rasterio.MemoryFile(
            dirname=Path(raster.name).parent.name, filename="map.tif.aux.xml"
        ) as sidecar,
    ):
        with raster.open(
            "GTiff", *shape, crs, transform, "float64", np.nan, compress="deflate"
        ) as file:
            file.write(np.array(list(images.values())))
            file.descriptions = tuple(images)
            file.update_tags(**attrs)
        contents = {".aux.xml": sidecar.read(), "": raster.read()}
    return {ending: content for ending, content in contents.items() if content}


def _netcdf(lattice: Lattice, images: dict[str, Any], attrs: dict[str, Any]) -> dict[str, bytes]:
    axes = {name: {"axis": name.upper(), "long_name": f"{name} coordinate"} for name in "xy"}
    mapping: dict[str, Any] = {}
    if "crs" in attrs and find_spec("pyproj"):
        crs = parse_crs(attrs["crs"])
        with warnings.catch_warnings():  # Of parameters that CF lacks, which the WKT keeps.
            warnings.simplefilter("ignore", UserWarning)
            mapping = crs.to_cf() | {"spatial_ref": crs.to_wkt()}
        for axis in crs.to_2d().cs_to_cf():
            axes.get(axis.get("axis", "").lower(), {}).update(axis)
    elif "crs" in attrs:
        message = (
            "The CRS is written by name only. The 'geo' extra writes it so that a GIS reads it."
        )
        warnings.warn(message, SkewfieldWarning, stacklevel=3)
    if attrs.get("lonlat"):
        axes["x"] |= {"standard_name": "longitude", "units": "degrees_east"}
        axes["y"] |= {"standard_name": "latitude", "units": "degrees_north"}
    for name, axis in axes.items():  # GDAL places no raster whose axes lack these names.
        axis.setdefault("standard_name", f"projection_{name}_coordinate")
    # CF demands the axes' units and a name for the projection, so without them it is not claimed.
    is_cf = "units" in axes["x"] and (not mapping or "grid_mapping_name" in mapping)
    if not attrs.get("lonlat") and 180 <= lattice.x.min() <= 360:
        for axis in axes.values():  # GDAL would take x for a longitude, and move it a whole turn.
            del axis["axis"]
    linked = {"grid_mapping": "spatial_ref"} if mapping else {}
    grid = xr.Dataset(
        {
            variable_name(k): (("time", "y", "x")[-image.ndim :], image, {"long_name": k} | linked)
            for k, image in images.items()
        },
        {"x": ("x", lattice.x, axes["x"]), "y": ("y", lattice.y, axes["y"])},
        {k: np.int32(v) if isinstance(v, int) else v for k, v in attrs.items()}  # CF has no int64.
        | ({"Conventions": "CF-1.8"} if is_cf else {}),
    )
    encoding: dict[str, Any] = {axis: {"_FillValue": None} for axis in "xy"}
    if lattice.times is not None:
        described: dict[str, Any] = {"long_name": attrs["time"]}
        encoding["time"] = {"_FillValue": None, "dtype": "float64"}
        if lattice.times.dtype.kind == "M":
            described |= {"axis": "T", "standard_name": "time"}
            encoding["time"]["units"] = "seconds since 1970-01-01"
        else:  # CF's own time axis needs an origin and a unit, which plain numbers do not have.
            described["units"] = "1"
        grid = grid.assign_coords(time=("time", lattice.times, described))
    if mapping:
        grid["spatial_ref"] = (), np.int32(0), mapping
    return {"": netcdf_bytes(grid, encoding)}
