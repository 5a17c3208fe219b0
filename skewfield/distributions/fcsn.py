"""The flexible closed skew-normal distribution."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorVariable

from skewfield.distributions.drawing import Law, LawRV
from skewfield.distributions.ops import apply
from skewfield.distributions.parameters import as_floats, mean_and_covariance
from skewfield.distributions.routine import Routine, require_size
from skewfield.errors import choose
from skewfield.fields.skew_normal import FlexibleField
from skewfield.numerics.jit import Array
from skewfield.numerics.matrices import is_singular, root_differences, symmetric_root
from skewfield.numerics.orthant.probability import is_covariance

_INNOVATIONS = FlexibleField()
_ROOTS: dict[str, Any] = {"symmetric": symmetric_root, "cholesky": np.linalg.cholesky}


class FCSNLogp(Routine):
    """The log density of (x - mu, cov, lam), with gradients that divide by no eigenvalue gap."""

    signature = "(n),(n,n),()->(),(n),(n,n),()"

    def __init__(self, root: str) -> None:
        super().__init__(root)
        self.root = root

    def __call__(self, *arrays: Array) -> Sequence[Any]:
        residual, cov, lam = arrays
        require_size(len(cov), residual, cov)
        lam_grad = np.zeros(1)
        n = len(cov)
        if self.root == "cholesky" and np.isfinite(lam) and is_covariance(cov):
            inverse = np.linalg.inv(np.linalg.cholesky(cov))
            logp, z_grad = _INNOVATIONS.sum_log_pdf(z := inverse @ residual, lam, lam_grad)
            inner = np.tril(np.outer(z_grad, z)) + np.eye(n)
            cov_grad = -inverse.T @ (inner + inner.T - np.diag(np.diag(inner))) @ inverse / 2
            return logp + np.log(np.diag(inverse)).sum(), z_grad @ inverse, cov_grad, lam_grad[0]
        is_symmetric = (
            np.isfinite(cov.sum() + lam) and np.abs(cov - cov.T).max() <= 1e-8 * cov.max()
        )
        if self.root == "symmetric" and is_symmetric:
            values, vectors = np.linalg.eigh((cov + cov.T) / 2)
            if not is_singular(values):
                rotated = residual @ vectors
                scaled = vectors / np.sqrt(values)
                logp, z_grad = _INNOVATIONS.sum_log_pdf(scaled @ rotated, lam, lam_grad)
                inner = np.outer(z_grad @ vectors, rotated) * root_differences(values, -0.5)
                cov_grad = vectors @ (inner + inner.T - np.diag(1 / values)) @ vectors.T / 2
                residual_grad = scaled @ (z_grad @ vectors)
                return logp - np.log(values).sum() / 2, residual_grad, cov_grad, lam_grad[0]
        return -np.inf, np.zeros(n), np.zeros((n, n)), 0.0


class _FlexibleLaw(Law):
    ndims = 1, 2, 0

    def __init__(self, root: str) -> None:
        super().__init__(root)
        self.root = root

    def draw(self, count: int, rng: np.random.Generator, *parameters: Array) -> Array:
        cov, lam = parameters
        if not (np.isfinite(lam) and is_covariance(cov)):
            raise ValueError("lam must be finite, and cov symmetric and positive definite.")
        return _INNOVATIONS.draw_innovations(lam, (count, len(cov)), rng) @ _ROOTS[self.root](cov).T

    def logp(self, value: Any, *parameters: Any) -> TensorVariable:
        return apply(FCSNLogp(self.root), value - parameters[0], *parameters[1:])[0]


class FCSNRV(LawRV):
    """The random variable behind `FCSN`."""

    name = "fcsn"
    extended_signature = "[rng],[size],(n),(n,n),()->[rng],(n)"
    _print_name = ("FCSN", "\\operatorname{FCSN}")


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

    Raises
    ------
    InputError
        If a parameter is missing, or the shapes disagree. Drawing at invalid parameters raises
        ValueError.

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
        return super().dist([mu, cov, *as_floats(lam)], law=_FlexibleLaw(root), **kwargs)

    def support_point(rv: TensorVariable, size: Any, mu: Any, cov: Any, lam: Any) -> TensorVariable:
        """Return the mean."""
        return pt.full_like(rv, mu)
