"""The map that a command makes: checked before the fit, and written after it."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skewfield.cli import inputs
from skewfield.data.geography import parse_crs
from skewfield.data.layers import names_a_file
from skewfield.data.polygons import inside, read_polygons
from skewfield.data.rasters import (
    MARKS,
    SIDECARS,
    Lattice,
    coordinates_of,
    layers_of,
    times_of,
    write_raster,
)
from skewfield.errors import InputError, import_extra
from skewfield.models.grids import make_grid
from skewfield.models.spatial_model import SpatialModel, specification_of
from skewfield.report import plots
from skewfield.report.folder import Folder
from skewfield.report.maps import separate_maps
from skewfield.report.style import as_png
from skewfield.report.totals import totals_over_time
from skewfield.results.fit import Fit, record_of, stack_of
from skewfield.results.predict.prediction import joined, tiles
from skewfield.results.predict.regions import Regions, predict_regions
from skewfield.results.predict.request import Request, Wanted, check_levels

_RASTERS = (f"predictions.{kind}{end}" for kind in ("tif", "nc") for end in ("", *SIDECARS))
_NOTABLE_SHARE = 0.05
FILES = ("predictions.csv", "regions.csv", "map.png", "totals.png", *_RASTERS)


class Map:
    """What to predict, and where. With no grid given, a grid over the sites."""

    def __init__(self, given: SpatialModel, arguments: Namespace, usual_target: str = "") -> None:
        self._arguments = arguments
        model = specification_of(given)
        self.target = arguments.target or usual_target or model.response.usual_target
        if arguments.thresholds:
            raise InputError("--thresholds goes with several formulas. For one, use --threshold.")
        if arguments.grid and (arguments.times or arguments.spacing):
            raise InputError("--times and --spacing are for the default grid, and GRID was given.")
        self.caption = "Predictions. Dots mark the sites."
        self.regions = pd.DataFrame()
        self.grid = inputs.with_covariates(self._cells(given), arguments, given.coords, given.crs)
        if not arguments.grid:
            self._fall_back_on_the_field(given)
        check_levels(0.95, arguments.quantiles, arguments.threshold)
        try:
            request = Request(model, self.grid, self.target)
        except InputError as error:
            raise InputError(f"Cannot predict {arguments.grid or 'the map'}. {error}") from error
        request.check_threshold(arguments.threshold)
        rows = request.rows
        rows.warn_if_misplaced(model.sites)
        self.notes = _beyond_the_data(request)
        self._regions = None
        if arguments.regions or arguments.area:
            self._regions = Regions(
                request, arguments.regions, inputs.number_or_column(arguments.area)
            )
        if arguments.raster:
            Lattice(
                model.reader.places.raw(rows.frame),
                given.lonlat,
                rows.points[:, -1] if given.time else None,
            )
        if "tif" in arguments.raster:
            import_extra("rasterio", "geo", "Writing GeoTIFF")
            if given.crs:
                parse_crs(given.crs)

    def write(self, fit: Fit, folder: Folder) -> dict[str, bytes]:
        """Predict, write the files, and return the report's pictures."""
        arguments = self._arguments
        request = Request(record_of(fit).model, self.grid, self.target)
        parts = []
        wanted = Wanted.of(request, 0.95, arguments.quantiles, arguments.threshold, None)

        def pieces() -> Iterator[pd.DataFrame]:
            for tile in tiles(
                stack_of(fit), request, wanted, not arguments.quiet, arguments.scheduler
            ):
                parts.append(tile)
                yield as_table(tile)

        folder.table_in_pieces("predictions.csv", pieces())
        prediction = joined(parts)
        for suffix in arguments.raster:
            write_raster(prediction, folder.claim(f"predictions.{suffix}"))
        folder.figure("map", plots.maps(prediction, fit.model))
        outlines: Any = {}
        if self._regions:
            rng = np.random.default_rng(fit.info["seed"] or 0)
            settings = arguments.threshold, 0.95, 1000, rng, not arguments.quiet
            self.regions = predict_regions(stack_of(fit), request, self._regions, *settings)
            folder.table("regions.csv", self.regions.reset_index())
            outlines = self._regions.polygons
        panels = (
            separate_maps(prediction, fit.model, outlines) if arguments.command != "predict" else []
        )
        images = {f"map {k}": as_png(panel, 130) for k, panel in enumerate(panels)}
        if "total" in self.regions and fit.model.time:
            images["totals"] = folder.figure("totals", totals_over_time(self.regions))
        return images

    def _cells(self, model: SpatialModel) -> pd.DataFrame:
        arguments = self._arguments
        if not arguments.grid:
            cells = 5000 if arguments.boundary or arguments.regions else 1500
            area = arguments.boundary or (
                arguments.regions if names_a_file(arguments.regions or "") else None
            )
            return make_grid(
                model,
                cells,
                spacing=arguments.spacing,
                boundary=area,
                times=arguments.times or None,
            )
        grid = specification_of(model).reader.places.reprojected(inputs.grid(arguments), model.crs)
        if not arguments.boundary:
            return grid
        points = specification_of(model).reader.places.raw(grid)
        return grid[
            np.any(
                [
                    inside(each, points, model.lonlat)
                    for each in read_polygons(arguments.boundary, specification_of(model).survey)
                ],
                axis=0,
            )
        ]

    def _fall_back_on_the_field(self, model: SpatialModel) -> None:
        arguments = self._arguments
        covariates = [
            name for name in specification_of(model).reader.covariates if name not in self.grid
        ]
        if not covariates or self.target.startswith("field"):
            return
        if (
            arguments.target
            or arguments.regions
            or arguments.area
            or arguments.threshold is not None
        ):
            raise InputError(
                f"That map needs {', '.join(covariates)} at every cell. Give them with --predict "
                "GRID, or --covariate NAME=FILE."
            )
        self.target = "field"
        self.caption = (
            "The spatial field alone: how far each place lies above or below the trend. To map "
            f"the response itself, give a grid that has {', '.join(covariates)} with --predict."
        )


def as_table(prediction: xr.Dataset) -> pd.DataFrame:
    """Return a prediction as the rows of predictions.csv."""
    names, points = coordinates_of(prediction)
    times = times_of(prediction)
    when = {} if times is None else {prediction.attrs["time"]: times}
    marks = {name: prediction[name].to_numpy() for name in MARKS}
    return pd.DataFrame(points, columns=names).assign(**when, **layers_of(prediction), **marks)


def _beyond_the_data(request: Request) -> list[str]:
    """Say how much of the map lies beyond the data, if a notable share does."""
    far, outside = (request.marks[name].mean() for name in MARKS)
    notes = []
    if far > _NOTABLE_SHARE:
        notes.append(
            f"{far:.0%} of the cells lie further from the data than the sites do from each other. "
            "Leaving out one row at a time understates the error there; --auto allows for that."
        )
    if outside > _NOTABLE_SHARE:
        notes.append(f"{outside:.0%} of the cells have a covariate outside the data's range.")
    return notes
