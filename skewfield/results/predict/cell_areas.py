"""What `area=` means for each row of a grid."""

import warnings
from numbers import Real

import numpy as np

from skewfield.data import columns
from skewfield.data.grid_cells import Cells
from skewfield.data.ground import SQUARE_METRES
from skewfield.errors import InputError, SkewfieldWarning, list_some
from skewfield.numerics.jit import Array
from skewfield.results.request import Request
from skewfield.wording import printed_number


def cells_of(request: Request) -> Cells | None:
    """Return the cells of all of a request's rows, unless they lie along one coordinate."""
    settings = request.model.settings
    if len(request.places.names) < 2:
        return None
    centres = request.model.reader.places.raw(request.frame)[:, :2]
    return Cells(centres, settings.crs, settings.lonlat, request.frame.attrs.get("spacing"))


def row_areas(request: Request, cells: Cells | None, area: float | str | None) -> Array:
    """Return the area of each predicted row's cell; with no `area`, only their relative sizes."""
    if area is None:
        return _relative_sizes(request, cells)
    if request.target == "link" or request.model.is_a_term(request.target):
        raise InputError(f"A total is of the response or its rate, not of {request.target!r}.")
    if not isinstance(area, str | Real):
        raise InputError(
            "area takes one number for every cell, the name of a column, or a unit to measure "
            f"the cells in: {list_some(SQUARE_METRES)}."
        )
    frame = request.rows.frame
    if not isinstance(area, str):
        areas = _from_one_number(request, cells, float(area))
    elif area in SQUARE_METRES and not columns.has_column(frame, area):
        areas = _measured(request, cells, area)
    else:
        areas = columns.numbers(columns.column(frame, area))
    if not (np.isfinite(areas) & (areas > 0)).all():
        raise InputError("Every cell's area must be a positive number.")
    return areas


def _relative_sizes(request: Request, cells: Cells | None) -> Array:
    """Return the rows' sizes, as multiples of the mean cell's."""
    if cells is None or not (cells.ground.is_distorted or cells.ground.unit):
        return np.ones(len(request.kept))
    return (cells.areas / cells.areas.mean())[cells.of_row[request.kept]]


def _measured(request: Request, cells: Cells | None, unit: str) -> Array:
    if cells is None or len(request.model.settings.coords) != 2 or not cells.tiling.is_regular:
        raise InputError(
            f"area={unit!r} measures the cells of a regular grid in two coordinates, and these "
            "rows are not one. Give a column of areas."
        )
    if not (cells.ground.is_distorted or cells.ground.unit):
        raise InputError(
            f"area={unit!r} needs to know the coordinates' units: give the model a crs (with the "
            "'geo' extra) or lonlat=True. Or give each cell's area as a number."
        )
    return cells.areas[cells.of_row[request.kept]] / SQUARE_METRES[unit]


def _from_one_number(request: Request, cells: Cells | None, area: float) -> Array:
    """Return `area` for every cell, unless the cells differ from it on the ground."""
    if cells is None or not area > 0 or not cells.tiling.is_regular:
        return np.full(len(request.kept), area)
    areas = area * _relative_sizes(request, cells)
    meaning = "that of the average cell"
    if cells.ground.is_distorted and cells.ground.unit:
        on_map = np.median(cells.tiling.sides.prod(axis=1)) * cells.ground.unit**2
        units = np.array([*SQUARE_METRES.values(), cells.ground.unit**2])
        if np.isclose(area * units, on_map, rtol=0.005).any():
            areas = area * cells.areas[cells.of_row[request.kept]] / on_map
            meaning = "a cell's area on the map"
    if np.abs(areas / area - 1).max() > 0.01:
        warnings.warn(
            f"The map's coordinates distort areas. area={printed_number(area)} was taken as "
            f"{meaning}, and each cell was given its area on the ground: from "
            f"{printed_number(areas.min())} to {printed_number(areas.max())}. area='km2', 'ha' or "
            "'m2' measures them with no such guess.",
            SkewfieldWarning,
            stacklevel=5,
        )
    return areas
