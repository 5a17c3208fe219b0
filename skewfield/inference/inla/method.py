"""INLA, from a model to its marginals and draws."""

import math
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree
from scipy.special import ndtr

from skewfield.errors import choose, whole_number
from skewfield.inference.inla import correction, importance
from skewfield.inference.inla.conditional import Folded, FoldedCounts
from skewfield.inference.inla.design import Design, LogDensity, explore
from skewfield.inference.inla.marginals import Marginal, mixed, smoothed
from skewfield.inference.optimise import maximise
from skewfield.inference.posterior.regression import require_finite
from skewfield.inference.space import Space
from skewfield.inference.starting import starting_space, starting_values, step_measure
from skewfield.models.parameters import ALPHA, BETA
from skewfield.models.spatial_model import SpatialModel
from skewfield.numerics.jit import Array
from skewfield.numerics.mixture import Mixture
from skewfield.numerics.roots import semidefinite_factor
from skewfield.results.outcome import Outcome, estimates_group
from skewfield.runtime import progress_bar, thread_map

_NEGLIGIBLE = 1e-3  # The total weight of the points whose latent marginals are not worked out.


def inla(
    model: SpatialModel,
    rng: np.random.Generator,
    progress: bool,
    *,
    marginals: str = "laplace",
    draws: int = 2000,
) -> Outcome:
    """Approximate the posterior of a model with a Gaussian field."""
    corrected = choose({"laplace": True, "gaussian": False}, marginals, "form of marginals")
    half, start = math.ceil(whole_number(draws, "draws", least=4) / 2), starting_values(model)
    folded = FoldedCounts(model, start[BETA]) if model._family.is_count else Folded(model)
    hyper = model._parameters.fixing(dict(zip(folded.index, folded.mean, strict=True)))
    with progress_bar("Exploring the hyperparameters", None, progress):
        space, found_mode = _centred(
            folded, starting_space(model, start, use_priors=True, parameters=hyper)
        )
        folded.precision = 2e-3  # Only the search for the mode takes differences.
        design = explore(_log_posterior(folded, space), space.size)

    # The second half of the draws mirrors the first, so that averages over them are steadier.
    levels = (np.arange(half) + rng.random()) / half
    ordered = np.argsort(design.cloud[:, 0]) if space.size else np.zeros(1, dtype=int)
    picked = ordered[
        np.minimum(
            np.searchsorted(np.cumsum(design.cloud_weights[ordered]), levels), len(ordered) - 1
        )
    ]
    positions = design.cloud[rng.permutation(picked)]
    ascending = np.argsort(design.weights)
    used = ascending[np.cumsum(design.weights[ascending]) > _NEGLIGIBLE]
    nearest = (
        KDTree(design.points[used]).query(positions)[1] if space.size else np.zeros(half, dtype=int)
    )
    variables = np.empty(
        (2, half, len(folded.sd) + model._family.is_count * len(model._observed.sites))
    )

    def at_point(task: tuple[int, np.random.Generator]) -> Mixture:
        k, generator = task
        theta = space.theta(design.points[used[k]])
        gaussian = folded.gaussian(theta)
        margins = correction.marginals(folded, gaussian, theta[ALPHA], corrected)
        if (mine := nearest == k).any() and gaussian.mean.size:
            sd = np.sqrt(np.diag(gaussian.cov))
            factor = semidefinite_factor(gaussian.cov / sd / sd[:, None])
            noise = factor @ generator.standard_normal((factor.shape[1], mine.sum()))
            drawn = margins.invert(ndtr(np.hstack([noise, -noise]))[None])[0]
            variables[:, mine] = drawn.T.reshape(2, mine.sum(), -1)
        advance(1)
        return margins

    with progress_bar("Latent marginals", len(used), progress) as advance:
        mixture = Mixture.of(thread_map(at_point, enumerate(rng.spawn(len(used)))))
    weights, count = design.weights[used] / design.weights[used].sum(), len(folded.sd)
    flat = variables.reshape(2 * half, -1)
    theta = np.tile([space.theta(position) for position in positions], (2, 1))
    theta[:, folded.index] = folded.mean + folded.sd * flat[:, :count]
    latent = (
        flat[None, :, count:] - flat[:, :count] @ folded.site_design.T
        if model._family.is_count
        else None
    )

    found = _hyper_marginals(space, design)
    for k, index in enumerate(folded.index):
        b, mean, sd = mixed(mixture, weights, k), folded.mean[k], folded.sd[k]
        found[model._parameters.label(index)] = Marginal(
            mean + sd * b.values,
            b.density / sd,
            mean + sd * b.mean,
            sd * b.sd,
            mean + sd * b.lower,
            mean + sd * b.upper,
        )
    info = _info(folded, space, design, found_mode, rng) | {"marginals": marginals}
    groups = _groups({label: found[label] for label in model._parameters.free_priors})
    return Outcome("approximate", theta[None], latent, info, groups=groups)


