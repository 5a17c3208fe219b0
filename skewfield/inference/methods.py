"""The table of methods, and how one is run."""

import secrets
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import version
from inspect import Parameter, signature
from typing import Any

import numpy as np

from skewfield import __version__
from skewfield.errors import InputError, SkewfieldWarning, choose, whole_number
from skewfield.inference import automatic, plans, scope
from skewfield.inference.automatic import AUTO
from skewfield.inference.hurdles import fit_both_parts
from skewfield.inference.inla.method import inla
from skewfield.inference.mcmc import driver
from skewfield.inference.mle import methods as mle
from skewfield.inference.papers import approximate_em, monte_carlo, pairwise
from skewfield.inference.plug_in import plug_in
from skewfield.models.base import Model
from skewfield.models.joint_model import JointModel, model_of
from skewfield.models.joint_specification import JointSpecification
from skewfield.models.plan import Plan
from skewfield.models.spatial_model import SpatialModel, specification_of, warn_if_pymc_edited
from skewfield.results.fit import Fit
from skewfield.results.outcome import Interrupted, Outcome, Result
from skewfield.results.several.fit import JointFit
from skewfield.runtime import single_threaded_blas


@dataclass(frozen=True)
class Method:
    """A fitting function, its plan, and what it needs of a model.

    `run` takes the planned model, a random generator and whether to show progress, then keyword
    options.
    """

    run: Callable[..., Outcome]
    plan: Callable[[Model], Plan]
    beyond: Callable[[Model], list[str]]
    """Names whatever a model has that it cannot fit."""
    max_sites: Callable[[Model], int] = scope.most_for_samplers
    needs: tuple[str, ...] = ()
    """Each is among the model's `traits`, which are its field's and its response's."""

    def can_fit(self, model: Model) -> bool:
        """Say whether the method is defined for a model, and the model is not too large for it."""
        return self.supports(model) and len(model.sites) <= self.max_sites(model)

    def supports(self, model: Model) -> bool:
        """Say whether the method is defined for a model, whatever its size."""
        return {*self.needs} <= model.traits and not self.beyond(model)


def _sampler(run: Callable[..., Outcome]) -> Method:
    return Method(run, plans.for_sampler, scope.beyond_samplers)


def _of_the_system(
    run: Callable[..., Outcome], plan: Callable[[Model], Plan], *needs: str
) -> Method:
    most = _up_to(scope.MAX_LATENT_SITES)
    return Method(run, plan, scope.beyond_the_system, most, ("gaussian field", *needs))


def _of_a_paper(
    run: Callable[..., Outcome], plan: Callable[[Model], Plan], *needs: str, most: int | None = None
) -> Method:
    max_sites = _up_to(most) if most else scope.most_for_samplers
    return Method(run, plan, scope.beyond_the_papers, max_sites, ("counts", *needs))


def _up_to(sites: int) -> Callable[[Model], int]:
    return lambda model: sites


_SAMPLERS = "nuts", "hmc", "metropolis"
METHODS = {
    "nuts": _sampler(driver.NUTS),
    "hmc": _sampler(driver.HMC),
    "metropolis": _sampler(driver.METROPOLIS),
    "gibbs": _of_a_paper(driver.GIBBS, plans.for_sampler, "gaussian field"),
    "inla": _of_the_system(inla, plans.for_inla),
    "ml": Method(
        mle.ml,
        plans.for_maximum,
        scope.beyond_maximum_likelihood,
        scope.most_for_maximum_likelihood,
        ("a continuous response",),
    ),
    "laplace": _of_the_system(mle.laplace, plans.for_maximum, "a latent field"),
    "mcemg": _of_a_paper(monte_carlo.mcemg, plans.for_monte_carlo_em),
    "hmcemg": _of_a_paper(monte_carlo.hmcemg, plans.for_monte_carlo_em),
    "aemg": _of_a_paper(approximate_em.aemg, plans.for_approximate_em, "gaussian field", most=3000),
    "qpem": _of_a_paper(
        pairwise.qpem, plans.for_pairs, "gaussian field", most=scope.MAX_PAIRWISE_SITES
    ),
    "apem": _of_a_paper(
        pairwise.apem, plans.for_pairs, "skew-normal pair law", most=scope.MAX_PAIRWISE_SITES
    ),
}


def check_method(given: SpatialModel | JointModel, name: str, options: dict[str, Any]) -> None:
    """Say at once why a method cannot run, and which can."""
    require_able(model_of(given), name, options)
    if isinstance(given, JointModel):
        return
    model = specification_of(given)
    is_pairwise = name != AUTO and METHODS[name].plan is plans.for_pairs
    if model.neighbours and not (model.settings.neighbours or is_pairwise):
        warnings.warn(
            f"{len(model.sites):,} sites are too many for an exact fit, so this one uses Vecchia's "
            f"approximation, with {model.neighbours} neighbours. Give neighbours= to choose.",
            SkewfieldWarning,
            stacklevel=4,
        )
    warn_if_pymc_edited(given)


