"""Some blocks and a row likelihood, with a way of factorising them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from skewfield.latent.blocks import Block
from skewfield.latent.factorisation import Factoriser, SystemFactor
from skewfield.latent.likelihoods import RowLikelihood
from skewfield.latent.sparse import BlockStack
from skewfield.numerics.jit import Array
from skewfield.parameters import Values
from skewfield.responses.rows import Trend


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
        Those of u. The last is the field.
    likelihood : callable
        Returns the rows' likelihood at some values of the parameters.
    trend : Trend
        X, whose weights are the values' `beta`. Whatever a block stands for is held at its prior
        mean there.
    factoriser : callable
        Takes the blocks.
    """

    def __init__(
        self,
        blocks: Sequence[Block],
        likelihood: Callable[[Values], RowLikelihood],
        trend: Trend,
        factoriser: Callable[[Sequence[Block]], Factoriser],
    ) -> None:
        self.blocks = blocks
        self.likelihood = likelihood
        self.trend = trend
        self.stack = BlockStack(blocks)
        self.factoriser = factoriser(blocks)

    def describe(self) -> str:
        """Say how the field and the system are computed with."""
        ways = self.blocks[-1].describe(), self.factoriser.name
        return "; ".join(dict.fromkeys(filter(None, ways)))

    def at(self, values: Values, with_gradient: bool = True) -> FixedSystem:
        """Fix the parameters, or raise FloatingPointError."""
        rows = self.likelihood(values)
        priors = [block.prior(values, with_gradient) for block in self.blocks]
        offset = self.trend @ values.beta - rows.anchor
        if not np.isfinite(offset.sum()):
            raise FloatingPointError("the trend or the transform overflows")
        return FixedSystem(self, values, rows, offset, partial(self.factoriser, priors))
