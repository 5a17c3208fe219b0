"""Empirical variograms, and least-squares fits to them."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar, nnls
from scipy.spatial.distance import cdist

from skewfield.covariance import Kernel, as_kernel
from skewfield.errors import InputError, SkewfieldWarning, choose, whole_number
from skewfield.models.spatial_model import SpatialModel, specification_of
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.numerics.matrices import least_squares

MAX_SITES = 10_000


@dataclass(frozen=True, repr=False)
class Variogram:
    """An empirical variogram.

    Attributes
    ----------
    table : DataFrame
        For each bin that has pairs: their mean ``distance``, their number (``pairs``), and the
        ``classical`` and Cressie and Hawkins' ``robust`` semivariance.
    """

    table: pd.DataFrame

    def fit(
        self,
        kernel: str | Kernel = "exponential",
        *,
        nugget: bool = True,
        estimator: str = "classical",
    ) -> pd.Series:
        """Fit σ²(1 - (1 - nugget) R(h; φ)) by least squares, weighting bins by pairs / h².

        Parameters
        ----------
        kernel : str or Kernel
            The correlation function R.
        nugget : bool
            Whether to fit a nugget.
        estimator : {"classical", "robust"}
            Which semivariances to fit.

        Returns
        -------
        Series
            ``sigma``, ``phi`` and ``nugget``, as `SpatialModel` defines them.
        """
        choose(dict.fromkeys(("classical", "robust")), estimator, "estimator")
        if len(self.table) < 2 + nugget:
            raise InputError(f"A fit needs {2 + nugget} bins with pairs. Use more bins.")
        correlation = as_kernel(kernel)
        distance = self.table["distance"].to_numpy()
        root = np.sqrt(self.table["pairs"].to_numpy()) * distance[0] / distance

        def solve(log_phi: float) -> tuple[Array, float]:
            shapes = [
                1 - correlation(distance, math.exp(log_phi)),
                np.full(len(root), float(nugget)),
            ]
            return nnls(np.column_stack(shapes) * root[:, None], self.table[estimator] * root)

        grid = np.linspace(math.log(distance[0] / 10), math.log(distance[-1] * 10), 60)
        best = int(np.argmin([solve(x)[1] for x in grid]))
        if best in (0, len(grid) - 1):
            message = "The variogram is flat or never levels off, so its range is not determined."
            warnings.warn(message, SkewfieldWarning, stacklevel=2)
        bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        log_phi = minimize_scalar(lambda x: solve(x)[1], bounds=bounds, options={"xatol": 1e-9}).x
        sills = solve(log_phi)[0]
        return pd.Series(
            {
                "sigma": math.sqrt(sills.sum()),
                "phi": math.exp(log_phi),
                "nugget": sills[1] / sills.sum(),
            }
        )

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.5g}".format)


def variogram(
    model: SpatialModel | str,
    data: Any = None,
    coords: Sequence[str] = ("x", "y"),
    *,
    bins: int | Sequence[float] = 15,
    max_distance: float | None = None,
    direction: float | None = None,
    tolerance: float = 22.5,
    lonlat: bool = False,
) -> Variogram:
    """Estimate the variogram of the residuals from a least-squares trend.

    For counts these are residuals of the empirical link, which include sampling noise.

    Parameters
    ----------
    model : SpatialModel or str
        A model, or a formula such as ``"log(zinc) ~ 1"``.
    data, coords, lonlat
        With a formula, as for `SpatialModel`.
    bins : int or sequence of float
        The number of bins, or their edges. Bins are closed on the right.
    max_distance : float, optional
        Where a number of bins ends; by default a third of the sites' extent.
    direction, tolerance : float, optional
        Keep only pairs within `tolerance` degrees of this bearing, clockwise from north.

    Returns
    -------
    Variogram
        Its ``table`` has the bins, and its ``fit`` method fits a kernel to them.

    Raises
    ------
    InputError
        If the bins or the direction make no sense for the data.

    References
    ----------
    Cressie and Hawkins (1980), Robust estimation of the variogram.

    Examples
    --------
    >>> import skewfield as sf
    >>> found = sf.variogram("log(zinc) ~ 1", sf.datasets.load("meuse"), bins=[0, 200, 400])
    >>> found.table["pairs"].tolist()
    [315, 811]
    """
    if isinstance(model, str):
        model = SpatialModel(model, data, coords, field="gaussian", lonlat=lonlat)
    elif data is not None:
        raise InputError("Give a model, or a formula with data, but not a model with data.")
    source = specification_of(model)
    if np.ndim(bins) == 0:
        end = source.sites.extent / 3 if max_distance is None else max_distance
        edges = np.linspace(0, end, whole_number(bins, "bins") + 1)
    elif max_distance is None:
        edges = np.asarray(bins, dtype=float)
    else:
        raise InputError("Give the bins' edges or max_distance, not both.")
    if len(edges) < 2 or not (np.diff(edges) > 0).all() or edges[0] < 0:
        raise InputError("The bins' edges must rise from zero or above.")
    source.places.require("A variogram")
    if direction is not None and (len(model.coords) != 2 or not 0 < tolerance <= 90):
        raise InputError("A direction needs two coordinates, and a tolerance of up to 90 degrees.")
    if count := source.data.hidden.size:
        message = (
            f"The variogram leaves out {count:,} limits or zeros, so it understates the variance."
        )
        warnings.warn(message, SkewfieldWarning, stacklevel=2)
    return Variogram(binned(source, _residuals(source), edges, direction, tolerance))


def _residuals(model: Specification) -> Array:
    data = model.data
    values = model.response.empirical_predictor(model.data)
    columns = np.hstack([data.covariates, data.trend.dense()[:, model.terms.span]])
    design, measured = (np.delete(x, data.hidden, axis=0) for x in (columns, values - data.offset))
    values = values - data.offset - columns @ least_squares(design, measured)
    values[data.hidden] = np.nan
    return data.by_site(values) / np.bincount(data.site_of)


def binned(
    model: Specification,
    values: Array,
    edges: Array,
    direction: float | None = None,
    tolerance: float = 90,
) -> pd.DataFrame:
    """Return the variogram table of values at a model's sites, a block of pairs at a time."""
    data = model.data
    chosen = np.flatnonzero(np.isfinite(values))
    if len(chosen) > MAX_SITES:
        message = f"The variogram uses a random {MAX_SITES:,} of the {len(values):,} sites."
        warnings.warn(message, SkewfieldWarning, stacklevel=3)
        chosen = np.random.default_rng(0).choice(chosen, MAX_SITES, replace=False)
    points = data.sites.places[chosen]
    values = values[chosen]
    times = data.sites.points[chosen, -1] if data.sites.has_time else None
    raw = data.coordinates[data.first_row[chosen]]
    sums = np.zeros((4, len(edges) - 1))
    for start in range(0, len(points), 256):
        distance = cdist(points[start : start + 256], points[start:])
        if times is not None:  # Only sites at one time are paired.
            distance[times[start : start + 256, None] != times[start:]] = np.inf
        i, j = np.nonzero(np.triu((distance > edges[0]) & (distance <= edges[-1]), 1))
        distance = distance[i, j]
        i = i + start
        j = j + start
        keep = np.ones(len(i))
        if direction is not None:
            east, north = (raw[j] - raw[i]).T
            if model.settings.lonlat:
                east = ((east + 180) % 360 - 180) * np.cos(np.radians(raw[i, 1] + north / 2))
            keep *= (
                np.abs((np.degrees(np.arctan2(east, north)) - direction + 90) % 180 - 90)
                <= tolerance
            )
        gap = np.abs(values[i] - values[j])
        slot = np.searchsorted(edges, distance) - 1
        terms = np.array([np.ones(len(gap)), distance, gap**2, np.sqrt(gap)])
        for total, term in zip(sums, terms, strict=True):
            total += np.bincount(slot, keep * term, len(total))
    pairs, distance, squares, roots = sums[:, sums[0] > 0]
    return pd.DataFrame(
        {
            "distance": distance / pairs,
            "pairs": pairs.astype(int),
            "classical": squares / (2 * pairs),
            "robust": (roots / pairs) ** 4 / (2 * (0.457 + 0.494 / pairs)),
        }
    )
