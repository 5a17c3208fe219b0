"""The shapes of a grid's cells, worked out from their centres."""

from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from skewfield.errors import import_extra

type Floats = NDArray[np.float64]

_MOST_STEPS = 50_000_000
_MARGIN_CELLS = 2


class Tiling(Protocol):
    """Cells that cover part of a map without overlapping.

    Attributes
    ----------
    centres, sides : ndarray
        Each cell's middle, and its width and height, or those of a square of its size.
    margin : ndarray
        The centres of the cells that would continue the grid just past its edges.
    is_regular : bool
        Whether the centres show the cells' sizes, as scattered points do not.
    """

    centres: Floats
    sides: Floats
    is_regular: bool

    @property
    def margin(self) -> Floats:
        """Return the centres just past the grid's edges."""

    def outlines(self) -> Any:
        """Return a Shapely polygon for each of the `centres`, and then for each of the `margin`."""


def tiling_of(centres: Floats, spacing: float | None = None) -> Tiling:
    """Return the cells around distinct centres. A known `spacing` serves where few cells touch."""
    axes = [regular_axis(values) for values in centres.T]
    steps = [axis[0][1] - axis[0][0] for axis in axes if axis]
    is_lattice = bool(steps) and all(
        axis or not np.ptp(values) for axis, values in zip(axes, centres.T, strict=True)
    )
    boxes = Boxes(centres, np.resize(steps, 2)) if is_lattice else None
    if boxes and boxes.mostly_touch():
        return boxes
    if spacing and _is_whole((centres - centres.min(axis=0)) / spacing):
        return Boxes(centres, np.full(2, spacing))
    return NearestPoints(centres)


def regular_axis(values: Floats) -> tuple[Floats, NDArray[np.int64]] | None:
    """Return the even steps that the values lie on, and each value's own, if there are such."""
    distinct = np.unique(values)
    gaps = np.diff(distinct)
    gaps = gaps[gaps > 1e-9 * np.ptp(values)]
    if not gaps.size:
        return None
    # Counting steps gap by gap copes with coordinates that were rounded when they were saved.
    count = int(np.rint(gaps / np.mean(gaps[gaps < 1.5 * gaps.min()])).sum())
    position = (values - distinct[0]) * count / np.ptp(values)
    if count >= _MOST_STEPS or not _is_whole(position):
        return None
    return np.linspace(distinct[0], distinct[-1], count + 1), np.rint(position).astype(np.int64)


def _is_whole(steps: Floats) -> bool:
    return bool(np.abs(steps - np.rint(steps)).max() < 0.02)


class Boxes:
    """Rectangles of one size, in rows and columns along the axes."""

    is_regular = True

    def __init__(self, centres: Floats, sides: Floats) -> None:
        self._origin = centres.min(axis=0)
        self._step = sides
        column, row = np.rint((centres - self._origin) / sides).T
        self._places = column + 1j * row  # As one number each, they can be used as a set.
        self.centres = self._centres_of(self._places)
        self.sides = np.broadcast_to(sides, centres.shape)

    def mostly_touch(self) -> bool:
        """Say whether at least half of the cells share a side with another."""
        return bool((self._neighbour_counts > 0).mean() >= 0.5)

    @cached_property
    def margin(self) -> Floats:
        """Return the centres just past the grid's edges."""
        reach = np.arange(-_MARGIN_CELLS, _MARGIN_CELLS + 1)
        edge = self._places[self._neighbour_counts < 4]
        around = np.add.outer(edge, np.add.outer(reach, 1j * reach))
        return self._centres_of(np.setdiff1d(around, self._places))

    def outlines(self) -> Any:
        """Return each cell's rectangle, and then the margin's."""
        shapely = import_extra("shapely", "geo", "Using polygons")
        centres = np.vstack([self.centres, self.margin])
        return shapely.box(*(centres - self._step / 2).T, *(centres + self._step / 2).T)

    @cached_property
    def _neighbour_counts(self) -> NDArray[np.int64]:
        beside = np.add.outer(self._places, [1, -1, 1j, -1j])
        return np.isin(beside, self._places).sum(axis=1)

    def _centres_of(self, places: NDArray[Any]) -> Floats:
        return self._origin + np.column_stack([places.real, places.imag]) * self._step


class NearestPoints:
    """Each centre's cell is all that is nearer to it than to any other (a Voronoi cell).

    This suits grids that are rotated, hexagonal or reprojected, and scattered points.
    """

    def __init__(self, centres: Floats) -> None:
        self.centres = centres
        self._tree = KDTree(centres)
        self.is_regular = False
        self.sides = np.full(centres.shape, 1e-6)  # A lone centre shows nothing of its cell.
        self._steps = np.broadcast_to(1e-6 * np.eye(2), (len(centres), 2, 2))
        if len(centres) > 1:
            self._measure()

    def _measure(self) -> None:
        """Find each cell's two shortest steps to others, whose parallelogram has its area."""
        centres = self.centres
        distances, near = self._tree.query(centres, range(2, min(len(centres), 17) + 1))
        offsets = centres[near] - centres[:, None]
        first = offsets[:, 0]
        across = first[:, ::-1] * [-1, 1]
        spans = np.abs(np.einsum("nkd,nd->nk", offsets, across))
        is_across = spans > 0.5 * distances * distances[:, :1]
        second = offsets[np.arange(len(centres)), is_across.argmax(axis=1)]
        second = np.where(is_across.any(axis=1)[:, None], second, across)
        self._steps = np.stack([first, second], axis=1)
        opposite = self._tree.query(centres - first)[0]
        self.is_regular = bool((opposite < 0.1 * distances[:, 0]).mean() >= 0.5)
        areas = np.abs(np.linalg.det(self._steps))
        # At a ragged edge the nearest centre across may be two steps away.
        areas = np.median(areas[near[:, :8]], axis=1) if self.is_regular else np.median(areas)
        self.sides = np.broadcast_to(np.reshape(np.sqrt(areas), (-1, 1)), centres.shape)

    @cached_property
    def margin(self) -> Floats:
        """Return the places a step from some centre that have no centre near them."""
        ways = np.array([(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j])
        places = (self.centres[:, None] + ways @ self._steps).reshape(-1, 2)
        shortest = np.repeat(np.linalg.norm(self._steps[:, 0], axis=1), len(ways))
        reach = 0.7 * shortest if self.is_regular else 0.99 * self.sides[0, 0]
        is_free = self._tree.query(places)[0] > reach
        places, apart = places[is_free], 0.3 * shortest[is_free]
        if not len(places):
            return places
        # Several centres lead to each place, and the first of them stands for the rest.
        firsts = [min(same) for same in KDTree(places).query_ball_point(places, apart)]
        return places[np.unique(firsts)]

    def outlines(self) -> Any:
        """Return each centre's Voronoi cell, and then the margin's."""
        shapely = import_extra("shapely", "geo", "Using polygons")
        origin = self.centres.mean(axis=0)
        points = np.vstack([self.centres, self.margin]) - origin
        reach = 2 * np.linalg.norm(self._steps, axis=2).max()
        frame = shapely.box(*(points.min(axis=0) - reach), *(points.max(axis=0) + reach))
        diagram = shapely.voronoi_polygons(
            shapely.multipoints(points), extend_to=frame, ordered=True
        )
        # Those on the outside have no far edge of their own.
        limits = shapely.buffer(shapely.points(points), reach, quad_segs=2)
        cells = shapely.intersection(shapely.make_valid(shapely.get_parts(diagram)), limits)
        return shapely.transform(cells, lambda corners: corners + origin)
