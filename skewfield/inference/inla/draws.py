"""The coefficients' marginals at the design's points, and draws of everything."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr

from skewfield.inference.inla import correction
from skewfield.inference.inla.conditional import Conditionals, Joint
from skewfield.inference.inla.design import IntegrationDesign
from skewfield.inference.space import Space
from skewfield.numerics.jit import Array
from skewfield.numerics.matrices import semidefinite_factor
from skewfield.numerics.mixture import Mixture
from skewfield.runtime import progress_bar, thread_map

_NEGLIGIBLE = 1e-3  # The total weight of the points whose latent marginals are not worked out.

type AtPoint = Callable[[Conditionals, Any, Array, np.random.Generator], tuple[Mixture, Any]]
"""Returns the coefficients' marginals under an approximation, and its draws at rows of θ."""


def gaussian_at_point(
    conditionals: Conditionals, found: Any, theta: Array, rng: np.random.Generator
) -> tuple[Mixture, Any]:
    """Take the approximation's Gaussian law as it is."""
    margins = correction.gridded(*conditionals.coefficient_moments(found))
    return margins, found.draw(theta, rng) if len(theta) else None


def corrected_at_point(
    conditionals: Conditionals, found: Any, theta: Array, rng: np.random.Generator
) -> tuple[Mixture, Any]:
    """Correct each variable's marginal, and join those by the Gaussian law's copula."""
    joint = Joint(conditionals, found)
    margins = correction.corrected_marginals(conditionals, found, joint)
    variables, coefficients = (
        Mixture(*(np.ascontiguousarray(part[:, span]) for part in margins))
        for span in (slice(len(joint.mean)), slice(len(joint.mean), None))
    )
    if not len(theta):
        return coefficients, None
    sd = np.sqrt(np.diag(joint.cov))
    factor = semidefinite_factor(joint.cov / sd / sd[:, None])
    noise = factor @ rng.standard_normal((factor.shape[1], len(theta)))
    draws = variables.invert(ndtr(np.hstack([noise, -noise]))[None])[0]
    return coefficients, found.recorded(joint.to_terms(draws), theta, rng)


def latent_posterior(
    conditionals: Conditionals,
    space: Space,
    design: IntegrationDesign,
    at_point: AtPoint,
    pairs: int,
    rng: np.random.Generator,
    progress: bool,
) -> tuple[Mixture, Array, Array, Array | None]:
    """Return the marginals at each point, the points' weights, and draws of θ and what is latent.

    A draw takes its latent values from the point nearest to its hyperparameters. The second half
    of the draws mirrors the first, so that averages over them are steadier.
    """
    ascending = np.argsort(design.weights)
    used = ascending[np.cumsum(design.weights[ascending]) > _NEGLIGIBLE]
    positions = np.empty((pairs, 0))
    nearest = np.zeros(pairs, dtype=int)
    if space.size:
        positions = _resample(*design.population, pairs, rng)
        nearest = KDTree(design.points[used]).query(positions)[1]
    theta = np.tile([space.values(position).vector for position in positions], (2, 1, 1))
    latent = np.empty((2, pairs, conditionals.model.latent_size))

    def work(task: tuple[int, np.random.Generator]) -> Mixture:
        k, generator = task
        mine = nearest == k
        found = conditionals.at(space.values(design.points[used[k]]))
        margins, draws = at_point(conditionals, found, theta[0, mine], generator)
        if draws:
            theta[:, mine] = draws[0]
            latent[:, mine] = 0.0 if draws[1] is None else draws[1]
        advance(1)
        return margins

    with progress_bar("Latent marginals", len(used), progress) as advance:
        mixture = Mixture.of(thread_map(work, enumerate(rng.spawn(len(used)))))
    weights = design.weights[used] / design.weights[used].sum()
    kept = latent.reshape(1, 2 * pairs, -1) if latent.size else None
    return mixture, weights, theta.reshape(1, 2 * pairs, -1), kept


def _resample(points: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Draw systematically along the widest axis, in shuffled order."""
    ordered = np.argsort(points[:, 0])
    levels = (np.arange(count) + rng.random()) / count
    picked = np.searchsorted(np.cumsum(weights[ordered])[:-1], levels)
    return points[rng.permutation(ordered[picked])]
