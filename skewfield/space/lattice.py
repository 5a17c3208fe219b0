"""A regular lattice over a padded box, and the sine basis that is orthogonal on its nodes."""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from skewfield.errors import InputError, name_rows, whole_number
from skewfield.numerics.jit import Array
from skewfield.numerics.separable import SeparableBasis, row_products

USUAL_PADDING = 1.5


class Lattice:
    """The nodes inside a box, on whose faces a field is zero.

    Parameters
    ----------
    places : ndarray
        What the box is centred on.
    nodes : int or sequence of int
        How many lie along each axis.
    padding : float
        The box's longest side over that of the places. Every side has the same margin.

    Attributes
    ----------
    margin : float
        The distance from the places' own box to the faces.
    square_frequencies : ndarray
        Each basis function's squared angular frequency.
    """

    def __init__(
        self, places: Array, nodes: int | Sequence[int], padding: float = USUAL_PADDING
    ) -> None:
        self.dimensions = places.shape[1]
        counts = list(nodes) if isinstance(nodes, Iterable) else [nodes] * self.dimensions
        if len(counts) != self.dimensions:
            raise InputError(f"Give one number of nodes, or {self.dimensions}: one for each axis.")
        if not 1 < padding < math.inf:
            raise InputError(f"padding must be a number above 1, such as 1.5, not {padding!r}.")
        if not (sides := np.ptp(places, axis=0)).any():
            raise InputError("A lattice needs sites at two places or more.")
        self.shape = tuple(whole_number(count, "The number of nodes", least=2) for count in counts)
        self.size = math.prod(self.shape)
        self.margin = float((padding - 1) * sides.max() / 2)
        self._corner = places.min(axis=0) - self.margin
        self._sides = sides + 2 * self.margin
        orders = [np.arange(1, count + 1) for count in self.shape]
        self._frequencies = [np.pi * k / side for k, side in zip(orders, self._sides, strict=True)]
        self.square_frequencies = reduce(np.add.outer, [k**2 for k in self._frequencies]).ravel()
        self._sines = [
            np.sin(np.pi * np.outer(k, k) / (len(k) + 1)) * math.sqrt(2 / (len(k) + 1))
            for k in orders
        ]

    @property
    def nodes(self) -> Array:
        """Their places, a row each."""
        shares = np.indices(self.shape).reshape(self.dimensions, -1).T + 1
        return self._corner + self._sides * shares / np.add(self.shape, 1)

    @property
    def highest_frequency(self) -> float:
        """The radius of the ball of frequencies that holds as many as the basis has."""
        half = self.dimensions / 2
        box = math.prod(2 * each[-1] for each in self._frequencies)
        return (box * math.gamma(half + 1) / math.pi**half) ** (1 / self.dimensions)

    def basis(self, places: Array, labels: Any = None) -> SeparableBasis:
        """Return the functions at some places, which must lie inside the box."""
        inward = places - self._corner
        if (is_outside := ((inward <= 0) | (inward >= self._sides)).any(axis=1)).any():
            labels = np.arange(len(places)) if labels is None else labels
            raise InputError(
                f"The lattice ends {self.margin:.3g} beyond the fitted sites, so it has no value "
                f"in {name_rows(labels[is_outside])}. Leave those out, or check their coordinates."
            )
        first, *others = (
            np.sin(np.outer(along, frequencies)) * math.sqrt(2 / side)
            for along, frequencies, side in zip(
                inward.T, self._frequencies, self._sides, strict=True
            )
        )
        return SeparableBasis(
            first, reduce(row_products, others, np.ones((len(places), 1))), inward[:, 0]
        )

    def sine_transform(self, values: Any) -> Any:
        """Turn a vector at the nodes into the basis's coefficients, or those back into it.

        It takes NumPy's arrays and PyTensor's alike.
        """
        for sines in self._sines:
            values = values.reshape((len(sines), -1)).T @ sines
        return values.reshape((self.size,))
