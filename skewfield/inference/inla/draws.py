"""The latent marginals at the design's points, and posterior draws that have them as margins."""

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr

from skewfield.inference.inla import correction
from skewfield.inference.inla.conditional import Folded
from skewfield.inference.inla.design import Design
from skewfield.inference.space import Space
from skewfield.numerics.jit import Array
from skewfield.numerics.matrices import semidefinite_factor
from skewfield.numerics.mixture import Mixture
from skewfield.runtime import progress_bar, thread_map

_NEGLIGIBLE = 1e-3  # The total weight of the points whose latent marginals are not worked out.


def latent_posterior(
    folded: Folded,
    space: Space,
    design: Design,
    corrected: bool,
    pairs: int,
    rng: np.random.Generator,
    progress: bool,
) -> tuple[Mixture, Array, Array, Array | None]:
    """Return the marginals at each point, the points' weights, and draws of θ and the field.

    A draw takes its latent values from the point nearest to its hyperparameters. The second half
    of the draws mirrors the first, so that averages over them are steadier.
    """
    ascending = np.argsort(design.weights)
    used = ascending[np.cumsum(design.weights[ascending]) > _NEGLIGIBLE]
    positions, nearest = np.empty((pairs, 0)), np.zeros(pairs, dtype=int)
    if space.size:
        positions = _resample(design, pairs, rng)
        nearest = KDTree(design.points[used]).query(positions)[1]
    count, has_field = len(folded.sd), folded.model.response.has_latent_field
    drawn = np.empty((2, pairs, count + has_field * len(folded.data.sites)))

    def at_point(task: tuple[int, np.random.Generator]) -> Mixture:
        k, generator = task
        values = space.values(design.points[used[k]])
        gaussian = folded.gaussian(values)
        margins = correction.marginals(folded, gaussian, values.response, corrected)
        if (mine := nearest == k).any() and gaussian.mean.size:
            drawn[:, mine] = _mirrored_draws(margins, gaussian.cov, mine.sum(), generator)
        advance(1)
        return margins

    with progress_bar("Latent marginals", len(used), progress) as advance:
        mixture = Mixture.of(thread_map(at_point, enumerate(rng.spawn(len(used)))))
    b, x = np.split(drawn.reshape(2 * pairs, -1), [count], axis=1)
    theta = np.tile([space.values(position).vector for position in positions], (2, 1))
    theta[:, folded.index] = folded.mean + b @ folded.axes.T
    field = (x - b @ folded.site_design.T)[None] if has_field else None
    return mixture, design.weights[used] / design.weights[used].sum(), theta[None], field


def _resample(design: Design, count: int, rng: np.random.Generator) -> Array:
    """Draw from the cloud systematically along its widest axis, in shuffled order."""
    ordered = np.argsort(design.cloud[:, 0])
    levels = (np.arange(count) + rng.random()) / count
    picked = np.searchsorted(np.cumsum(design.cloud_weights[ordered])[:-1], levels)
    return design.cloud[rng.permutation(ordered[picked])]


def _mirrored_draws(margins: Mixture, cov: Array, count: int, rng: np.random.Generator) -> Array:
    """Join the margins by a Gaussian's copula; return (2, count, variable) draws."""
    sd = np.sqrt(np.diag(cov))
    factor = semidefinite_factor(cov / sd / sd[:, None])
    noise = factor @ rng.standard_normal((factor.shape[1], count))
    margins = Mixture(*(np.ascontiguousarray(part[:, : len(cov)]) for part in margins))
    return margins.invert(ndtr(np.hstack([noise, -noise]))[None])[0].T.reshape(2, count, -1)
