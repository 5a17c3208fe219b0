"""Longitudes and latitudes, as points whose straight-line distance is the chord."""

import numpy as np

from skewfield.numerics.jit import Array

EARTH_RADIUS_KM = 6371.0088


def on_sphere(lonlat: Array) -> Array:
    """Turn degrees into 3-D kilometres, where straight-line distance is the chord."""
    # One spelling for each point, so that 180° and -180°, or a pole, count as one site.
    # Rounding, to a hundredth of a millimetre, removes what adding 360 does to the last digits.
    wrapped = np.round((lonlat[:, 0] + 180) % 360 - 180, 10)
    lon = np.radians(np.where(np.abs(lonlat[:, 1]) == 90, 0.0, wrapped))
    lat = np.radians(lonlat[:, 1])
    return EARTH_RADIUS_KM * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )
