"""The saved form of a fit: ArviZ's netCDF layout, plus the model as JSON and its data as arrays."""

import json
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from skewfield.covariance import Matern
from skewfield.data.adjacency import Adjacency
from skewfield.errors import InputError, SkewfieldWarning
from skewfield.files import netcdf_bytes, write_file
from skewfield.models.conventions import Conventions
from skewfield.models.plan import Plan
from skewfield.models.spatial_model import SavedModel, SpatialModel, specification_of
from skewfield.models.specification import Specification
from skewfield.parameters import prior_from_json, prior_to_json
from skewfield.results.storage.migration import (
    earlier_conventions,
    migrate_format_1,
    migrate_format_2,
    migrate_format_3,
    rename_left_out_draws,
)
from skewfield.results.storage.table import decode_table, encode_table

FORMAT = 4
_DATA = "model_data"


def groups_of(tree: xr.DataTree) -> dict[str, xr.Dataset]:
    """Return a tree's groups, at any depth, by path."""
    return {node.path[1:]: node.to_dataset(inherit=False) for node in tree.descendants}


def describe(model: SpatialModel) -> dict[str, Any]:
    """Return all but a model's data, as `rebuild` takes it."""
    return {
        "settings": _plain_settings(specification_of(model)),
        "priors": {label: prior_to_json(prior) for label, prior in model.priors.items()},
        "conventions": specification_of(model).conventions.to_json(),
        "terms": model.terms,
        "citation": model.citation,
    }


def as_json(value: Any) -> str:
    """Write plain data, which may hold NumPy's numbers."""
    return json.dumps(value, default=_plain)


def write(
    path: str | os.PathLike[str],
    model: SpatialModel,
    groups: dict[str, xr.Dataset],
    info: dict[str, Any],
    plan: Plan,
) -> None:
    """Write the file whole, or leave what was there untouched."""
    described = describe(model)
    _check_survives(model, described, encode_table(model.data))
    write_described(path, described, model.data, groups, info, plan)


def write_described(
    path: str | os.PathLike[str],
    described: dict[str, Any],
    table: pd.DataFrame,
    groups: dict[str, xr.Dataset],
    info: dict[str, Any],
    plan: Plan,
) -> None:
    """Write any kind of model, given its description and its table."""
    if not Path(path).parent.is_dir():
        raise InputError(f"Cannot save to {path}: the folder {Path(path).parent} does not exist.")
    attrs = {
        "skewfield_format": FORMAT,
        "skewfield_model": as_json(described),
        "skewfield_fit": as_json(info),
        "skewfield_plan": as_json(plan.to_json()),
    }
    groups = dict(groups)
    groups[_DATA] = encode_table(table)
    # Checksums turn a damaged file into an error, not a wrong map.
    encoding = {
        f"/{name}": {
            k: {"fletcher32": True}
            for k, v in group.items()
            if v.size and v.ndim and v.dtype.kind in "fi"
        }
        for name, group in groups.items()
    }
    whole = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs)} | groups)
    write_file(path, netcdf_bytes(whole, encoding))


class Contents(NamedTuple):
    """What a file holds."""

    version: int
    described: dict[str, Any]
    table: pd.DataFrame
    groups: dict[str, xr.Dataset]
    info: dict[str, Any]
    plan: Plan | None
    """None before format 4."""


def single_model(contents: Contents) -> SpatialModel:
    """Return a single response's model, and bring its groups and info up to date in place."""
    version, described, table, groups, info, _ = contents
    if version < 3:
        described["conventions"] = earlier_conventions(described, table, info).to_json()
    model = rebuild(described, table)
    if version < 4:
        migrate_format_3(specification_of(model), info)
    if version < 3:
        migrate_format_2(specification_of(model), groups)
    if version == 1:
        migrate_format_1(specification_of(model), groups, info)
    return model


