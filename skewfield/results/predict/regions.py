"""Which of a grid's cells make up each region, and how much of each."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array, csr_array

from skewfield.data import columns
from skewfield.data.geography import unwrapped
from skewfield.data.grid_cells import Cells, Overlay
from skewfield.data.layers import names_a_file
from skewfield.data.polygons import inside, read_polygons
from skewfield.errors import InputError, SkewfieldWarning, list_some
from skewfield.numerics.jit import Array
from skewfield.results.predict.cell_areas import cells_of, row_areas
from skewfield.results.request import Request

_NOTABLE_GAP = 0.01
_NOTABLE_FRINGE = 0.1


class Regions:
    """The regions that `by` names on a request's rows. They may overlap, and leave cells out.

    Attributes
    ----------
    index : Index
        The regions' names; with times, each name at each time.
    weights : sparse array
        A row for each, which averages over its cells.
    areas : sparse array or None
        A row for each, with the area that it has in each cell, if `area` was given.
    cell_areas : ndarray
        The whole area of each row's cell.
    cells : ndarray
        How many cells each has a part of.
    polygons : dict
        Their outlines by name, if they were given so.
    coordinates : dict
        Those of the cells by name, where a total of counts or amounts has a centre of gravity.
    """

    def __init__(self, request: Request, by: Any, area: float | str | None = None) -> None:
        self._request = request
        self._wants_totals = area is not None
        self.polygons: dict[Any, Any] = {}
        self.coordinates = _coordinates(request) if area is not None else {}
        cells = cells_of(request)
        names = _column_names(request.frame, by)
        self.index, shares = self._in_polygons(cells, by) if names is None else self._named(names)
        if request.model.reader.places.time:
            self.index, shares = self._at_each_time(shares, names or [])
        if names and isinstance(by, str):
            self.index = _called_region(self.index, by, request.model.reader.places.time)
        if not shares.nnz:
            raise InputError(
                "No cell lies in any region. Check that they share a reference system."
            )
        self.cell_areas = row_areas(request, cells, area)
        region, row = shares.coords
        repeats = self._repeats(region, row)
        areas = shares.data * self.cell_areas[row] / repeats
        self.areas = csr_array((areas, (region, row)), shares.shape) if area is not None else None
        wholes = np.bincount(region, areas)[region]
        self.weights = csr_array((areas / wholes, (region, row)), shares.shape)
        self.cells = np.rint(np.bincount(region, 1 / repeats, len(self.index))).astype(int)
        if len(empty := self.index[self.cells == 0]):
            _warn(f"No cell that can be predicted lies in {list_some(empty)}, or touches it.")
        if self._wants_totals and len(request.kept) < len(request.frame):
            _warn("The totals leave out the cells that lack a covariate, so they are too low.")

    def _named(self, names: list[str]) -> tuple[pd.Index, coo_array]:
        """Return the regions that columns of the grid name; with none, the whole grid."""
        frame, kept = self._request.frame, self._request.kept
        codes, labels = np.zeros(len(frame)), pd.Index(["all"], name="region")
        if names:
            grouped = columns.select(frame, names).groupby(names, observed=True)
            codes, labels = grouped.ngroup().to_numpy(), grouped.size().index
        rows = np.flatnonzero(codes[kept] >= 0)
        entries = np.ones(len(rows)), (codes[kept][rows].astype(int), rows)
        return labels, coo_array(entries, (len(labels), len(kept)))

    def _in_polygons(self, cells: Cells | None, by: Any) -> tuple[pd.Index, coo_array]:
        request = self._request
        if cells is None or len(request.model.settings.coords) != 2:
            raise InputError("Polygons need two coordinates. Name a column of regions instead.")
        polygons = read_polygons(by, request.model.survey)
        self.polygons = polygons.to_dict()
        overlay = cells.overlay(polygons.to_numpy(), "has_boundary" in request.frame.attrs)
        self._warn_of_poor_fit(polygons, overlay)
        shares = overlay.shares.tocsc()[:, cells.of_row[request.kept]]
        return polygons.index.to_flat_index().rename("region"), shares.tocoo()

    def _warn_of_poor_fit(self, polygons: pd.Series, overlay: Overlay) -> None:
        places = self._request.model.reader.places
        centres = places.raw(self._request.frame)
        shares = overlay.shares.tocsr()
        is_small = np.zeros(len(polygons), dtype=bool)
        # Passing over those as large as four cells spares testing every centre against them.
        for k in np.flatnonzero((overlay.covered > 0) & (shares.sum(axis=1) < 4)):
            is_small[k] = not inside(polygons.iloc[k], centres, places.lonlat).any()
        if is_small.any():
            _warn(
                f"No cell has its centre in {list_some(polygons.index[is_small])}, so the cells "
                "that overlap there were used. A finer grid would do better."
            )
        if not self._wants_totals:
            return
        if (is_short := (overlay.covered > 0) & (overlay.covered < 1 - _NOTABLE_GAP)).any():
            _warn(
                f"The cells cover only {_listed(overlay.covered, polygons.index, is_short)}, and "
                "each total is of that part alone. make_grid(boundary=...) covers it all."
            )
        if (is_ragged := (overlay.fringe > _NOTABLE_FRINGE) & ~is_small).any():
            _warn(
                f"{_listed(overlay.fringe, polygons.index, is_ragged)} lies just outside the "
                "cells, and took the nearest one's value. A finer grid would do better."
            )

    def _at_each_time(self, shares: coo_array, names: list[str]) -> tuple[pd.Index, coo_array]:
        """Split each region by time. A column that only names times is not crossed with them."""
        request = self._request
        places = request.model.reader.places
        times, when = np.unique(request.rows.points[:, -1], return_inverse=True)
        spelt = places.spelt(times)
        if not places.time_format.has_dates and (times == np.round(times)).all():
            spelt = times.astype(int)  # Years then print as years.
        label, time = np.divmod(np.arange(len(self.index) * len(times)), len(times))
        keys = self.index.to_frame(index=False).iloc[label]
        is_possible = np.ones(len(keys), dtype=bool)
        for name in names:
            by_time = columns.column(request.rows.frame, name).groupby(when)
            if columns.folded(name) == columns.folded(str(places.time)):
                keys = keys.drop(columns=name)
            elif len(times) > 1 and (by_time.nunique() == 1).all():
                is_possible &= keys[name].to_numpy() == by_time.first().to_numpy()[time]
        keys = keys.assign(**{str(places.time): spelt[time]})
        region, row = shares.coords
        slot = region * len(times) + when[row]
        if len(keys.columns) == len(names):  # The regions were already those of single times.
            is_possible &= np.isin(np.arange(len(keys)), slot)
        keys = keys[is_possible]
        index = pd.MultiIndex.from_frame(keys) if keys.shape[1] > 1 else pd.Index(keys.iloc[:, 0])
        entries = shares.data, (np.cumsum(is_possible)[slot] - 1, row)
        return index, coo_array(entries, (len(index), shares.shape[1]))

    def _repeats(self, region: Array, row: Array) -> Array:
        """Return how often each entry's cell is listed in its region, so that it counts once.

        Rows at one place whose areas differ are parts of a cell, and each counts.
        """
        frame = self._request.rows.frame
        place = np.unique(self._request.rows.points, axis=0, return_inverse=True)[1].ravel()
        areas = pd.Series(self.cell_areas[row]).groupby([region, place[row]])
        counts = areas.transform("size").to_numpy()
        if counts.max() == 1:
            return counts
        are_parts = (areas.transform("nunique") > 1).to_numpy()
        if self._wants_totals:
            differs = frame.astype(str).groupby(place).nunique().max() > 1
            cure = f" They differ in {list_some(frame.columns[differs])}: name that in by=."
            treatment = "each counts once, at the mean of its rows"
            if are_parts.any():
                treatment += ", except that rows whose areas differ are added as its parts"
            _warn(
                f"The grid lists some cells up to {counts.max()} times. In a total {treatment}."
                + cure * bool(differs.any())
            )
        return np.where(are_parts, 1, counts)


def _coordinates(request: Request) -> dict[str, Array]:
    if not request.model.has_counts:
        return {}
    places = request.places
    points = places.raw(request.rows.frame)
    if places.lonlat:
        points[:, 0] = unwrapped(points[:, 0])
    return dict(zip(places.names, points.T, strict=True))


def _column_names(frame: pd.DataFrame, by: Any) -> list[str] | None:
    """Return the grid's columns that `by` names, or None if it is polygons."""
    if by is None:
        return []
    if isinstance(by, str):
        is_path = bool(Path(by).suffix) or names_a_file(by)
        return [by] if columns.has_column(frame, by) or not is_path else None
    is_names = isinstance(by, list | tuple) and by and all(isinstance(name, str) for name in by)
    return list(by) if is_names else None


def _called_region(index: pd.Index, name: str, time: str | None) -> pd.Index:
    """Return the index with one column's level named "region", unless that column is the time."""
    return index.set_names(["region" if k == name != time else k for k in index.names])


def _listed(shares: Array, names: pd.Index, which: Array) -> str:
    pairs = zip(shares[which], names[which], strict=True)
    return list_some(f"{share:.0%} of {name}" for share, name in pairs)


def _warn(message: str) -> None:
    warnings.warn(message, SkewfieldWarning, skip_file_prefixes=(str(Path(__file__).parents[2]),))
