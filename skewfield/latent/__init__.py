"""The latent Gaussian system, on which every model with a Gaussian field stands.

The linear predictor is η = offset + Au. The vector u stacks some `Block`s, each with a Gaussian
prior, and the rows are independent given η, with a `RowLikelihood`. A `Factorisation` of the
precision H = Q + A'WA is dense, sparse or iterative. `laplace` and `propagate` each return an
`Approximation`: a Gaussian law for u, the marginal likelihood, and its exact gradient.
"""

from skewfield.latent.approximation import Approximation
from skewfield.latent.blocks import (
    Block,
    FieldBlock,
    FurtherFieldBlock,
    IndependentTerm,
    SmoothFieldBlock,
)
from skewfield.latent.laplace import Mode, find_mode, laplace
from skewfield.latent.likelihoods import CountRows, GaussianRows, RowLikelihood
from skewfield.latent.priors import BlockPrior, SparsePrior
from skewfield.latent.propagation import propagate
from skewfield.latent.system import LatentSystem
