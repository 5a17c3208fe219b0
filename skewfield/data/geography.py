"""Longitudes that wrap, and reference systems that have many spellings."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skewfield.errors import InputError, SkewfieldWarning, import_extra

_WGS84 = ("EPSG:4326", "OGC:CRS84")


def unwrapped(longitude: NDArray[Any]) -> NDArray[Any]:
    """Shift longitudes by whole turns, so that a survey across either seam is in one piece."""
    around = np.unique(longitude % 360)
    gaps = np.diff(around, append=around[0] + 360)
    if 360 - gaps.max() > np.ptp(longitude) - 1e-6:
        return longitude
    middle = (around[gaps.argmax()] + gaps.max() / 2 + 180) % 360
    return nearest_turn(longitude, middle - 360 * (middle + 180 - gaps.max() / 2 > 360))


def nearest_turn(longitude: NDArray[Any], centre: float) -> NDArray[Any]:
    """Shift each longitude by whole turns, to within half a turn of a centre."""
    return longitude - 360 * np.round((longitude - centre) / 360)


def spelt_like(longitude: NDArray[Any], known: NDArray[Any]) -> NDArray[Any]:
    """Write longitudes as some known ones are written: from -180 to 180, or from 0 to 360."""
    if np.array_equal(unwrapped(known), known):
        return nearest_turn(longitude, (known.min() + known.max()) / 2)
    return nearest_turn(longitude, 180.0 if known.max() > 180 else 0.0)


def parse_crs(crs: str) -> Any:
    """Return a CRS as pyproj knows it, or say why that cannot be done."""
    pyproj = import_extra("pyproj", "geo", "Writing a CRS")
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise InputError(f"Unknown CRS {crs[:60]!r}. Give one such as EPSG:28992.") from error


def is_in_degrees(crs: str | None) -> bool | None:
    """Say whether a CRS is of longitude and latitude; None if there is no telling."""
    if crs is None:
        return None
    with suppress(InputError):
        return bool(parse_crs(crs).is_geographic)
    return _plain(crs) in _WGS84 or None


def is_same_crs(first: str, second: str, points: NDArray[Any]) -> bool | None:
    """Say whether two systems give these points one meaning; None if there is no telling."""
    if _plain(first) == _plain(second) or {_plain(first), _plain(second)} == set(_WGS84):
        return True
    try:
        systems = [parse_crs(crs).to_2d() for crs in (first, second)]
    except InputError:
        return None
    if (same := systems[0].equals(systems[1], ignore_axis_order=True)) or points.shape[1] < 2:
        return bool(same)
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    sample = points[:: 1 + len(points) // 20, :2]
    with suppress(ProjError):
        moved = Transformer.from_crs(systems[0], systems[1], always_xy=True).transform(
            *sample.T.tolist()
        )
        millimetre = 1e-8 if systems[0].is_geographic else 1e-3
        return np.allclose(np.transpose(moved), sample, rtol=0, atol=millimetre)
    return False


def warn_if_other_crs(
    these: str, crs: str | None, those: str, expected: str | None, points: NDArray[Any]
) -> None:
    """Warn if some rows' reference system is not, or may not be, the one expected."""
    if crs and expected and not (same := is_same_crs(crs, expected, points)):
        cure = "Reproject them." if same is False else "If those differ, reproject them."
        message = f"{these} are in {crs[:40]}, and {those} in {expected[:40]}. {cure}"
        warnings.warn(message, SkewfieldWarning, stacklevel=5)


def _plain(crs: str) -> str:
    text = "".join(crs.upper().split())
    return f"EPSG:{text}" if text.isdigit() else text
