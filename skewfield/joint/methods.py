"""Fitting a joint model: penalised maximum likelihood, or NUTS."""

import time
from inspect import Parameter, signature
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skewfield.errors import InputError, whole_number
from skewfield.inference.mcmc.chain import RunSettings
from skewfield.inference.mcmc.nuts import NutsRun
from skewfield.inference.methods import library_versions, resolve_seed
from skewfield.inference.optimise import Optimum, curvature, maximise, whitening
from skewfield.joint.fit import JointFit
from skewfield.joint.model import JointModel
from skewfield.joint.objective import Objective
from skewfield.joint.posterior import as_group, reported
from skewfield.joint.vecchia import NeighbourSolver
from skewfield.numerics.jit import Array
from skewfield.numerics.matrices import matched_normals
from skewfield.results.diagnostics import chain_failures, summarise
from skewfield.results.outcome import estimates_group
from skewfield.runtime import core_count, progress_bar, single_threaded_blas

type Result = tuple[dict[str, xr.Dataset], dict[str, Any]]

_ROUGH_ROWS = 1500
_MOST_SAMPLED = 2000


def _mode(objective: Objective, max_iterations: int) -> tuple[Optimum, Array]:
    """Return the maximum and the curvature there. Many rows are first climbed on a few of them."""
    start = np.zeros(objective.size)
    options: dict[str, Any] = {"max_iterations": max_iterations, "tolerance": 1e-6}
    options["step_size"] = lambda step: float(np.abs(step).max(initial=0)) / 4
    solver = objective.solver
    if isinstance(solver, NeighbourSolver) and len(solver.groups) > 2 * _ROUGH_ROWS:
        rough = objective.with_solver(solver.thinned(len(solver.groups) // _ROUGH_ROWS))
        first = maximise(rough, start, tolerance=0.1, step_size=options["step_size"])
        root = whitening(curvature(rough, first), 1.0)
        start = first.position
        options |= {"inverse": root @ root, "tolerance": 1e-2}
    optimum = maximise(objective, start, **options)
    if not np.isfinite(optimum.value):
        raise InputError(
            "The responses' covariance matrix is numerically singular. Look for rows entered "
            "twice, "
            "and do not fix B[nugget] at a singular matrix."
        )
    return optimum, curvature(objective, optimum)


def ml(
    model: JointModel, rng: np.random.Generator, progress: bool, *, max_iterations: int = 1000
) -> Result:
    """Maximise the likelihood, with each part's correlations shrunk towards zero."""
    objective = Objective(model, use_priors=False)
    with progress_bar("Maximising the likelihood", None, progress):
        optimum, information = _mode(objective, whole_number(max_iterations, "max_iterations"))
    best = objective.draw(optimum.position)
    table = pd.DataFrame({"estimate": reported(model, best)}, dtype=float)
    if objective.size:  # The normal approximation is carried over to the reported quantities.
        moves = matched_normals(500, objective.size, np.random.default_rng(0)) @ whitening(
            information, 20.0
        )
        nearby = pd.DataFrame(
            [reported(model, objective.draw(optimum.position + k)) for k in (*moves, *-moves)]
        )
        table = table.assign(
            se=nearby.std(), lower=nearby.quantile(0.025), upper=nearby.quantile(0.975)
        )
    loglik = objective.log_likelihood(best)[0]
    iterations = len(optimum.path) - 1
    info: dict[str, Any] = {"kind": "likelihood", "loglik": loglik, "iterations": iterations}
    info |= {"aic": 2 * (objective.size - loglik), "solver": objective.solver.name}
    if not optimum.converged:
        info["failures"] = [
            f"The estimates had not converged after {iterations} iterations. Raise max_iterations, "
            "or give ranges=1."
        ]
    return {"posterior": as_group(model, [[best]])} | estimates_group(table), info


class _Whitened:
    """The log posterior about its mode, as a sampler wants it."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.size = objective.size
        optimum, information = _mode(objective, 1000)
        self._centre = optimum.position
        self._axes = whitening(information, 8.0)

    def __call__(self, white: Array) -> tuple[float, Array]:
        value, gradient = self.objective(self.position(white))
        return value, gradient @ self._axes

    def position(self, white: Array) -> Array:
        return self._centre + self._axes @ white

    def start(self, rng: np.random.Generator) -> Array:
        return rng.uniform(-1, 1, self.size)


def nuts(
    model: JointModel,
    rng: np.random.Generator,
    progress: bool,
    *,
    draws: int = 500,
    tune: int = 300,
    chains: int = 4,
    target_accept: float = 0.9,
) -> Result:
    """Sample the posterior. Any limits are integrated out by expectation propagation."""
    values = len(model.measurements.row_of)
    objective = Objective(model, use_priors=True)
    if values > _MOST_SAMPLED or not objective.size:
        raise InputError(
            f"nuts takes a joint model of up to {_MOST_SAMPLED:,} values, with something to "
            "estimate. Use ml."
        )
    if not 0 < target_accept < 1:
        raise InputError(f"target_accept must lie between 0 and 1, not {target_accept}.")
    lengths = (
        whole_number(draws, "draws", 4),
        whole_number(tune, "tune"),
        whole_number(chains, "chains"),
    )
    target = _Whitened(objective)
    threads = min(core_count(), chains) if values > 150 else 1
    run = NutsRun(target, RunSettings(*lengths, target_accept, threads), rng)
    with progress_bar("nuts", chains * (tune + draws), progress) as advance:
        run.extend(draws, advance)
    found = run.chains()
    assert found is not None
    sampled = [[objective.draw(target.position(k)) for k in chain] for chain in found.positions]
    quantities = np.array([[[*reported(model, k).values()] for k in chain] for chain in sampled])
    table = summarise(quantities, reported(model, sampled[0][0]))
    info: dict[str, Any] = {"kind": "mcmc", "draws": draws, "tune": tune, "chains": chains}
    info |= {"target_accept": target_accept, "runs": 1, "solver": objective.solver.name}
    divergences = int(found.stats["diverging"].sum())
    info["failures"] = list(
        chain_failures(table, quantities.shape, divergences, info | {"method": "nuts"}, 0.005)
    )
    posterior = as_group(model, sampled)
    stats = {name: (("chain", "draw"), each) for name, each in found.stats.items()}
    sample_stats = xr.Dataset(stats, {name: posterior[name] for name in ("chain", "draw")})
    return {"posterior": posterior, "sample_stats": sample_stats} | estimates_group(table), info


METHODS = {"ml": ml, "nuts": nuts}


def check_method(method: str, options: dict[str, Any]) -> None:
    """Say at once if a method cannot fit a joint model, or lacks an option."""
    if method not in METHODS:
        raise InputError(f"{method} cannot fit a joint model. Use one of: {', '.join(METHODS)}.")
    parameters = signature(METHODS[method]).parameters.values()  # type: ignore[arg-type]
    known = [each.name for each in parameters if each.kind is Parameter.KEYWORD_ONLY]
    if unknown := sorted(options.keys() - set(known)):
        raise InputError(
            f"For a joint model, {method} has no option {unknown[0]!r}. It takes: "
            f"{', '.join(known)}."
        )


def fit_jointly(
    model: JointModel, method: str, seed: int | None, progress: bool, options: dict[str, Any]
) -> JointFit:
    """Do the work of `skewfield.fit` for a joint model."""
    check_method(method, options)
    seed = resolve_seed(seed)
    began = time.perf_counter()
    run: Any = METHODS[method]
    with single_threaded_blas():
        groups, info = run(model, np.random.default_rng(seed), progress, **options)
    info |= {"method": method, "seed": seed, "versions": dict(library_versions())}
    return JointFit(model, groups, info | {"seconds": time.perf_counter() - began})
