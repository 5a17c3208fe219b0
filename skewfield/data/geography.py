"""Longitudes that wrap, and reference systems that have many spellings."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skewfield.errors import InputError, import_extra

_WGS84 = ("EPSG:4326", "OGC:CRS84")
_AXES = dict.fromkeys(("lat", "latitude"), "lat")
_AXES |= dict.fromkeys(("lon", "long", "lng", "longitude"), "lon")


def axis_named(name: str) -> str | None:
    """Return "lon" or "lat" if a name such as "decimalLatitude" or "LON_DD" says which it is."""
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return next((_AXES[word] for word in words if word in _AXES), None)


def is_latitude_first(names: Sequence[str]) -> bool:
    """Say whether two columns' names show that a latitude comes before its longitude."""
    return list(map(axis_named, names)) in (["lat", "lon"], ["lat", None], [None, "lon"])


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


def exact_name(wkt: str) -> str:
    """Return a system's code, such as EPSG:28992, or its full text if no code means just that.

    The nearest code may have another datum, which would move every point.
    """
    system = parse_crs(wkt)
    code = system.to_authority(min_confidence=90)
    return ":".join(code) if code and not system.is_bound else wkt


def is_in_degrees(crs: str | None) -> bool | None:
    """Say whether a CRS is of longitude and latitude; None if there is no telling."""
    if crs is None:
        return None
    with suppress(InputError):
        return bool(parse_crs(crs).is_geographic)
    return _plain(crs) in _WGS84 or None


def is_same_name(first: str, second: str) -> bool:
    """Say whether two systems are one, as far as their names show."""
    return _plain(first) == _plain(second) or {_plain(first), _plain(second)} == set(_WGS84)


def _plain(crs: str) -> str:
    text = "".join(crs.upper().split())
    return f"EPSG:{text}" if text.isdigit() else text
