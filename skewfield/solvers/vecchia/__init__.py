"""Vecchia's (1988) approximation: each site is conditioned on its nearest earlier sites."""

from skewfield.solvers.vecchia.graph import Graph
from skewfield.solvers.vecchia.solver import VecchiaFactorisation, VecchiaSolver

__all__ = ["Graph", "VecchiaFactorisation", "VecchiaSolver"]
