"""The table of methods, and how one is run."""

import secrets
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from inspect import Parameter, signature
from typing import Any

import numpy as np
import xarray as xr

from skewfield import __version__
from skewfield.errors import InputError, SkewfieldWarning, choose, whole_number
from skewfield.inference.inla.method import inla
from skewfield.inference.mcmc import driver
from skewfield.inference.mle import methods as mle
from skewfield.inference.papers import approximate_em, monte_carlo, pairwise
from skewfield.inference.plug_in import plug_in
from skewfield.models.features import FEATURES
from skewfield.models.spatial_model import SpatialModel, specification_of, warn_if_pymc_edited
from skewfield.models.specification import Specification
from skewfield.results.fit import Fit
from skewfield.results.outcome import Interrupted, Outcome
from skewfield.runtime import single_threaded_blas


def tabulated_limit(model: Specification) -> int:
    """Return the most sites whose tables fit in a few gigabytes and build in minutes."""
    if model.has_several_parts:  # They have no table, so each gradient takes a factorisation.
        return 400 if model.parameters.free.size else MAX_LATENT_SITES
    if model.latent_size:
        return min(model.field.max_sites, 1000 if model.fixed_nugget is None else 2000)
    return (
        model.field.max_vecchia_sites if "neighbours" in model.features else model.field.max_sites
    )


def likelihood_limit(model: Specification) -> int:
    """Return the most sites for `ml`."""
    is_latent_system = model.field.is_gaussian and model.has_latent_values
    return MAX_LATENT_SITES if is_latent_system else tabulated_limit(model)


@dataclass(frozen=True)
class Method:
    """A fitting function, and what it needs of a model.

    `run` takes the model, a random generator and whether to show progress, then keyword options.
    """

    run: Callable[..., Outcome]
    needs: tuple[str, ...] = ()
    """Each is one of `Field.traits`, or of `Response.traits`."""
    max_sites: Callable[[Specification], int] = tabulated_limit
    allows: tuple[str, ...] = ()
    """Which of `Specification.features` it can fit, over any field that it takes."""
    allows_all_if_gaussian: bool = False

    @property
    def allows_zeros(self) -> bool:
        """Whether it can give zeros a point mass, over some field."""
        return self.allows_all_if_gaussian or "censoring" in self.allows

    def beyond(self, model: Specification) -> list[str]:
        """Name the model's features that it cannot fit."""
        if self.allows_all_if_gaussian and model.field.is_gaussian:
            return []
        return [phrase for key, phrase in model.features.items() if key not in self.allows]

    def supports(self, model: Specification) -> bool:
        """Say whether the method is defined for a model, whatever its size."""
        return not self.beyond(model) and {*self.needs} <= {
            *model.field.traits,
            *model.response.traits,
        }


_RICHER = "anisotropy", "smoothness", "time", "groups"
_SAMPLERS = "nuts", "hmc", "metropolis"
_SAMPLED = "censoring", "neighbours", "errors", "field terms", *_RICHER
_VECCHIA = {"neighbours", "count neighbours"}
_GAUSSIAN_COUNTS = "counts", "gaussian field"
MAX_LATENT_SITES = 500_000
MAX_PAIRWISE_SITES = 1_000_000
METHODS = {
    "nuts": Method(driver.NUTS, allows=_SAMPLED),
    "hmc": Method(driver.HMC, allows=_SAMPLED),
    "metropolis": Method(driver.METROPOLIS, allows=_SAMPLED),
    "gibbs": Method(driver.GIBBS, _GAUSSIAN_COUNTS),
    "inla": Method(inla, ("gaussian field",), lambda model: MAX_LATENT_SITES, (*FEATURES,)),
    "ml": Method(
        mle.ml, ("a continuous response",), likelihood_limit, ("neighbours", *_RICHER), True
    ),
    "laplace": Method(
        mle.laplace,
        ("a latent field", "gaussian field"),
        lambda model: MAX_LATENT_SITES,
        (*FEATURES,),
    ),
    "mcemg": Method(monte_carlo.mcemg, ("counts",)),
    "hmcemg": Method(monte_carlo.hmcemg, ("counts",)),
    "aemg": Method(approximate_em.aemg, _GAUSSIAN_COUNTS, lambda model: 3000),
    "qpem": Method(pairwise.qpem, _GAUSSIAN_COUNTS, lambda model: MAX_PAIRWISE_SITES),
    "apem": Method(
        pairwise.apem, ("counts", "skew-normal pair law"), lambda model: MAX_PAIRWISE_SITES
    ),
}


