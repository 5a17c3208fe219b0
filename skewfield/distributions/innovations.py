"""A field whose innovations have a user's PyMC distribution."""

import math
import threading
import uuid
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor.graph import Constant, graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from skewfield.errors import InputError
from skewfield.fields import IndependentField
from skewfield.fields.general_conditional import GeneralLaws
from skewfield.fields.site_laws import SiteLaws, nearest_on_lines
from skewfield.numerics.jit import Array
from skewfield.parameters import Parameter, Prior

_CALLING = threading.RLock()  # A PyTensor function keeps its inputs, and chains run in threads.
_PROBES = np.sinh(np.linspace(-24, 24, 2401)) * 1e-4


def field_of(innovations: Any) -> tuple["PyMCField", dict[str, TensorVariable]]:
    """Return the field, and by name the model's scalars that are its parameters."""
    is_scalar = isinstance(innovations, TensorVariable) and innovations.ndim == 0
    if not is_scalar or innovations.name or not innovations.dtype.startswith("float"):
        raise InputError(
            "innovations must be a continuous scalar distribution made with .dist(), such as "
            "pm.StudentT.dist(nu=nu)."
        )
    named = [
        v
        for v in ancestors([innovations])
        if v.name and isinstance(v, TensorVariable) and not isinstance(v, Constant)
    ]
    reached = [v for v in ancestors([innovations], blockers=named) if v in named]
    law = pt.dvector()
    scalars = list[TensorVariable]()
    slices = {}
    for v in reached:
        shape = v.type.shape if None not in v.type.shape else v.shape.eval(mode="FAST_COMPILE")
        span = slice(len(scalars), len(scalars) + math.prod(shape))
        slices[v] = law[span].reshape(tuple(shape)).astype(v.dtype)
        scalars += [v.ravel()[k] if v.ndim else v for k in range(math.prod(shape))]
    field = PyMCField(graph_replace(innovations, slices), law, len(scalars))
    return field, {each.name: v for each, v in zip(field.parameters, scalars, strict=True)}


class PyMCField(IndependentField):
    """w = C^(1/2) z, where each z has the distribution `dist`, a function of the vector `law`.

    The innovations are taken as they are, whatever their mean and variance.
    """

    name = "innovations"

    def __init__(self, dist: TensorVariable, law: TensorVariable, count: int) -> None:
        self._dist = dist
        self._law = law
        self.identity = uuid.uuid4().hex
        self.parameters = tuple(
            Parameter(f"innovations_{k}", "", Prior("Normal")) for k in range(count)
        )
        self._z = pt.dvector()
        self._logs = pm.logp(dist, self._z)

    def _compile(self, given: TensorVariable, outputs: Any, **options: Any) -> Any:
        return compile_graph([given, self._law], outputs, on_unused_input="ignore", **options)

    @cached_property
    def _log_pdf(self) -> Any:
        return self._compile(self._z, self._logs, mode="FAST_COMPILE")

    @cached_property
    def _sum_log_pdf(self) -> Any:
        total = self._logs.sum()
        slopes = pytensor.grad(total, [self._z, self._law], disconnected_inputs="ignore")
        return self._compile(self._z, [total, *slopes], trust_input=True)

    @cached_property
    def _draw(self) -> Any:
        draws = change_dist_size(self._dist, (count := pt.lscalar(),))
        return self._compile(count, draws, mode="FAST_COMPILE"), find_rng_nodes([draws])

    def log_pdf(self, z: Array, law: Array) -> Array:
        with _CALLING, np.errstate(all="ignore"):
            return self._log_pdf(np.ravel(z), law).reshape(np.shape(z))

    def symbolic_log_pdf(self, z: TensorVariable, law: TensorVariable) -> TensorVariable:
        """Return `log_pdf` as a graph."""
        return graph_replace(self._logs, {self._z: z, self._law: law}, strict=False)

    def sum_log_pdf(self, z: Array, law: Array, law_grad: Array) -> tuple[float, Array]:
        with _CALLING:
            total, z_grad, by_law = self._sum_log_pdf(z, law)
        law_grad += by_law
        return float(total), z_grad

    def draw_innovations(self, law: Array, shape: Any, rng: np.random.Generator) -> Array:
        with _CALLING:
            function, rngs = self._draw
            reseed_rngs(rngs, int(rng.integers(2**62)))
            return function(math.prod(shape), law).reshape(shape)

    def along_lines(self, law: Array, at: Array, z: Array, direction: Array) -> SiteLaws:
        # The integrator expects innovations that peak at zero, with a spread near one.
        mode = 0.0
        for _ in range(3):
            logs = np.nan_to_num(self.log_pdf(line := mode + _PROBES, law), nan=-np.inf)
            mode = line[logs.argmax()]
        cumulative = np.cumsum(np.exp(logs) * np.gradient(line))
        spread = np.ptp(np.interp([0.25, 0.75], cumulative / cumulative[-1], line)) / 1.35
        if not np.isfinite(self.log_pdf(mode + spread * np.array([-20, 20]), law)).all():
            raise InputError(
                "Prediction and leave-one-out need innovations whose density is positive on the "
                "whole line, and these are bounded. Try pm.SkewNormal or pm.SkewStudentT."
            )
        z = (z - mode) / spread
        direction = direction / spread
        move, scale = nearest_on_lines(z, direction, 0.0)
        return GeneralLaws(
            at + move,
            scale,
            z + direction * move[:, None],
            direction * scale[:, None],
            lambda x: np.nan_to_num(self.log_pdf(mode + spread * x, law), nan=-np.inf),
            (0.0, min(1.0, 0.4 / (math.exp(logs.max()) * spread))),
            (math.inf, math.inf),  # Only moments of exp(x) would use the tails' rates.
        )
