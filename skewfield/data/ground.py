"""How much ground a unit of area on a map stands for."""

from importlib.util import find_spec

import numpy as np
from numpy.typing import NDArray

from skewfield.data.geography import is_in_degrees, parse_crs
from skewfield.data.reprojection import Reprojection

type Floats = NDArray[np.float64]

SQUARE_METRES = {"m2": 1.0, "ha": 1e4, "km2": 1e6, "acre": 4046.8564224}
"""The size of each unit in which areas can be measured."""
_EQUATOR = 6_378_137.0  # WGS 84's radius in metres, and its squared eccentricity.
_ECCENTRICITY2 = 6.69437999014e-3
_NEGLIGIBLE_DISTORTION = 0.005


class Ground:
    """The Earth under a map.

    A projection that distorts areas at `points` by under 0.5%, as a national grid or a UTM zone
    does, is taken as true. Totals then agree with the areas that a GIS measures on it.

    Attributes
    ----------
    unit : float or None
        The metres in one unit of the map; None in degrees, or where that is not known.
    is_distorted : bool
        Whether areas on the map differ from those on the ground.
    """

    def __init__(self, points: Floats, crs: str | None, lonlat: bool) -> None:
        self.unit: float | None = None
        self.is_distorted = lonlat or bool(is_in_degrees(crs))
        self._to_degrees = Reprojection(None, None)
        self._step = 1e-4
        if self.is_distorted or not crs or is_in_degrees(crs) is None or not find_spec("pyproj"):
            return
        system = parse_crs(crs)
        self.unit = system.axis_info[0].unit_conversion_factor
        if system.is_projected:
            self._to_degrees = Reprojection(crs, "EPSG:4326")
            self._step = 10 / self.unit
            scales = self._measured(points[:: 1 + len(points) // 2000]) / self.unit**2
            self.is_distorted = bool(
                np.isfinite(scales).all() and np.abs(scales - 1).max() > _NEGLIGIBLE_DISTORTION
            )

    def density(self, points: Floats) -> Floats:
        """Return the square metres in a square unit of the map at each point; 1 if not known."""
        if self.is_distorted:
            return self._measured(points)
        return np.full(len(points), (self.unit or 1.0) ** 2)

    def _measured(self, points: Floats) -> Floats:
        east, north = (
            self._in_space(points + step / 2) - self._in_space(points - step / 2)
            for step in self._step * np.eye(2)
        )
        return np.linalg.norm(np.cross(east, north), axis=1) / self._step**2

    def _in_space(self, points: Floats) -> Floats:
        """Return points on the ellipsoid in three dimensions, which have no seam and no pole."""
        with np.errstate(invalid="ignore"):
            longitude, latitude = np.radians(self._to_degrees.points(points)).T
            radius = _EQUATOR / np.sqrt(1 - _ECCENTRICITY2 * np.sin(latitude) ** 2)
            from_axis = radius * np.cos(latitude)
            height = radius * (1 - _ECCENTRICITY2) * np.sin(latitude)
            x, y = from_axis * np.cos(longitude), from_axis * np.sin(longitude)
        return np.column_stack([x, y, height])
