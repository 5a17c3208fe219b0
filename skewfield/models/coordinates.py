"""From a table's coordinate columns to points in Euclidean space."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skewfield.covariance import on_sphere
from skewfield.data import columns
from skewfield.data.geography import is_in_degrees
from skewfield.data.times import as_dates, holds_dates, read_times
from skewfield.errors import InputError, SkewfieldWarning, name_rows
from skewfield.numerics.jit import Array

_SWAPPED = (["lat", "lon"], ["lat", None], [None, "lon"])
_AXES = {"lat": "lat", "latitude": "lat"} | dict.fromkeys(
    ("lon", "long", "lng", "longitude"), "lon"
)


def _axis_named(name: str) -> str | None:
    """Return "lon" or "lat" if a name such as "decimalLatitude" or "LON_DD" says which it is."""
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return next((_AXES[word] for word in words if word in _AXES), None)


@dataclass(frozen=True)
class Coordinates:
    """Which columns locate a row, and how to read them."""

    names: tuple[str, ...]
    lonlat: bool
    time: str | None = None
    has_dates: bool = False

    @classmethod
    def of(cls, names: str | Sequence[str], lonlat: bool) -> "Coordinates":
        """Check what a user gave."""
        names = (names,) if isinstance(names, str) else tuple(names)
        if not all(isinstance(name, str) for name in names):
            raise InputError("coords takes column names, such as ('x', 'y').")
        if not 1 <= len(set(names)) == len(names) <= 3:
            raise InputError(f"coords takes one to three different columns, not {names}.")
        if lonlat and len(names) != 2:
            raise InputError("With lonlat, coords takes two columns: longitude, then latitude.")
        return cls(names, bool(lonlat))

    @property
    def is_swapped(self) -> bool:
        """Whether the names show that a latitude was given before its longitude."""
        return self.lonlat and list(map(_axis_named, self.names)) in _SWAPPED

    def longitude_first(self) -> "Coordinates":
        """Put right a latitude and a longitude whose names show that they were swapped."""
        if not self.is_swapped:
            return self
        warnings.warn(
            f"coords has the latitude first, so {self.names[1]!r} was taken as the longitude and "
            f"{self.names[0]!r} as the latitude.",
            SkewfieldWarning,
            stacklevel=3,
        )
        return Coordinates(self.names[::-1], True)

    def raw(self, frame: pd.DataFrame) -> Array:
        """Return the coordinates as the table has them."""
        chosen = columns.select(frame, self.names)
        return np.column_stack([columns.numbers(chosen[name]) for name in self.names])

    def points(self, frame: pd.DataFrame) -> Array:
        """Return `places`, followed by any time."""
        places = self.places(frame)
        return np.column_stack([places, self.times(frame)]) if self.time else places

    def over_time(self, time: str | None, frame: pd.DataFrame) -> "Coordinates":
        """Return the same columns with a column of times, if one is named."""
        if time is None:
            return self
        if not isinstance(time, str) or time in self.names:
            raise InputError("time takes the name of a column that is not among coords.")
        return replace(self, time=time, has_dates=holds_dates(columns.select(frame, [time])[time]))

    def times(self, frame: pd.DataFrame) -> Array:
        """Return each row's time as a number."""
        column = columns.select(frame, [str(self.time)])[self.time]
        if holds_dates(column) != self.has_dates:
            kinds = ("dates", "numbers")[:: 1 if self.has_dates else -1]
            raise InputError(
                f"The model's {self.time!r} holds {kinds[0]}, and these rows' {kinds[1]}."
            )
        return read_times(column)

    def spelt(self, times: Array) -> Array:
        """Return times as the data have them: as dates, or as numbers."""
        return as_dates(times) if self.has_dates else times

    def places(self, frame: pd.DataFrame) -> Array:
        """Return points whose straight-line distances are the model's distances."""
        raw = self.raw(frame)
        if not self.lonlat:
            return raw
        if (bad := (np.abs(raw) > [360, 90]).any(axis=1)).any():
            raise InputError(
                f"{self.names[0]!r} and {self.names[1]!r} are not a longitude and a latitude in "
                f"{name_rows(frame.index[bad])}. Check their order, or turn lonlat off."
            )
        return on_sphere(raw)

    def hint_at_degrees(self, points: Array, crs: str | None) -> None:
        """Warn if the coordinates look like degrees but are being treated as a plane."""
        in_degrees = is_in_degrees(crs)
        if self.lonlat and in_degrees is False:
            message = (
                f"lonlat says that the coordinates are degrees, but {str(crs)[:40]} is projected."
            )
            warnings.warn(f"{message} Drop one of the two.", SkewfieldWarning, stacklevel=3)
        if self.lonlat or len(self.names) != 2 or in_degrees is False:
            return
        if (np.abs(points) > [360, 90]).any() and (np.abs(points) > [90, 360]).any():
            return
        is_named = any(map(_axis_named, self.names))
        # A local grid starts near the origin; a survey in degrees is a small patch far from it.
        is_far_patch = (
            np.abs(points).min(axis=0) > np.maximum(1.5 * np.ptp(points, axis=0), 10)
        ).any() and np.abs(points[:, 1]).max() <= 90
        if is_named or in_degrees or (is_far_patch and np.any(points % 1)):
            warnings.warn(
                f"{self.names[0]!r} and {self.names[1]!r} look like degrees, but distances are "
                "being measured on a plane. If they are, pass lonlat=True (--lonlat).",
                SkewfieldWarning,
                stacklevel=3,
            )
