"""The map that a command makes: checked before the fit, and written after it."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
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
from skewfield.models.base import Model
from skewfield.models.grids import make_grid
from skewfield.models.joint_model import JointModel, model_of
from skewfield.models.joint_specification import JointSpecification
from skewfield.models.spatial_model import SpatialModel
from skewfield.models.specification import Specification, one_response
from skewfield.numerics.jit import Array
from skewfield.report import answer, explorer, plots
from skewfield.report.folder import Folder
from skewfield.report.maps import separate_maps
from skewfield.report.style import as_png
from skewfield.report.totals import totals_over_time
from skewfield.results.fit import Fit, record_of, stack_of
from skewfield.results.fitted import FittedModel
from skewfield.results.posterior import posterior_of
from skewfield.results.predict.prediction import joined, tiles
from skewfield.results.predict.regional import predict_regions
from skewfield.results.predict.regions import Regions
from skewfield.results.request import Request, Wanted, check_levels
from skewfield.results.several.cokriging import JointRequest
from skewfield.workflow.choice.result import Choice

_CELLS_FOR_AREA = 5000
_NOTABLE_SHARE = 0.05


class Map:
    """What to predict, and where. With no grid given, a grid over the sites.

    Attributes
    ----------
    threshold : float, dict or None
        As the fit's methods take it.
    """

    def __init__(self, given: Any, arguments: Namespace, usual_target: str = "") -> None:
        self._arguments = arguments
        self._model = model = model_of(given)
        self.threshold = self._threshold()
        self.target = arguments.target or usual_target or self._usual_target()
        if arguments.grid and (arguments.times or arguments.spacing):
            raise InputError("--times and --spacing are for the default grid, and GRID was given.")
        self.caption = "Predictions. Dots mark the sites, and pale cells lie beyond the data."
        self.regions = pd.DataFrame()
        self.advised = pd.DataFrame()
        self.area_above = ""
        self.explorer: dict[str, Any] | None = None
        self.grid = inputs.with_covariates(self._cells(given), arguments, given.coords, given.crs)
        if not arguments.grid:
            self._fall_back_on_the_field()
        check_levels(0.95, arguments.quantiles, arguments.threshold)
        self._request = request = self._checked_request()
        self._regions = None
        if arguments.regions or arguments.area:
            area = inputs.number_or_column(arguments.area)
            self._regions = Regions(request, regions_asked(arguments, model), area)
        if arguments.raster:
            request.places.require("A raster")
            rows = request.rows
            Lattice(
                model.places.raw(rows.frame),
                given.lonlat,
                rows.points[:, -1] if given.time else None,
            )
        if "tif" in arguments.raster:
            import_extra("rasterio", "geo", "Writing GeoTIFF")
            if given.crs:
                parse_crs(given.crs)

    def _margins(self) -> list[Specification]:
        return [one_response(self._model)]

    def _threshold(self) -> Any:
        if self._arguments.thresholds:
            raise InputError("--thresholds goes with several formulas. For one, use --threshold.")
        return self._arguments.threshold

    def _usual_target(self) -> str:
        return "rate" if self._model.has_counts else "response"

    def _checked_request(self) -> Request:
        with self._naming_the_grid():
            request = Request(one_response(self._model), self.grid, self.target)
        request.check_threshold(self.threshold)
        request.rows.warn_if_misplaced(self._model)
        return request

    @contextmanager
    def _naming_the_grid(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(
                f"Cannot predict {self._arguments.grid or 'the map'}. {error}"
            ) from error

    def notes(self, fit: FittedModel) -> list[str]:
        """Return what the report should say of where the map lies."""
        return _beyond_the_data(self._request, isinstance(fit, Choice))

    def write(self, fit: Any, folder: Folder) -> dict[str, bytes]:
        """Predict, write the files, and return the report's pictures."""
        arguments = self._arguments
        prediction = self._predict(fit, folder)
        for suffix in arguments.raster:
            write_raster(prediction, folder.claim(f"predictions.{suffix}"))
        has_places = bool(self._request.places.names)
        has_map = has_places or bool(self._request.model.terms.outlines)
        whole = folder.figure("map", plots.maps(prediction, fit.model)) if has_map else b""
        shared: dict[str, Any] = {"threshold": self.threshold, "progress": not arguments.quiet}
        shared["seed"] = fit.info["seed"] or 0
        if self._regions:
            self.regions = self._by_region(fit, self._regions, shared)
            folder.table("regions.csv", self.regions.reset_index())
        advised = np.empty((0, len(fit.model.coords)))
        if arguments.next_sites:
            self.advised = fit.next_sites(self.grid, arguments.next_sites, **shared)
            folder.table("next_sites.csv", self.advised)
            advised = self._request.places.raw(self.advised)
        if arguments.command == "predict" or not has_map:
            return {}
        if has_places:
            sites = self._model.places.raw(self._model.observed_frame)
            self.explorer = explorer.contents(self._explored, len(self.grid), sites, advised)
        else:
            self.caption = "Predictions for each area. A grey area has no row."
        return self._pictures(fit, prediction, advised, folder, shared) or {"map 0": whole}

    def _by_region(self, fit: Any, regions: Regions, shared: dict[str, Any]) -> pd.DataFrame:
        request = self._request.under(record_of(fit).model)
        settings = (
            self.threshold,
            0.95,
            1000,
            np.random.default_rng(shared["seed"]),
            shared["progress"],
        )
        return predict_regions(stack_of(fit), request, regions, *settings)

    def _pictures(
        self,
        fit: Any,
        prediction: xr.Dataset,
        advised: Array,
        folder: Folder,
        shared: dict[str, Any],
    ) -> dict[str, bytes]:
        """Return the page's maps, if it has others than the one in map.png."""
        has_area = self._request.places.names and posterior_of(record_of(fit)).has_joint_draws
        if self.threshold is not None and has_area:
            self.area_above = self._area_above(fit, self._request, prediction, shared)
        outlines = self._regions.polygons if self._regions else {}
        panels = separate_maps(prediction, fit.model, outlines, advised)
        images = {f"map {k}": as_png(panel, 130) for k, panel in enumerate(panels)}
        if "total" in self.regions and fit.model.time:
            images["totals"] = folder.figure("totals", totals_over_time(self.regions))
        return images

    def _rows_to_explore(self) -> Array:
        places, frame = self._request.places, self._request.frame
        if not places.names:
            return np.arange(len(frame))
        times = places.times(frame) if places.time else None
        return explorer.rows_to_show(places.raw(frame), times, len(self._margins()))

    def _predict(self, fit: Any, folder: Folder) -> xr.Dataset:
        """Write the table a tile at a time, and keep what the interactive map needs too."""
        arguments = self._arguments
        shown = self._rows_to_explore()
        has_report = arguments.command != "predict"
        in_one_pass = has_report and len(shown) == len(self.grid)
        levels = [*arguments.quantiles, *explorer.LEVELS * in_one_pass]
        parts = []

        def pieces() -> Iterator[pd.DataFrame]:
            for tile in self._tiles(fit, levels):
                parts.append(tile)
                yield as_table(at_levels(tile, arguments.quantiles))

        folder.table_in_pieces("predictions.csv", pieces())
        self._explored = prediction = joined(parts)
        if has_report and not in_one_pass:
            settings = {"quantiles": explorer.LEVELS, "threshold": self.threshold}
            self._explored = fit.predict(
                self.grid.iloc[shown], target=self.target, progress=not arguments.quiet, **settings
            )
        return at_levels(prediction, arguments.quantiles)

    def _tiles(self, fit: Any, levels: list[float]) -> Iterator[xr.Dataset]:
        arguments = self._arguments
        request = self._request.under(record_of(fit).model)
        wanted = Wanted.of(request, 0.95, levels, self.threshold, None)
        return tiles(stack_of(fit), request, wanted, not arguments.quiet, arguments.scheduler)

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

    def _cells(self, model: Any) -> pd.DataFrame:
        arguments = self._arguments
        places = self._model.places
        if not (arguments.grid or self._model.has_field):  # With no field, the rows are the map.
            return model.data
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
        grid = inputs.grid(arguments)
        grid = places.in_table(grid).reprojected(grid, model.crs)
        if not arguments.boundary:
            return grid
        points = places.raw(grid)
        return grid[
            np.any(
                [
                    inside(each, points, model.lonlat)
                    for each in read_polygons(arguments.boundary, self._model.survey)
                ],
                axis=0,
            )
        ]

    def _fall_back_on_the_field(self) -> None:
        arguments = self._arguments
        margins = self._margins()
        needed = dict.fromkeys(name for margin in margins for name in margin.reader.covariates)
        covariates = [name for name in needed if name not in self.grid]
        if not covariates or margins[0].is_a_term(self.target):
            return
        needs = arguments.target or arguments.regions or arguments.area or arguments.next_sites
        if needs or self.threshold is not None:
            raise InputError(
                f"That map needs {', '.join(covariates)} at every cell. Give them with --predict "
                "GRID, or --covariate NAME=FILE."
            )
        self.target = "field"
        self.caption = (
            "The spatial field alone: how far each place lies above or below the trend. To map "
            f"the response itself, give a grid that has {', '.join(covariates)} with --predict."
        )


