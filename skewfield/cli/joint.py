"""What the commands do with several formulas, or with a saved joint fit."""

import shlex
from argparse import Namespace
from typing import Any

import pandas as pd

from skewfield.cli import inputs, mapping, outputs
from skewfield.data.rasters import write_raster
from skewfield.errors import InputError
from skewfield.joint.fit import JointFit
from skewfield.joint.methods import check_method, fit_jointly
from skewfield.joint.model import JointModel
from skewfield.report import explorer, joint, plots
from skewfield.report.folder import Folder

_REPORT = ("summary.csv", "variogram.png", "report.html", *outputs.JOINT_TABLES)
_SHARED = "data", "coords", "kernel", "lonlat", "crs", "censored", "detection_limit", "neighbours"
_FOR_ONE_RESPONSE = (
    "--auto --family --field --nugget --no-nugget --exposure --trials --errors --zeros "
    "--anisotropic --time --time-format --prior --threshold --target --scheduler --times "
    "--next-sites"
)


def fit(arguments: Namespace) -> None:
    """Fit several responses together."""
    settings = inputs.model_arguments(arguments)
    options = inputs.method_options(arguments)
    check_method(arguments.method, options)
    transform = arguments.transform
    if transform and "=" in transform:
        transform = dict(each.partition("=")[::2] for each in transform.split(","))
    formulas = [arguments.formula, *arguments.more]
    shared = {key: settings[key] for key in _SHARED}
    model = JointModel(formulas, transform=transform, ranges=arguments.ranges, **shared)
    grid = _grid(model, arguments)
    writes = ["fit.nc", *_REPORT, *outputs.of_the_map(arguments)]
    with outputs.results_folder(arguments, writes, outputs.MAP) as folder:
        progress = not arguments.quiet
        result = fit_jointly(model, arguments.method, arguments.seed, progress, options)
        result.save(folder.claim("fit.nc"))
        print(result, end="\n\n")
        _write(result, grid, folder, arguments)
    outputs.say_where(arguments)


def from_saved(result: JointFit, arguments: Namespace) -> None:
    """Predict from a saved joint fit, or report on it."""
    grid = _grid(result.model, arguments)
    writes = [*(_REPORT if arguments.command == "report" else ()), *outputs.of_the_map(arguments)]
    with outputs.results_folder(arguments, writes, outputs.MAP) as folder:
        _write(result, grid, folder, arguments)
    outputs.say_where(arguments)


def _grid(model: JointModel, arguments: Namespace) -> pd.DataFrame:
    """Return the rows to predict, once each response has checked them."""
    typed = {word.partition("=")[0] for word in arguments.words}
    if unusable := [flag for flag in _FOR_ONE_RESPONSE.split() if flag in typed]:
        raise InputError(
            f"{unusable[0]} goes with one formula. Several take --transform, --kernel, --ranges, "
            "--neighbours and --thresholds NAME=VALUE."
        )
    if unknown := set(_thresholds(arguments)) - set(model.responses):
        raise InputError(f"--thresholds names {unknown.pop()!r}, which is no response.")
    asked = Namespace(**vars(arguments) | {"target": "response", "thresholds": []})
    by_size = sorted(model.marginals.values(), key=lambda each: len(each.missing_rows))
    return [mapping.Map(each, asked) for each in by_size][0].grid  # noqa: RUF015


def _thresholds(arguments: Namespace) -> dict[str, float]:
    try:
        return {k: float(v) for k, _, v in (each.rpartition("=") for each in arguments.thresholds)}
    except ValueError as error:
        raise InputError(
            "--thresholds takes NAME=VALUE for each response, as in zinc=500."
        ) from error


def _write(result: JointFit, grid: pd.DataFrame, folder: Folder, arguments: Namespace) -> None:
    shared: dict[str, Any] = {"threshold": _thresholds(arguments), "progress": not arguments.quiet}
    prediction = result.predict(grid, quantiles=arguments.quantiles, **shared)
    folder.table("predictions.csv", mapping.as_table(prediction))
    for suffix in arguments.raster:
        write_raster(prediction, folder.claim(f"predictions.{suffix}"))
    images = {"map": folder.figure("map", plots.maps(prediction))}
    regions = pd.DataFrame()
    if arguments.regions or arguments.area:
        area = inputs.number_or_column(arguments.area)
        seed = result.info["seed"]
        by = mapping.regions_asked(arguments, result.model.specifications[0])
        regions = result.predict_regions(grid, by, area=area, seed=seed, **shared)
        folder.table("regions.csv", regions.reset_index())
    if arguments.command == "predict":
        return
    folder.table("summary.csv", result.summary().rename_axis("parameter").reset_index())
    folder.table("correlations.csv", result.correlations().reset_index())
    folder.table("scores.csv", result.loo().reset_index())
    images["variogram"] = folder.figure("variogram", joint.cross_variograms(result))
    places = result.model.specifications[0].reader.places
    shown = explorer.rows_to_show(places.raw(grid), None, len(result.model.responses))
    explored = result.predict(grid.iloc[shown], quantiles=explorer.LEVELS, **shared)
    sites = places.raw(result.model.data)
    contents = explorer.contents(explored, len(grid), sites, sites[:0])
    command = shlex.join(["skewfield", *arguments.words])
    folder.write(
        "report.html",
        joint.render(result, images, contents, regions, command, arguments.notes).encode(),
    )
