"""INLA, from a model to its marginals and draws."""

import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skewfield.covariance import Covariance
from skewfield.errors import choose, whole_number
from skewfield.inference.inla import importance
from skewfield.inference.inla.conditional import Folded, FoldedCounts, PropagatedCounts
from skewfield.inference.inla.design import Design, LogDensity, explore
from skewfield.inference.inla.draws import latent_posterior
from skewfield.inference.inla.marginals import Marginal, mixed, smoothed
from skewfield.inference.optimise import by_differences, maximise, second_differences
from skewfield.inference.regression_likelihood import require_finite
from skewfield.inference.space import Space
from skewfield.inference.starting import starting_space, starting_values, step_measure
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.results.outcome import Outcome, estimates_group
from skewfield.runtime import progress_bar


def inla(
    model: Specification,
    rng: np.random.Generator,
    progress: bool,
    *,
    marginals: str = "laplace",
    draws: int = 2000,
) -> Outcome:
    """Approximate the posterior of a model with a Gaussian field."""
    corrected = choose(
        {"laplace": True, "gaussian": False, "ep": False}, marginals, "form of marginals"
    )
    pairs, start = math.ceil(whole_number(draws, "draws", least=4) / 2), starting_values(model)[0]
    is_counts, check = model.response.has_latent_field, {}
    approximation = PropagatedCounts if marginals == "ep" else FoldedCounts
    folded = approximation(model, start.beta) if is_counts else Folded(model)
    hyper = model.parameters.fixing(dict(zip(folded.labels, folded.mean, strict=True)))
    with progress_bar("Exploring the hyperparameters", None, progress):
        space, found_mode = _centred(
            folded, starting_space(model, start, use_priors=True, parameters=hyper)
        )
        if is_counts:
            check = importance.importance_check(folded, space.values, space.size, rng)
        if is_counts and corrected and not importance.is_close(check):
            folded, corrected, marginals = PropagatedCounts(model, start.beta), False, "ep"
            space, found_mode = _centred(folded, space)
            check = importance.importance_check(folded, space.values, space.size, rng)
        folded.tolerance = 1e-5  # Only the search for the mode takes differences.
        design = explore(
            _log_posterior(folded, space), space.size, _long_ranges(model.covariance, space)
        )
    mixture, weights, theta, latent = latent_posterior(
        folded, space, design, corrected, pairs, rng, progress
    )
    found = _hyper_marginals(space, design)
    for k, label in enumerate(folded.labels, -len(folded.index)):
        found[label] = mixed(mixture, weights, k)
    info = _info(space, design, found_mode, check) | {"marginals": marginals}
    groups = _groups({label: found[label] for label in model.parameters.free_priors})
    return Outcome("approximate", theta, latent, info, groups=groups)


def _log_posterior(folded: Folded, space: Space) -> LogDensity:
    def log_density(position: Array) -> float:
        theta, _, value = space.constrain(np.ascontiguousarray(position))
        if value > -np.inf:
            value += space.add_prior(theta, theta.zeros()) + folded.log_marginal(theta)
        return value

    return log_density


def _long_ranges(covariance: Covariance, space: Space) -> LogDensity:
    """Follow φ's upper tail further, since its variance weights that tail by φ²."""
    mode = covariance.range(space.values(np.zeros(space.size)).covariance)
    return lambda at: (
        2 * math.log(min(max(covariance.range(space.values(at).covariance) / mode, 1), 20))
    )


def _centred(folded: Folded, space: Space) -> tuple[Space, bool]:
    """Return the space on the Hessian's axes at the mode, and whether the mode was found."""
    log_density = _log_posterior(folded, space)
    objective = by_differences(log_density, 1e-2)
    top = maximise(objective, np.zeros(space.size), tolerance=1e-3, step_size=step_measure(space))
    require_finite(top.value, folded.model)
    precision = second_differences(log_density, top.position, 0.2)
    require_finite(precision.sum(), folded.model)
    values, vectors = np.linalg.eigh(precision)
    return space.moved(top.position, vectors / np.sqrt(np.maximum(values, 1 / 64))), top.converged


def _hyper_marginals(space: Space, design: Design) -> dict[str, Marginal]:
    points, weights = design.points, design.weights
    values = np.array([space.values(point).vector[space.free] for point in points])
    means = weights @ values
    sds = np.sqrt(weights @ (values - means) ** 2)
    centre = space.unconstrained(np.zeros(space.size))
    plain, found = Space(space.parameters), {}
    for k, label in enumerate(space.parameters.free_priors):
        grid, density, ends = smoothed(
            centre[k] + design.cloud @ space.scale[k], design.cloud_weights
        )
        mapped = [plain.constrain(np.full(space.size, u)) for u in (*grid, *ends)]
        x, slope = np.array(
            [(theta.vector[space.free[k]], slopes[0, k]) for theta, slopes, _ in mapped]
        ).T
        found[label] = Marginal(x[:-2], density / slope[:-2], means[k], sds[k], x[-2], x[-1])
    return found


def _groups(found: dict[str, Marginal]) -> dict[str, xr.Dataset]:
    table = pd.DataFrame([m[2:] for m in found.values()], list(found), Marginal._fields[2:])
    curves = {
        name: (
            ("parameter", "point"),
            np.array([m[k] for m in found.values()], ndmin=2)[: len(found)],
        )
        for k, name in enumerate(("value", "density"))
    }
    return estimates_group(table) | {
        "marginals": xr.Dataset(curves, {"parameter": np.array(list(found), dtype=str)})
    }


def _info(
    space: Space, design: Design, found_mode: bool, check: dict[str, float]
) -> dict[str, Any]:
    failures = []
    if not (found_mode and design.is_complete):
        failures.append(
            "The hyperparameters' posterior is too irregular for INLA to cover. Use nuts."
        )
    evidence = design.log_integral + np.linalg.slogdet(space.scale)[1]
    info: dict[str, Any] = {
        "design": design.name,
        "points": len(design.points),
        "log_marginal_likelihood": float(evidence),
    }
    if check:
        info["importance"] = check
        failures += importance.verdict(info["importance"])
    return info | {"failures": failures}
