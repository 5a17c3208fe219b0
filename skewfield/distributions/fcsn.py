"""The flexible closed skew-normal distribution."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.shape_utils import maybe_resize
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from skewfield.distributions.ops import CompiledOp, require_shape
from skewfield.distributions.orthant_ops import symmetric_root
from skewfield.distributions.parameters import as_floats, batch_shape, mean_and_covariance
from skewfield.distributions.validity import require, require_covariance
from skewfield.errors import choose
from skewfield.numerics import density
from skewfield.numerics.jit import Array, compiled
from skewfield.numerics.orthant import is_covariance
from skewfield.numerics.roots import is_singular, root_differences
from skewfield.numerics.special import HALF_NORMAL_MEAN


@compiled
def _symmetric_logp(residual: Array, cov: Array, lam: Array) -> tuple[Array, Array, Array, Array]:
    n = residual.size
    require_shape(cov, n)
    if np.isfinite(cov.sum() + lam.item()) and np.abs(cov - cov.T).max() <= 1e-8 * cov.max():
        values, vectors = np.linalg.eigh((cov + cov.T) / 2)
        if not is_singular(values):
            rotated = residual @ vectors
            z = vectors @ (rotated / np.sqrt(values))
            logp, z_bar, _, lam_bar = density.standard_logp(density.FCSN, z, z, lam.item())
            rotated_bar = z_bar @ vectors
            inner = np.outer(rotated_bar, rotated) * root_differences(values, -0.5)
            cov_bar = vectors @ (inner + inner.T - np.diag(1 / values)) @ vectors.T / 2
            residual_bar = vectors @ (rotated_bar / np.sqrt(values))
            logp -= np.log(values).sum() / 2
            return np.array(logp), residual_bar, cov_bar, np.array(lam_bar)
    return np.array(-np.inf), np.zeros(n), np.zeros((n, n)), np.array(0.0)


@compiled
def _cholesky_logp(residual: Array, cov: Array, lam: Array) -> tuple[Array, Array, Array, Array]:
    n = residual.size
    require_shape(cov, n)
    if np.isfinite(lam.item()) and is_covariance(cov):
        inverse = np.linalg.inv(np.linalg.cholesky(cov))
        z = inverse @ residual
        logp, z_bar, _, lam_bar = density.standard_logp(density.FCSN, z, z, lam.item())
        inner = np.tril(np.outer(z_bar, z)) + np.eye(n)
        cov_bar = -inverse.T @ (inner + inner.T - np.diag(np.diag(inner))) @ inverse / 2
        logp += np.log(np.diag(inverse)).sum()
        return np.array(logp), z_bar @ inverse, cov_bar, np.array(lam_bar)
    return np.array(-np.inf), np.zeros(n), np.zeros((n, n)), np.array(0.0)


class FCSNLogp(CompiledOp):
    """The log density of (x - mu, cov, lam), with gradients that divide by no eigenvalue gap."""

    __props__ = ("root",)
    gufunc_signature = "(n),(n,n),()->(),(n),(n,n),()"
    gradients = 3

    def __init__(self, root: str) -> None:
        self.root = root

    def function(self) -> Callable[..., Any]:
        """Return the Numba function."""
        return _symmetric_logp if self.root == "symmetric" else _cholesky_logp


def draw_skew_normal(delta: TensorVariable, size: tuple[Any, ...], rng: Any) -> tuple[Any, Any]:
    """Draw δ|t| + √(1 - δ²) e, with one δ for each vector."""
    rng, normals = pt.random.normal(size=(2, *size), rng=rng, return_next_rng=True)
    delta = delta[..., None]
    return rng, delta * pt.abs(normals[0]) + pt.sqrt(1 - delta**2) * normals[1]


def draw_standardised(lam: TensorVariable, size: tuple[Any, ...], rng: Any) -> tuple[Any, Any]:
    """Draw skew-normals of shape lam, standardised to mean 0 and variance 1."""
    delta = lam / pt.sqrt(1 + lam**2)
    rng, draws = draw_skew_normal(delta, size, rng)
    mean = HALF_NORMAL_MEAN * delta[..., None]
    return rng, (draws - mean) / pt.sqrt(1 - mean**2)


_ROOTS = {"symmetric": symmetric_root, "cholesky": pt.linalg.cholesky}


class FCSNRV(SymbolicRandomVariable):
    """The random variable behind `FCSN`."""

    name = "fcsn"
    extended_signature = "[rng],[size],(n),(n,n),()->[rng],(n)"
    _print_name = ("FCSN", "\\operatorname{FCSN}")

    def __init__(self, *args: Any, root: str, **kwargs: Any) -> None:
        self.root = root
        super().__init__(*args, **kwargs)

    @classmethod
    def rv_op(
        cls, mu: Any, cov: Any, lam: Any, *, root: str, size: Any = None, rng: Any = None
    ) -> TensorVariable:
        """Build mu + root(cov) z."""
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        given = [rng, size, mu, cov, lam]
        mu, cov, lam = inner = [x.type() for x in given[2:]]
        shape = (*batch_shape(size, inner, (1, 2, 0)), cov.shape[-1])
        lam = require(lam, pt.abs(lam) < np.inf, "lam must be finite.")
        cov = require_covariance(cov, "cov")
        next_rng, z = draw_standardised(lam, shape, rng)
        draws = mu + pt.matvec(_ROOTS[root](cov), z)
        return cls(inputs=[rng, size, *inner], outputs=[next_rng, draws], root=root)(*given)

    def rebuild_rv(self, *args: Any, **kwargs: Any) -> TensorVariable:
        """Keep the root when PyMC resizes the variable."""
        return self.rv_op(*args, root=self.root, **kwargs)


class FCSN(Continuous):
    """The flexible closed skew-normal: x = mu + cov^(1/2) z.

    The entries of z are independent skew-normals of shape `lam`, standardised, so x has mean `mu`
    and covariance `cov` whatever `lam` is (Márquez-Urbina and González-Farías, 2022).

    Parameters
    ----------
    mu : tensor_like, (..., n)
        The mean. A scalar is repeated.
    cov : tensor_like, (..., n, n)
        The covariance. One that is not positive definite has log density -inf.
    lam : tensor_like, (...)
        The shape; 0 gives the multivariate normal.
    root : {"symmetric", "cholesky"}
        Which root. They give different distributions, and only the symmetric one is unchanged
        by reordering the coordinates.

    Examples
    --------
    >>> import pymc as pm, skewfield as sf
    >>> x = sf.FCSN.dist(mu=0, cov=[[2, 0.6], [0.6, 1]], lam=2.5)
    >>> pm.draw(x, 3, random_seed=1).shape
    (3, 2)
    """

    rv_type = FCSNRV
    rv_op = FCSNRV.rv_op

    @classmethod
    def dist(
        cls, mu: Any = 0.0, cov: Any = None, lam: Any = 0.0, root: str = "symmetric", **kwargs: Any
    ) -> TensorVariable:
        """Create the distribution outside a model."""
        choose(_ROOTS, root, "root")
        mu, cov = mean_and_covariance(mu, cov)
        return super().dist([mu, cov, *as_floats(lam)], root=root, **kwargs)

    def support_point(rv: TensorVariable, size: Any, mu: Any, cov: Any, lam: Any) -> TensorVariable:
        """Return the mean."""
        return pt.full_like(rv, mu)


@_logprob.register(FCSNRV)
def _logp(op: FCSNRV, values: Any, rng: Any, size: Any, *parameters: Any, **kwargs: Any) -> Any:
    mu, cov, lam = parameters
    return maybe_resize(FCSNLogp(op.root).batched(values[0] - mu, cov, lam)[0], size)
