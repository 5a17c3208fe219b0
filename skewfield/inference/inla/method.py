"""INLA, from a model to its marginals and draws."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from skewfield.covariance import Covariance
from skewfield.errors import choose, whole_number
from skewfield.inference.inla.axial import axial_design
from skewfield.inference.inla.conditional import Conditionals
from skewfield.inference.inla.design import IntegrationDesign, LogDensity, explore, resample
from skewfield.inference.inla.draws import corrected_at_point, gaussian_at_point, latent_posterior
from skewfield.inference.inla.importance import (
    importance_check,
    is_close,
    propagation_check,
    verdict,
)
from skewfield.inference.inla.marginals import Marginal, mixed, smoothed
from skewfield.inference.objectives.regression import require_finite
from skewfield.inference.optimise import Optimum, on_space
from skewfield.inference.space import Space
from skewfield.inference.starting import starting_space
from skewfield.models.base import Model
from skewfield.numerics.jit import Array
from skewfield.parameters.smooth import around_their_centre
from skewfield.results.outcome import Outcome, estimates_group
from skewfield.runtime import progress_bar

_MOST_VALUES = 4e7
_LEAST_PAIRS = 50
_SUMMARY_POINTS = 4096


def inla(
    model: Model,
    rng: np.random.Generator,
    progress: bool,
    *,
    marginals: str = "laplace",
    draws: int = 2000,
) -> Outcome:
    """Approximate the posterior of a model with a Gaussian field."""
    choose(dict.fromkeys(("laplace", "gaussian", "ep")), marginals, "form of marginals")
    wanted = math.ceil(whole_number(draws, "draws", least=4) / 2)
    kept_values = model.latent_size + model.effect_count
    pairs = min(wanted, max(_LEAST_PAIRS, int(_MOST_VALUES / 2 / max(kept_values, 1))))
    with progress_bar("Exploring the hyperparameters", None, progress):
        centre = _centre(model, marginals, rng)
        space = centre.space
        conditionals = centre.conditionals.linearised(space)
        design = _design(conditionals, space)
    at_point = corrected_at_point if centre.marginals == "laplace" else gaussian_at_point
    mixture, weights, theta, latent = latent_posterior(
        conditionals, space, design, at_point, pairs, rng, progress
    )
    found = _hyper_marginals(space, design)
    found |= {label: mixed(mixture, weights, k) for k, label in enumerate(conditionals.means)}
    info = _info(space, design, centre.is_found, centre.check)
    info["marginals"] = marginals if model.is_exact else centre.marginals
    info["solver"] = conditionals.system.describe()
    if pairs < wanted:
        info["cautions"] = [
            f"Only {2 * pairs:,} draws were kept, because each holds {kept_values:,} values. "
            "The summary does not rest on them."
        ]
    groups = _groups({label: found[label] for label in model.parameters.free_priors})
    plan = conditionals.model.plan
    if centre.marginals == "laplace":  # EP gives new rows the moments that the corrections would.
        plan = replace(plan, approximation="ep")
    return Outcome(theta, latent, info, groups=groups, plan=plan)


def _design(conditionals: Conditionals, space: Space) -> IntegrationDesign:
    """Trace the axes first, unless a thorough design costs little more, as one of two axes does."""
    plan = conditionals.model.plan
    log_density = _log_posterior(conditionals, space)

    def slope(at: Array) -> Array:
        return on_space(space, partial(conditionals.with_gradient, position=at))(at)[1]

    is_affordable = plan.exploration != "axial"
    design = None
    if space.size > 2 * is_affordable and plan.exploration != "thorough":
        count = max(2 * (space.size + 2), plan.latent_points)
        design = axial_design(log_density, slope, space.size, count, is_affordable)
    covariance = conditionals.model.covariance
    return design or explore(log_density, space.scale, _long_ranges(covariance, space))


class _Centre(NamedTuple):
    """An approximation, the space on its Hessian's axes at its mode, and its check there."""

    conditionals: Conditionals
    marginals: str
    space: Space
    is_found: bool
    check: dict[str, float]