def check_method(given: SpatialModel, name: str, options: dict[str, Any]) -> None:
    """Say at once why a method cannot run, and which can."""
    model = specification_of(given)
    method = choose(METHODS, name, "method")
    sites = len(model.sites)
    able = [k for k, m in METHODS.items() if m.supports(model) and sites <= m.max_sites(model)]
    instead = f"Use one of: {', '.join(able)}." if able else "Fit a subsample, or split the region."
    if not (model.field.is_gaussian or sites > MAX_LATENT_SITES or {"ml", *_SAMPLERS} & {*able}):
        point = "laplace" if model.response.has_latent_field else "ml"
        gaussian = f"With field='gaussian', {point} and inla fit this model."
        instead = f"{instead} {gaussian}" if able else f"{gaussian} Or fit a subsample."
    if beyond := method.beyond(model):
        raise InputError(f"{name} cannot fit a model with {' and '.join(beyond)}. {instead}")
    if not method.supports(model):
        raise InputError(
            f"{name} cannot fit {model.response.kind} over the {model.field.name} field. {instead}"
        )
    if sites > (limit := method.max_sites(model)):
        raise InputError(f"{sites:,} sites is over {name}'s limit of {limit:,} here. {instead}")
    if unknown := sorted(options.keys() - (known := option_names(name))):
        raise InputError(
            f"{name} has no option {unknown[0]!r}. It takes: {', '.join(known) or 'none'}."
        )
    if model.neighbours and not model.settings.neighbours and {*method.allows} & _VECCHIA:
        warnings.warn(
            f"{sites:,} sites are too many for an exact fit, so this one uses Vecchia's "
            f"approximation, with {model.neighbours} neighbours. Give neighbours= to choose.",
            SkewfieldWarning,
            stacklevel=4,
        )
    warn_if_pymc_edited(given)


def option_names(name: str) -> list[str]:
    """Return the keyword options that a method takes."""
    parameters = signature(choose(METHODS, name, "method").run).parameters.values()
    return [p.name for p in parameters if p.kind is Parameter.KEYWORD_ONLY]


def fit_quietly(
    model: SpatialModel, method: str, *, seed: int | None, progress: bool = False, **options: Any
) -> Fit:
    """Do the work of `fit`, for callers that report the checks in their own way."""
    check_method(model, method, options)
    try:
        return Fit(model, *run_method(specification_of(model), method, seed, progress, options))
    except Interrupted as stopped:
        raise Interrupted(Fit(model, *stopped.result)) from None


def run_method(
    model: Specification, method: str, seed: int | None, progress: bool, options: dict[str, Any]
) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """Run a method that has been checked; return the groups and the info of its fit."""
    seed = resolve_seed(seed)
    began = time.perf_counter()

    def recorded(name: str, outcome: Outcome) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
        info = {
            "method": name,
            "kind": outcome.kind,
            "seed": seed,
            "versions": dict(library_versions()),
        }
        seconds = {"seconds": time.perf_counter() - began}
        return outcome.to_groups(model), info | outcome.info | seconds

    with single_threaded_blas():
        if not model.has_unknowns:
            return recorded("plug-in", plug_in(model))
        try:
            rng = np.random.default_rng(seed)
            return recorded(method, METHODS[method].run(model, rng, progress, **options))
        except Interrupted as stopped:
            raise Interrupted(recorded(method, stopped.result)) from None


def resolve_seed(seed: int | None) -> int:
    """Return the seed given, or a fresh one that can be reported."""
    return secrets.randbits(31) if seed is None else whole_number(seed, "seed", least=0)


@cache
def library_versions() -> dict[str, str]:
    """Return the versions that a fit records."""
    libraries = ("numpy", "scipy", "numba", "nutpie", "formulaic")
    return {"skewfield": __version__} | {name: version(name) for name in libraries}
