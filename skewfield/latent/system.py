"""Some blocks and a row likelihood, with the factorisation that suits them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from skewfield.latent.blocks import Block
from skewfield.latent.dense import DenseFactoriser
from skewfield.latent.factorisation import Factoriser, SystemFactor
from skewfield.latent.iterative import IterativeFactoriser
from skewfield.latent.likelihoods import RowLikelihood
from skewfield.latent.sparse import BlockStack, SparseFactoriser, has_cheap_factor
from skewfield.numerics.jit import Array
from skewfield.parameters import Values

_BUDGET_PER_SITE = 1e4
"""The multiplications that a sparse factor may take. Beyond them, iteration is quicker."""


class FixedSystem(NamedTuple):
    """A system at one value of the parameters.

    Attributes
    ----------
    offset : ndarray
        Each row's x when u is zero.
    factorise : callable
        Takes the rows' weights.
    """

    system: "LatentSystem"
    values: Values
    rows: RowLikelihood
    offset: Array
    factorise: Callable[[Array], SystemFactor]


class LatentSystem:
    """η = Xβ + Au.

    Parameters
    ----------
    blocks : sequence of Block
        The blocks of u. The last is the field.
    likelihood : callable
        Returns the rows' likelihood at some values of the parameters.
    design : ndarray
        X, whose weights are the values' `beta`.
    factoriser : class, optional
        In place of the one that `factoriser_for` chooses.
    """

    def __init__(
        self,
        blocks: Sequence[Block],
        likelihood: Callable[[Values], RowLikelihood],
        design: Array,
        factoriser: Callable[[Sequence[Block]], Factoriser] | None = None,
    ) -> None:
        self.blocks = blocks
        self.likelihood = likelihood
        self.design = design
        self.stack = BlockStack(blocks)
        self.factoriser = (factoriser or factoriser_for)(blocks)

    def describe(self) -> str:
        """Say how the field and the system are computed with."""
        field = self.blocks[-1].solver.describe()  # type: ignore[attr-defined]
        return "; ".join(dict.fromkeys([field, self.factoriser.name]))

    def at(self, values: Values, with_gradient: bool = True) -> FixedSystem:
        """Fix the parameters, or raise FloatingPointError."""
        rows = self.likelihood(values)
        priors = [block.prior(values, with_gradient) for block in self.blocks]
        offset = self.design @ values.beta - rows.anchor
        if not np.isfinite(offset.sum()):
            raise FloatingPointError("the trend or the transform overflows")
        return FixedSystem(self, values, rows, offset, partial(self.factoriser, priors))


def factoriser_for(blocks: Sequence[Block]) -> Factoriser:
    """Return the dense factoriser if a block is dense, and else the quicker of the other two."""
    if any(block.near is None for block in blocks):
        return DenseFactoriser(blocks)
    largest = max(blocks, key=lambda block: block.near.size)  # type: ignore[union-attr]
    is_sparse = has_cheap_factor(largest.near, _BUDGET_PER_SITE * largest.size)  # type: ignore[arg-type]
    return (SparseFactoriser if is_sparse else IterativeFactoriser)(blocks)
