"""What the likelihood methods share: where they start, and how they report."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from skewfield.errors import InputError
from skewfield.inference.optimise import Optimum
from skewfield.inference.space import Space
from skewfield.models.base import Model
from skewfield.numerics.jit import Array
from skewfield.numerics.matrices import semidefinite_factor
from skewfield.numerics.orthant.probability import sobol_points
from skewfield.parameters import Values
from skewfield.results.outcome import Outcome, estimates_group

Z_95 = 1.959963984540054


def require_a_maximum(model: Model) -> None:
    """Refuse data whose likelihood rises for ever along a coefficient."""
    if model.separation:
        raise InputError(f"{model.separation} Remove or merge that term, or use a Bayesian method.")


def sign_cautions(model: Model, peaks: list[tuple[Values, float]]) -> list[str]:
    """Say so if the runs from the two signs, each a θ and its log likelihood, fit about equally."""
    if len(peaks) != 2 or not (name := model.field.skew_name):
        return []
    first, second = (values.vector[model.parameters.position[name]] for values, _ in peaks)
    if not (first * second < 0 and abs(peaks[0][1] - peaks[1][1]) < Z_95**2 / 2):
        return []
    return [
        f"The data cannot identify the skewness: {name} = {first:.2f} and {second:.2f} fit about "
        "equally well, whatever the interval says. Do not interpret it; field='gaussian' should "
        "predict about as well."
    ]


def interior(model: Model, values: Values) -> Array:
    """Mark the coordinates of a starting space that have a standard error."""
    return ~np.isin(list(model.parameters.free_priors), model.unidentified(values))


def inverse_information(information: Array, keep: Array) -> Array:
    """Invert over the kept coordinates. The rest, or all if it is no maximum, are NaN."""
    cov = np.full(information.shape, np.nan)
    block = np.ix_(keep, keep)
    if np.isfinite(information[block]).all() and (np.linalg.eigvalsh(information[block]) > 0).all():
        cov[block] = np.linalg.inv(information[block])
    return cov


def report(
    model: Model,
    space: Space,
    path: list[tuple[Array, dict[str, float]]],
    cov: Array | dict[str, float],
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
    cov : ndarray or dict
        The covariance of the last position, NaN where there is none; or the standard errors.
    intervals : dict, optional
        Intervals to report in place of Wald's, which are taken on the unconstrained scale.
    """
    parameters = model.parameters
    position = path[-1][0]
    theta = space.values(position)
    labels = list(parameters.free_priors)
    given, cov = (cov, np.full((space.size,) * 2, np.nan)) if isinstance(cov, dict) else ({}, cov)
    known = np.isfinite(np.diag(cov))
    spread = np.sqrt(np.einsum("ij,jk,ik->i", space.scale, np.nan_to_num(cov), space.scale).clip(0))
    ends = [space.shifted(position, z * spread) for z in (-Z_95, Z_95)]
    columns = {"se": spread * space.constrain(position)[1][0], "lower": ends[0], "upper": ends[1]}
    table = pd.DataFrame(columns, labels).where(pd.Series(known, labels), axis=0)
    table.insert(0, "estimate", theta.vector[space.free])
    if space.ellipse and known[list(space.ellipse[:2])].all():
        table.update(
            _ellipse_errors(space, position, np.nan_to_num(cov)).where(
                pd.Series(known, labels), axis=0
            )
        )
    table.update(pd.DataFrame({"se": given}, dtype=float))
    for label, interval in (intervals or {}).items():
        table.loc[label, ["lower", "upper"]] = interval

    cautions = list(info.pop("cautions", []))
    failures = []
    for label, why in model.boundaries(theta).items():
        cautions.append(
            f"{label} ended on a boundary, so it has no standard error. It tends to {why}."
        )
    if not converged:
        failures.append(
            f"The estimates had not converged after {len(path) - 1} iterations. Raise "
            "max_iterations, fix a parameter that the data barely determine, or use nuts."
        )
    elif labels and table["se"].isna().all() and table["lower"].isna().any():
        cautions.append(
            "The likelihood is flat in some direction here, so there are no standard errors."
        )
    info |= {"iterations": len(path) - 1, "failures": failures, "cautions": cautions}

    history = pd.DataFrame([space.values(at).vector[space.free] for at, _ in path], columns=labels)
    history = history.join(pd.DataFrame([stats for _, stats in path])).rename_axis("iteration")
    coords = {"iteration": history.index.to_numpy(), "column": np.array(list(history), dtype=str)}
    groups = {
        "history": xr.Dataset({"value": (tuple(coords), history.to_numpy(dtype=float))}, coords)
    }
    draws = np.tile(theta.vector, (1, 1 if latent is None else len(latent), 1))
    latent = None if latent is None else latent[None]
    return Outcome(
        draws,
        latent,
        info,
        groups=groups | estimates_group(table),
        nearby=partial(_nearby, space, position, cov),
    )


def report_maximum(
    model: Model,
    space: Space,
    optimum: Optimum,
    information: Array,
    loglik: float,
    intervals: dict[str, tuple[float, float]],
) -> Outcome:
    """Turn the maximum of a true likelihood into an outcome."""
    return report(
        model,
        space,
        [(position, {"loglik": value}) for position, value in optimum.path],
        inverse_information(information, interior(model, space.values(optimum.position))),
        converged=optimum.converged,
        info=with_aic(loglik, space),
        intervals=intervals,
    )


def _nearby(space: Space, position: Array, cov: Array) -> Array:
    """Return parameter vectors from the normal approximation; NaN if there is none."""
    root = semidefinite_factor(np.nan_to_num(cov))
    if not root.size:
        return np.nan * space.values(position).vector[None]
    moves = ndtri(sobol_points(root.shape[1], 512)).T @ root.T
    return np.array([space.values(position + move).vector for move in moves])


def _ellipse_errors(space: Space, position: Array, cov: Array) -> pd.DataFrame:
    """Carry the normal approximation in an ellipse's vector over to its parameters."""
    assert space.ellipse
    own = [k for k in space.ellipse if k is not None]
    draws = _nearby(space, position, cov)[:, space.free[own]]
    angle = space.values(position).vector[space.free[own[0]]]
    draws[:, 0] = angle + (draws[:, 0] - angle + 90) % 180 - 90
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    labels = np.array(list(space.parameters.free_priors))[own]
    return pd.DataFrame({"se": draws.std(axis=0), "lower": lower, "upper": upper}, labels)


def with_aic(loglik: float, space: Space) -> dict[str, float]:
    """Return the entries of `Fit.info` for a true likelihood."""
    return {"loglik": float(loglik), "aic": float(2 * (space.size - loglik))}
