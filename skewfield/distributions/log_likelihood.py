"""Leave-one-out conditionals for the observed fields of a PyMC model."""

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pytensor.graph import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from skewfield.distributions.integrated_likelihood import IntegratedLikelihood, depends_on
from skewfield.distributions.spatial_field import is_field, parts_of
from skewfield.errors import InputError
from skewfield.numerics.jit import Array
from skewfield.runtime import progress_bar, single_threaded_blas, thread_map


def compute_log_likelihood(
    idata: xr.DataTree, *, model: pm.Model | None = None, progress: bool = True
) -> xr.DataTree:
    """Add log p(yᵢ | y₋ᵢ, θ) for the data of each `SpatialField`, as ``az.loo`` needs.

    PyMC's function of this name gives a field one joint density, which makes ``az.loo`` treat the
    whole survey as a single observation. For data that are independent given a latent
    `SpatialField`, it conditions each row on its own site's value, which that row all but decides.
    Here that value is integrated out, given the other sites and any other rows at its own.

    Parameters
    ----------
    idata : DataTree
        The model's draws. Its ``log_likelihood`` group gains each observed field, and each
        variable that depends on a latent one, and keeps any others.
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
        If the model has neither, a row depends on several sites, or the draws lack a variable.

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
    fields = list(filter(is_field, model.observed_RVs))
    latent = _observed_through_latent_fields(model)
    if not (fields or latent):
        raise InputError(
            "The model has no SpatialField with every value observed, and no data that depend on "
            "a latent one. For a LatticeField, use pm.compute_log_likelihood; for any model.pymc, "
            "sf.Fit.from_idata(model, idata).loo()."
        )
    if "posterior" not in getattr(idata, "children", ()):
        raise InputError("idata must be a DataTree with a posterior group, as pm.sample returns.")
    posterior = idata["posterior"].to_dataset()
    logs = {field: _left_out(model, field, posterior, progress) for field in fields}
    for field, observed in latent.items():
        logs |= zip(observed, _integrated(model, field, observed, posterior, progress), strict=True)
    group = idata["log_likelihood"].to_dataset() if "log_likelihood" in idata else xr.Dataset()
    for variable, values in logs.items():
        name = variable.name
        given = model.named_vars_to_dims.get(name) or [None] * (values.ndim - 2)
        dims = ["chain", "draw", *(d or f"{name}_dim_{k}" for k, d in enumerate(given))]
        coords = {
            d: posterior[d].values if d in dims[:2] else np.array(model.coords.get(d) or range(n))
            for d, n in zip(dims, values.shape, strict=False)
        }
        group[name] = xr.DataArray(values, coords, dims[: values.ndim])
    idata["log_likelihood"] = xr.DataTree(group)
    return idata


def _observed_through_latent_fields(model: pm.Model) -> dict[TensorVariable, list[TensorVariable]]:
    """Return, by latent field, the observed variables that it is integrated out of.

    One that has several fields takes the first, and is conditioned on the draws of the others.
    """
    by_field: dict[TensorVariable, list[TensorVariable]] = {}
    for variable in (each for each in model.observed_RVs if not is_field(each)):
        fields = [k for k in model.free_RVs if is_field(k) and depends_on(model, variable, k)]
        if fields:
            by_field.setdefault(fields[0], []).append(variable)
    return by_field


def _draws_of(needed: list[TensorVariable], posterior: xr.Dataset, user: str) -> list[Array]:
    if missing := [v.name for v in needed if v.name not in posterior]:
        raise InputError(f"The draws have no {missing[0]!r}, on which {user!r} depends.")
    return [posterior[v.name].transpose("chain", "draw", ...).to_numpy() for v in needed]


def _integrated(
    model: pm.Model,
    field: TensorVariable,
    observed: list[TensorVariable],
    posterior: xr.Dataset,
    progress: bool,
) -> list[Array]:
    likelihood = IntegratedLikelihood(model, field, observed)
    draws = _draws_of([field, *likelihood.inputs], posterior, observed[0].name)
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    by_draw = []
    bar = progress_bar("Leaving each row out", shape[0] * shape[1], progress)
    with bar as advance, single_threaded_blas():
        for at in np.ndindex(shape):
            by_draw.append(likelihood(*(each[at] for each in draws)))
            advance(1)
    return [np.reshape(each, (*shape, *each[0].shape)) for each in zip(*by_draw, strict=True)]


def _left_out(
    model: pm.Model, field: TensorVariable, posterior: xr.Dataset, progress: bool
) -> Array:
    law, mu, vector = parts_of(field)
    data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    outputs = graph_replace([field - mu, vector], data, strict=False)
    needed = [v for v in ancestors(outputs, blockers=model.free_RVs) if v in model.free_RVs]
    draws = _draws_of(needed, posterior, field.name)
    evaluate = pytensor.function(needed, outputs, mode="FAST_COMPILE")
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