class JointMap(Map):
    """The same for several responses, each of which may have a threshold."""

    _model: JointSpecification

    def _margins(self) -> list[Specification]:
        return self._model.margins

    def _threshold(self) -> Any:
        if self._arguments.threshold is not None or self._arguments.scheduler:
            flag = "--scheduler" if self._arguments.scheduler else "--threshold"
            raise InputError(f"{flag} goes with one formula. Several take --thresholds NAME=VALUE.")
        return inputs.thresholds(self._arguments) or None

    def _checked_request(self) -> Request:
        with self._naming_the_grid():
            request = JointRequest(self._model, self.grid, self.target)
        request.thresholds(self.threshold)
        self.caption = (
            "A row for each response, in its own units." if self.target != "field" else self.caption
        )
        return request.base

    def _tiles(self, fit: Any, levels: list[float]) -> Iterator[xr.Dataset]:
        # Each row's responses inform the others', so the rows cannot be taken in pieces.
        settings = {"target": self.target, "threshold": self.threshold}
        yield fit.predict(
            self.grid, quantiles=levels, progress=not self._arguments.quiet, **settings
        )

    def _by_region(self, fit: Any, regions: Regions, shared: dict[str, Any]) -> pd.DataFrame:
        by = regions_asked(self._arguments, self._model)
        area = inputs.number_or_column(self._arguments.area)
        return fit.predict_regions(self.grid, by, area=area, target=self.target, **shared)

    def _pictures(
        self,
        fit: Any,
        prediction: xr.Dataset,
        advised: Array,
        folder: Folder,
        shared: dict[str, Any],
    ) -> dict[str, bytes]:
        return {}


def map_of(model: SpatialModel | JointModel, arguments: Namespace, usual_target: str = "") -> Map:
    """Return the map that the flags ask of a model."""
    return (JointMap if isinstance(model, JointModel) else Map)(model, arguments, usual_target)


def regions_asked(arguments: Namespace, model: Model) -> Any:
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
    if areas := prediction.attrs.get("areas"):
        when[areas] = prediction[areas].to_numpy()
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