def require_able(model: Model, name: str, options: dict[str, Any]) -> None:
    """Refuse a method that cannot fit a model, or an option that it lacks."""
    if name == AUTO:
        _require_options(name, options)
        name = next(
            (k for k, each in automatic.attempts(model) if METHODS[k].can_fit(each)), "nuts"
        )
        options = {}
    method = _method(name)
    sites = len(model.sites)
    able = [k for k, each in METHODS.items() if each.can_fit(model)]
    instead = f"Use one of: {', '.join(able)}." if able else "Fit a subsample, or split the region."
    if not (
        model.field.is_gaussian or sites > scope.MAX_LATENT_SITES or {"ml", *_SAMPLERS} & {*able}
    ):
        point = "laplace" if model.has_counts else "ml"
        gaussian = f"With field='gaussian', {point} and inla fit this model."
        if model.has_counts:
            gaussian += " With lattice=30, samplers fit its own field."
        instead = f"{instead} {gaussian}" if able else f"{gaussian} Or fit a subsample."
    if beyond := method.beyond(model):
        raise InputError(f"{name} cannot fit a model with {' and '.join(beyond)}. {instead}")
    if not method.supports(model):
        raise InputError(f"{name} cannot fit {model.in_brief}. {instead}")
    if sites > (limit := method.max_sites(model)):
        raise InputError(f"{sites:,} sites is over {name}'s limit of {limit:,} here. {instead}")
    _require_options(name, options)
    if model.zero_part:
        require_able(model.zero_part, name, options)


def _method(name: str) -> Method:
    choose(dict.fromkeys([*METHODS, AUTO]), name, "method")
    return METHODS[name]


def _require_options(name: str, options: dict[str, Any]) -> None:
    if unknown := sorted(options.keys() - (known := option_names(name))):
        raise InputError(
            f"{name} has no option {unknown[0]!r}. It takes: {', '.join(known) or 'none'}."
        )


def option_names(name: str) -> list[str]:
    """Return the keyword options that a method takes. "auto" passes a sampler's on."""
    parameters = signature(_method("nuts" if name == AUTO else name).run).parameters.values()
    return [p.name for p in parameters if p.kind is Parameter.KEYWORD_ONLY]


def fit_quietly(
    model: SpatialModel | JointModel,
    method: str,
    *,
    seed: int | None,
    progress: bool = False,
    **options: Any,
) -> Any:
    """Do the work of `fit`, for callers that report the checks in their own way."""
    check_method(model, method, options)
    kind: Any = JointFit if isinstance(model, JointModel) else Fit
    try:
        return kind(model, *run_method(model_of(model), method, seed, progress, options))
    except Interrupted as stopped:
        raise Interrupted(kind(model, *stopped.result)) from None


def _with_joint_defaults(method: str, options: dict[str, Any]) -> dict[str, Any]:
    """Shorten a sampler's first run, since each step is dear, and let a climb take more steps."""
    if "tune" not in option_names(method):
        return (
            {"max_iterations": 1000} | options
            if "max_iterations" in option_names(method)
            else options
        )
    if options.get("draws") is not None:
        return {"tune": 300} | options
    return (
        {"tune": 300}
        | options
        | {"draws": 500, "max_draws": options.get("max_draws") or driver.MOST_DRAWS}
    )


def run_method(
    model: Model,
    method: str,
    seed: int | None,
    progress: bool,
    options: dict[str, Any],
    forced: Mapping[str, Any] | None = None,
) -> Result:
    """Run a method that has been checked. `forced` replaces some of its plan's choices."""
    seed = resolve_seed(seed)
    if method == AUTO:
        return _quickest_posterior(model, seed, progress, options)
    if model.zero_part:

        def run(part: Model, its_seed: int, its_options: dict[str, Any]) -> Result:
            return run_method(part, method, its_seed, progress, its_options, forced)

        return fit_both_parts(model, run, seed, options)
    began = time.perf_counter()
    if isinstance(model, JointSpecification):
        options = _with_joint_defaults(method, options)

    def recorded(name: str, outcome: Outcome) -> Result:
        plan = outcome.plan or model.plan
        info = {"method": name, "kind": plan.kind, "seed": seed}
        info["versions"] = dict(library_versions())
        seconds = {"seconds": time.perf_counter() - began}
        return outcome.to_groups(model), info | outcome.info | seconds, plan

    with single_threaded_blas():
        make_plan = METHODS[method].plan if model.has_unknowns else plans.for_fixed_values
        model = model.planned(replace(make_plan(model), **forced or {}))
        if not model.has_unknowns:
            return recorded("plug-in", plug_in(model))
        try:
            rng = np.random.default_rng(seed)
            return recorded(method, METHODS[method].run(model, rng, progress, **options))
        except Interrupted as stopped:
            raise Interrupted(recorded(method, stopped.result)) from None


def _quickest_posterior(model: Model, seed: int, progress: bool, options: dict[str, Any]) -> Result:
    """Return the first attempt that passes its checks, or else the last, and record them all."""
    began = time.perf_counter()
    faults: list[str] = []
    for name, each in automatic.attempts(model):
        if not METHODS[name].can_fit(each):
            continue
        own = {k: v for k, v in options.items() if k in option_names(name) and v is not None}
        if name == "inla" and "draws" in own:  # A sampler's are for each chain.
            own["draws"] *= options.get("chains", driver.CHAINS)
        groups, info, plan = result = run_method(each, name, seed, progress, own)
        record = {"passed_over": list(faults), "seconds": time.perf_counter() - began}
        if not (fault := automatic.fault_of(model, result)):
            break
        faults.append(f"{name}{' with neighbours' * bool(plan.neighbours)}: {fault}")
    return groups, info | record, plan


def resolve_seed(seed: int | None) -> int:
    """Return the seed given, or a fresh one that can be reported."""
    return secrets.randbits(31) if seed is None else whole_number(seed, "seed", least=0)


@cache
def library_versions() -> dict[str, str]:
    """Return the versions that a fit records."""
    libraries = ("numpy", "scipy", "numba", "nutpie", "formulaic")
    return {"skewfield": __version__} | {name: version(name) for name in libraries}
