"""The solver that draws a new field over some sites."""

from skewfield.covariance import Covariance
from skewfield.numerics.jit import Array
from skewfield.solvers.dense import Solver
from skewfield.solvers.vecchia.graph import Graph
from skewfield.solvers.vecchia.solver import VecchiaSolver
from skewfield.space import MAX_DENSE_SITES, Sites

_USUAL_NEIGHBOURS = 30


def solver_for_draws(
    sites: Sites, covariance: Covariance, values: Array, neighbours: int | None
) -> Solver:
    """Return the dense solver, unless `neighbours` is given or the sites are too many for it."""
    if not neighbours and len(sites) <= MAX_DENSE_SITES:
        return Solver(sites, covariance)
    return VecchiaSolver(Graph(sites, covariance, neighbours or _USUAL_NEIGHBOURS, values))
