"""The saved form of a fit: ArviZ's netCDF layout, plus the model as JSON and its data as arrays."""

import json
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skewfield.errors import InputError, SkewfieldWarning
from skewfield.models.priors import prior_from_json, prior_to_json
from skewfield.models.spatial_model import SpatialModel
from skewfield.numerics.kernels import Matern
from skewfield.runtime import atomic_path

FORMAT = 1
_DATA = "model_data"


def write(
    path: str | os.PathLike[str], model: SpatialModel, tree: xr.DataTree, info: dict[str, Any]
) -> None:
    """Write the file whole, or leave what was there untouched."""
    if not Path(path).parent.is_dir():
        raise InputError(f"Cannot save to {path}: the folder {Path(path).parent} does not exist.")
    described = {
        "settings": model._settings() | {"kernel": model.kernel.nu},
        "priors": {label: prior_to_json(prior) for label, prior in model.priors.items()},
        "terms": model.terms,
        "citation": model.citation,
    }
    attrs = {
        "skewfield_format": FORMAT,
        "skewfield_model": json.dumps(described),
        "skewfield_fit": json.dumps(info),
    }
    groups = {name: node.to_dataset() for name, node in tree.children.items()}
    groups[_DATA] = _encode_table(model.data)
    # Checksums turn a damaged file into an error, not a wrong map.
    encoding = {
        f"/{name}": {
            k: {"fletcher32": True}
            for k, v in group.items()
            if v.size and v.ndim and v.dtype.kind in "fi"
        }
        for name, group in groups.items()
    }
    with atomic_path(path) as scratch:
        whole = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs)} | groups)
        whole.to_netcdf(scratch, engine="h5netcdf", encoding=encoding)


@contextmanager
def opened(
    path: str | os.PathLike[str],
) -> Iterator[tuple[SpatialModel, dict[str, xr.Dataset], dict[str, Any]]]:
    """Yield a file's model, groups and info; any inconsistency in them becomes an InputError."""
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="access") as tree:
            _check_format(path, tree.attrs.get("skewfield_format"))
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
            described, info = (json.loads(tree.attrs[f"skewfield_{k}"]) for k in ("model", "fit"))
        groups = {name: group.drop_encoding() for name, group in groups.items()}
        yield _rebuild(described, _decode_table(groups.pop(_DATA))), groups, info
    except InputError:
        raise
    except (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(
            f"{path} is truncated, damaged or not a skewfield fit ({type(error).__name__}: "
            f"{str(error)[:100]}). Copy it again, or refit."
        ) from error


def _check_format(path: object, version: Any) -> None:
    if version is None:
        raise InputError(f"{path} is a netCDF file, but not a skewfield fit.")
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, newer than the {FORMAT} that this version reads. "
            "Upgrade skewfield."
        )


def _rebuild(described: dict[str, Any], data: pd.DataFrame) -> SpatialModel:
    settings = described["settings"] | {"kernel": Matern(described["settings"]["kernel"])}
    priors = {label: prior_from_json(prior) for label, prior in described["priors"].items()}
    with warnings.catch_warnings():  # These were given when the model was first made.
        warnings.simplefilter("ignore", SkewfieldWarning)
        model = SpatialModel(data=data, priors=priors, **settings)
    if model.terms != described["terms"]:
        raise ValueError("its formula no longer gives the terms that were fitted")
    model.citation = described["citation"]
    return model


def _encode_table(frame: pd.DataFrame) -> xr.Dataset:
    """Store columns by position, since netCDF restricts names; text becomes codes and levels."""
    variables = {}
    index = pd.Series(frame.index.to_flat_index(), name=None)
    for position, column in enumerate([index, *(frame[name] for name in frame)]):
        attrs = {"column": str(column.name)}
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
            values = column.to_numpy()
        elif pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column):
            values = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            is_factor = isinstance(column.dtype, pd.CategoricalDtype)
            values, levels = (
                (column.cat.codes.to_numpy(), column.cat.categories)
                if is_factor
                else pd.factorize(column)
            )
            attrs["categories" if is_factor else "levels"] = json.dumps(
                levels.tolist(), default=str
            )
        variables[f"column_{position}"] = ("table_row", values, attrs)
    return xr.Dataset(variables)


def _decode_table(stored: xr.Dataset) -> pd.DataFrame:
    columns = []
    for position in range(len(stored)):
        variable = stored[f"column_{position}"]
        values: Any = variable.to_numpy()
        if "categories" in variable.attrs:
            values = pd.Categorical.from_codes(values, json.loads(variable.attrs["categories"]))
        elif "levels" in variable.attrs:
            levels = [*json.loads(variable.attrs["levels"]), None]
            values = pd.Series(
                [tuple(v) if isinstance(v := levels[c], list) else v for c in values]
            ).array
        columns.append((variable.attrs["column"], values))
    return pd.DataFrame(dict(columns[1:]), index=pd.Index(columns[0][1]))
