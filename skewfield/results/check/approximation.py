"""How far Vecchia's approximation is from the exact field, measured on a part of the sites."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from skewfield.latent.solver import LatentSolver
from skewfield.numerics.jit import Array
from skewfield.results.record import FitRecord, Record
from skewfield.solvers import SingularError, Solver
from skewfield.solvers.vecchia.solver import VecchiaSolver
from skewfield.space import distinct_rows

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
        graph = model.graph_of(sites, chosen, _neighbours(fit))
        is_latent = (
            fit.plan.is_of_the_latent_field and not model.has_counts and model.fixed_nugget != 0
        )
        ours = (LatentSolver if is_latent else VecchiaSolver)(graph).at(values, False)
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


def describe_approximation(fit: Record) -> str:
    """Say that a fit is approximate and by how much, or nothing if it is not."""
    if not fit.plan.neighbours:
        return ""
    if not isinstance(fit, FitRecord):
        count = fit.plan.neighbours
        return f"This fit uses Vecchia's approximation, with {count} neighbours of each response."
    return (
        f"This fit uses Vecchia's approximation, with {_neighbours(fit)} neighbours. The exact "
        f"field would gain {1000 * _kept_loss(fit):.2g} nats in 1,000 sites."
    )


def _kept_loss(fit: FitRecord) -> float:
    return fit.keeping("information_lost", partial(information_lost, fit))


def is_notably_rough(fit: FitRecord) -> bool:
    """Say whether the exact field would narrow each site's conditional law by over 1%."""
    return not _kept_loss(fit) <= _NOTABLE


def approximation_findings(fit: FitRecord) -> Iterator[str]:
    """Caution if the approximation is notably rough.

    Caution too if a term has changed which field is approximated, since that moves the likelihood.
    """
    if not (sentence := describe_approximation(fit)):
        return
    if is_notably_rough(fit):
        yield f"{sentence} That is enough to matter, so try neighbours={2 * _neighbours(fit)}."
    model = fit.model
    is_moved = fit.plan.kind == "likelihood" and model.is_exact and fit.plan.is_of_the_latent_field
    if is_moved and model.fixed_nugget != 0 and model.density_of_the_field() == "vecchia":
        yield (
            "Vecchia's approximation is here of the field without its nugget. Without these terms "
            "or errors it would be of the field with it, which moves loglik and AIC by a few nats "
            "in 1,000 sites. To weigh this fit against that one, use sf.compare."
        )
