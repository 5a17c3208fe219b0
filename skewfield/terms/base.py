"""What every term of a model does."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skewfield.covariance import Kernel
from skewfield.data.adjacency import Adjacency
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
    adjacency: Adjacency | None = None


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
    columns : tuple of str
        Those along which it varies.
    is_continuous : bool
        Whether it has values between those of the fitted rows.
    outlines : dict
        If its rows are areas that have polygons, each one's as WKT by its label.
    in_brief, in_words : str
        A phrase for the printed model, and a sentence for the report.
    """

    name: str
    parameters: tuple[Parameter, ...]
    size: int
    columns: tuple[str, ...] = ()
    is_continuous = False
    outlines: Mapping[str, str] = MappingProxyType({})
    in_brief: str
    in_words: str

    def locate(self, rows: pd.DataFrame) -> Any:
        """Read what it needs of any rows. The result can be indexed by row."""
        raise NotImplementedError

    def locate_alone(self, rows: pd.DataFrame) -> Any:
        """Do the same for a map of this term by itself."""
        return self.locate(rows)

    def line_at(self, rows: pd.DataFrame, coefficients: list[str]) -> Array | None:
        """Return a design that has only any part of it that is left to a coefficient."""
        return None

    def labels_at(self, rows: pd.DataFrame) -> dict[str, Array]:
        """Return, by column, any labels that say where some rows are."""
        return {}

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
