"""Checking the Laplace approximation by importance sampling from it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import logsumexp

from skewfield.inference.inla.conditional import Conditionals, Joint
from skewfield.models.specification import one_response
from skewfield.numerics.count_terms import Likelihood, row_terms
from skewfield.numerics.jit import Array, compiled
from skewfield.numerics.matrices import symmetric_root
from skewfield.numerics.tilting import skewness_correction
from skewfield.parameters import Values

MOST_SHIFT = 0.2
LEAST_EFFECTIVE = 10
_DRAWS = 1000


@compiled
def _log_likelihoods(likelihood: Likelihood, y: Array, sizes: Array, etas: Array) -> Array:
    totals = np.zeros(len(etas))
    for d in range(len(etas)):
        for r in range(y.size):
            totals[d] += row_terms(likelihood, y[r], sizes[r], etas[d, r])[0]
    return totals


def importance_check(
    conditionals: Conditionals,
    theta_at: Callable[[Array], Values],
    size: int,
    rng: np.random.Generator,
) -> dict[str, float]:
    """Reweight draws from the Gaussian approximation to the exact conditional.

    Returns
    -------
    dict
        ``ess``, the effective number of the ``draws`` at the mode; ``log_ratio``, the estimated
        error of the log marginal likelihood there; and ``shift``, how many posterior sds the
        change in that error from one side of the mode to the other would move the hyperparameters.
    """
    model = one_response(conditionals.model)
    data = model.data
    half = rng.standard_normal((_DRAWS // 2, conditionals.system.stack.size))

    def log_weights(position: Array) -> Array:
        theta = theta_at(position)
        found: Any = conditionals.at(theta)
        joint = Joint(conditionals, found)
        # The symmetric root varies smoothly, so the same noise gives errors that mostly cancel.
        sd = np.sqrt(np.diag(joint.cov))
        noise = half @ symmetric_root(joint.cov / sd / sd[:, None]) * sd
        moves = joint.to_rows(noise.T).T
        moves = np.vstack([moves, -moves])
        value, slope, weight, _ = found.terms
        likelihood = model.family.likelihood(theta.response)
        y = model.family.compiled_y(data, theta.response)
        exact = _log_likelihoods(likelihood, y, data.sizes, found.x + moves)
        return exact - value.sum() - moves @ slope + moves**2 @ weight / 2

    centre = log_weights(np.zeros(size))
    slopes = [
        (logsumexp(log_weights(axis)) - logsumexp(log_weights(-axis))) / 2 for axis in np.eye(size)
    ]
    return {
        "draws": _DRAWS,
        "ess": math.exp(2 * logsumexp(centre) - logsumexp(2 * centre)),
        "log_ratio": float(logsumexp(centre) - math.log(_DRAWS)),
        "shift": float(np.linalg.norm(slopes)),
    }


def propagation_check(
    conditionals: Conditionals, theta_at: Callable[[Array], Values], size: int
) -> dict[str, float]:
    """Return ``log_ratio`` and ``shift`` for expectation propagation, whose error has a series."""

    def error(position: Array) -> float:
        # A site's rows are taken to move together.
        found: Any = conditionals.at(theta_at(position))
        field = conditionals.system.stack.spans[-1]
        rows = np.zeros(len(found.x))
        rows[found.rows.inexact] = found.skewness
        sites = conditionals.system.blocks[-1].grouping.total(rows)  # type: ignore[attr-defined]
        cov = Joint(conditionals, found).cov[field, field]
        return skewness_correction(cov, sites) + (sites @ sites - rows @ rows) / 12

    slopes = [(error(axis) - error(-axis)) / 2 for axis in np.eye(size)]
    return {"log_ratio": error(np.zeros(size)), "shift": float(np.linalg.norm(slopes))}


def is_close(check: dict[str, float]) -> bool:
    """Say whether Laplace's approximation passes with room to spare."""
    return check["shift"] < MOST_SHIFT / 2 and not verdict(check)


def verdict(check: dict[str, float]) -> list[str]:
    """Return the reason to distrust the approximation, if there is one."""
    if not check.get("ess", math.inf) >= LEAST_EFFECTIVE:
        problem = f"only {check['ess']:.0f} of {check['draws']} draws from it are effective"
    elif not check["shift"] <= MOST_SHIFT:
        problem = f"its error moves the hyperparameters by about {check['shift']:.2f} posterior sd"
    else:
        return []
    return [
        f"INLA's check does not vouch for the approximation: {problem}. This is "
        "usual with binary data, small counts and many limits. Use nuts."
    ]
