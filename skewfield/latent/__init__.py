"""The latent Gaussian system, on which every model with a Gaussian field stands.

The linear predictor is η = offset + Au. The vector u stacks some `Block`s, each with a Gaussian
prior, and the rows are independent given η, with a `RowLikelihood`. A `Factoriser` of the precision
H = Q + A'WA is dense, sparse or iterative, or eliminates the rows that are measured exactly.
`laplace` and `propagate` each return an `Approximation`: a Gaussian law for u, the marginal
likelihood, and its exact gradient.
"""

from collections.abc import Callable

from skewfield.latent.approximation import Approximation
from skewfield.latent.blocks import Block
from skewfield.latent.laplace import Mode, find_mode, laplace
from skewfield.latent.likelihoods import CountRows, GaussianRows, RowLikelihood
from skewfield.latent.priors import LEAST_NUGGET, BlockPrior, RootPrior
from skewfield.latent.propagation import propagate
from skewfield.latent.system import LatentSystem

APPROXIMATIONS: dict[str, Callable[..., Approximation]] = {"laplace": laplace, "ep": propagate}
