"""The data behind the report's interactive map, which explorer.js draws with Plotly."""

import base64
import gzip
import math
from contextlib import suppress
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr, ndtri

from skewfield.data.geography import unwrapped
from skewfield.data.rasters import MARKS, Lattice, coordinates_of, times_of
from skewfield.data.times import time_label
from skewfield.errors import InputError
from skewfield.numerics.jit import Array

_UPPER = [*ndtr([0.65, 1.3]).round(3).tolist(), 0.975, 0.998]
LEVELS = [*(round(1 - k, 3) for k in _UPPER[::-1]), 0.5, *_UPPER]
"""The quantiles that carry each cell's law. Between them its normal score is interpolated."""
MOST_VALUES = 120_000
"""The most cells, over all times and responses, that the page holds."""


def rows_to_show(points: Array, times: Array | None, responses: int) -> Array:
    """Return the rows that the page can hold: every so many along each axis of a regular grid."""
    excess = len(points) * responses / MOST_VALUES
    if excess > 1:
        with suppress(InputError):
            lattice = Lattice(points, times=times)
            step = math.ceil(excess**0.5)
            return np.flatnonzero((lattice.row % step == 0) & (lattice.column % step == 0))
    return np.arange(0, len(points), math.ceil(excess))


def _packed(values: Any) -> str:
    return base64.b64encode(np.asarray(values, dtype="<f4").tobytes()).decode()


@cache
def library() -> str:
    """Return Plotly's script, compressed, so that the page needs no network."""
    script = (files("plotly") / "package_data" / "plotly.min.js").read_bytes()
    return base64.b64encode(gzip.compress(script, 4, mtime=0)).decode()


def contents(
    prediction: xr.Dataset, cells: int, sites: Array, advised: Array
) -> dict[str, Any] | None:
    """Return what explorer.js reads, from a prediction at `LEVELS`; None unless it is a plane's."""
    names, points = coordinates_of(prediction)
    if len(names) != 2:
        return None
    times = times_of(prediction)
    is_lonlat = bool(prediction.attrs["lonlat"])
    everything = np.vstack([points, sites, advised])
    if is_lonlat:
        everything[:, 0] = unwrapped(everything[:, 0])
    origin = everything.min(axis=0)  # Single precision would blur large coordinates.
    points, sites, advised = np.split(everything, np.cumsum([len(points), len(sites)]))
    when, labels = pd.factorize(np.zeros(len(points)) if times is None else times, sort=True)
    found: dict[str, Any] = {
        "axes": names,
        "origin": origin.tolist(),
        "points": _packed(points - origin),
        "when": _packed(when),
        "times": [] if times is None else [time_label(each) for each in np.asarray(labels)],
        "areas": _packed(np.cos(np.radians(points[:, 1])) if is_lonlat else np.ones(len(points))),
        "stretch": 1 / max(math.cos(math.radians(points[:, 1].mean())), 0.1) if is_lonlat else 1,
        "beyond": _packed(np.any([prediction[name] for name in MARKS], axis=0)),
        "sites": sites.T.tolist() if len(sites) <= 2000 else [[], []],
        "advised": advised.T.tolist(),
        "scores": ndtri(LEVELS).tolist(),
        "levels": LEVELS,
        "cells": cells,
        "responses": [_response(each) for each in _by_response(prediction)],
    }
    with suppress(InputError):
        lattice = Lattice(points, times=times)
        found["lattice"] = {"x": lattice.x.tolist(), "y": lattice.y.tolist()}
        found["lattice"]["cell"] = _packed(lattice.row * len(lattice.x) + lattice.column)
    return found


def _by_response(prediction: xr.Dataset) -> list[xr.Dataset]:
    if "response" not in prediction.dims:
        return [prediction]
    return [prediction.sel(response=name) for name in prediction["response"]]


def _response(own: xr.Dataset) -> dict[str, Any]:
    prefix = "original_" if "original_mean" in own else ""
    threshold = own["threshold"].item() if "threshold" in own.coords else own.attrs.get("threshold")
    found = {
        "name": own["response"].item()
        if "response" in own.coords
        else own.attrs[f"{prefix}quantity"],
        "threshold": None if threshold is None or math.isnan(threshold) else threshold,
        "mean": _packed(own[f"{prefix}mean"]),
        "sd": _packed(own[f"{prefix}sd"]),
        "quantiles": _packed(own[f"{prefix}quantiles"].sel(quantile=LEVELS)),
    }
    if "p_zero" in own:
        found["zeroScore"] = _packed(ndtri(own["p_zero"].clip(1e-9, 1 - 1e-9)))
    return found
