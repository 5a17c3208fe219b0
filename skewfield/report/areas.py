"""Maps of areas, each drawn as its polygon."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import PathCollection
from matplotlib.colors import Normalize
from matplotlib.path import Path

from skewfield.errors import import_extra
from skewfield.report.style import literal


def paint_areas(
    ax: Any,
    outlines: Mapping[str, str],
    areas: Any,
    values: Any,
    label: str,
    colours: str,
    norm: Normalize,
) -> None:
    """Colour each area by the mean of its rows' values. One that has no row is grey."""
    shapely = import_extra("shapely", "geo", "Mapping areas")
    paths = []
    for polygon in shapely.orient_polygons(shapely.from_wkt(list(outlines.values()))):
        rings = shapely.get_rings(shapely.get_parts(polygon))
        closed = (Path(shapely.get_coordinates(ring), closed=True) for ring in rings)
        paths.append(Path.make_compound_path(*closed))
    by_area = pd.Series(values).groupby(np.asarray(areas)).mean().reindex(list(outlines))
    drawn = PathCollection(paths, array=by_area.to_numpy(), cmap=colours, norm=norm)
    drawn.set(edgecolor="white", linewidth=0.4 * (len(paths) < 2000))
    drawn.set_cmap(drawn.get_cmap().with_extremes(bad="0.85"))
    ax.add_collection(drawn)
    ax.autoscale_view()
    ax.set_aspect(1)
    ax.set_axis_off()
    ax.figure.colorbar(drawn, ax=ax, label=literal(label), shrink=0.8)
