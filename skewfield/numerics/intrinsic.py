"""An intrinsic prior on a graph, in sparse coordinates that sum to zero in each connected part."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian

from skewfield.numerics.jit import Array
from skewfield.numerics.sparse_symmetric import SymmetricPattern


class Intrinsic(NamedTuple):
    """u = `contrasts` @ c, where c has the proper `precision`.

    Attributes
    ----------
    scaling : ndarray
        For each node, the geometric mean of its part's variances before they were scaled to 1.
    """

    contrasts: sparse.csr_array
    precision: sparse.csr_array
    scaling: Array


def scaled_intrinsic(weights: sparse.csr_array) -> Intrinsic:
    """Return the prior that penalises each pair's weighted squared difference.

    Each part is scaled so that its variances have a geometric mean of 1 (Sørbye and Rue, 2014). A
    node with no neighbours is standard normal (Freni-Sterrantino and others, 2018).
    """
    size = weights.shape[0]
    part_of = connected_components(weights, directed=False)[1]
    sizes = np.bincount(part_of)
    is_alone = sizes[part_of] == 1
    own = sparse.eye_array(size, format="csc")[:, is_alone]
    contrasts = sparse.hstack([_sum_to_zero(weights), own], format="csr")
    penalty = sparse.csr_array(laplacian(weights)) + sparse.diags_array(1.0 * is_alone)
    precision = sparse.csr_array(contrasts.T @ penalty @ contrasts)
    pattern = SymmetricPattern([precision, abs(contrasts).T @ abs(contrasts)])
    inverse = pattern.invert(precision[pattern.rows, pattern.columns])[1]
    variances = (contrasts @ pattern.matrix(inverse) * contrasts).sum(axis=1)
    scaling = np.exp(np.bincount(part_of, np.log(variances)) / sizes)[part_of]
    contrasts = sparse.csr_array(sparse.diags_array(scaling**-0.5) @ contrasts)
    return Intrinsic(contrasts, precision, scaling)


def _sum_to_zero(weights: sparse.csr_array) -> sparse.csc_array:
    """Return a basis of the vectors that sum to zero in each part, each a difference of two nodes.

    Neighbours are joined into clusters, and those into larger ones, each by the difference of two
    leading nodes. So few differences span far, which keeps the precision sparse, and no chain of
    them is long, which keeps it well conditioned.
    """
    size = weights.shape[0]
    rank = np.random.default_rng(0).permutation(size)
    by_rank = np.argsort(rank)
    first, second = weights.nonzero()
    joined = [np.empty((2, 0), dtype=int)]
    while len(first):
        best = rank.copy()
        np.minimum.at(best, first, rank[second])
        leader = by_rank[best]
        followers = np.flatnonzero(leader != np.arange(size))
        joined.append(np.array([followers, leader[followers]]))
        while (leader != leader[leader]).any():
            leader = leader[leader]
        first, second = leader[first], leader[second]
        first, second = first[first != second], second[first != second]
    ends = np.hstack(joined)
    count = ends.shape[1]
    places = ends.ravel(), np.tile(np.arange(count), 2)
    return sparse.csc_array((np.repeat([1.0, -1.0], count), places), (size, count))
