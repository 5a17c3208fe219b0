"""Each region's mean, total and share above a threshold, from joint draws over its cells."""

import warnings
from collections.abc import Iterator
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from skewfield.data import columns
from skewfield.data.layers import names_a_file
from skewfield.data.polygons import inside, overlaps, read_polygons
from skewfield.errors import InputError, SkewfieldWarning, list_some, whole_number
from skewfield.numerics.jit import Array
from skewfield.results.predict.joint_draws import joint_draws_of
from skewfield.results.predict.request import Request, check_levels
from skewfield.results.stack import Stack

_MOST_DENSE = 1000


class _Members(NamedTuple):
    """A region's cells, and how much of each it holds."""

    rows: Array
    parts: Array

    def among(self, is_wanted: Array) -> "_Members":
        kept = is_wanted[self.rows]
        return _Members(self.rows[kept], self.parts[kept])


class Regions:
    """Which of a request's rows lie in each region. Regions may overlap, and cells lie in none.

    Attributes
    ----------
    index : Index
        The regions' names; with times, each name at each time.
    weights : sparse array
        A row for each, which averages over its cells.
    areas : ndarray or None
        Each one's area, if the cells' were given.
    """

    def __init__(self, request: Request, by: Any, area: float | str | None = None) -> None:
        model = request.model
        frame = request.rows.frame
        places = model.reader.places
        self.polygons: dict[Any, Any] = {}
        names, members = _members(request, by) or self._in_polygons(request, by)
        self.index = names
        if places.time:
            times, when = np.unique(request.rows.points[:, -1], return_inverse=True)
            members = [each.among(when == k) for each in members for k in range(len(times))]
            times = places.spelt(times)
            if not places.time_format.has_dates and (times == np.round(times)).all():
                times = times.astype(int)  # Years then print as years.
            keys = names.to_frame(index=False).merge(pd.DataFrame({places.time: times}), "cross")
            self.index = pd.MultiIndex.from_frame(keys)
        self.cells = np.array([len(each.rows) for each in members])
        if not self.cells.any():
            raise InputError(
                "No cell lies in any region. Check that they share a reference system."
            )
        if len(empty := self.index[self.cells == 0]):
            message = f"No cell that can be predicted lies in {list_some(empty)}, or touches it."
            warnings.warn(message, SkewfieldWarning, stacklevel=4)
        of_cells = _cell_areas(request, area)
        areas = [of_cells[each.rows] * each.parts for each in members]
        self.areas = None if area is None else np.array([each.sum() for each in areas])
        if area is not None and len(frame) < len(request.frame):
            message = "The totals leave out the cells that lack a covariate, so they are too low."
            warnings.warn(message, SkewfieldWarning, stacklevel=4)
        shares = np.concatenate([each / each.sum() for each in areas])
        rows = np.concatenate([each.rows for each in members])
        entries = shares, rows, np.append(0, np.cumsum(self.cells))
        self.weights = csr_array(entries, (len(members), len(frame)))

    def _in_polygons(self, request: Request, by: Any) -> tuple[pd.Index, list[_Members]]:
        model = request.model
        if len(model.settings.coords) != 2:
            raise InputError("Polygons need two coordinates. Name a column of regions instead.")
        polygons = read_polygons(by, model.survey)
        self.polygons = polygons.to_dict()
        centres = model.reader.places.raw(request.rows.frame)
        members = []
        small = []
        for name, polygon in polygons.items():
            parts = inside(polygon, centres, model.settings.lonlat).astype(float)
            if not parts.any():
                parts = overlaps(polygon, centres, model.settings.lonlat)
                small += [name] if parts.any() else []
            members.append(_Members(np.flatnonzero(parts), parts[parts > 0]))
        if small:
            warnings.warn(
                f"No cell has its centre in {list_some(small)}, so the cells that overlap there "
                "were used. A finer grid would do better.",
                SkewfieldWarning,
                stacklevel=5,
            )
        return polygons.index.to_flat_index().rename("region"), members


