"""Moving points and polygons between reference systems. Nothing else in the package does."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skewfield.data.geography import is_in_degrees, is_same_name, nearest_turn, parse_crs
from skewfield.errors import InputError, SkewfieldWarning

_PIECES = 1000  # An edge is cut into pieces of at most this share of its polygon's width.


class Reprojection:
    """From one system to another, with x as the easting or longitude in both.

    Parameters
    ----------
    source, target : str or None
        The systems. If one is missing, or is local and so has no place on the Earth, the two are
        taken to be the same.
    names : pair of str, optional
        What a warning of that calls the things in each. Without them there is no warning.
    """

    def __init__(
        self, source: str | None, target: str | None, names: tuple[str, str] | None = None
    ) -> None:
        placed = [crs if crs and not _is_local(crs) else None for crs in (source, target)]
        self.source = placed[0] or placed[1]
        self._target = placed[1] or placed[0]
        self._transformer = None
        if placed[0] and placed[1]:
            self._transformer = _transformer(placed[0], placed[1])
        elif names and self.source:
            warnings.warn(
                f"There is no CRS for {names[placed.index(None)]}, or only a local one, so "
                f"{names[0]} and {names[1]} are taken to share one. If they do not, give crs "
                "(--crs), or save the file with its CRS.",
                SkewfieldWarning,
                stacklevel=4,
            )

    @property
    def moves(self) -> bool:
        """Whether the two systems differ."""
        return self._transformer is not None

    def points(self, points: NDArray[Any], longitude: float | None = None) -> NDArray[Any]:
        """Move rows of x and y. Degrees come out within half a turn of any `longitude` given."""
        moved = self._apply(points, "FORWARD")
        if longitude is not None and is_in_degrees(self._target):
            with np.errstate(invalid="ignore"):
                moved[:, 0] = nearest_turn(moved[:, 0], longitude)
        return moved

    def polygon(self, area: Any, centre: NDArray[Any] | None = None) -> Any:
        """Repair and move an area, keeping its edges where they were and losing none of it.

        `centre` is a point among the data, in the target system. Degrees are spelt near to it.
        """
        import shapely

        parts = _polygons_in(area)
        if centre is not None and is_in_degrees(self.source):
            longitude = self._apply(centre[None], "INVERSE")[0, 0]
            parts = [_the_short_way_if_meant(part, longitude) for part in parts]
        parts = _repaired(parts)
        if self.moves:
            parts = _repaired([self._moved(part) for part in parts])
        if centre is not None and is_in_degrees(self._target):
            parts = [_turned_towards(part, centre[0]) for part in parts]
        return shapely.union_all(parts) if parts else shapely.Polygon()

    def _apply(self, points: NDArray[Any], direction: str) -> NDArray[np.float64]:
        if self._transformer is None:
            return np.array(points, dtype=float)
        # pyproj takes an array of one number for a scalar, with a warning.
        x, y = points.T.tolist() if len(points) == 1 else points.T
        return np.column_stack(self._transformer.transform(x, y, direction=direction))

    def _moved(self, part: Any) -> Any:
        import shapely

        west, south, east, north = part.bounds
        part = part.segmentize(max(east - west, north - south) / _PIECES)
        rings = [self.points(shapely.get_coordinates(ring)) for ring in shapely.get_rings(part)]
        if not all(np.isfinite(ring).all() for ring in rings):
            raise InputError(
                f"A polygon reaches where {str(self._target)[:40]} is not defined. Check its CRS, "
                "or clip it to the study area."
            )
        return _continuous(rings) if is_in_degrees(self._target) else _polygon(rings)


def is_same_crs(first: str, second: str, points: NDArray[Any]) -> bool | None:
    """Say whether two systems give these points one meaning; None if there is no telling."""
    if is_same_name(first, second):
        return True
    try:
        move = Reprojection(first, second)
    except InputError:
        return None
    if not move.moves or points.shape[1] < 2:
        return not move.moves
    sample = points[:: 1 + len(points) // 20, :2]
    millimetre = 1e-8 if is_in_degrees(first) else 1e-3
    return np.allclose(move.points(sample), sample, rtol=0, atol=millimetre)


def warn_if_other_crs(
    these: str, crs: str | None, those: str, expected: str | None, points: NDArray[Any]
) -> None:
    """Warn if some rows' reference system is not, or may not be, the one expected."""
    if crs and expected and not (same := is_same_crs(crs, expected, points)):
        cure = "Reproject them." if same is False else "If those differ, reproject them."
        message = f"{these} are in {crs[:40]}, and {those} in {expected[:40]}. {cure}"
        warnings.warn(message, SkewfieldWarning, stacklevel=5)


def _is_local(crs: str) -> bool:
    return parse_crs(crs).geodetic_crs is None


def _transformer(source: str, target: str) -> Any:
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    systems = [parse_crs(crs).to_2d() for crs in (source, target)]
    if systems[0].equals(systems[1], ignore_axis_order=True):
        return None
    try:
        return Transformer.from_crs(systems[0], systems[1], always_xy=True)
    except ProjError as error:
        raise InputError(f"There is no way from {source[:40]} to {target[:40]}.") from error


def _polygons_in(geometry: Any) -> list[Any]:
    if hasattr(geometry, "geoms"):
        return [part for each in geometry.geoms for part in _polygons_in(each)]
    return [geometry] if geometry.geom_type == "Polygon" and not geometry.is_empty else []


def _repaired(parts: list[Any]) -> list[Any]:
    """Mend each part by itself, since the default repair cancels any area that is covered twice."""
    import shapely

    mended = (shapely.make_valid(part, method="structure", keep_collapsed=False) for part in parts)
    return [piece for each in mended for piece in _polygons_in(each)]


def _polygon(rings: list[NDArray[Any]]) -> Any:
    import shapely

    return shapely.Polygon(rings[0], rings[1:])


def _continuous(rings: list[NDArray[Any]]) -> Any:
    """Return a polygon in degrees whose rings never jump at the date line."""
    closed = []
    for ring in rings:
        ring = np.column_stack([np.unwrap(ring[:, 0], period=360), ring[:, 1]])
        if abs(ring[-1, 0] - ring[0, 0]) > 180:  # The ring circles a pole.
            pole = np.copysign(90.0, ring[:, 1].mean())
            ring = np.vstack([ring, [ring[-1, 0], pole], [ring[0, 0], pole]])
        closed.append(ring)
    middle = (closed[0][:, 0].min() + closed[0][:, 0].max()) / 2
    for hole in closed[1:]:
        hole[:, 0] -= 360 * np.round((hole[:, 0].mean() - middle) / 360)
    return _polygon(closed)


def _the_short_way_if_meant(part: Any, longitude: float) -> Any:
    """Take an edge from 179° to -179° across the date line, if the data lie on that side."""
    import shapely

    rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(part)]
    lengths = np.abs(np.diff(rings[0][:, 0]))
    if not ((lengths > 180) & (lengths < 360)).any():
        return part
    short = _continuous(rings)
    gaps = [abs(nearest_turn(_middle(each), longitude) - longitude) for each in (short, part)]
    if gaps[0] >= gaps[1]:
        return part
    message = (
        "A polygon has an edge of over 180° of longitude, which was taken the short way round."
    )
    warnings.warn(message, SkewfieldWarning, stacklevel=6)
    return short


def _middle(part: Any) -> Any:
    return (part.bounds[0] + part.bounds[2]) / 2


def _turned_towards(part: Any, longitude: float) -> Any:
    import shapely

    shift = 360 * np.round((longitude - _middle(part)) / 360)
    return shapely.transform(part, lambda points: points + np.array([shift, 0]))
