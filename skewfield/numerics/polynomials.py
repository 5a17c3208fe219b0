"""Polynomials over a cloud of points, in the axes that whiten it."""

import math
from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import ndtri

from skewfield.numerics.jit import Array, brief
from skewfield.numerics.orthant.probability import sobol_points


@brief
def _monomials(x: Array, parents: Array, factors: Array) -> Array:
    found = np.ones(parents.size)
    for t in range(1, parents.size):
        found[t] = found[parents[t]] * x[factors[t]]
    return found


@brief
def _pull_back(x: Array, parents: Array, factors: Array, terms: Array, terms_grad: Array) -> Array:
    x_grad = np.zeros(x.size)
    total = terms_grad.copy()
    for t in range(parents.size - 1, 0, -1):
        x_grad[factors[t]] += total[t] * terms[parents[t]]
        total[parents[t]] += total[t] * x[factors[t]]
    return x_grad


def term_count(axes: int, degree: int) -> int:
    """Return how many terms a polynomial has."""
    return math.comb(axes + degree, degree)


def ball_points(axes: int, count: int) -> Array:
    """Return the origin, and then points spread through the unit ball, in opposite pairs."""
    uniform = sobol_points(axes + 1, 2 ** count.bit_length()).T
    normal = ndtri(uniform[:, 1:])
    half = normal / np.linalg.norm(normal, axis=1, keepdims=True) * uniform[:, :1] ** (1 / 3)
    half = np.vstack([np.eye(axes), half])  # A few of Sobol's points can all lie near one plane.
    return np.vstack([np.zeros(axes), np.hstack([half, -half]).reshape(2 * len(half), axes)])[
        :count
    ]


class PolynomialBasis:
    """The monomials up to a degree, in coordinates where the nodes just fill the unit ball.

    `smooth` gives a point's coordinates and their Jacobian. Those that no node moves are left out.
    """

    def __init__(
        self, smooth: Callable[[Array], tuple[Array, Array]], nodes: Array, degree: int
    ) -> None:
        cloud = np.array([smooth(node)[0] for node in nodes])
        self._smooth = smooth
        self._centre = cloud.mean(axis=0)
        spread = np.where(np.ptp(cloud, axis=0) > 0, cloud.std(axis=0), np.inf)
        white, sizes, axes = np.linalg.svd((cloud - self._centre) / spread, full_matrices=False)
        kept = sizes > 1e-7 * sizes[0]
        reach = np.linalg.norm(white[:, kept], axis=1).max()
        self._axes = axes[kept] / (sizes[kept, None] * reach * spread)
        terms = [
            t
            for d in range(degree + 1)
            for t in combinations_with_replacement(range(kept.sum()), d)
        ]
        place = {term: k for k, term in enumerate(terms)}
        self._terms = np.array([(place[t[:-1]], t[-1] if t else 0) for t in terms]).T.copy()

    def at(self, point: Array) -> "BasisValues":
        """Return the monomials at a point."""
        u, jacobian = self._smooth(point)
        return BasisValues(self._axes.dot(u - self._centre), self._axes.dot(jacobian), self._terms)


class BasisValues:
    """A point's coordinates `x` in a chart, its `radius` there, and its monomials, `terms`."""

    def __init__(self, x: Array, jacobian: Array, structure: Array) -> None:
        self.x = x
        self.jacobian = jacobian
        self._structure = (structure[0], structure[1])
        self.radius = math.sqrt(x.dot(x))
        self.terms = _monomials(x, *self._structure)

    def pull_back(self, terms_grad: Array) -> Array:
        """Turn a gradient in the monomials into one in `x`."""
        return _pull_back(self.x, *self._structure, self.terms, terms_grad)
