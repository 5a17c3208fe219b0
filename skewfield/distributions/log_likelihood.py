"""Leave-one-out conditionals for the observed fields of a PyMC model."""

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pytensor.graph import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from skewfield.distributions.spatial_field import is_field, parts_of
from skewfield.errors import InputError
from skewfield.numerics.jit import Array
from skewfield.runtime import progress_bar, thread_map


def compute_log_likelihood(
    idata: xr.DataTree, *, model: pm.Model | None = None, progress: bool = True
) -> xr.DataTree:
    """Add log p(yᵢ | y₋ᵢ, θ) for each observed `SpatialField`, as ``az.loo`` needs.

    PyMC's function of this name gives a field one joint density, which makes ``az.loo`` treat the
    whole survey as a single observation.

    Parameters
    ----------
    idata : DataTree
        The model's draws. Its ``log_likelihood`` group gains a variable for each observed field,
        and keeps any others.
    model : pymc.Model, optional
        By default, the one whose ``with`` block this is in.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    DataTree
        The same tree.

    Raises
    ------
    InputError
        If the model has no observed field, or the draws lack a variable that a field depends on.

    References
    ----------
    Bürkner, Gabry and Vehtari (2021), Efficient leave-one-out cross-validation for Bayesian
    non-factorized normal and Student-t models.

    Examples
    --------
    >>> import pymc as pm, skewfield as sf, xarray as xr
    >>> draws = xr.Dataset({"phi": (("chain", "draw"), [[1.0, 2.0]])})
    >>> with pm.Model():
    ...     y = sf.SpatialField("y", [0, 1, 3], 0, 1, pm.LogNormal("phi"), 2, observed=[1, 2, 0])
    ...     tree = sf.compute_log_likelihood(xr.DataTree.from_dict({"posterior": draws}))
    >>> tree["log_likelihood"]["y"].shape
    (1, 2, 3)
    """
    model = pm.modelcontext(model)
    if not (fields := list(filter(is_field, model.observed_RVs))):
        raise InputError(
            "The model has no SpatialField with every value observed. For data that are "
            "independent given a latent field, use pm.compute_log_likelihood; for any model.pymc, "
            "sf.Fit.from_idata(model, idata).loo()."
        )
    if "posterior" not in getattr(idata, "children", ()):
        raise InputError("idata must be a DataTree with a posterior group, as pm.sample returns.")
    posterior = idata["posterior"].to_dataset()
    group = idata["log_likelihood"].to_dataset() if "log_likelihood" in idata else xr.Dataset()
    for field in fields:
        values = _left_out(model, field, posterior, progress)
        given = model.named_vars_to_dims.get(field.name) or [None] * field.ndim
        dims = ["chain", "draw", *(d or f"{field.name}_dim_{k}" for k, d in enumerate(given))]
        coords = {
            d: posterior[d].values if d in dims[:2] else np.array(model.coords.get(d) or range(n))
            for d, n in zip(dims, values.shape, strict=True)
        }
        group[field.name] = xr.DataArray(values, coords, dims)
    idata["log_likelihood"] = xr.DataTree(group)
    return idata


def _left_out(
    model: pm.Model, field: TensorVariable, posterior: xr.Dataset, progress: bool
) -> Array:
    law, mu, vector = parts_of(field)
    data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    outputs = graph_replace([field - mu, vector], data, strict=False)
    needed = [v for v in ancestors(outputs, blockers=model.free_RVs) if v in model.free_RVs]
    if missing := [v.name for v in needed if v.name not in posterior]:
        raise InputError(f"The draws have no {missing[0]!r}, on which {field.name!r} depends.")
    evaluate = pytensor.function(needed, outputs, mode="FAST_COMPILE")
    draws = [posterior[v.name].transpose("chain", "draw", ...).to_numpy() for v in needed]
    shape = posterior.sizes["chain"], posterior.sizes["draw"]

    def score(parameters: list[Array]) -> Array:
        residuals, vectors = parameters
        found = np.empty(residuals.shape)
        vectors = np.broadcast_to(vectors, (*found.shape[:-1], vectors.shape[-1]))
        for at in np.ndindex(found.shape[:-1]):
            values = law.values(vectors[at].copy())
            laws = law.field.left_out(law.exact(values), values.law, residuals[at] / values.sigma)
            laws = laws.affine(0.0, values.sigma)
            log_mass = laws.integrate(law.field.grid_points(values.law[None]))[1]
            found[at] = laws.log_density(residuals[at], log_mass)
        advance(1)
        return found

    parameters = [evaluate(*(x[at] for x in draws)) for at in np.ndindex(shape)]
    with progress_bar("Leaving each row out", len(parameters), progress) as advance:
        found = np.array(thread_map(score, parameters))
    return found.reshape(*shape, *found.shape[1:])
