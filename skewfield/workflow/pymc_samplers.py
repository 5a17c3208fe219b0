"""PyMC's own samplers, on a user's model."""

from collections.abc import Iterator, Sequence
from typing import Any

import pymc as pm

from skewfield.distributions.conditional import without_conditionals
from skewfield.distributions.spatial_field import is_field
from skewfield.errors import InputError, choose
from skewfield.results.pymc_fit import PyMCFit

_STEPS = {"nuts": pm.NUTS, "hmc": pm.HamiltonianMC, "metropolis": pm.Metropolis}
_DEFAULTS = {"draws": 1000, "tune": 1000, "chains": 4, "cores": None}
_TARGET_ACCEPT = {"nuts": 0.8, "hmc": 0.65}


def parameter_names(model: pm.Model) -> list[str]:
    """Return the variables to summarise: the free ones, with latent fields left out as in `Fit`."""
    return [v.name for v in model.free_RVs if not is_field(v)] or [v.name for v in model.free_RVs]


def sample_each(
    model: Any, methods: Sequence[str], seed: int, progress: bool, options: dict[str, Any]
) -> Iterator[tuple[str, PyMCFit]]:
    """Check every method, and then run each."""
    if not isinstance(model, pm.Model):
        raise InputError(f"Expected a SpatialModel or a pm.Model, not {type(model).__name__}.")
    steps = {name: choose(_STEPS, name, "method for a PyMC model") for name in methods}
    if unknown := sorted(options.keys() - (known := [*_DEFAULTS, "target_accept"])):
        raise InputError(f"There is no option {unknown[0]!r} here. Use: {', '.join(known)}.")
    if not (model := without_conditionals(model)).free_RVs:
        raise InputError("The model has no free variables to sample.")
    run = {name: options.get(name, default) for name, default in _DEFAULTS.items()}
    for name, step in steps.items():
        own = {}
        if name in _TARGET_ACCEPT:
            own["target_accept"] = options.get("target_accept", _TARGET_ACCEPT[name])
        # Left to pm.sample, NUTS gets PyMC's usual start. By default it would be nutpie's.
        sampler = own if name == "nuts" else {"step": step(model=model, **own)}
        idata = pm.sample(
            model=model,
            nuts_sampler="pymc",
            random_seed=seed,
            progressbar=progress,
            quiet=not progress,
            compute_convergence_checks=False,
            **run | sampler,
        )
        info = {"method": name, "seed": seed, "seconds": idata["posterior"].attrs["sampling_time"]}
        yield name, PyMCFit(idata, info | run | own, parameter_names(model))
