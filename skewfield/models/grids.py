"""A regular grid over the sampled area."""

import math
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import ConvexHull, QhullError

from skewfield.data.geography import unwrapped
from skewfield.data.polygons import inside, read_polygons
from skewfield.errors import InputError, whole_number
from skewfield.models.joint_model import JointModel, model_of
from skewfield.models.spatial_model import SpatialModel
from skewfield.numerics.jit import Array

MAX_CELLS = 10_000_000


def make_grid(
    model: SpatialModel | JointModel,
    cells: int = 2500,
    *,
    spacing: float | None = None,
    clip: bool = True,
    boundary: Any = None,
    times: Any = None,
) -> pd.DataFrame:
    """Return the centres of square cells that cover a model's sites.

    The grid has coordinates only. Add any covariates to it, or predict ``target="field"``.

    Parameters
    ----------
    model : SpatialModel or JointModel
        Whose sites to cover.
    cells : int
        Roughly how many cells.
    spacing : float, optional
        The cells' side in the coordinates' units, in place of `cells`.
    clip : bool
        Whether to keep only the cells within half a cell of the sites' convex hull.
    boundary : polygon, GeoDataFrame, path-like or array_like, optional
        Cover this area instead, keeping the cells whose centres are in it, and one cell for any
        polygon that holds no centre. It is reprojected to the model's CRS if it has one of its
        own. An array or a plain table holds its vertices.
    times : sequence, optional
        For a model with time, repeat the cells at each of these. By default they are up to four of
        the data's own, evenly spread.

    Returns
    -------
    DataFrame
        A row for each cell, with the model's coordinate columns.

    Raises
    ------
    InputError
        If that would be more than ten million rows, over all the times.

    Examples
    --------
    >>> import skewfield as sf
    >>> meuse = sf.datasets.load("meuse")
    >>> model = sf.SpatialModel("log(zinc) ~ sqrt(dist)", meuse, field="gaussian")
    >>> list(sf.make_grid(model, spacing=100))
    ['x', 'y']
    """
    model_of(model).places.require("A grid")
    raw = model_of(model).places.raw(model.data)
    if model.lonlat:
        raw[:, 0] = unwrapped(raw[:, 0])
    if boundary is not None:
        if len(model.coords) != 2:
            raise InputError("A boundary needs two coordinates.")
        areas = read_polygons(boundary, model_of(model).survey)
        if (area := reduce(lambda a, b: a.union(b), areas)).is_empty:
            raise InputError("The boundary encloses no area.")
        raw = np.reshape(area.bounds, (2, 2))
        clip = False
    low = raw.min(axis=0)
    sides = np.ptp(raw, axis=0)
    try:
        hull = ConvexHull(raw - low) if clip and len(low) > 1 else None
    except QhullError:  # The sites lie on a line, which has no inside.
        hull = None
    if spacing is None:
        volume = hull.volume if hull else np.prod(sides[sides > 0])
        volume = volume if boundary is None else area.area
        spacing = (volume / whole_number(cells, "cells")) ** (1 / np.count_nonzero(sides))
    is_in_utc = times is None
    times = _times_to_map(model, times)
    if not spacing > 0 or np.prod(sides / spacing + 1) > MAX_CELLS:
        raise InputError(f"spacing must be positive, and give at most {MAX_CELLS:,} cells.")
    axes = [spacing * np.arange(math.ceil(side / spacing - 0.5) + 1) for side in sides]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(low))
    for *normal, offset in hull.equations if hull else ():
        points = points[points @ normal + offset <= spacing / 2]
    points = points + low
    if boundary is not None:
        points = _covering(points + spacing / 2, areas)
    if model.lonlat:  # The last row or column may overshoot a pole, or meet the first.
        points = points[(points[:, 1] <= 90) & (points[:, 0] < low[0] + 360)]
        points[:, 0] -= 360 * (points[:, 0].max() > 360)
    grid = pd.DataFrame(points, columns=list(model.coords))
    if model.time:
        if len(grid) * len(times) > MAX_CELLS:
            raise InputError(
                f"{len(grid):,} cells at each of {len(times):,} times is over the limit of "
                f"{MAX_CELLS:,} rows. Use larger cells, or map a few times at once."
            )
        grid = pd.DataFrame({model.time: times}).merge(grid, "cross")[[*model.coords, model.time]]
    # Regions need the cells' size, which centres that lie far apart do not show.
    grid.attrs |= {"crs": model.crs, "spacing": float(spacing)}
    if boundary is not None:
        grid.attrs["has_boundary"] = True
    if model.time and is_in_utc:
        grid.attrs["zone"] = "UTC"
    return grid


def _times_to_map(model: SpatialModel | JointModel, times: Any) -> Any:
    if times is not None and not model.time:
        raise InputError("times goes with a model that has time=.")
    if times is not None or not model.time:
        return np.atleast_1d(times)
    source = model_of(model)
    own = np.unique(source.sites.points[:, -1])
    spread = np.linspace(0, len(own) - 1, 4).round().astype(int)
    return source.places.spelt(np.unique(own[spread]))


def _covering(centres: Array, areas: pd.Series) -> Array:
    """Keep the cells whose centres are in some area, and the nearest cell to any other area."""
    is_kept = np.zeros(len(centres), dtype=bool)
    for area in (area for area in areas if not area.is_empty):
        is_inside = inside(area, centres, False)
        if not is_inside.any():
            within = np.array(area.representative_point().coords[0][:2])
            is_inside[np.linalg.norm(centres - within, axis=1).argmin()] = True
        is_kept |= is_inside
    return centres[is_kept]