def _log_posterior(folded: Folded, space: Space) -> LogDensity:
    def log_density(position: Array) -> float:
        theta, _, value = space.constrain(np.ascontiguousarray(position))
        if value > -np.inf:
            value += space.add_prior(theta, np.zeros(len(theta))) + folded.log_marginal(theta)
        return value

    return log_density


def _centred(folded: Folded, space: Space) -> tuple[Space, bool]:
    """Return the space on the Hessian's axes at the mode, and whether the mode was found."""
    log_density, steps = _log_posterior(folded, space), np.eye(space.size)

    def objective(position: Array) -> tuple[float, Array]:
        value = log_density(position)
        if value == -np.inf:
            return value, np.zeros(space.size)
        return value, np.array(
            [
                (log_density(position + 1e-2 * h) - log_density(position - 1e-2 * h)) / 2e-2
                for h in steps
            ]
        )

    top = maximise(objective, np.zeros(space.size), tolerance=1e-3, step_size=step_measure(space))
    require_finite(top.value, folded.model)
    precision = np.zeros((space.size, space.size))
    for i, j in sorted(
        combinations_with_replacement(range(space.size), 2), key=lambda ij: ij[0] != ij[1]
    ):
        h = 0.2 * np.maximum(steps[i], steps[j])
        bend = (
            2 * top.value - log_density(top.position + h) - log_density(top.position - h)
        ) / 0.04
        precision[i, j] = precision[j, i] = (
            bend if i == j else (bend - precision[i, i] - precision[j, j]) / 2
        )
    require_finite(precision.sum(), folded.model)
    values, vectors = np.linalg.eigh(precision)
    return space.moved(top.position, vectors / np.sqrt(np.maximum(values, 1 / 64))), top.converged


def _hyper_marginals(space: Space, design: Design) -> dict[str, Marginal]:
    points, weights = (
        (design.points, design.weights)
        if design.name == "grid"
        else (design.cloud, design.cloud_weights)
    )
    values = np.array([space.theta(point)[space.free] for point in points])
    means = weights @ values
    sds, centre = (
        np.sqrt(weights @ (values - means) ** 2),
        space.unconstrained(np.zeros(space.size)),
    )
    plain, found = Space(space.parameters), {}
    for k, label in enumerate(space.parameters.free_priors):
        grid, density, ends = smoothed(
            centre[k] + design.cloud @ space.scale[k], design.cloud_weights
        )
        mapped = [plain.constrain(np.full(space.size, u)) for u in (*grid, *ends)]
        x, slope = np.array([(theta[space.free[k]], slopes[0, k]) for theta, slopes, _ in mapped]).T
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
    folded: Folded, space: Space, design: Design, found_mode: bool, rng: np.random.Generator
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
    if folded.model._family.is_count:
        info["importance"] = importance.importance_check(folded, space.theta, space.size, rng)
        failures += importance.verdict(info["importance"])
    return info | {"failures": failures}
