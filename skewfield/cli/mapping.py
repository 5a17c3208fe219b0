"""The map that a command makes: checked before the fit, and written after it."""

from argparse import Namespace

import pandas as pd

from skewfield.cli import inputs
from skewfield.data.geography import parse_crs
from skewfield.data.rasters import SIDECARS, Lattice, coordinates_of, layers_of, write_raster
from skewfield.errors import InputError, import_extra
from skewfield.models.grids import make_grid
from skewfield.models.spatial_model import SpatialModel, specification_of
from skewfield.report import plots
from skewfield.report.folder import Folder
from skewfield.results.fit import Fit
from skewfield.results.prediction import Request, check_levels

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
            Lattice(model.reader.places.raw(rows.frame), given.lonlat)
        if "tif" in arguments.raster:
            import_extra("rasterio", "geo", "Writing GeoTIFF")
            if given.crs:
                parse_crs(given.crs)

    def write(self, fit: Fit, folder: Folder) -> bytes:
        """Predict, write the files, and return the picture."""
        arguments = self._arguments
        prediction = fit.predict(
            self.grid,
            target=self.target,
            quantiles=arguments.quantiles,
            threshold=arguments.threshold,
            progress=not arguments.quiet,
        )
        names, points = coordinates_of(prediction)
        folder.table(
            "predictions.csv", pd.DataFrame(points, columns=names).assign(**layers_of(prediction))
        )
        for suffix in arguments.raster:
            write_raster(prediction, folder.claim(f"predictions.{suffix}"))
        return folder.figure("map", plots.maps(prediction, fit.model))

    def _use_own_grid(self, model: SpatialModel) -> None:
        self.grid, arguments = make_grid(model, 1500), self._arguments
        self.caption = (
            "Predictions over the sampled area. The sd is their uncertainty; dots mark the sites."
        )
        covariates = [
            name for name in specification_of(model).reader.covariates if name not in model.coords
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
