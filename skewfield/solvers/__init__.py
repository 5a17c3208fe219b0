"""Ways of computing with a correlation matrix, which agree to their stated tolerances."""

from skewfield.solvers.dense import KNOWN_VARIANCE, Factorisation, SingularError, Solver
from skewfield.solvers.local import LocalSolver, Region
from skewfield.solvers.tabulated import TabulatedSolver
from skewfield.solvers.vecchia import Graph, VecchiaFactorisation, VecchiaSolver
