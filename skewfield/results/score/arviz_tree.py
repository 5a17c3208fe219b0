"""The ArviZ tree that users see and may edit, kept apart from the draws that a fit works from."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from skewfield.errors import SkewfieldWarning, list_some
from skewfield.models.joint_specification import JointSpecification
from skewfield.numerics.jit import Array
from skewfield.results.joint_layout import row_coords
from skewfield.results.layout import SAMPLE, sample_coords
from skewfield.results.record import Record
from skewfield.results.score.loo import under_every_draw


class _Deferred(BackendArray):
    def __init__(self, fit: Record, name: str, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.dtype = np.dtype(float)
        self._fit = fit
        self._name = name

    def __deepcopy__(self, memo: Any) -> "_Deferred":
        return self

    def __getitem__(self, key: Any) -> Array:
        each = [
            under_every_draw(k, True).groups[self._name]["y"].to_numpy() for k in self._fit.margins
        ]
        values = np.concatenate(each, axis=-1) if len(each) > 1 else each[0]
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, values.__getitem__
        )


def pointwise_group(fit: Record, name: str) -> xr.Dataset:
    """Return one of the leave-one-out groups, which is computed only when something reads it."""
    rows: Any = {"row": np.flatnonzero(fit.model.is_observed)}
    if isinstance(fit.model, JointSpecification):
        rows = row_coords(fit.model)
    shape = *fit.theta.shape[:2], len(rows["row"])
    values = indexing.LazilyIndexedArray(_Deferred(fit, name, shape))
    return xr.Dataset({"y": xr.Variable((*SAMPLE, "row"), values)}, sample_coords(fit.theta) | rows)


def with_additions(
    own: dict[str, xr.Dataset], shown: dict[str, xr.Dataset]
) -> dict[str, xr.Dataset]:
    """Return a fit's own groups, with the groups and variables that a user has added."""
    merged = shown | own
    lost = []
    for name in own.keys() & shown.keys():
        ours = own[name]
        theirs = shown[name]
        for key, variable in theirs.data_vars.items():
            fits = all(ours[d].equals(variable[d]) for d in variable.dims if d in ours.dims)
            if key not in ours and fits:
                merged[name] = merged[name].assign({key: variable})
            elif key not in ours or not variable.variable.equals(ours[key].variable):
                lost.append(f"{name}/{key}")
    if lost:
        warnings.warn(
            f"The file has the fit's own draws, without the edits to {list_some(sorted(lost))} in "
            "fit.idata. To keep those, use fit.idata.to_netcdf.",
            SkewfieldWarning,
            stacklevel=4,
        )
    return merged
