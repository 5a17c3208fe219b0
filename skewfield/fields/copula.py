"""The Gaussian copula of the kriging errors, which joins new sites' own laws in joint draws."""

import numpy as np

from skewfield.numerics.jit import Array
from skewfield.numerics.matrices import semidefinite_factor
from skewfield.solvers import KNOWN_VARIANCE, Factorisation, Graph, Solver, VecchiaSolver
from skewfield.space import Sites, distinct_rows

_NEIGHBOURS = 30
_LEAST_NUGGET = 1e-8

type Nuggets = tuple[bool, bool]
"""Whether new sites have a nugget, and whether those at one place share it."""


def copula_scores(
    solver: Solver,
    factor: Factorisation,
    points: Array,
    nuggets: Nuggets,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """Draw standard normals that are correlated as the kriging errors are, a row for each site."""
    new = factor.cross_covariance(solver.locate(points), *nuggets)
    if isinstance(solver, VecchiaSolver):
        old, fresh = JointSimulation(solver, points, factor.values).draw(
            factor.values, nuggets, count, rng
        )
        return standard_errors(factor, new, old, fresh)
    within = factor.cross_covariance(solver.covariance.separations(points, points), *nuggets)[0]
    half = factor.decorrelate(new[0].T)
    np.fill_diagonal(within, new[1])
    # Pivoting allows for repeated sites.
    root = semidefinite_factor(within - half.T @ half, KNOWN_VARIANCE / 100)
    root /= np.maximum(np.linalg.norm(root, axis=1, keepdims=True), 1e-300)
    return root @ rng.standard_normal((root.shape[1], count))


class JointSimulation:
    """Gaussian fields over a solver's sites and any number of new ones, by Vecchia's factor."""

    def __init__(self, solver: Solver, points: Array, reference: Array) -> None:
        both = np.vstack([solver.sites.points, points])
        first, self._site_of = distinct_rows(both)
        self._old = len(solver.sites)
        self._covariance = solver.covariance
        sites = Sites(both[first], solver.sites.has_time)
        self._solver = VecchiaSolver(Graph(sites, solver.covariance, _NEIGHBOURS, reference))

    def draw(
        self, values: Array, nuggets: Nuggets, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Return w at the old sites and at the new, a column for each draw."""
        nugget = self._covariance.nugget(values)
        sites = len(self._solver.sites)
        smooth = self._solver.at(self._covariance.with_nugget(values, _LEAST_NUGGET), False)
        w = smooth.colour_rows(rng.standard_normal((count, sites)), any_root=True).T[self._site_of]
        w *= (1 - nugget) ** 0.5
        if nugget:
            noise = rng.normal(0, nugget**0.5, w.shape)
            noise = noise[self._site_of] if nuggets[1] else noise
            w += noise if nuggets[0] else noise * (np.arange(len(w)) < self._old)[:, None]
        return w[: self._old], w[self._old :]


def standard_errors(factor: Factorisation, new: tuple, old: Array, fresh: Array) -> Array:
    """Return the standardised errors of kriging a simulation's `fresh` values from its `old`."""
    weights, variance = factor.kriging_weights(*new)
    return (fresh - weights @ old) / np.sqrt(np.maximum(variance, KNOWN_VARIANCE))[:, None]