@contextmanager
def opened(
    path: str | os.PathLike[str],
) -> Iterator[Contents]:
    """Yield what a file holds. Any inconsistency in it, found then or later, is an InputError."""
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="access") as tree:
            version: Any = tree.attrs.get("skewfield_format")
            _check_format(path, version)
            groups = {name: group.load() for name, group in groups_of(tree).items()}
            described, info = (json.loads(tree.attrs[f"skewfield_{k}"]) for k in ("model", "fit"))
            plan = Plan.from_json(json.loads(tree.attrs["skewfield_plan"])) if version > 3 else None
        groups = {name: group.drop_encoding() for name, group in groups.items()}
        if version < 4:
            rename_left_out_draws(groups)
        table = decode_table(groups.pop(_DATA))
        yield Contents(version, described, table, groups, info, plan)
    except InputError:
        raise
    except (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(
            f"{path} is truncated, damaged or not a skewfield fit ({type(error).__name__}: "
            f"{str(error)[:100]}). Copy it again, or refit."
        ) from error


def _plain_settings(model: Specification) -> dict[str, Any]:
    """Return the settings with each part as its name, or a Matérn kernel as its smoothness."""
    for part in (model.kernel, model.field, model.response, *model.settings.extra_terms):
        if not type(part).__module__.startswith("skewfield."):
            raise InputError(
                f"A fit that uses your own {type(part).__name__} cannot be saved, because a file "
                "never carries code. Keep its draws with fit.idata.to_netcdf, or save its maps."
            )
    kernel = model.kernel.nu if isinstance(model.kernel, Matern) else str(model.kernel)
    field = model.field.name if model.has_field else None
    names = {"kernel": kernel, "field": field, "family": model.response.name}
    adjacency: Any = model.settings.adjacency and asdict(model.settings.adjacency)
    if not isinstance(model.settings.transform, str | None):
        raise InputError("A calibration's fit cannot be saved: other data set its transform.")
    return model.settings.as_keywords() | names | {"adjacency": adjacency}


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise InputError(f"fit.info holds a {type(value).__name__}, which cannot be saved. Remove it.")


def _check_survives(model: SpatialModel, described: dict[str, Any], table: xr.Dataset) -> None:
    """Refuse to write a file that would load as another model, or not at all."""
    try:
        ours, theirs = (
            specification_of(m).data for m in (model, rebuild(described, decode_table(table)))
        )
        np.testing.assert_array_equal(theirs.design, ours.design)
        np.testing.assert_array_equal(theirs.y, ours.y)
        if ours.loading is not None:
            np.testing.assert_equal((theirs.loading != ours.loading).nnz, 0)
    except (AssertionError, ValueError, TypeError) as error:
        raise InputError(
            "The model's data would not load as they were fitted. Leave model.data as it was, and "
            "give factors plain text or numbers as levels."
        ) from error


def _check_format(path: object, version: Any) -> None:
    if version is None:
        raise InputError(f"{path} is a netCDF file, but not a skewfield fit.")
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, newer than the {FORMAT} that this version reads. "
            "Upgrade skewfield."
        )


def rebuild(described: dict[str, Any], data: pd.DataFrame) -> SpatialModel:
    """Return the model that `describe` described."""
    kernel = described["settings"]["kernel"]
    settings = described["settings"] | {
        "kernel": kernel if isinstance(kernel, str) else Matern(kernel)
    }
    if settings.get("adjacency"):
        settings["adjacency"] = Adjacency(**settings["adjacency"])
    priors = {label: prior_from_json(prior) for label, prior in described["priors"].items()}
    conventions = Conventions.from_json(described["conventions"])
    with warnings.catch_warnings():  # These were given when the model was first made.
        warnings.simplefilter("ignore", SkewfieldWarning)
        model = SavedModel(conventions, data=data, priors=priors, **settings)
    if model.terms != described["terms"]:
        raise ValueError("its formula no longer gives the terms that were fitted")
    model.citation = described["citation"]
    return model