def _centre(model: Model, marginals: str, rng: np.random.Generator) -> _Centre:
    """Take the form that was asked for, but EP where Laplace's is poor or cannot be checked."""
    conditionals = Conditionals(model)
    hyperparameters = model.parameters.fixing(conditionals.means)
    start = model.starting_values()
    space = starting_space(model, start, use_priors=True, parameters=hyperparameters)
    is_small = conditionals.likelihood.is_small
    position = None
    if model.plan.approximation == "laplace" and marginals != "ep":
        may_serve = model.plan.is_corrected or marginals == "gaussian"
        optimum = _mode(conditionals, space, position, 1e-3 if may_serve else 1)
        if may_serve:
            centred = _on_axes(conditionals, space, optimum)
            check = (
                importance_check(conditionals, centred.values, space.size, rng) if is_small else {}
            )
            if marginals == "gaussian" or is_close(check):
                return _Centre(conditionals, marginals, centred, optimum.converged, check)
        position = optimum.position
    conditionals = conditionals.by_propagation()
    optimum = _mode(conditionals, space, position, 1e-3 if is_small else 0.02)
    centred = _on_axes(conditionals, space, optimum)
    is_checked = is_small and model.latent_size and model.has_field
    check = propagation_check(conditionals, centred.values, space.size) if is_checked else {}
    return _Centre(conditionals, "ep", centred, optimum.converged, check)


def _mode(
    conditionals: Conditionals, space: Space, start: Array | None, tolerance: float
) -> Optimum:
    likelihood = conditionals.likelihood
    if start is None:
        optimum = likelihood.highest(space, tolerance=tolerance)
    else:
        optimum = likelihood.maximise(space, start, tolerance=tolerance)
    require_finite(optimum.value, conditionals.model)
    return optimum


def _on_axes(conditionals: Conditionals, space: Space, optimum: Optimum) -> Space:
    values, vectors = np.linalg.eigh(conditionals.likelihood.curvature(space, optimum))
    return space.moved(optimum.position, vectors / np.sqrt(np.maximum(values, 1 / 64)))


def _log_posterior(conditionals: Conditionals, space: Space) -> LogDensity:
    def log_density(position: Array) -> float:
        theta, _, value = space.constrain(np.ascontiguousarray(position))
        if value > -np.inf:
            value += space.add_prior(theta, theta.zeros()) + conditionals.log_marginal(
                theta, position
            )
        return value

    return log_density


def _long_ranges(covariance: Covariance, space: Space) -> LogDensity:
    """Follow φ's upper tail further, since its variance weights that tail by φ²."""
    mode = covariance.range(space.values(np.zeros(space.size)).covariance)
    return lambda at: (
        2 * math.log(min(max(covariance.range(space.values(at).covariance) / mode, 1), 20))
    )


def _hyper_marginals(space: Space, design: IntegrationDesign) -> dict[str, Marginal]:
    points = design.points
    weights = design.weights
    if design.name == "axial" or (space.ellipse and design.name == "grid"):  # They are too few.
        points = resample(
            design.cloud, design.cloud_weights, _SUMMARY_POINTS, np.random.default_rng(0)
        )
        weights = np.full(_SUMMARY_POINTS, 1 / _SUMMARY_POINTS)
    values = np.array([space.values(point).vector[space.free] for point in points])
    for k, label in enumerate(space.parameters.free_priors):
        if getattr(space.parameters.declared.get(label), "ellipse", None):
            values[:, k] = around_their_centre(values[:, k], weights)
    means = weights @ values
    sds = np.sqrt(weights @ (values - means) ** 2)
    centre = space.unconstrained(np.zeros(space.size))
    found = {}
    for k, label in enumerate(space.parameters.free_priors):
        if space.ellipse and k in space.ellipse:  # These mix two or three unconstrained values.
            grid, density, ends = smoothed(values[:, k], weights)
            found[label] = Marginal(grid, density, means[k], sds[k], *ends)
            continue
        grid, density, ends = smoothed(
            centre[k] + design.cloud @ space.scale[k], design.cloud_weights
        )
        mapped = [space.alone(k, u) for u in (*grid, *ends)]
        x, slope = np.transpose(mapped)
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
    space: Space, design: IntegrationDesign, found_mode: bool, check: dict[str, float]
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
        failures += verdict(info["importance"])
    return info | {"failures": failures}
