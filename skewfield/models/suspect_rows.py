"""Rows that are probably mistakes, and would sway a fit with no other sign."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from skewfield.data.columns import folded
from skewfield.data.geography import unwrapped
from skewfield.data.suspects import summary_rows
from skewfield.errors import SkewfieldWarning, name_rows
from skewfield.models.observations import Observations, RowReader
from skewfield.space import distinct_rows, repeated_rows

_FAR = 8.0  # Times the radius that holds nine sites in ten.


def warn_of_suspect_rows(reader: RowReader, data: Observations, table: pd.DataFrame) -> None:
    """Name totals, rows entered twice, far sites, and a trend that jumps at a seam."""
    for finding in _findings(reader, data, table):
        warnings.warn(finding, SkewfieldWarning, stacklevel=3)


def _findings(reader: RowReader, data: Observations, table: pd.DataFrame) -> Iterator[str]:
    if (is_summary := np.logical_or(*summary_rows(table))).any():
        yield (
            f"A total or an average of other rows seems to be in "
            f"{name_rows(data.index[is_summary])}, and is being fitted as a site. If so, remove it."
        )
    if reader.places.is_optional:  # The rest mislead a field, and there is none.
        return
    points = data.sites.points[data.site_of]
    # Rows that differ in any term differ in their product with irregular weights.
    keys = [points, data.y, data.sizes, data.design]
    if data.loading is not None:
        keys.append(data.loading @ np.random.default_rng(0).uniform(1, 2, data.loading.shape[1]))
    copies = repeated_rows(np.column_stack(keys))
    copies = np.setdiff1d(copies, data.hidden)  # Equal limits hide different values.
    # Where sites have several counts, some are bound to be equal.
    if copies.size and (
        not reader.family.has_latent_field or copies.size == repeated_rows(points).size
    ):
        harm = "counts it twice" if reader.family.has_latent_field else "drives the nugget to zero"
        yield (
            f"The same observation is entered twice or more, in {name_rows(data.index[copies])}, "
            f"which {harm}. Unless they are separate measurements, keep one of each."
        )
    places = data.sites.places[distinct_rows(data.sites.places)[0]]
    points = data.sites.places[data.site_of]
    centre = np.median(places, axis=0)
    radius = np.quantile(np.linalg.norm(places - centre, axis=1), 0.9, method="lower")
    away = np.linalg.norm(points - centre, axis=1)
    if len(places) >= 10 and (far := (away > _FAR * radius) & ~is_summary).any():
        yield (
            f"The site in {name_rows(data.index[far])} is far from all the others: "
            f"{away[far].min():.3g} from their middle, where nine in ten are within {radius:.3g}. "
            "That stretches the map and the prior for phi. Check its coordinates."
        )
    name = reader.places.names[0]
    east = data.coordinates[:, 0]
    is_in_trend = reader.places.lonlat and folded(name) in map(folded, reader.covariates)
    if is_in_trend and np.ptp(unwrapped(east)) < np.ptp(east) - 180:
        yield (
            f"{name!r} jumps by 360 within the survey, and the trend jumps with it. Add 360 to the "
            "lower longitudes, or take it from the higher, so that they run on."
        )
