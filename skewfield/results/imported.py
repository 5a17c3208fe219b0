"""Another sampler's draws of `SpatialModel.pymc`, checked and laid out as a fit's own."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from skewfield import __version__
from skewfield.errors import InputError
from skewfield.fields import FIELDS
from skewfield.files import variable_name, with_variable_names
from skewfield.models.plan import Plan
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.parameters import declared_by
from skewfield.responses import FAMILIES, TRANSFORMS
from skewfield.results.layout import latent_names
from skewfield.results.outcome import Outcome

_OPTIONAL = {
    "nugget",
    *(p.name for t in TRANSFORMS.values() for p in t.parameters),
    *(p.name for family in FAMILIES.values() for p in family.parameters),
    "angle",
    "ratio",
    "phi_time",
    *(p.name for f in FIELDS.values() for p in f.parameters),
}


def imported(
    model: Specification, idata: Any, added: set[str] | None
) -> tuple[dict[str, xr.Dataset], dict[str, Any], Plan]:
    """Return a fit's groups, info and plan. `added` names a user's own PyMC variables."""
    if "posterior" not in getattr(idata, "children", ()):
        raise InputError("idata must be a DataTree with a posterior group, as pm.sample returns.")
    if model.zero_part:
        raise InputError(
            "from_idata cannot take a hurdle. Fit it by sf.fit, or each part by itself."
        )
    used = {"posterior", "observed_data", "sample_stats"} & set(idata.children)
    tree = {name: idata[name].to_dataset().copy(deep=True) for name in used}
    posterior = tree["posterior"]
    parameters = model.parameters
    if foreign := sorted(_OPTIONAL & set(posterior) - set(parameters.priors) - (added or set())):
        raise _mismatch(f"they have {foreign[0]}, and the model does not")
    if "y" in (observed := tree.get("observed_data", {})):
        y = observed["y"].to_numpy()
        if y.shape != model.data.y.shape or not np.allclose(y, model.data.y, rtol=1e-9, atol=0):
            raise _mismatch("they were fitted to other responses, or to these in another order")
    latent = None
    if model.latent_size and not model.has_limits:
        latent = _read(posterior, latent_names(model)[0], (model.latent_size,))
    theta = _parameters(model, posterior)
    data = model.data
    if data.hidden.size:
        at_limits = [
            model.response.field_at_sites(data, v, None)[data.hidden]
            for v in parameters.values(np.concatenate(theta))
        ]
        depth = _read(posterior, "depth", data.hidden.shape)
        latent = np.reshape(at_limits, depth.shape) + data.sides * depth
    outcome = Outcome(theta, latent)
    groups = with_variable_names(outcome.to_groups(model))
    ours = {"beta", "field", "field_coefficients", "depth", *parameters.priors}
    ours |= {f"{kind}[{name}]" for name in model.terms.spans for kind in ("effect", "score")}
    ours = set(map(variable_name, ours))
    sample = {name: groups["posterior"][name] for name in ("chain", "draw")}
    extra = posterior[[k for k in posterior if k not in ours and not str(k).endswith("__")]]
    groups["posterior"] = groups["posterior"].merge(extra.assign_coords(sample), join="override")
    stats = tree.get("sample_stats", xr.Dataset())
    if all(stats.sizes.get(name) == len(values) for name, values in sample.items()):
        plain = stats[[k for k in stats if stats[k].dtype.kind in "bif"]]
        groups["sample_stats"] = plain.drop_attrs().assign_coords(sample)
    groups["posterior"] = groups["posterior"].drop_attrs()
    attrs = posterior.attrs
    info: dict[str, Any] = {
        "method": str(attrs.get("inference_library", "imported")),
        "kind": "mcmc",
        "seed": None,
    }
    info |= {
        "seconds": float(attrs.get("sampling_time", "nan")),
        "versions": {"skewfield": __version__},
    }
    if added is not None:
        info["cautions"] = [
            "The draws are of an edited model.pymc. The priors listed for the model, and any "
            "refit such as cross_validate's, leave the edits out."
        ]
    return groups, info, plan_of_imported_draws(model)


def plan_of_imported_draws(model: Specification) -> Plan:
    """Take the coefficients and effects as drawn, since their priors may not be the model's."""
    plan = replace(model.plan, kind="mcmc", integrates="fields")
    if plan.density or model.lattice:
        return plan
    return replace(plan, posterior="system", factorisation=model.usual_factorisation())


def _parameters(model: Specification, posterior: xr.Dataset) -> Array:
    parameters = model.parameters
    shape = posterior.sizes.get("chain", 0), posterior.sizes.get("draw", 0)
    if shape[0] < 1 or shape[1] < 4:
        raise InputError("The posterior needs the dimensions chain and draw, with 4 draws or more.")
    theta = np.tile(parameters.fixed.vector, (*shape, 1))
    if parameters.free_beta.size or "beta" in posterior:
        parameters.values(theta).beta[..., : len(model.coefficients)] = _read(
            posterior, "beta", (len(model.coefficients),)
        )
        if "term" in posterior.coords and list(posterior["term"].values) != list(
            model.coefficients
        ):
            raise _mismatch(f"their terms are not {', '.join(model.coefficients)}")
    for name, span in model.terms.spans.items():
        effects = _read(posterior, f"effect[{name}]", (span.stop - span.start,))
        parameters.values(theta).beta[..., span] = effects
    for each in declared_by(*model.parts):
        if parameters.is_free(each.name) or (
            each.name in posterior and each.name in parameters.priors
        ):
            draws = theta[..., parameters.position[each.name]] = _read(posterior, each.name, ())
            if not ((draws >= each.lower) & (draws <= each.upper)).all():
                raise _mismatch(f"{each.name} is not between {each.lower:g} and {each.upper:g}")
    for label in parameters.priors.keys() - parameters.free_priors.keys():
        at = parameters.position[label]
        if not np.allclose(theta[..., at], parameters.fixed.vector[at]):
            raise _mismatch(f"the model fixes {label}, and they have other values of it")
    return theta


def _read(posterior: xr.Dataset, name: str, shape: tuple[int, ...]) -> Array:
    if (name := variable_name(name)) not in posterior:
        raise _mismatch(f"they have no {name}")
    values = posterior[name].transpose("chain", "draw", ...).to_numpy().astype(float)
    if values.shape[2:] != shape:
        raise _mismatch(f"{name} has shape {values.shape[2:]}, where {shape} is needed")
    if not np.isfinite(values).all():
        raise _mismatch(f"{name} is not finite in every draw")
    return values


def _mismatch(problem: str) -> InputError:
    return InputError(f"The draws do not fit this model: {problem}. Sample this model's own .pymc.")
