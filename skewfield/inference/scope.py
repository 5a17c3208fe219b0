"""What each kind of method cannot fit, and the most sites that it can."""

from skewfield.models.base import Model
from skewfield.models.specification import Specification

MAX_LATENT_SITES = 500_000
MAX_PAIRWISE_SITES = 1_000_000
_MOST_SAMPLED_VALUES = 2000
_MOST_DENSE_CELLS = 1e8


def beyond_samplers(model: Model) -> list[str]:
    """Name what a sampler cannot fit, such as a latent value at each of very many sites."""
    if not (isinstance(model, Specification) or model.parameters.free.size or model.effect_count):
        return ["nothing to estimate"]
    if model.is_exact or not model.neighbours:
        return _too_many_effects(model) if model.has_field else []
    return ["Vecchia's approximation " + ("for counts" if model.has_counts else "beside limits")]


def beyond_maximum_likelihood(model: Model) -> list[str]:
    """Name what `ml` cannot fit. Only a Gaussian field's hidden values can be integrated out."""
    if model.lattice:
        return ["a lattice"]
    if model.has_limits and not model.field.is_gaussian:
        return ["censored values or zeros"]
    return beyond_the_system(model) if model.field.is_gaussian else _too_many_effects(model)


def beyond_the_system(model: Model) -> list[str]:
    """Name what the latent system cannot hold. An exact field needs effects as dense columns."""
    if model.lattice:
        return ["a lattice"]
    return _too_many_effects(model) if model.has_field and not model.neighbours else []


def beyond_the_papers(model: Model) -> list[str]:
    """Name whatever a model has beyond a trend and one isotropic field."""
    if not isinstance(model, Specification):
        return ["several responses"]
    extras = [f"the term {name}" for name in model.terms.names] + model.settings.richer_dependence
    extras += ["a model of the zeros"] * (model.response.is_hurdle or model.response.is_inflated)
    extras += ["no field"] * (not model.has_field) + ["a lattice"] * bool(model.lattice)
    # Unasked, the pairwise methods need no neighbours.
    return extras + ["Vecchia's approximation"] * bool(model.settings.neighbours)


def _too_many_effects(model: Model) -> list[str]:
    if model.effect_count <= 5000 and model.effect_count * len(model.trend) <= _MOST_DENSE_CELLS:
        return []
    cure = "neighbours= and a Gaussian field lift that limit, for ml, laplace and inla"
    return [f"{model.effect_count:,} effects in {len(model.trend):,} rows ({cure})"]


def most_for_samplers(model: Model) -> int:
    """Return the most sites whose tables fit in a few gigabytes and build in minutes."""
    if not isinstance(model, Specification):
        return _MOST_SAMPLED_VALUES * len(model.sites) // len(model.trend)
    if not model.has_field or model.lattice:
        return MAX_LATENT_SITES
    if not model.has_own_density:  # There is no table, so each gradient takes a factorisation.
        return 400 if model.has_unknowns else MAX_LATENT_SITES
    if model.latent_size:
        return min(model.field.max_sites, 1000 if model.fixed_nugget is None else 2000)
    return model.field.max_vecchia_sites if model.neighbours else model.field.max_sites


def most_for_maximum_likelihood(model: Model) -> int:
    """Return the most sites for `ml`."""
    is_own_density = isinstance(model, Specification) and model.has_own_density
    is_integral = model.field.is_gaussian and (model.latent_size or model.effect_count)
    return most_for_samplers(model) if is_own_density and not is_integral else MAX_LATENT_SITES
