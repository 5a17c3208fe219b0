"""Each region's mean, and its share above a threshold, from joint draws over its cells."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from skewfield.data import columns
from skewfield.data.polygons import inside, read_polygons
from skewfield.errors import InputError, SkewfieldWarning, list_some, whole_number
from skewfield.numerics.jit import Array
from skewfield.results.joint_draws import JointDraws
from skewfield.results.prediction import Request, check_levels
from skewfield.results.record import FitRecord

_MOST_DENSE = 1000


class Regions:
    """Which of a request's rows lie in each region. Regions may overlap, and cells lie in none.

    Attributes
    ----------
    index : Index
        The regions' names; with times, each name at each time.
    weights : sparse array
        A row for each, which averages over its cells.
    """

    def __init__(self, request: Request, by: Any) -> None:
        model, frame = request.model, request.rows.frame
        places = model.reader.places
        self.polygons: dict[Any, Any] = {}
        names, members = self._members(request, by)
        self.index = pd.Index(names, name="region")
        if places.time:
            times, when = np.unique(request.rows.points[:, -1], return_inverse=True)
            members = [rows[when[rows] == k] for rows in members for k in range(len(times))]
            self.index = pd.MultiIndex.from_product(
                [self.index, places.spelt(times)], names=["region", places.time]
            )
        self.cells = np.array([len(rows) for rows in members])
        if not self.cells.any():
            raise InputError(
                "No cell lies in any region. Check that they share a reference system."
            )
        if len(empty := self.index[self.cells == 0]):
            message = f"No cell that can be predicted lies in {list_some(empty)}. Use a finer grid."
            warnings.warn(message, SkewfieldWarning, stacklevel=4)
        # Cells that are even in degrees shrink towards the poles.
        area = np.cos(np.radians(places.raw(frame)[:, 1])) if places.lonlat else np.ones(len(frame))
        shares = np.concatenate([area[rows] / area[rows].sum() for rows in members])
        entries = shares, np.concatenate(members), np.append(0, np.cumsum(self.cells))
        self.weights = csr_array(entries, (len(members), len(frame)))

    def _members(self, request: Request, by: Any) -> tuple[Any, list[Array]]:
        settings, frame = request.model.settings, request.rows.frame
        if by is None:
            return ["all"], [np.arange(len(frame))]
        if isinstance(by, str) and (
            columns.folded(by) in map(columns.folded, frame) or not Path(by).suffix
        ):
            names = columns.select(request.frame, [by])[by]
            codes, labels = pd.factorize(names, sort=True)
            return labels, [np.flatnonzero(codes[request.kept] == k) for k in range(len(labels))]
        if len(settings.coords) != 2:
            raise InputError("Polygons need two coordinates. Name a column of regions instead.")
        polygons, points = read_polygons(by, settings.crs), request.model.reader.places.raw(frame)
        self.polygons = polygons.to_dict()
        return polygons.index, [
            np.flatnonzero(inside(each, points, settings.lonlat)) for each in polygons
        ]


def predict_regions(
    fit: FitRecord,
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
    if request.target == "response" and not fit.model.response.has_latent_field:
        fit.model.reader.require_inverse("A regional mean")
    joint, means, shares = (
        JointDraws(fit, request.rows, whole_number(count, "count", least=2), _MOST_DENSE),
        [],
        [],
    )
    quantity = [*request.quantities(joint.predictor.draws).values()][-1]  # In the data's own units.
    for draw, eta in joint.batches(rng, progress):
        values = quantity.draw(eta, np.full(len(eta), draw), rng).T
        means.append(regions.weights @ values)
        shares += [] if threshold is None else [regions.weights @ (values > threshold)]
    levels, draws = [(1 - prob) / 2, (1 + prob) / 2], np.hstack(means)
    table = {"mean": draws.mean(axis=1), "sd": draws.std(axis=1, ddof=1)}
    table["lower"], table["upper"] = np.quantile(draws, levels, axis=1)
    if shares:
        table["share_above"] = (draws := np.hstack(shares)).mean(axis=1)
        table["share_lower"], table["share_upper"] = np.quantile(draws, levels, axis=1)
    found = pd.DataFrame(table, regions.index).where(
        pd.Series(regions.cells > 0, regions.index), axis=0
    )
    return found.assign(cells=regions.cells)
