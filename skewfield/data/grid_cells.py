"""Every cell's true area on the ground, and every polygon's true share of each cell."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.spatial import KDTree

from skewfield.data.geography import unwrapped
from skewfield.data.ground import Ground
from skewfield.data.polygons import inside
from skewfield.data.tilings import Boxes, tiling_of
from skewfield.errors import import_extra

type Floats = NDArray[np.float64]

_NOTHING = 1e-9  # A share as small as this is a rounding error.
_GAUSS_POINTS = np.array([[-1, -1], [1, -1], [-1, 1], [1, 1]]) / (2 * np.sqrt(3))


class Overlay(NamedTuple):
    """How some polygons lie on a grid.

    Attributes
    ----------
    shares : sparse array
        How much of each cell's area (columns) is in each polygon (rows), with any fringe.
    covered, fringe : ndarray
        How much of each polygon the cells stand for, and how much of it is fringe.
    """

    shares: coo_array
    covered: Floats
    fringe: Floats


class Cells:
    """The cells around some centres, of which any may be listed several times.

    Parameters
    ----------
    centres : ndarray
        Rows of x and y, or of longitude and latitude.
    crs, lonlat
        What the coordinates are.
    spacing : float, optional
        The cells' side, if it is known.

    Attributes
    ----------
    of_row : ndarray
        Each row's cell.
    """

    def __init__(
        self, centres: Floats, crs: str | None, lonlat: bool, spacing: float | None = None
    ) -> None:
        east = unwrapped(centres[:, 0]) if lonlat else centres[:, 0]
        places, self.of_row = np.unique(east + 1j * centres[:, 1], return_inverse=True)
        self._centres = np.column_stack([places.real, places.imag])
        self._spacing = spacing
        self._lonlat = lonlat
        self.ground = Ground(self._centres, crs, lonlat)

    @cached_property
    def tiling(self) -> Any:
        """The cells' shapes on the map."""
        return tiling_of(self._centres, self._spacing)

    @cached_property
    def areas(self) -> Floats:
        """Each cell's area in square metres, or in the map's own units if those are not known."""
        areas = self._sides.prod(axis=1) * self._densities.mean(axis=1)
        low, usual, high = np.quantile(areas, [0.05, 0.5, 0.95])
        # Sizes that were measured between rounded coordinates scatter a little.
        is_even = not isinstance(self.tiling, Boxes) and high < 1.02 * low
        return np.full(len(areas), usual) if is_even and self.tiling.is_regular else areas

    def overlay(self, polygons: Any, fills_them: bool = False) -> Overlay:
        """Return each polygon's share of each cell.

        A grid that was cut to the polygons, by keeping the centres within them, leaves a fringe
        of them in no cell. That counts with the nearest cell. `fills_them` says that the grid was
        cut to some polygons, where their edges alone would not show it.
        """
        shapely = import_extra("shapely", "geo", "Using polygons")
        count = len(self._centres)
        polygon, tile, pieces = self._pieces(polygons)
        on_map = shapely.area(pieces)
        cell = self._nearest_cell[tile]
        outline = self._outlines[cell]
        offsets = _centroids(pieces) - _centroids(outline)
        # With the density linear within a cell, the shares of any partition of it add up to 1.
        shares = on_map / shapely.area(outline) * (1 + (self._slopes[cell] * offsets).sum(axis=1))
        is_fringe = tile >= count
        is_cut = (~is_fringe & (shares < 1 - 1e-6) & (shares > 1e-6)).any()
        has_fringe = (is_cut or fills_them) and not self._lacks_cells_in(polygons)
        is_kept = ~is_fringe | has_fringe
        wholes = np.maximum(shapely.area(polygons), np.finfo(float).tiny)
        entries = shares[is_kept], (polygon[is_kept], cell[is_kept])
        return Overlay(
            coo_array(entries, (len(polygons), count)),
            np.bincount(polygon, on_map * is_kept, len(polygons)) / wholes,
            np.bincount(polygon, on_map * (is_kept & is_fringe), len(polygons)) / wholes,
        )

    def _pieces(self, polygons: Any) -> tuple[NDArray[Any], NDArray[Any], Any]:
        """Return each polygon and outline that overlap, and the shape that they share."""
        import shapely

        turns = (-360, 0, 360) if self._lonlat else (0,)
        moved = np.concatenate([_moved_east(polygons, turn) for turn in turns])
        shapely.prepare(moved)
        which, tile = shapely.STRtree(self._outlines).query(moved, "intersects")
        pieces = self._outlines[tile]
        is_cut = ~shapely.covers(moved[which], pieces)
        pieces[is_cut] = shapely.intersection(pieces[is_cut], moved[which[is_cut]])
        smaller = np.minimum(shapely.area(self._outlines[tile]), shapely.area(moved)[which])
        is_real = shapely.area(pieces) > _NOTHING * smaller
        return which[is_real] % len(polygons), tile[is_real], pieces[is_real]

    def _lacks_cells_in(self, polygons: Any) -> bool:
        """Say whether the grid stops short of the polygons, and was not merely cut to them."""
        import shapely

        margin = self.tiling.margin[self._is_on_earth[len(self._centres) :]]
        whole = shapely.union_all(polygons)
        is_on_edge = inside(whole.boundary, margin, self._lonlat)
        return bool((inside(whole, margin, self._lonlat) & ~is_on_edge).any())

    @cached_property
    def _is_on_earth(self) -> NDArray[np.bool_]:
        """Mark the cells, and those of the margin that are not past a pole or round the globe."""
        x = self.tiling.centres[:, 0]
        east, north = self.tiling.margin.T
        clear = 360 - self.tiling.sides[:, 0].min() / 2
        is_new = (np.abs(north) <= 90) & (east > x.max() - clear) & (east < x.min() + clear)
        return np.concatenate([np.ones(len(x), dtype=bool), is_new | (not self._lonlat)])

    @cached_property
    def _outlines(self) -> Any:
        import shapely

        outlines = self.tiling.outlines()[self._is_on_earth]
        if self._lonlat:
            is_polar = np.abs(shapely.bounds(outlines)[:, 1::2]).max(axis=1) > 90
            globe = shapely.box(-720, -90, 720, 90)
            outlines[is_polar] = shapely.intersection(outlines[is_polar], globe)
        return outlines

    @cached_property
    def _nearest_cell(self) -> NDArray[Any]:
        """The cell that each outline counts with: its own, or for the margin the nearest."""
        tiles = np.vstack([self.tiling.centres, self.tiling.margin])[self._is_on_earth]
        return KDTree(self.tiling.centres).query(tiles)[1]

    @cached_property
    def _corners(self) -> tuple[Floats, Floats]:
        """Each cell's south-west and north-east corners, which stop at the poles."""
        half = self.tiling.sides / 2
        limit = np.array([np.inf, 90 if self._lonlat else np.inf])
        centres = self.tiling.centres
        return np.maximum(centres - half, -limit), np.minimum(centres + half, limit)

    @property
    def _sides(self) -> Floats:
        return self._corners[1] - self._corners[0]

    @cached_property
    def _densities(self) -> Floats:
        """The ground's density at four points of each cell, whose mean is the cell's own."""
        middles = np.mean(self._corners, axis=0)
        points = middles[:, None] + _GAUSS_POINTS * self._sides[:, None]
        return self.ground.density(points.reshape(-1, 2)).reshape(-1, 4)

    @cached_property
    def _slopes(self) -> Floats:
        """The gradient of that density within each cell, as a share of its mean."""
        relative = self._densities / self._densities.mean(axis=1, keepdims=True)
        return relative @ _GAUSS_POINTS / (_GAUSS_POINTS**2).sum(axis=0) / self._sides


def _centroids(shapes: Any) -> Floats:
    import shapely

    return shapely.get_coordinates(shapely.centroid(shapes))


def _moved_east(polygons: Any, distance: float) -> Any:
    import shapely

    return shapely.transform(polygons, lambda points: points + np.array([distance, 0]))
