"""What every term of a model does."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skewfield.covariance import Kernel
from skewfield.data.levels import TimeColumn
from skewfield.fields import Field
from skewfield.latent import Block
from skewfield.numerics.jit import Array
from skewfield.parameters import Parameter, Values


class Training(NamedTuple):
    """The rows that a term learns from, and what the rest of the model says of them.

    Attributes
    ----------
    places_of : callable
        Returns the places of any rows, without their times.
    field : Field or None
        The law of the main field, if there is one.
    """

    rows: pd.DataFrame
    times: TimeColumn
    places_of: Callable[[pd.DataFrame], Array]
    field: Field | None
    kernel: Kernel


class Placement(NamedTuple):
    """Where a term's parameters and effects are in the vector, and any number of neighbours."""

    own: Array
    effects: Array
    neighbours: int | None


class ModelTerm:
    """A term, learnt from the fitted rows. Methods take its parameters' values as the array `own`.

    Attributes
    ----------
    name : str
        What labels its parameters, and what `predict` takes as a target.
    size : int
        How many latent values it has.
    in_brief, in_words : str
        A phrase for the printed model, and a sentence for the report.
    """

    name: str
    parameters: tuple[Parameter, ...]
    size: int
    in_brief: str
    in_words: str

    def locate(self, rows: pd.DataFrame) -> Any:
        """Read what it needs of any rows. The result can be indexed by row."""
        raise NotImplementedError

    def locate_alone(self, rows: pd.DataFrame) -> Any:
        """Do the same for a map of this term by itself."""
        return self.locate(rows)

    def starting_values(self, values: Values) -> Sequence[float]:
        """Return where its parameters start, given where σ and the main field's do."""
        raise NotImplementedError

    def boundaries(self, own: Array, values: Values) -> dict[str, str]:
        """Return what each parameter tends to, if it has run to the edge of its range."""
        return {}

    def cautions(self, own: Array, values: Values) -> Iterator[str]:
        """Say what the data cannot tell of it, at some typical values."""
        return iter(())

    def block(self, placement: Placement) -> Block:
        """Return its part of the latent system."""
        raise NotImplementedError

    def blocks_with(self, more: pd.DataFrame, placement: Placement) -> list[Block]:
        """Return its part of a system that has some more rows, after the fitted ones."""
        raise NotImplementedError

    def add_to_pymc(self, own: Sequence[Any], neighbours: int | None) -> Any:
        """Add its variables to the current PyMC model, and return what it adds to each row."""
        raise NotImplementedError

    def simulate(
        self, rows: pd.DataFrame, own: Array, neighbours: int | None, rng: np.random.Generator
    ) -> tuple[Array, dict[str, Array]]:
        """Draw what it adds to some rows. Also return any columns that show the draw."""
        raise NotImplementedError
