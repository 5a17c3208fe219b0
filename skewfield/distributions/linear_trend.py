"""Recognising a mean that is linear in its parameters, for which a much smaller table serves."""

import numpy as np
import pytensor.tensor as pt
from pytensor.scalar import Add, Mul
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from skewfield.distributions.parameters import fixed_value
from skewfield.numerics.jit import Array


def linear_trend(mu: TensorVariable, n: int) -> tuple[Array, TensorVariable] | None:
    """Write a mean as design @ coefficients with a fixed design, if its graph shows how."""
    terms = _linear_terms(mu, n) if mu.ndim == 1 else None
    if terms is None:
        return None
    designs, coefficients = zip(*terms, strict=True)
    design = np.column_stack(designs)
    if not np.isfinite(design).all() or design.shape[1] > max(8, n // 4):
        return None
    return design, pt.concatenate(coefficients) if len(terms) > 1 else coefficients[0]


def is_uniform(mu: TensorVariable) -> bool:
    """Say whether a mean's graph shows it to be the same at every site."""
    terms = _linear_terms(mu, 1)
    return terms is not None and all(not np.ptp(design, axis=0).any() for design, _ in terms)


def _linear_terms(term: TensorVariable, n: int) -> list[tuple[Array, TensorVariable]] | None:
    if all(term.type.broadcastable):
        return [(np.ones(n), term.reshape((1,)))]
    if (known := fixed_value(term)) is not None:
        return [(known, pt.ones(1))]
    if term.owner is None:
        return None
    op = term.owner.op
    inputs = term.owner.inputs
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
