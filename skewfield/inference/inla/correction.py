"""The Laplace correction to each variable's Gaussian marginal.

A variable is moved t standard deviations, and every row's η follows to its conditional mean. The
joint density there is the Gaussian's times the likelihood's remainder beyond second order, and it
is divided by the conditional Gaussian's height, which changes as the rows' weights do.
"""

import math
from typing import Any

import numpy as np

from skewfield.inference.inla.conditional import Conditionals, Joint
from skewfield.models.specification import one_response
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
        linear = 0.0
        cubic = 0.0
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


def corrected_marginals(conditionals: Conditionals, found: Any, joint: Joint) -> Mixture:
    """Return each of the joint law's variables' marginals, and then each coefficient's."""
    axes = conditionals.axes
    model = one_response(conditionals.model)
    data = model.data
    count = len(axes)
    cov = np.hstack([joint.cov, joint.cov[:, :count] @ axes.T])
    variances = np.einsum("ij,jk,ik->i", axes, joint.cov[:count, :count], axes)
    sd = np.sqrt(np.append(np.diag(joint.cov), variances))
    coefficients = np.array(list(conditionals.means.values())) + axes @ joint.mean[:count]
    moves = np.ascontiguousarray((joint.to_rows(cov) / sd).T)
    likelihood = model.family.likelihood(found.values.response)
    y = model.family.compiled_y(data, found.values.response)
    row_variances = found.factorisation.row_variances
    logs = _log_densities(likelihood, y, data.sizes, found.x, found.terms, moves, row_variances)
    return gridded(np.append(joint.mean, coefficients), sd, logs)


def gridded(mean: Array, sd: Array, logs: Array | None = None) -> Mixture:
    """Return laws as one draw, from log densities at `NODES` sds; by default the normal's."""
    logs = np.tile(-(NODES**2) / 2, (len(sd), 1)) if logs is None else logs
    masses = np.exp(logs - logs.max(axis=1, keepdims=True))
    masses /= masses.sum(axis=1, keepdims=True)
    cumulative = np.cumsum(masses, axis=1) - masses / 2 - np.gradient(masses, axis=1) / 12
    shift = masses @ NODES
    spread = np.sqrt(masses @ NODES**2 - shift**2)
    grids = mean + sd * NODES[0], sd * (NODES[1] - NODES[0]), masses, cumulative
    return Mixture.on_even_grids(mean + sd * shift, sd * spread, *grids)
