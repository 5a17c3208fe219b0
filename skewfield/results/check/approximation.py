"""How far Vecchia's approximation is from the exact field, measured on a part of the sites."""

from collections.abc import Iterator

import numpy as np

from skewfield.covariance.sites import distinct_rows
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.results.record import FitRecord
from skewfield.solvers import Graph, SingularError, Solver
from skewfield.solvers.vecchia.solver import VecchiaSolver

_PATCH = 2000
_NOTABLE = 0.01


def central_sites(fit: FitRecord, count: int, with_repeats: bool = False) -> Array:
    """Return the sites nearest the middle, in space and any time, whatever the rows' order."""
    sites = fit.model.sites
    points = fit.model.covariance.stretched(sites.points, np.median(fit.draws.covariance, axis=0))
    first = np.lexsort(points.T) if with_repeats else distinct_rows(points)[0]
    away = np.linalg.norm(points[first] - np.median(points, axis=0), axis=1)
    return first[np.argsort(away, kind="stable")[:count]]


def information_lost(fit: FitRecord) -> float:
    """Return the nats a site that the exact field would gain, on average over data.

    That is the Kullback-Leibler divergence from the exact Gaussian field, plus what is lost
    through the field's mean if its innovations have one.
    """
    model = fit.model
    chosen = central_sites(fit, _PATCH, with_repeats=True)
    sites = model.sites.take(chosen)
    values = np.median(fit.draws.covariance, axis=0)
    law = np.median(fit.draws.law, axis=0)
    try:
        ours = _solver_like(model, model.graph_of(sites, chosen, _neighbours(fit))).at(
            values, False
        )
        exact = Solver(sites, model.covariance).at(values, False)
        exact_log_determinant = 2 * np.log(np.diag(exact.cholesky)).sum()
        lost = max(ours.log_determinant - exact_log_determinant, 0.0) / len(sites)
        if mean := model.field.innovation_moments(law)[0]:
            means = ours.whiten(exact.colour(np.full(len(sites), mean)))
            lost += model.field.information(law) * means.var()
    except SingularError:
        return np.inf
    return float(lost) / 2


def _neighbours(fit: FitRecord) -> int:
    return fit.model.graph.neighbours


def _solver_like(model: Specification, graph: Graph) -> Solver:
    """Return a solver for a part of the sites, of the kind that serves them all."""
    return (
        VecchiaSolver(graph)
        if type(model.solver()) is VecchiaSolver
        else model.vecchia_solver(graph)
    )


def describe_approximation(fit: FitRecord) -> str:
    """Say that a fit is approximate and by how much, or nothing if it is not."""
    if fit.solver.is_dense:
        return ""
    if fit.information_lost is None:
        fit.information_lost = information_lost(fit)
    return (
        f"This fit uses Vecchia's approximation, with {_neighbours(fit)} neighbours. The exact "
        f"field would gain {1000 * fit.information_lost:.2g} nats in 1,000 sites."
    )


def approximation_findings(fit: FitRecord) -> Iterator[str]:
    """Caution if the exact field would narrow each site's conditional law by over 1%."""
    if (sentence := describe_approximation(fit)) and not (fit.information_lost or 0) <= _NOTABLE:
        yield f"{sentence} That is enough to matter, so try neighbours={2 * _neighbours(fit)}."
