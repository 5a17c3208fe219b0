"""The graph of a spatial field's log density, on the smallest table that will serve."""

import dataclasses
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.scalar import Add, Mul
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from skewfield.distributions.field_ops import FieldLogp, LogNormaliser
from skewfield.distributions.parameters import fixed_value
from skewfield.errors import InputError
from skewfield.numerics.fields import Field
from skewfield.numerics.jit import Array
from skewfield.numerics.kernels import Matern
from skewfield.numerics.normaliser import NormaliserTable
from skewfield.numerics.orthant import sobol_points
from skewfield.numerics.root_table import RootTable, trend_basis
from skewfield.numerics.sites import Sites

_TABLE_BYTES = 3e8


def shared(*arrays: Any) -> list[Any]:
    """Make arrays inputs of the graph, not constants, so that one compilation serves any data."""
    return [pytensor.shared(np.asarray(array), borrow=True) for array in arrays]


@dataclasses.dataclass(eq=False)
class FieldTables:
    """A field's fixed parts, and the tables built for it so far."""

    field: Field
    sites: Sites
    kernel: Matern
    _built: dict[Any, list[Any]] = dataclasses.field(default_factory=dict)

    def logp(
        self, value: Any, mu: Any, sigma: Any, phi: Any, skew: Any, nugget: Any
    ) -> TensorVariable:
        """Return the log density of `value`."""
        observed = fixed_value(value) if value.ndim == 1 else None
        if observed is not None and len(observed) != len(self.sites):
            raise InputError(f"There are {len(observed)} values for {len(self.sites)} sites.")
        trend = None if observed is None else _linear_trend(mu, len(self.sites))
        if observed is None or trend is None or not np.isfinite(observed).all():
            basis, values = None, value - mu
        else:
            basis, mixing = trend_basis(trend[0], observed)
            slopes, constant = shared(np.ascontiguousarray(mixing[:, :-1]), mixing[:, -1].copy())
            values = constant - (slopes * trend[1]).sum(axis=1)
        settings, distances, *table = self._root_inputs(basis, fixed_value(nugget))
        scalars = _stacked(sigma, phi, nugget, skew)
        logp = FieldLogp().batched(values, scalars, settings, distances, *table)[0]
        if self.field.has_normaliser:
            scalars = _stacked(phi, skew**2 * (1 - nugget))
            logp -= LogNormaliser().batched(scalars, settings, distances, *self._normaliser())[0]
        return logp

    def _root_inputs(self, basis: Array | None, nugget: Array | None) -> list[Any]:
        fixed = None if nugget is None or nugget.size > 1 else nugget.item()
        key = fixed, None if basis is None else basis.tobytes()
        if key not in self._built:
            table = RootTable(self.sites, self.kernel, fixed, basis=basis, budget=_TABLE_BYTES)
            self._built[key] = shared(
                [self.field.code, self.kernel.nu],
                self.sites.distances,
                table.basis,
                *table.pack_likely(_TABLE_BYTES),
            )
        return self._built[key]

    def _normaliser(self) -> list[Any]:
        if "normaliser" not in self._built:
            packed = NormaliserTable(self.sites, self.kernel).pack_likely()
            self._built["normaliser"] = shared(sobol_points(len(self.sites)), *packed)
        return self._built["normaliser"]


def _stacked(*scalars: TensorVariable) -> TensorVariable:
    if all(scalar.ndim == 0 for scalar in scalars):
        return pt.stack(scalars)
    return pt.stack(pt.broadcast_arrays(*scalars), axis=-1)


def _linear_trend(mu: TensorVariable, n: int) -> tuple[Array, TensorVariable] | None:
    """Write a mean as design @ coefficients with a fixed design, if its graph shows how."""
    terms = _linear_terms(mu, n) if mu.ndim == 1 else None
    if terms is None:
        return None
    designs, coefficients = zip(*terms, strict=True)
    design = np.column_stack(designs)
    if not np.isfinite(design).all() or design.shape[1] > max(8, n // 4):
        return None
    return design, pt.concatenate(coefficients) if len(terms) > 1 else coefficients[0]


def _linear_terms(term: TensorVariable, n: int) -> list[tuple[Array, TensorVariable]] | None:
    if all(term.type.broadcastable):
        return [(np.ones(n), term.reshape((1,)))]
    if (known := fixed_value(term)) is not None:
        return [(known, pt.ones(1))]
    if term.owner is None:
        return None
    op, inputs = term.owner.op, term.owner.inputs
    if isinstance(op, Elemwise) and isinstance(op.scalar_op, Add):
        parts = [_linear_terms(x, n) for x in inputs]
        return None if None in parts else [pair for part in parts for pair in part or ()]
    if isinstance(op, Elemwise) and isinstance(op.scalar_op, Mul) and len(inputs) == 2:
        for column, weight in (inputs, inputs[::-1]):
            if all(weight.type.broadcastable) and (known := fixed_value(column)) is not None:
                return [(known, weight.reshape((1,)))]
    if isinstance(op, DimShuffle) and op.new_order == (0,) and (product := inputs[0].owner):
        # PyTensor writes a matrix-vector product as a matrix product with one column, squeezed.
        is_product = isinstance(getattr(product.op, "core_op", product.op), pt.math.Dot)
        if is_product and (known := fixed_value(product.inputs[0])) is not None:
            return [(known, product.inputs[1][:, 0])]
    return None
