"""The table of methods, and `fit`, which runs one."""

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

from skewfield import __version__
from skewfield.errors import InputError, SkewfieldWarning, choose, whole_number
from skewfield.inference.inla.method import inla
from skewfield.inference.likelihood import approximate, exact, monte_carlo, pairwise
from skewfield.inference.mcmc import driver
from skewfield.inference.plug_in import plug_in
from skewfield.models.parameters import NUGGET
from skewfield.models.spatial_model import SpatialModel
from skewfield.numerics.fields import FIELDS
from skewfield.numerics.sites import MAX_DENSE_SITES
from skewfield.results.fit import Fit
from skewfield.results.outcome import Outcome
from skewfield.runtime import single_threaded_blas


def tabulated_limit(model: SpatialModel) -> int:
    """Return the most sites whose tables fit in a few gigabytes and build in minutes."""
    if model._field.has_normaliser:
        return 1000
    if model._family.is_count:
        return 1000 if model._parameters.is_free(NUGGET) else 2000
    return MAX_DENSE_SITES


@dataclass(frozen=True)
class Method:
    """A fitting function, and the models that it can fit.

    `run` takes the model, a random generator and whether to show progress, then keyword options.
    """

    run: Callable[..., Outcome]
    continuous: tuple[str, ...] = tuple(FIELDS)
    """The fields that it fits with a continuous response."""
    counts: tuple[str, ...] = tuple(FIELDS)
    max_sites: Callable[[SpatialModel], int] = tabulated_limit

    def supports(self, model: SpatialModel) -> bool:
        """Say whether the method is defined for a model, whatever its size."""
        return model.field in (self.counts if model._family.is_count else self.continuous)


_GAUSSIAN = ("gaussian",)
MAX_PAIRWISE_SITES = 1_000_000

METHODS = {
    "nuts": Method(driver.NUTS),
    "hmc": Method(driver.HMC),
    "metropolis": Method(driver.METROPOLIS),
    "gibbs": Method(driver.GIBBS, (), _GAUSSIAN),
    "inla": Method(inla, _GAUSSIAN, _GAUSSIAN, lambda model: 3000),
    "ml": Method(exact.ml, counts=()),
    "laplace": Method(exact.laplace, (), _GAUSSIAN, lambda model: MAX_DENSE_SITES),
    "mcemg": Method(monte_carlo.mcemg, ()),
    "hmcemg": Method(monte_carlo.hmcemg, ()),
    "aemg": Method(approximate.aemg, (), _GAUSSIAN, lambda model: 3000),
    "qpem": Method(pairwise.qpem, (), _GAUSSIAN, lambda model: MAX_PAIRWISE_SITES),
    "apem": Method(
        pairwise.apem, (), (*_GAUSSIAN, "stationary_csn", "fcsn"), lambda model: MAX_PAIRWISE_SITES
    ),
}


def check_method(model: SpatialModel, name: str, options: dict[str, Any]) -> Method:
    """Return a method, or say at once why it cannot run and which can."""
    if not isinstance(model, SpatialModel):
        raise InputError(f"Expected a SpatialModel, not {type(model).__name__}.")
    method, sites = choose(METHODS, name, "method"), len(model._observed.sites)
    able = ", ".join(
        k for k, m in METHODS.items() if m.supports(model) and sites <= m.max_sites(model)
    )
    instead = f"Use one of: {able}." if able else "Fit a subsample, or split the region."
    if not method.supports(model):
        response = "counts" if model._family.is_count else "a continuous response"
        raise InputError(f"{name} cannot fit {response} over the {model.field} field. {instead}")
    if sites > (limit := method.max_sites(model)):
        raise InputError(
            f"{sites:,} sites is over {name}'s limit of {limit:,} for this model. {instead}"
        )
    model._warn_if_pymc_edited()
    if unknown := sorted(options.keys() - (known := option_names(name))):
        raise InputError(
            f"{name} has no option {unknown[0]!r}. It takes: {', '.join(known) or 'none'}."
        )
    return method


def option_names(name: str) -> list[str]:
    """Return the keyword options that a method takes."""
    parameters = signature(choose(METHODS, name, "method").run).parameters.values()
    return [p.name for p in parameters if p.kind is Parameter.KEYWORD_ONLY]


def fit(
    model: SpatialModel,
    method: str = "nuts",
    *,
    seed: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Fit:
    """Fit a model, and warn of anything that `Fit.check` finds.

    Parameters
    ----------
    model : SpatialModel
        With a continuous response and every parameter fixed, the result is the plug-in fit.
    method : str
        Bayesian: "nuts", "hmc", "metropolis", "gibbs" or "inla". Maximum likelihood, which
        ignores priors: "ml", "laplace", "mcemg", "hmcemg", "aemg", "qpem" or "apem".
    seed : int, optional
        The same seed gives the same result. If omitted, one is drawn and kept in ``fit.info``.
    progress : bool
        Whether to show progress bars.
    **options
        Samplers take ``draws``, ``tune``, ``chains``, ``target_accept`` and ``cores``. Without
        ``draws``, a run that misses the convergence targets is repeated, longer, at most twice.
        Likelihood methods take ``max_iterations``; docs/methods.md lists the rest.

    Returns
    -------
    Fit
    """
    result = fit_quietly(model, method, seed=seed, progress=progress, **options)
    if not (found := result.check()).ok:
        warnings.warn(f"The {method} fit needs attention:\n{found}", SkewfieldWarning, stacklevel=2)
    return result


def fit_quietly(
    model: SpatialModel, method: str, *, seed: int | None, progress: bool = False, **options: Any
) -> Fit:
    """Do the work of `fit`, for callers that report the checks in their own way."""
    run, seed = check_method(model, method, options).run, resolve_seed(seed)
    began = time.perf_counter()
    with single_threaded_blas():
        if model._parameters.free.size or model._family.is_count:
            outcome = run(model, np.random.default_rng(seed), progress, **options)
        else:
            method, outcome = "plug-in", plug_in(model)
    info = {"method": method, "kind": outcome.kind, "seed": seed, "versions": dict(_versions())}
    info |= outcome.info | {"seconds": time.perf_counter() - began}
    return Fit(model, outcome.to_groups(model), info)


def resolve_seed(seed: int | None) -> int:
    """Return the seed given, or a fresh one that can be reported."""
    return secrets.randbits(31) if seed is None else whole_number(seed, "seed", least=0)


@cache
def _versions() -> dict[str, str]:
    libraries = ("numpy", "scipy", "numba", "nutpie", "formulaic")
    return {"skewfield": __version__} | {name: version(name) for name in libraries}
