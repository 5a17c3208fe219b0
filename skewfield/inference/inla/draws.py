"""The coefficients' marginals at the design's points, and draws of everything."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr

from skewfield.inference.inla import correction
from skewfield.inference.inla.conditional import Conditionals, Joint
from skewfield.inference.inla.design import IntegrationDesign, resample
from skewfield.inference.space import Space
from skewfield.latent.approximation import Shifts
from skewfield.numerics.jit import Array
from skewfield.numerics.matrices import semidefinite_factor
from skewfield.numerics.mixture import Mixture
from skewfield.results.thinning import representative
from skewfield.runtime import progress_bar, thread_map

_NEGLIGIBLE = 1e-3  # The total weight of the points whose latent marginals are not worked out.

type AtPoint = Callable[
    [Conditionals, Any, Array, Shifts, np.random.Generator], tuple[Mixture, Any]
]
"""Returns the coefficients' marginals under an approximation, and its draws at rows of θ."""


def gaussian_at_point(
    conditionals: Conditionals, law: Any, theta: Array, shifts: Shifts, rng: np.random.Generator
) -> tuple[Mixture, Any]:
    """Take the approximation's Gaussian law as it is."""
    margins = correction.gridded(*conditionals.coefficient_moments(law))
    return margins, law.draw(theta, rng, shifts=shifts) if len(theta) else None


def corrected_at_point(
    conditionals: Conditionals, law: Any, theta: Array, shifts: Shifts, rng: np.random.Generator
) -> tuple[Mixture, Any]:
    """Correct each variable's marginal, and join those by the Gaussian law's copula."""
    joint = Joint(conditionals, law)
    margins = correction.corrected_marginals(conditionals, law, joint)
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
    return coefficients, law.recorded(
        joint.to_terms(draws) + np.tile(shifts(slice(None)), 2), theta, rng
    )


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

    A draw takes its latent values from the point nearest to its hyperparameters, moved by their
    slopes over the rest of the way. The second half of the draws mirrors the first, so that
    averages over them are steadier.
    """
    most = max(2 * (space.size + 2), conditionals.model.plan.latent_points)
    points, weights = _few_points(design, most)
    positions = np.empty((pairs, 0))
    nearest = np.zeros(pairs, dtype=int)
    if space.size:
        positions = resample(design.cloud, design.cloud_weights, pairs, rng)
        nearest = KDTree(points).query(positions)[1]
    theta = np.tile([space.values(position).vector for position in positions], (2, 1, 1))
    latent = np.empty((2, pairs, conditionals.model.latent_size))

    def work(task: tuple[int, np.random.Generator]) -> Mixture:
        k, generator = task
        mine = nearest == k
        offsets = positions[mine] - points[k]

        def shifts(which: slice) -> Array:
            return conditionals.mean_slopes @ offsets[which].T

        law = conditionals.at(space.values(points[k]), points[k])
        margins, draws = at_point(conditionals, law, theta[0, mine], shifts, generator)
        if draws:
            theta[:, mine] = draws[0]
            latent[:, mine] = 0.0 if draws[1] is None else draws[1]
        advance(1)
        return margins

    with progress_bar("Latent marginals", len(points), progress) as advance:
        mixture = Mixture.of(thread_map(work, enumerate(rng.spawn(len(points)))))
    kept = latent.reshape(1, 2 * pairs, -1) if latent.size else None
    return mixture, weights, theta.reshape(1, 2 * pairs, -1), kept


def _few_points(design: IntegrationDesign, most: int) -> tuple[Array, Array]:
    """Return the design's points that carry any weight, or at most so many that stand for them."""
    ascending = np.argsort(design.weights)
    used = ascending[np.cumsum(design.weights[ascending]) > _NEGLIGIBLE]
    if len(used) <= most:
        return design.points[used], design.weights[used] / design.weights[used].sum()
    typical = resample(design.cloud, design.cloud_weights, 2000, np.random.default_rng(0))
    points, repeats = np.unique(typical[representative(typical, most)], axis=0, return_counts=True)
    return points, repeats / most
