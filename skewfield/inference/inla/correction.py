"""The Laplace correction to each variable's Gaussian marginal.

A variable is moved t standard deviations, and every row's η follows to its conditional mean. The
joint density there is the Gaussian's times the likelihood's remainder beyond second order, and it
is divided by the conditional Gaussian's height, which changes as the rows' weights do.
"""

import math

import numpy as np

from skewfield.inference.inla.conditional import Folded, Gaussian
from skewfield.numerics.count_terms import Likelihood, row_terms
from skewfield.numerics.jit import Array, compiled
from skewfield.numerics.mixture import Mixture

NODES = np.linspace(-7.0, 7.0, 43)
_SMALL_MOVE = 0.08  # A row that moves less than this for each sd enters by its cubic term alone.


@compiled
def _log_densities(
    likelihood: Likelihood,
    y: Array,
    sizes: Array,
    eta: Array,
    terms: Array,
    moves: Array,
    variances: Array,
) -> Array:
    logs = np.zeros((len(moves), NODES.size))
    for j in range(len(moves)):
        linear, cubic = 0.0, 0.0
        for r in range(y.size):
            move = moves[j, r]
            remaining = max(variances[r] - move * move, 0.0)
            if abs(move) < _SMALL_MOVE:
                linear -= remaining * terms[3, r] * move / 2
                cubic -= terms[3, r] * move**3 / 6
                continue
            for g in range(NODES.size):
                d = move * NODES[g]
                value, _, weight, _ = row_terms(likelihood, y[r], sizes[r], eta[r] + d)
                logs[j, g] += value - terms[0, r] - d * (terms[1, r] - d * terms[2, r] / 2)
                logs[j, g] -= math.log1p(max(remaining * (weight - terms[2, r]), -0.999)) / 2
        for g in range(NODES.size):
            logs[j, g] += NODES[g] * (linear + NODES[g] * (cubic * NODES[g] - 0.5))
    return logs


def marginals(folded: Folded, gaussian: Gaussian, own: Array, corrected: bool) -> Mixture:
    """Return each variable's marginal on a grid, and then each coefficient's, as one draw."""
    data, count = folded.data, len(folded.sd)
    cov = np.vstack([gaussian.cov, folded.axes @ gaussian.cov[:count]])
    mean = np.append(gaussian.mean, folded.mean + folded.axes @ gaussian.mean[:count])
    variances = (cov[len(gaussian.cov) :, :count] * folded.axes).sum(axis=1)
    sd = np.sqrt(np.append(np.diag(gaussian.cov), variances))
    logs = np.tile(-(NODES**2) / 2, (len(sd), 1))
    if corrected and gaussian.eta.size:
        cross = cov[:, count:][:, data.site_of] + cov[:, :count] @ folded.within.T
        rows = np.arange(len(data.y))
        variances = cross[count + data.site_of, rows] + (cross[:count].T * folded.within).sum(
            axis=1
        )
        moves = np.ascontiguousarray(cross / sd[:, None])
        likelihood = folded.model.counts.likelihood(own)
        logs = _log_densities(
            likelihood, data.y, data.sizes, gaussian.eta, gaussian.terms, moves, variances
        )
    masses = np.exp(logs - logs.max(axis=1, keepdims=True))
    masses /= masses.sum(axis=1, keepdims=True)
    cumulative = np.cumsum(masses, axis=1) - masses / 2 - np.gradient(masses, axis=1) / 12
    shift = masses @ NODES
    spread = np.sqrt(masses @ NODES**2 - shift**2)
    grids = mean + sd * NODES[0], sd * (NODES[1] - NODES[0]), masses, cumulative
    return Mixture.on_even_grids(mean + sd * shift, sd * spread, *grids)
