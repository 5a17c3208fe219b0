"""Normal orthant probabilities and draws, as Ops."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from skewfield.distributions.ops import CompiledOp, require_shape
from skewfield.distributions.parameters import as_floats
from skewfield.numerics import orthant
from skewfield.numerics.jit import Array, compiled


@compiled
def _log_orthant_exact(mean: Array, cov: Array) -> tuple[Array, Array, Array]:
    require_shape(cov, mean.size)
    value, mean_bar, cov_bar = orthant.log_orthant_exact(mean, cov)
    return np.array(value), mean_bar, cov_bar


@compiled
def _log_orthant(mean: Array, cov: Array, points: Array) -> tuple[Array, Array, Array]:
    require_shape(cov, mean.size)
    require_shape(cov, len(points))
    value, mean_bar, cov_bar = orthant.log_orthant(mean, cov, points)
    return np.array(value), mean_bar, cov_bar


@compiled
def _draw(mean: Array, cov: Array, seed: Array) -> Array:
    require_shape(cov, mean.size)
    return orthant.draw_orthant(mean, cov, seed.item())


class ExactLogOrthant(CompiledOp):
    """The q ≤ 2 case alone, which compiles several times faster."""

    gufunc_signature = "(q),(q,q)->(),(q),(q,q)"
    gradients = 2

    def function(self) -> Callable[..., Any]:
        """Return the Numba function."""
        return _log_orthant_exact


class LogOrthant(CompiledOp):
    """log P(t > 0) for t ~ N(mean, cov), and its gradients."""

    gufunc_signature = "(q),(q,q),(q,s)->(),(q),(q,q)"
    gradients = 2

    def function(self) -> Callable[..., Any]:
        """Return the Numba function."""
        return _log_orthant


class OrthantDraw(CompiledOp):
    """A draw of t ~ N(mean, cov) restricted to t > 0, from a seed."""

    gufunc_signature = "(q),(q,q),()->(q)"

    def function(self) -> Callable[..., Any]:
        """Return the Numba function."""
        return _draw


def log_orthant(mean: TensorVariable, cov: TensorVariable, q: int) -> list[TensorVariable]:
    """Return log P(t > 0) for t ~ N(mean, cov) in q dimensions, and its two gradients."""
    if q <= 2:
        return ExactLogOrthant().batched(mean, cov)
    return LogOrthant().batched(mean, cov, pytensor.shared(orthant.sobol_points(q), borrow=True))


def draw_selected(
    cross: TensorVariable,
    cov: TensorVariable,
    omega: TensorVariable,
    nu: TensorVariable,
    batch: tuple[Any, ...],
    rng: Any,
) -> tuple[Any, TensorVariable]:
    """Draw x given t > nu, for zero-mean normals with Var x = cov, Var t = omega, Cov(t, x)."""
    rng, seeds = pt.random.integers(0, 2**62, size=batch, rng=rng, return_next_rng=True)
    rng, noise = pt.random.normal(size=(*batch, cov.shape[-1]), rng=rng, return_next_rng=True)
    hidden = nu + OrthantDraw().batched(*as_floats(-nu, omega), seeds)
    gain = pt.linalg.solve(omega, cross, assume_a="pos", b_ndim=2)
    return rng, pt.vecmat(hidden, gain) + pt.matvec(symmetric_root(cov - cross.mT @ gain), noise)


def symmetric_root(cov: TensorVariable) -> TensorVariable:
    """Return the symmetric root, for drawing only: `eigh`'s gradient is not to be trusted."""
    values, vectors = pt.linalg.eigh(cov)
    return (vectors * pt.sqrt(pt.maximum(values, 0))[..., None, :]) @ vectors.mT
