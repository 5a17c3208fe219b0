"""The map that a command makes: checked before the fit, and written after it."""

from argparse import Namespace
from collections.abc import Iterator
from functools import reduce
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
    Lattice,
    coordinates_of,
    layers_of,
    times_of,
    write_raster,
)
from skewfield.errors import InputError, import_extra
from skewfield.models.grids import make_grid
from skewfield.models.spatial_model import SpatialModel, specification_of
from skewfield.models.specification import Specification
from skewfield.report import answer, explorer, plots
from skewfield.report.folder import Folder
from skewfield.report.maps import separate_maps
from skewfield.report.style import as_png
from skewfield.report.totals import totals_over_time
from skewfield.results.fit import Fit, record_of, stack_of
from skewfield.results.predict.prediction import joined, tiles
from skewfield.results.predict.regional import predict_regions
from skewfield.results.predict.regions import Regions
from skewfield.results.predict.request import Request, Wanted, check_levels
from skewfield.workflow.choice.result import Choice

_CELLS_FOR_AREA = 5000
_NOTABLE_SHARE = 0.05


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
        self.caption = "Predictions. Dots mark the sites, and pale cells lie beyond the data."
        self.regions = pd.DataFrame()
        self.advised = pd.DataFrame()
        self.area_above = ""
        self.explorer: dict[str, Any] | None = None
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
        self._request = request
        self._regions = None
        if arguments.regions or arguments.area:
            area = inputs.number_or_column(arguments.area)
            self._regions = Regions(request, regions_asked(arguments, model), area)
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

    def notes(self, fit: Fit) -> list[str]:
        """Return what the report should say of where the map lies."""
        return _beyond_the_data(self._request, isinstance(fit, Choice))

    def write(self, fit: Fit, folder: Folder) -> dict[str, bytes]:
        """Predict, write the files, and return the report's pictures."""
        arguments = self._arguments
        request = Request(record_of(fit).model, self.grid, self.target)
        prediction = self._predict(fit, request, folder)
        for suffix in arguments.raster:
            write_raster(prediction, folder.claim(f"predictions.{suffix}"))
        folder.figure("map", plots.maps(prediction, fit.model))
        shared: dict[str, Any] = {"threshold": arguments.threshold, "progress": not arguments.quiet}
        shared["seed"] = fit.info["seed"] or 0
        outlines: Any = {}
        if self._regions:
            rng = np.random.default_rng(shared["seed"])
            settings = arguments.threshold, 0.95, 1000, rng, not arguments.quiet
            self.regions = predict_regions(stack_of(fit), request, self._regions, *settings)
            folder.table("regions.csv", self.regions.reset_index())
            outlines = self._regions.polygons
        advised = np.empty((0, len(fit.model.coords)))
        if arguments.next_sites:
            self.advised = fit.next_sites(self.grid, arguments.next_sites, **shared)
            folder.table("next_sites.csv", self.advised)
            advised = request.model.reader.places.raw(self.advised)
        if arguments.command == "predict":
            return {}
        sites = request.model.data.coordinates
        self.explorer = explorer.contents(self._explored, len(self.grid), sites, advised)
        if arguments.threshold is not None and not record_of(fit).is_pairwise:
            self.area_above = self._area_above(fit, request, prediction, shared)
        panels = separate_maps(prediction, fit.model, outlines, advised)
        images = {f"map {k}": as_png(panel, 130) for k, panel in enumerate(panels)}
        if "total" in self.regions and fit.model.time:
            images["totals"] = folder.figure("totals", totals_over_time(self.regions))
        return images

    def _predict(self, fit: Fit, request: Request, folder: Folder) -> xr.Dataset:
        """Write the table a tile at a time, and keep what the interactive map needs too."""
        arguments = self._arguments
        places = request.model.reader.places
        times = places.times(request.frame) if places.time else None
        shown = explorer.rows_to_show(places.raw(request.frame), times, 1)
        has_report = arguments.command != "predict"
        in_one_pass = has_report and len(shown) == len(self.grid)
        levels = [*arguments.quantiles, *explorer.LEVELS * in_one_pass]
        wanted = Wanted.of(request, 0.95, levels, arguments.threshold, None)
        parts = []

        def pieces() -> Iterator[pd.DataFrame]:
            for tile in tiles(
                stack_of(fit), request, wanted, not arguments.quiet, arguments.scheduler
            ):
                parts.append(tile)
                yield as_table(at_levels(tile, arguments.quantiles))

        folder.table_in_pieces("predictions.csv", pieces())
        self._explored = prediction = joined(parts)
        if has_report and not in_one_pass:
            settings = {"quantiles": explorer.LEVELS, "threshold": arguments.threshold}
            self._explored = fit.predict(
                self.grid.iloc[shown], target=self.target, progress=not arguments.quiet, **settings
            )
        return at_levels(prediction, arguments.quantiles)

    def _area_above(
        self, fit: Fit, request: Request, prediction: xr.Dataset, shared: dict[str, Any]
    ) -> str:
        """Say how much of the last time's map is above the threshold, from some of its cells."""
        rows = request.kept
        if fit.model.time:
            rows = rows[request.rows.points[:, -1] == request.rows.points[:, -1].max()]
        some = request.frame.iloc[np.random.default_rng(0).permutation(rows)[:_CELLS_FOR_AREA]]
        whole = fit.predict_regions(some, target=self.target, **shared)
        quantity = prediction.attrs.get("original_quantity", prediction.attrs["quantity"])
        return answer.area_above(whole, quantity, shared["threshold"])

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
        needs = arguments.target or arguments.regions or arguments.area or arguments.next_sites
        if needs or arguments.threshold is not None:
            raise InputError(
                f"That map needs {', '.join(covariates)} at every cell. Give them with --predict "
                "GRID, or --covariate NAME=FILE."
            )
        self.target = "field"
        self.caption = (
            "The spatial field alone: how far each place lies above or below the trend. To map "
            f"the response itself, give a grid that has {', '.join(covariates)} with --predict."
        )


def regions_asked(arguments: Namespace, model: Specification) -> Any:
    """Return --regions, or without it all that --boundary encloses, or else the whole grid."""
    if arguments.regions or not arguments.boundary:
        return arguments.regions
    return reduce(lambda a, b: a.union(b), read_polygons(arguments.boundary, model.survey))


def at_levels(prediction: xr.Dataset, levels: list[float]) -> xr.Dataset:
    """Return a prediction with only these of its quantiles."""
    if levels:
        return prediction.sel(quantile=list(dict.fromkeys(levels)))
    return prediction.drop_dims("quantile", errors="ignore")


def as_table(prediction: xr.Dataset) -> pd.DataFrame:
    """Return a prediction as the rows of predictions.csv."""
    names, points = coordinates_of(prediction)
    times = times_of(prediction)
    when = {} if times is None else {prediction.attrs["time"]: times}
    marks = {name: prediction[name].to_numpy() for name in MARKS}
    return pd.DataFrame(points, columns=names).assign(**when, **layers_of(prediction), **marks)


def _beyond_the_data(request: Request, was_chosen: bool) -> list[str]:
    """Say how much of the map lies beyond the data, if a notable share does."""
    far, outside = (request.marks[name].mean() for name in MARKS)
    notes = []
    if far > _NOTABLE_SHARE:
        notes.append(
            f"{far:.0%} of the cells lie further from the data than the sites do from each other."
            + " Leaving out one row at a time understates the error there; --auto allows for that."
            * (not was_chosen)
        )
    if outside > _NOTABLE_SHARE:
        notes.append(f"{outside:.0%} of the cells have a covariate outside the data's range.")
    return notes
