"""The ArviZ tree that users see and may edit, kept apart from the draws that a fit works from.

ArviZ takes rows to be independent given a draw, so it uses one group for two purposes that a
field's rows cannot serve with the same numbers:

| Group | Usually holds | But |
| `log_likelihood` | Each row's density given the others | Power-scaling needs the joint density |
| `posterior_predictive` | Whole new data sets | Leave-one-out needs each row given the others |

The second of each pair has a group of its own, and is also what those functions of ArviZ are given.
"""

import inspect
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from skewfield.errors import SkewfieldWarning, list_some
from skewfield.models.joint_specification import JointSpecification
from skewfield.numerics.jit import Array
from skewfield.results.joint_layout import row_coords
from skewfield.results.layout import SAMPLE, sample_coords, with_zero_part
from skewfield.results.posterior import posterior_of
from skewfield.results.record import FitRecord, Record
from skewfield.results.score.loo import LeaveOneOut, has_groups, pointwise_coords, under_every_draw
from skewfield.results.score.prior import log_prior_group, prior_group
from skewfield.results.score.pymc_variables import pymc_variables
from skewfield.results.score.replicates import replicates

POINTWISE_GROUPS = ("log_likelihood", "loo_predictive", "posterior_predictive")
_POWER_SCALING = ("arviz_stats.psense",)
_LEAVING_OUT = ("arviz_stats.loo", "arviz_plots.plots.loo_")


class _Deferred(BackendArray):
    """Values that are computed only when something reads them."""

    def __init__(self, compute: Callable[[], Array], shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.dtype = np.dtype(float)
        self._compute = compute

    def __deepcopy__(self, memo: Any) -> "_Deferred":
        return self

    def __getitem__(self, key: Any) -> Array:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, self._compute().__getitem__
        )


def _deferred(compute: Callable[[], Array], coords: dict[str, Any], dims: tuple) -> xr.Dataset:
    shape = tuple(len(coords[name]) for name in dims)
    values = indexing.LazilyIndexedArray(_Deferred(compute, shape))
    return xr.Dataset({"y": xr.Variable(dims, values)}, coords)


def _is_read_by(modules: tuple[str, ...]) -> bool:
    frame = inspect.currentframe()
    while frame and not frame.f_globals.get("__name__", "").startswith(modules):
        frame = frame.f_back
    return frame is not None


def _pointwise(fit: Record, name: str) -> Array:
    """Return one of `POINTWISE_GROUPS`, as it was saved or else afresh."""
    if name in fit.groups:
        return fit.groups[name]["y"].to_numpy()

    def of(margin: FitRecord) -> Array:
        if name != "posterior_predictive":
            return under_every_draw(margin, True).groups[name]["y"].to_numpy()
        values = replicates(margin, np.arange(len(margin.draws)))
        return values.reshape(*fit.theta.shape[:2], -1)

    return fit.keeping(name, lambda: np.concatenate(list(map(of, fit.margins)), axis=-1))


def _joint_log_likelihood(fit: Record) -> Array:
    values = fit.keeping("log_likelihoods", posterior_of(fit.margins[0]).log_likelihoods)
    return values.reshape(fit.theta.shape[:2])


def _as_its_reader_needs(fit: Record, name: str) -> Array:
    if name == "log_likelihood" and _is_read_by(_POWER_SCALING):
        rows = len(fit.model.trend)
        return np.repeat(_joint_log_likelihood(fit)[..., None] / rows, rows, axis=-1)
    if name == "posterior_predictive" and _is_read_by(_LEAVING_OUT):
        return _pointwise(fit, "loo_predictive")
    return _pointwise(fit, name)


def pointwise_group(fit: Record, name: str) -> xr.Dataset:
    """Return one of `POINTWISE_GROUPS`, which is computed only when something reads it."""
    rows: Any = {"row": np.flatnonzero(fit.model.is_observed)}
    if isinstance(fit.model, JointSpecification):
        rows = row_coords(fit.model)
    compute = partial(_as_its_reader_needs, fit, name)
    return _deferred(compute, sample_coords(fit.theta) | rows, (*SAMPLE, "row"))


def thinned_groups(scored: LeaveOneOut) -> dict[str, xr.Dataset]:
    """Return `POINTWISE_GROUPS` for only the draws that have been scored."""
    coords = pointwise_coords(scored.fit, scored.draws)
    values = replicates(scored.fit, scored.chosen).reshape([len(k) for k in coords.values()])
    new = xr.Dataset({"y": (tuple(coords), values)}, coords)
    return scored.groups | {"posterior_predictive": new}


def extend_tree(tree: xr.DataTree, fit: Record) -> None:
    """Add to a tree whichever of a fit's derived groups it lacks."""
    if "joint_log_likelihood" not in tree.children and all(map(has_groups, fit.margins)):
        for name in POINTWISE_GROUPS:
            own = tree[name].to_dataset() if name in tree.children else xr.Dataset()
            tree[name] = xr.DataTree(own.assign(pointwise_group(fit, name)))
        joint = _deferred(partial(_joint_log_likelihood, fit), sample_coords(fit.theta), SAMPLE)
        tree["joint_log_likelihood"] = xr.DataTree(joint)


def first_tree(fit: Record) -> xr.DataTree:
    """Return a copy of a fit's groups, with its priors and what PyMC needs of its draws."""
    groups = dict(fit.groups)
    if isinstance(fit, FitRecord):
        groups["posterior"] = groups["posterior"].assign(pymc_variables(fit))
    # Another sampler's draws may be of other priors than the model's.
    if fit.plan.is_bayesian and fit.plan.integrates != "fields":
        groups.setdefault("log_prior", log_prior_group(fit.model, fit.theta))
        if isinstance(fit, FitRecord) and "prior" not in groups:
            groups["prior"] = prior_group(fit.model, fit.theta.shape[:2])
    if isinstance(fit, FitRecord) and fit.zero:
        of_zeros = first_tree(fit.zero)
        for name in groups.keys() & {"posterior", "prior", "log_prior"}:
            groups[name] = with_zero_part(groups[name], of_zeros[name].to_dataset())
    return xr.DataTree.from_dict(groups).copy(deep=True)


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
