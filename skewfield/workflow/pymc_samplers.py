"""PyMC's own samplers, on a user's model."""

from collections.abc import Iterator, Sequence
from typing import Any

import pymc as pm

from skewfield.distributions.conditional import without_conditionals
from skewfield.distributions.spatial_field import is_field
from skewfield.errors import InputError, choose
from skewfield.results.pymc_fit import PyMCFit

_STEPS = {
    "nuts": None,  # Left to pm.sample, NUTS gets its usual start.
    "nutpie": None,
    "hmc": pm.HamiltonianMC,
    "metropolis": pm.Metropolis,
    "slice": pm.Slice,
    "demetropolisz": pm.DEMetropolisZ,
}
_DEFAULTS = {"draws": 1000, "tune": 1000, "chains": 4, "cores": None}
_TARGET_ACCEPT = {"nuts": 0.8, "nutpie": 0.8, "hmc": 0.65}


def parameter_names(model: pm.Model) -> list[str]:
    """Return the variables to summarise: the free ones, with latent fields left out as in `Fit`."""
    others = [v for v in model.free_RVs if not (is_field(v) or hasattr(v.tag, "is_latent_field"))]
    return [v.name for v in others or model.free_RVs]


def _evaluations(method: str, model: pm.Model, idata: Any) -> float:
    """Count the densities behind the kept draws, for the samplers that record no steps."""
    draws = idata["posterior"].sizes["chain"] * idata["posterior"].sizes["draw"]
    values = sum(each.size for each in model.initial_point().values())
    if method == "slice":
        # For each value: the present point, each end of its slice, and the point that is accepted.
        stats = idata["sample_stats"]
        return float(4 * values * draws + stats["nstep_out"].sum() + stats["nstep_in"].sum())
    return float(draws * (values if method == "metropolis" else 1))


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
        sampler = {"step": step(model=model, **own)} if step else own
        idata = pm.sample(
            model=model,
            nuts_sampler="nutpie" if name == "nutpie" else "pymc",
            random_seed=seed,
            progressbar=progress,
            quiet=not progress,
            compute_convergence_checks=False,
            **run | sampler,
        )
        info = {"method": name, "seed": seed, "seconds": idata["posterior"].attrs["sampling_time"]}
        yield (
            name,
            PyMCFit(
                idata, info | run | own, parameter_names(model), _evaluations(name, model, idata)
            ),
        )
