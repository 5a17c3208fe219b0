"""Between a fit's parameter vectors and the groups of its ArviZ tree."""

import numpy as np
import xarray as xr

from skewfield.files import variable_name
from skewfield.models.specification import Specification
from skewfield.models.zero_parts import PREFIX
from skewfield.numerics.jit import Array
from skewfield.parameters import around_their_centre

SAMPLE = "chain", "draw"


def sample_coords(theta: Array) -> dict[str, Array]:
    """Return the coordinates of some (chain, draw, ...) values."""
    return dict(zip(SAMPLE, map(np.arange, theta.shape[:2]), strict=True))


def latent_names(model: Specification) -> tuple[str, str]:
    """Return the names of the latent values that a draw keeps, and of their dimension."""
    return ("field_coefficients", "wave") if model.lattice else ("field", "site")


def to_groups(model: Specification, theta: Array, latent: Array | None) -> dict[str, xr.Dataset]:
    """Return the groups that hold the draws and the data."""
    data = model.data
    y = data.y.astype(np.int64) if model.response.is_whole else data.y
    rows = {"row": np.flatnonzero(model.is_observed)}
    groups = {"posterior": posterior_group(model, theta)}
    groups["observed_data"] = xr.Dataset({"y": ("row", y)}, rows)
    if latent is not None:
        name, dimension = latent_names(model)
        labels = data.hidden if data.hidden.size else np.arange(latent.shape[-1])
        coords = sample_coords(theta) | {dimension: labels}
        groups["latent"] = xr.Dataset({name: ((*SAMPLE, dimension), latent)}, coords)
    if data.hidden.size:
        sides = np.zeros(len(y), dtype=np.int64)
        sides[data.hidden] = data.sides
        groups["constant_data"] = xr.Dataset({"censored": ("row", sides)}, rows)
    return groups


def posterior_group(model: Specification, theta: Array) -> xr.Dataset:
    """Return one response's parameters and effects."""
    parameters = model.parameters
    # A constant has no R-hat, so fixed parameters appear only when nothing else would.
    shown = parameters.free_priors or parameters.priors
    posterior = xr.Dataset(coords=sample_coords(theta))
    if any(label.startswith("beta[") for label in shown):
        posterior = posterior.assign_coords(term=model.coefficients)
        posterior["beta"] = (*SAMPLE, "term"), theta[..., : len(model.coefficients)]
    for label in (label for label in shown if not label.startswith("beta[")):
        draws = theta[..., parameters.position[label]]
        is_angle = parameters.declared[label].ellipse
        posterior[label] = SAMPLE, around_their_centre(draws) if is_angle else draws
    for term in model.terms.effects:
        dimension = f"{term.name} level"
        posterior = posterior.assign_coords({dimension: term.levels})
        effects = theta[..., model.terms.spans[term.name]]
        posterior[f"effect[{term.name}]"] = (*SAMPLE, dimension), effects
    return posterior


def draws_in(model: Specification, posterior: xr.Dataset) -> Array:
    """Undo `posterior_group`: return the (chain, draw, parameter) vectors."""
    parameters = model.parameters
    theta = np.tile(parameters.fixed.vector, (*(posterior.sizes[k] for k in SAMPLE), 1))
    for label, at in zip(parameters.free_priors, parameters.free, strict=True):
        is_coefficient = at in parameters.free_beta
        values = (
            posterior["beta"].isel(term=at) if is_coefficient else posterior[variable_name(label)]
        )
        theta[..., at] = values.transpose(*SAMPLE).to_numpy()
    for name, span in model.terms.spans.items():
        effects = posterior[variable_name(f"effect[{name}]")]
        theta[..., span] = effects.transpose(*SAMPLE, ...).to_numpy()
    return theta


def with_zero_part(group: xr.Dataset, of_zeros: xr.Dataset) -> xr.Dataset:
    """Return a group with a hurdle's zero part beside it, whose draws repeat if they are fewer."""
    names = {name: f"{PREFIX}{name}" for name in of_zeros.variables if name not in SAMPLE}
    paired = of_zeros.isel({k: np.arange(group.sizes[k]) % of_zeros.sizes[k] for k in SAMPLE})
    return group.merge(paired.rename(names).assign_coords({k: group[k] for k in SAMPLE}))
