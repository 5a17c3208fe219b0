"""A function of arrays that any of PyTensor's backends can call."""

import re
from collections.abc import Sequence
from hashlib import sha256
from typing import Any

import numpy as np

from skewfield.errors import InputError
from skewfield.numerics.jit import Array


class Signature:
    """The shapes of a function's inputs and outputs, as for a NumPy gufunc: "(n),()->(n)"."""

    def __init__(self, text: str) -> None:
        self.inputs, self.outputs = (
            [re.findall(r"\w+", core) for core in re.findall(r"\((.*?)\)", side)]
            for side in text.split("->")
        )

    def output_shapes(self, input_shapes: Sequence[Any]) -> list[tuple[Any, ...]]:
        """Return each output's shape, with None for a size that is unknown."""
        sizes = {
            name: size
            for names, shape in zip(self.inputs, input_shapes, strict=True)
            for name, size in zip(names, tuple(shape), strict=True)
            if size is not None
        }
        return [tuple(sizes.get(name) for name in names) for names in self.outputs]


class Routine:
    """A function of arrays that a graph can call.

    One that has a gradient returns a scalar and then its gradient in each input, or else has an
    `adjoint`, which takes the inputs and a gradient in the output.

    Parameters
    ----------
    *identity
        Everything that sets it apart from others of its class. Equal routines share their tables.
    """

    signature: str
    """The text of its `Signature`."""
    adjoint: "Routine | None" = None
    has_shared_token = True
    """If so, its compiled graph serves any data. But a PyMC transform can add only constants."""

    def __init__(self, *identity: Any) -> None:
        digest = sha256(repr([type(self).__name__, *identity]).encode()).digest()
        self.token = int.from_bytes(digest[:7])

    def __call__(self, *arrays: Array) -> Sequence[Any]:
        """Return the outputs."""
        raise NotImplementedError

    def run(self, *arrays: Array) -> tuple[Array, ...]:
        """Call it on copies of a backend's arrays, and return arrays that the backend can own."""
        with np.errstate(all="ignore"):
            results = self(*[np.array(x, order="C") for x in arrays])
        return tuple([np.array(result, dtype=float, order="C") for result in results])


def require_size(size: int, *arrays: Array) -> None:
    """Refuse vectors and matrices whose sides differ, since compiled code checks no bounds."""
    if any(side != size for array in arrays for side in array.shape):
        shapes = " and ".join(str(array.shape) for array in arrays)
        raise InputError(f"Expected one entry for each site or coordinate, {size}, not {shapes}.")
