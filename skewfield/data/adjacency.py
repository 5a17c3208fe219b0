"""Which areas are neighbours: from pairs, from polygons, or from a libpysal graph."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from skewfield.data import columns
from skewfield.data.layers import read_layer, split_source
from skewfield.data.tables import read_table
from skewfield.errors import InputError, import_extra, list_some

_FORMS = (
    "adjacency takes a two-column table of neighbouring labels, polygons with their labels, a "
    "libpysal graph, a dict from each label to its neighbours, or a file of pairs or polygons."
)


@dataclass(frozen=True, eq=False)
class Adjacency:
    """Some areas' labels, the positions of each pair of neighbours, and any outlines as WKT."""

    labels: list[str]
    pairs: list[list[int]]
    outlines: list[str] | None = None

    @classmethod
    def of(cls, source: Any, column: str) -> "Adjacency":
        """Read what a user gave. Polygons are labelled by `column`, or else by their index."""
        if isinstance(source, Adjacency):
            return source
        if isinstance(source, str | os.PathLike):
            layer = read_layer(*split_source(source), "Polygon")
            source = read_table(source) if layer is None else layer
        if hasattr(source, "geometry"):
            has_labels = hasattr(source, "columns") and columns.has_column(source, column)
            labels = columns.column(source, column) if has_labels else source.index
            return _of_polygons(list(labels), source.geometry.to_numpy())
        source = getattr(source, "neighbors", source)
        if isinstance(source, pd.Series):
            source = source.to_dict()
        if isinstance(source, Mapping):
            if any(hasattr(each, "geom_type") for each in source.values()):
                return _of_polygons(list(source), np.array(list(source.values())))
            source = [(one, other) for one, others in source.items() for other in (one, *others)]
        return _of_pairs(source)

    @property
    def weights(self) -> csr_array:
        """The symmetric matrix with a one for each pair."""
        first, second = np.reshape(self.pairs, (-1, 2)).astype(int).T
        places = np.append(first, second), np.append(second, first)
        return csr_array((np.ones(2 * len(first)), places), (len(self.labels),) * 2)


def _of_pairs(source: Any) -> Adjacency:
    """Read pairs, where an area that is paired with itself or with a blank is an island."""
    try:
        table = source if isinstance(source, pd.DataFrame) else pd.DataFrame(list(source))
    except (TypeError, ValueError) as error:
        raise InputError(_FORMS) from error
    if table.shape[1] != 2 or table.isna().all(axis=1).any():
        raise InputError(_FORMS)
    first, second = (table.iloc[:, k].astype(object) for k in (0, 1))
    ends = pd.concat([first.where(first.notna(), second), second.where(second.notna(), first)])
    codes, labels = pd.factorize(columns.labels(ends), sort=True)
    return Adjacency(list(labels), _distinct(codes.reshape(2, -1).T))


def _of_polygons(names: list[Any], polygons: Any) -> Adjacency:
    """Areas that share any point are neighbours, even across a sliver that rounding has left."""
    shapely = import_extra("shapely", "geo", "Using polygons")
    labels = pd.Index([columns.label(name) for name in names])
    if labels.has_duplicates or (shapely.get_dimensions(polygons) != 2).any():
        repeated = f" These are repeated: {list_some(labels[labels.duplicated()])}."
        raise InputError(
            "adjacency needs one polygon for each label." + repeated * labels.has_duplicates
        )
    sliver = 1e-6 * np.sqrt(np.median(shapely.area(polygons)))
    pairs = shapely.STRtree(polygons).query(polygons, "dwithin", distance=sliver).T
    return Adjacency(list(labels), _distinct(pairs), shapely.to_wkt(polygons, -1).tolist())


def _distinct(pairs: Any) -> list[list[int]]:
    return np.unique(np.sort(pairs[pairs[:, 0] != pairs[:, 1]], axis=1), axis=0).tolist()
