"""What the likelihood methods share: where they start, and how they report."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skewfield.errors import InputError
from skewfield.inference.space import Space
from skewfield.models.parameters import ALPHA, NUGGET, PHI, SIGMA, SKEW
from skewfield.models.spatial_model import SpatialModel
from skewfield.numerics.jit import Array
from skewfield.numerics.sites import repeated_rows
from skewfield.results.outcome import Outcome, estimates_group

LATENT_DRAWS = 500
Z_95 = 1.959963984540054


def require_a_maximum(model: SpatialModel) -> None:
    """Refuse data whose likelihood rises for ever along a coefficient."""
    if model._separation:
        raise InputError(
            f"{model._separation} Remove or merge that term, or use a Bayesian method."
        )


def boundaries(model: SpatialModel, theta: Array) -> dict[int, str]:
    """Return, by index in θ, what it means that an estimate has run to the edge of its range."""
    sites, parameters = model._observed.sites, model._parameters
    vanished = model._family.is_count and theta[SIGMA] < 0.02
    no_nugget = (
        "look for rows entered twice" if repeated_rows(sites.points).size else "try nugget=False"
    )
    tests = [
        (SIGMA, vanished, "0: the counts show no extra variation"),
        (
            PHI,
            model.kernel(np.array([sites.spacing]), theta[PHI])[0] < 0.005,
            "0: neighbours are uncorrelated",
        ),
        (PHI, theta[PHI] > 30 * sites.extent, "infinity: try a trend in the coordinates"),
        (NUGGET, theta[NUGGET] < 1e-3, f"0: {no_nugget}"),
        (NUGGET, theta[NUGGET] > 0.995, "1: the field is all noise"),
        (
            SKEW,
            abs(model._field.form(theta[SKEW])[0]) > 20,
            "the most skewness there is: try a prior",
        ),
        (
            SKEW,
            abs(model._field.form(theta[SKEW])[0]) < 0.1,
            "0, where the likelihood is flat: use field='gaussian'",
        ),
        (ALPHA, theta[ALPHA] > 1e4, "infinity: the poisson family is enough"),
    ]
    return {at % len(theta): why for at, hit, why in tests if hit and parameters.is_free(at)}


def sign_cautions(model: SpatialModel, peaks: list[tuple[Array, float]]) -> list[str]:
    """Say so if the runs from the two signs, each a θ and its log likelihood, fit about equally."""
    if len(peaks) < 2:
        return []
    (first, height), (second, other) = peaks
    if not (first[SKEW] * second[SKEW] < 0 and abs(height - other) < Z_95**2 / 2):
        return []
    return [
        f"The data cannot identify the skewness: {model._field.skew_name} = {first[SKEW]:.2f} and "
        f"{second[SKEW]:.2f} fit about equally well, whatever the interval says. Do not interpret "
        "it; field='gaussian' should predict about as well."
    ]


def interior(model: SpatialModel, space: Space, theta: Array) -> Array:
    """Mark the coordinates of a starting space that have a standard error."""
    edges = list(boundaries(model, theta))
    if SIGMA % len(theta) in edges:  # With no field left, nothing that shapes it is identified.
        edges += [at % len(theta) for at in (PHI, NUGGET, SKEW)]
    elif PHI % len(theta) in edges or theta[NUGGET] > 0.995:
        edges += [at % len(theta) for at in (PHI, NUGGET)]
    return ~np.isin(space.free, edges)


def inverse_information(information: Array, keep: Array) -> Array:
    """Invert over the kept coordinates. The rest, or all if it is no maximum, are NaN."""
    cov, block = np.full(information.shape, np.nan), np.ix_(keep, keep)
    if np.isfinite(information[block]).all() and (np.linalg.eigvalsh(information[block]) > 0).all():
        cov[block] = np.linalg.inv(information[block])
    return cov


def report(
    model: SpatialModel,
    space: Space,
    path: list[tuple[Array, dict[str, float]]],
    cov: Array,
    *,
    converged: bool,
    info: dict[str, Any],
    latent: Array | None = None,
    intervals: dict[str, tuple[float, float]] | None = None,
) -> Outcome:
    """Turn the end of a path into an outcome.

    Parameters
    ----------
    space : Space
        A starting space, in which only the coefficients are mixed with one another.
    path : list of (ndarray, dict)
        Each iteration's position and statistics.
    cov : ndarray
        The covariance of the last position, NaN where there is none.
    intervals : dict, optional
        Intervals to report in place of Wald's, which are taken on the unconstrained scale.
    """
    parameters, position = model._parameters, path[-1][0]
    theta, labels = space.theta(position), list(parameters.free_priors)
    known = np.isfinite(np.diag(cov))
    spread = np.sqrt(np.einsum("ij,jk,ik->i", space.scale, np.nan_to_num(cov), space.scale))
    ends = [space.shifted(position, z * spread) for z in (-Z_95, Z_95)]
    columns = {"se": spread * space.constrain(position)[1][0], "lower": ends[0], "upper": ends[1]}
    table = pd.DataFrame(columns, labels).where(pd.Series(known, labels), axis=0)
    table.insert(0, "estimate", theta[space.free])
    for label, interval in (intervals or {}).items():
        table.loc[label, ["lower", "upper"]] = interval

    cautions, failures = list(info.pop("cautions", [])), []
    edges = boundaries(model, theta)
    for index, why in edges.items():
        cautions.append(
            f"{parameters.label(index)} ended on a boundary, so it has no standard error. It "
            f"tends to {why}."
        )
    if not converged:
        failures.append(
            f"The estimates had not converged after {len(path) - 1} iterations. Raise "
            "max_iterations, fix a parameter that the data barely determine, or use nuts."
        )
    elif labels and not known.any():
        cautions.append(
            "The likelihood is flat in some direction here, so there are no standard errors."
        )
    info |= {"iterations": len(path) - 1, "failures": failures, "cautions": cautions}

    history = pd.DataFrame([space.theta(at)[space.free] for at, _ in path], columns=labels)
    history = history.join(pd.DataFrame([stats for _, stats in path])).rename_axis("iteration")
    coords = {"iteration": history.index.to_numpy(), "column": np.array(list(history), dtype=str)}
    groups = {
        "history": xr.Dataset({"value": (tuple(coords), history.to_numpy(dtype=float))}, coords)
    }
    draws = np.tile(theta, (1, 1 if latent is None else len(latent), 1))
    latent = None if latent is None else latent[None]
    return Outcome("likelihood", draws, latent, info, groups=groups | estimates_group(table))


def with_aic(loglik: float, space: Space) -> dict[str, float]:
    """Return the entries of `Fit.info` for a true likelihood."""
    return {"loglik": float(loglik), "aic": float(2 * (space.size - loglik))}
