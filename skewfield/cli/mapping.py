"""The map that a command makes: checked before the fit, and written after it."""

from argparse import Namespace
from collections.abc import Iterator

import pandas as pd

from skewfield.cli import inputs
from skewfield.data.geography import parse_crs
from skewfield.data.rasters import (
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
from skewfield.results.fit import Fit, record_of
from skewfield.results.prediction import Request, Wanted, check_levels, joined, tiles

_RASTERS = (f"predictions.{kind}{end}" for kind in ("tif", "nc") for end in ("", *SIDECARS))
FILES = ("predictions.csv", "map.png", *_RASTERS)


class Map:
    """What to predict, and where. With no grid given, a grid over the sites."""

    def __init__(self, given: SpatialModel, arguments: Namespace) -> None:
        self._arguments, model = arguments, specification_of(given)
        self.target = arguments.target or (
            "rate" if model.response.has_latent_field else "response"
        )
        self.caption = (
            "Predictions at the rows given. The sd is their uncertainty; dots mark the sites."
        )
        if arguments.grid and arguments.times:
            raise InputError(
                "--times is for the default grid. Give GRID a column of times instead."
            )
        if arguments.grid:
            self.grid = inputs.grid(arguments)
        else:
            self._use_own_grid(given)
        check_levels(0.95, arguments.quantiles, arguments.threshold)
        try:
            request = Request(model, self.grid, self.target)
        except InputError as error:
            raise InputError(f"Cannot predict {arguments.grid or 'the map'}. {error}") from error
        request.check_threshold(arguments.threshold)
        rows = request.rows
        rows.warn_if_misplaced(model.sites)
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

    def write(self, fit: Fit, folder: Folder) -> bytes:
        """Predict, write the files, and return the picture."""
        arguments = self._arguments
        request, parts = Request(record_of(fit).model, self.grid, self.target), []
        wanted = Wanted.of(request, 0.95, arguments.quantiles, arguments.threshold, None)

        def pieces() -> Iterator[pd.DataFrame]:
            for tile in tiles(
                record_of(fit), request, wanted, not arguments.quiet, arguments.scheduler
            ):
                parts.append(tile)
                (names, points), times = coordinates_of(tile), times_of(tile)
                when = {} if times is None else {tile.attrs["time"]: times}
                yield pd.DataFrame(points, columns=names).assign(**when, **layers_of(tile))

        folder.table_in_pieces("predictions.csv", pieces())
        prediction = joined(parts)
        for suffix in arguments.raster:
            write_raster(prediction, folder.claim(f"predictions.{suffix}"))
        return folder.figure("map", plots.maps(prediction, fit.model))

    def _use_own_grid(self, model: SpatialModel) -> None:
        arguments = self._arguments
        self.grid = make_grid(model, 1500, times=arguments.times or None)
        self.caption = (
            "Predictions over the sampled area. The sd is their uncertainty; dots mark the sites."
        )
        covariates = [
            name for name in specification_of(model).reader.covariates if name not in self.grid
        ]
        if not covariates or self.target == "field":
            return
        if arguments.target or arguments.threshold is not None:
            raise InputError(
                f"That map needs {', '.join(covariates)} at every cell. Give them with --predict "
                "GRID."
            )
        self.target = "field"
        self.caption = (
            "The spatial field alone: how far each place lies above or below the trend. To map "
            f"the response itself, give a grid that has {', '.join(covariates)} with --predict."
        )