def _cell_areas(request: Request, area: float | str | None) -> Array:
    frame = request.rows.frame
    places = request.model.reader.places
    if area is None:  # Cells that are even in degrees shrink towards the poles.
        return np.cos(np.radians(places.raw(frame)[:, 1])) if places.lonlat else np.ones(len(frame))
    if request.target == "link" or request.target.startswith("field"):
        raise InputError(f"A total is of the response or its rate, not of {request.target!r}.")
    if not isinstance(area, str | Real):
        raise InputError("area takes one number for every cell, or the name of a column.")
    found = (
        columns.numbers(columns.column(frame, area))
        if isinstance(area, str)
        else np.full(len(frame), float(area))
    )
    if not (np.isfinite(found) & (found > 0)).all():
        raise InputError("Every cell's area must be a positive number.")
    return found


def _members(request: Request, by: Any) -> tuple[pd.Index, list[_Members]] | None:
    """Return the regions that columns of the grid name, or None if `by` is polygons."""
    if by is None:
        codes = np.zeros(len(request.frame))
        labels = pd.Index(["all"], name="region")
    elif isinstance(by, str) and (columns.has_column(request.frame, by) or not _is_path(by)):
        codes, labels = pd.factorize(columns.column(request.frame, by), sort=True)
        labels = pd.Index(labels, name="region")
    elif isinstance(by, list | tuple) and by and all(isinstance(name, str) for name in by):
        grouped = columns.select(request.frame, by).groupby(list(by), observed=True)
        codes = grouped.ngroup().to_numpy()
        labels = grouped.size().index
    else:
        return None
    found = [np.flatnonzero(codes[request.kept] == k) for k in range(len(labels))]
    return labels, [_Members(rows, np.ones(len(rows))) for rows in found]


def _is_path(text: str) -> bool:
    return bool(Path(text).suffix) or names_a_file(text)


def cell_values(
    stack: Stack, request: Request, count: int, rng: np.random.Generator, progress: bool
) -> Iterator[Array]:
    """Yield joint draws in the data's own units, a few columns at a time."""
    for fit, share in stack.for_target(request.target).shares(count):
        own = request.under(fit.model)
        joint = joint_draws_of(fit, own, share, _MOST_DENSE)
        quantity = [*own.quantities(joint.predictor.draws).values()][-1]
        for draw, eta in joint.batches(rng, progress):
            yield quantity.draw(eta, np.full(len(eta), draw), rng).T


def predict_regions(
    stack: Stack,
    request: Request,
    regions: Regions,
    threshold: float | None,
    prob: float,
    count: int,
    rng: np.random.Generator,
    progress: bool,
) -> pd.DataFrame:
    """Do the work of `Fit.predict_regions`."""
    check_levels(prob, (), threshold)
    request.check_threshold(threshold)
    if request.target == "response" and not request.model.response.has_latent_field:
        request.model.reader.require_inverse("A regional mean")
    means = []
    shares = []
    for values in cell_values(stack, request, whole_number(count, "count", least=2), rng, progress):
        means.append(regions.weights @ values)
        shares += [] if threshold is None else [regions.weights @ (values > threshold)]
    return summarise_regions(regions, means, shares, prob)


def summarise_regions(
    regions: Regions, means: list[Array], shares: list[Array], prob: float
) -> pd.DataFrame:
    """Return the table, from batches of each region's drawn means and any drawn shares."""
    levels = [(1 - prob) / 2, (1 + prob) / 2]
    draws = np.hstack(means)
    table = {"mean": draws.mean(axis=1), "sd": draws.std(axis=1, ddof=1)}
    table["lower"], table["upper"] = np.quantile(draws, levels, axis=1)
    if shares:
        table["share_above"] = (draws := np.hstack(shares)).mean(axis=1)
        table["share_lower"], table["share_upper"] = np.quantile(draws, levels, axis=1)
    if regions.areas is not None:
        for name, column in (("total", "mean"), ("total_lower", "lower"), ("total_upper", "upper")):
            table[name] = regions.areas * table[column]
    found = pd.DataFrame(table, regions.index).where(
        pd.Series(regions.cells > 0, regions.index), axis=0
    )
    return found.assign(cells=regions.cells)
