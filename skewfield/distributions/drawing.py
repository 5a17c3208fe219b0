"""Random variables that NumPy draws, by the same code as `skewfield.simulate`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, maybe_resize, rv_size_is_none
from pymc.logprob.abstract import _logprob  # noqa: PLC2701  (PyMC's only hook that gets the Op)
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from skewfield.distributions.ops import Call
from skewfield.distributions.routine import Routine
from skewfield.errors import InputError
from skewfield.numerics.jit import Array


class Law(Routine):
    """A law of vectors, whose first parameter is a location.

    As a routine it takes an array of seeds and the other parameters, and draws about zero.
    """

    ndims: tuple[int, ...]
    """The core dimensions of each parameter."""

    def draw(self, count: int, rng: np.random.Generator, *parameters: Array) -> Array:
        """Draw `count` rows at one value of the parameters; raise ValueError if it is invalid."""
        raise NotImplementedError

    def logp(self, value: Any, *parameters: Any) -> TensorVariable:
        """Return the graph of the log density."""
        raise NotImplementedError

    def __call__(self, *arrays: Array) -> Sequence[Any]:
        seeds, location, *parameters = arrays
        shapes = [x.shape[: x.ndim - k] for x, k in zip(parameters, self.ndims[1:], strict=True)]
        batch = np.broadcast_shapes(*shapes)
        spread = [
            np.broadcast_to(x, batch + x.shape[len(s) :])
            for x, s in zip(parameters, shapes, strict=True)
        ]
        owner = np.broadcast_to(np.arange(np.prod(batch, dtype=int)).reshape(batch), seeds.shape)
        draws = np.empty((seeds.size, location.shape[-1]))
        groups = np.argsort(owner, axis=None, kind="stable").reshape(np.prod(batch, dtype=int), -1)
        for at, rows in zip(np.ndindex(batch), groups if seeds.size else (), strict=False):
            rng = np.random.default_rng(seeds.flat[rows[0]])
            draws[rows] = self.draw(len(rows), rng, *(x[at] for x in spread))
        return [location + draws.reshape(*seeds.shape, location.shape[-1])]


class LawRV(SymbolicRandomVariable):
    """The random variable of a `Law`. A subclass gives the parameters' `extended_signature`."""

    def __init__(self, *args: Any, law: Law, **kwargs: Any) -> None:
        self.law = law
        super().__init__(*args, **kwargs)

    @classmethod
    def rv_op(cls, *parameters: Any, law: Law, size: Any = None, rng: Any = None) -> TensorVariable:
        """Build the variable."""
        rng = normalize_rng_param(rng)
        size = normalize_size_param(size)
        inner = [x.type() for x in parameters]
        batch = (
            implicit_size_from_params(*inner, ndims_params=law.ndims)
            if rv_size_is_none(size)
            else size
        )
        next_rng, seeds = pt.random.integers(
            0, 2**62, size=tuple(batch), rng=rng, return_next_rng=True
        )
        axes = [[f"a{k}_{i}" for i in range(x.ndim)] for k, x in enumerate([seeds, *inner])]
        signature = ",".join(f"({','.join(names)})" for names in axes)
        call = Call(law, f"{signature}->({','.join([*axes[0], axes[1][-1]])})")
        draws = call(pt.constant(law.token, dtype="int64"), seeds, *inner)
        draws = draws.astype(pytensor.config.floatX)
        return cls(inputs=[rng, size, *inner], outputs=[next_rng, draws], law=law)(
            rng, size, *parameters
        )

    def rebuild_rv(self, *args: Any, **kwargs: Any) -> TensorVariable:
        """Keep the law when PyMC resizes the variable."""
        return self.rv_op(*args, law=self.law, **kwargs)


@_logprob.register(LawRV)
def _logp(op: LawRV, values: Any, rng: Any, size: Any, *parameters: Any, **kwargs: Any) -> Any:
    value = values[0]
    length = parameters[0].type.shape[-1] or 1
    if value.ndim == 0 or (value.type.shape[-1] == 1 and length != 1):
        # PyTensor would repeat each value along the vector, and score that.
        raise InputError(
            f"The last axis of a {op.name}'s value has an entry for each site or coordinate, and "
            f"this value has shape {value.type.shape}. Give a column as data['z'], not data[['z']]."
        )
    return maybe_resize(op.law.logp(value, *parameters), size)
