"""From a table's coordinate columns to points in Euclidean space."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from skewfield.data import columns
from skewfield.data.geography import axis_named, is_in_degrees, is_latitude_first
from skewfield.data.reprojection import Reprojection, is_same_crs, warn_if_other_crs
from skewfield.data.times import TimeFormat, as_dates
from skewfield.errors import InputError, SkewfieldWarning, name_rows
from skewfield.numerics.jit import Array
from skewfield.space import on_sphere


@dataclass(frozen=True)
class Coordinates:
    """Which columns locate a row, and how to read them.

    A model with no field needs none, so its are optional. Rows that have no names lie in a line.
    """

    names: tuple[str, ...]
    lonlat: bool
    time: str | None = None
    time_format: TimeFormat = field(default_factory=TimeFormat)
    is_optional: bool = False

    @classmethod
    def of(
        cls, names: str | Sequence[str], lonlat: bool, is_optional: bool = False
    ) -> "Coordinates":
        """Check what a user gave."""
        names = (names,) if isinstance(names, str) else tuple(names or ())
        if is_optional and not names:
            return cls((), False, is_optional=True)
        if not all(isinstance(name, str) for name in names):
            raise InputError("coords takes column names, such as ('x', 'y').")
        if not 1 <= len(set(names)) == len(names) <= 3:
            raise InputError(f"coords takes one to three different columns, not {names}.")
        if lonlat and len(names) != 2:
            raise InputError("With lonlat, coords takes two columns: longitude, then latitude.")
        return cls(names, bool(lonlat), is_optional=is_optional)

    def in_table(self, table: pd.DataFrame, responses: Collection[str] = ()) -> "Coordinates":
        """Return the same, or none if they are optional and a table does not give them in full."""
        if not self.is_optional:
            return self
        taken = set(map(columns.folded, responses))
        are_given = all(
            columns.folded(name) not in taken
            and columns.has_column(table, name)
            and pd.to_numeric(columns.column(table, name), errors="coerce").notna().all()
            for name in self.names
        )
        return self if are_given else replace(self, names=(), lonlat=False)

    def require(self, use: str) -> None:
        """Refuse a use of places, if there are none."""
        if not self.names:
            raise InputError(f"{use} needs coordinates. Name their columns in coords.")

    @property
    def is_swapped(self) -> bool:
        """Whether the names show that a latitude was given before its longitude."""
        return self.lonlat and is_latitude_first(self.names)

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
        return replace(self, names=self.names[::-1])

    def raw(self, frame: pd.DataFrame) -> Array:
        """Return the coordinates as the table has them."""
        if not self.names:
            return np.empty((len(frame), 0))
        chosen = columns.select(frame, self.names)
        return np.column_stack([columns.numbers(chosen[name]) for name in self.names])

    def reprojected(self, frame: pd.DataFrame, crs: str | None) -> pd.DataFrame:
        """Return new rows in the system `crs`, if they carry another. The data are never moved."""
        if not self.names:
            return frame
        raw = self.raw(frame)
        own = columns.crs_of(frame, raw)
        if not (own and crs) or len(self.names) < 2 or is_same_crs(own, crs, raw) is not False:
            warn_if_other_crs("The new rows", own, "the data", crs, raw)
            return frame
        warnings.warn(
            f"The new rows are in {own[:40]}, and the data in {crs[:40]}. Reprojected coordinates "
            "were used, and are the ones in the result.",
            SkewfieldWarning,
            stacklevel=5,
        )
        moved = frame.copy()
        for name, values in zip(
            self.names, Reprojection(own, crs).points(raw[:, :2]).T, strict=False
        ):
            moved[columns.spelling(frame, name)] = values
        moved.attrs = frame.attrs | {"crs": crs}
        return moved

    def points(self, frame: pd.DataFrame) -> Array:
        """Return `places`, followed by any time."""
        places = self.places(frame)
        return np.column_stack([places, self.times(frame)]) if self.time else places

    def over_time(self, time: str | None, time_format: TimeFormat | None) -> "Coordinates":
        """Return the same columns with a column of times, if one is named."""
        return replace(self, time=time, time_format=time_format or TimeFormat())

    def times(self, frame: pd.DataFrame) -> Array:
        """Return each row's time as a number."""
        return self.time_format.read(columns.column(frame, str(self.time)))

    def warn_if_zones_differ(self, frame: pd.DataFrame) -> None:
        """Warn if only one of the data and some new rows says which zone its times are in."""
        if self.time and frame.attrs.get("zone") != "UTC":
            self.time_format.warn_if_zones_differ(columns.column(frame, self.time))

    def spelt(self, times: Array) -> Array:
        """Return times as the data have them: as dates, or as numbers."""
        return as_dates(times) if self.time_format.has_dates else times

    def places(self, frame: pd.DataFrame) -> Array:
        """Return points whose straight-line distances are the model's distances."""
        if not self.names:
            return np.arange(len(frame), dtype=float)[:, None]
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
        is_named = any(map(axis_named, self.names))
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
