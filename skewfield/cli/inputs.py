"""From the command line's words to tables, models and options."""

import ast
import re
import warnings
from argparse import Namespace
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from skewfield.covariance import Matern
from skewfield.data import datasets
from skewfield.data.columns import folded
from skewfield.data.covariate_rasters import read_rasters
from skewfield.data.geography import parse_crs
from skewfield.data.tables import read_numbered
from skewfield.errors import InputError
from skewfield.parameters import Prior


def table(source: str, arguments: Namespace | None) -> pd.DataFrame:
    """Return a file or bundled set. Its rows are labelled as the user's editor numbers them."""
    if source in datasets.NAMES and not Path(source).is_file():
        return datasets.load(source)
    options = [
        getattr(arguments, name, None)
        for name in ("encoding", "delimiter", "decimal", "header", "sheet")
    ]
    with warnings.catch_warnings():  # The model names a bad cell if, and only if, it needs it.
        warnings.filterwarnings("ignore", "Column .* holds numbers, and also")
        return read_numbered(source, *options)


def grid(arguments: Namespace) -> pd.DataFrame:
    """Return the rows to predict. The flags for DATA apply too, if the grid needs any."""
    if (rows := vars(arguments).get("grid_rows")) is not None:
        return rows
    if arguments.command != "predict":
        with suppress(InputError):
            return table(arguments.grid, None)
    return table(arguments.grid, arguments)


def with_covariates(
    rows: pd.DataFrame, arguments: Namespace, coords: Any, crs: str | None
) -> pd.DataFrame:
    """Return the rows with a column from each --covariate raster that they do not have already."""
    files = {}
    for text in arguments.covariate:
        name, _, path = (part.strip() for part in text.partition("="))
        if not (name and path):
            raise InputError(f"--covariate takes NAME=FILE, not {text!r}.")
        if folded(name) not in map(folded, rows):
            files[name] = path
    return read_rasters(files, rows, coords=coords, crs=crs) if files else rows


def number_or_column(text: str | None) -> float | str | None:
    """Read a flag that takes either."""
    with suppress(ValueError):
        return None if text is None else float(text)
    return text


def model_arguments(arguments: Namespace) -> dict[str, Any]:
    """Return the arguments of the `SpatialModel` that the flags describe."""
    is_smoothness = re.fullmatch(r"\d*\.?\d+", arguments.kernel)
    if arguments.crs and find_spec("pyproj"):
        parse_crs(arguments.crs)
    plain = "formula coords family field nugget exposure trials lonlat crs transform censored zeros"
    plain += " anisotropic time time_format neighbours errors lattice link zero_formula adjacency"
    settings = {name: getattr(arguments, name) for name in plain.split()}
    settings["kernel"] = Matern(float(arguments.kernel)) if is_smoothness else arguments.kernel
    settings["field"] = None if arguments.field.lower() == "none" else arguments.field
    settings["detection_limit"] = number_or_column(arguments.detection_limit)
    crs = arguments.crs or ("EPSG:4326" if arguments.lonlat else None)
    settings |= {"kernel": Matern()} if arguments.kernel == "matern" else {}
    settings |= {
        "data": with_covariates(table(arguments.data, arguments), arguments, arguments.coords, crs),
        "priors": dict(map(_prior, arguments.prior)),
    }
    if getattr(arguments, "auto", False):  # It chooses whichever of these was not typed.
        typed = typed_flags(arguments)
        return {
            k: v
            for k, v in settings.items()
            if k not in ("field", "transform", "zeros", "anisotropic") or f"--{k}" in typed
        }
    return settings


def typed_flags(arguments: Namespace) -> set[str]:
    """Return the flags that were given, as opposed to left at their defaults."""
    return {word.partition("=")[0] for word in arguments.words}


def joint_arguments(arguments: Namespace) -> dict[str, Any]:
    """Return those of a `JointModel`. Each response's own may be given as NAME=VALUE,..."""
    if arguments.auto:
        raise InputError("--auto goes with one formula. Fit each joint model, and use sf.compare.")
    settings = model_arguments(arguments)
    for name in ("lattice", "zero_formula"):
        if settings.pop(name):
            raise InputError(f"--{name.replace('_', '-')} goes with one formula.")
    settings |= {"formulas": [settings.pop("formula"), *arguments.more], "ranges": arguments.ranges}
    if "--field" not in typed_flags(arguments):
        del settings["field"]
    for name in (
        "family",
        "transform",
        "censored",
        "detection_limit",
        "errors",
        "exposure",
        "trials",
    ):
        if isinstance(text := settings[name], str) and "=" in text:
            read = number_or_column if name == "detection_limit" else str
            settings[name] = {
                k: read(v) for k, _, v in (each.partition("=") for each in text.split(","))
            }
    return settings


def thresholds(arguments: Namespace) -> dict[str, float]:
    """Return each response's own threshold."""
    try:
        return {k: float(v) for k, _, v in (each.rpartition("=") for each in arguments.thresholds)}
    except ValueError as error:
        raise InputError(
            "--thresholds takes NAME=VALUE for each response, as in zinc=500."
        ) from error


def method_options(arguments: Namespace) -> dict[str, Any]:
    """Return the options for the fitting method."""
    options = {
        k: v for k in ("draws", "tune", "chains") if (v := getattr(arguments, k)) is not None
    }
    for text in arguments.option:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not equals:
            raise InputError(f"--option takes NAME=VALUE, not {text!r}.")
        try:
            options[name.replace("-", "_")] = ast.literal_eval(
                {"true": "True", "false": "False"}.get(value, value)
            )
        except (ValueError, SyntaxError):
            options[name.replace("-", "_")] = value
    return options


def _prior(text: str) -> tuple[str, Any]:
    """Read NAME=Family(key=number, ...) or NAME=number, evaluating nothing but literals."""
    try:
        # A term's own name may hold "=", as in beta[bs(x, df=3)[1]].
        if parts := re.fullmatch(r"\s*(\w+\[.*\]|\w+)\s*=\s*(.+)", text):
            match ast.parse(parts[2], mode="eval").body:
                case ast.Call(ast.Name(family), [], keywords):
                    return parts[1], Prior(
                        family, **{str(k.arg): ast.literal_eval(k.value) for k in keywords}
                    )
                case value:
                    return parts[1], ast.literal_eval(value)
    except InputError:
        raise
    except (ValueError, SyntaxError):
        pass
    raise InputError(f'--prior takes "lam=Normal(mu=0, sigma=3)" or phi=120, not {text!r}.')
