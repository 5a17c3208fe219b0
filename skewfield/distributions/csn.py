"""The closed skew-normal distribution."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorVariable

from skewfield.distributions.drawing import Law, LawRV
from skewfield.distributions.fcsn import FCSNLogp
from skewfield.distributions.ops import apply
from skewfield.distributions.parameters import as_floats, mean_and_covariance, with_length
from skewfield.distributions.routine import Routine, require_size
from skewfield.errors import InputError
from skewfield.numerics.jit import Array
from skewfield.numerics.orthant.probability import draw_selected, is_covariance, log_orthant


class _LogOrthant(Routine):
    """log P(t > 0) for t ~ N(mean, cov)."""

    signature = "(q),(q,q)->(),(q),(q,q)"

    def __call__(self, *arrays: Array) -> Sequence[Any]:
        require_size(len(arrays[1]), *arrays)
        try:
            return log_orthant(*arrays)
        except (
            FloatingPointError
        ):  # The density is then -inf, which samplers count as a divergence.
            return np.nan, *map(np.zeros_like, arrays)


class _ClosedSkewNormal(Law):
    ndims = 1, 2, 2, 1, 2

    def draw(self, count: int, rng: np.random.Generator, *parameters: Array) -> Array:
        cov, gamma, nu, delta = parameters
        require_size(len(gamma), nu, delta)
        if not (
            is_covariance(cov) and is_covariance(delta) and np.isfinite(gamma.sum() + nu.sum())
        ):
            raise ValueError("cov and delta must be positive definite, and gamma and nu finite.")
        return draw_selected(cov, gamma @ cov, _omega(cov, gamma, delta), nu, count, rng)


class CSNRV(LawRV):
    """The random variable behind `CSN`."""

    name = "csn"
    extended_signature = "[rng],[size],(n),(n,n),(q,n),(q),(q,q)->[rng],(n)"
    _print_name = ("CSN", "\\operatorname{CSN}")


class CSN(Continuous):
    """The closed skew-normal of González-Farías, Domínguez-Molina and Gupta (2004).

    Its density is φₙ(x; μ, Σ) Φ_q(Γ(x - μ); ν, Δ) / Φ_q(0; ν, Δ + ΓΣΓ'), where Φ_q(·; ν, Δ) is
    the CDF of N(ν, Δ). Φ_q is exact when its matrix is diagonal or q ≤ 2. Otherwise it is a smooth
    and deterministic estimate, within 0.05 in the log at q = 200.

    Parameters
    ----------
    mu : tensor_like, (..., n)
        The location μ. A scalar is repeated.
    cov : tensor_like, (..., n, n)
        The scale matrix Σ.
    gamma : tensor_like, (..., q, n)
        The skewness matrix Γ. A vector is one row.
    nu : tensor_like, (..., q), default 0
        The threshold ν.
    delta : tensor_like, (..., q, q), default the identity
        The matrix Δ.

    Raises
    ------
    InputError
        If a parameter is missing, or the shapes disagree. Drawing at invalid parameters raises
        ValueError.

    Examples
    --------
    >>> import skewfield as sf
    >>> x = sf.CSN.dist(mu=0, cov=[[1.0]], gamma=[[1.0]])
    >>> sf.CSN.mean(x).eval().round(4)
    array([0.5642])
    """

    rv_type = CSNRV
    rv_op = CSNRV.rv_op

    @classmethod
    def dist(
        cls,
        mu: Any = 0.0,
        cov: Any = None,
        gamma: Any = None,
        nu: Any = 0.0,
        delta: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """Create the distribution outside a model."""
        if gamma is None:
            raise InputError("gamma is required.")
        mu, cov = mean_and_covariance(mu, cov)
        gamma, nu = as_floats(gamma, nu)
        gamma = pt.atleast_2d(gamma)
        if len({gamma.type.shape[-1], cov.type.shape[-1]} - {None}) > 1:
            raise InputError(f"gamma needs {cov.type.shape[-1]} columns: {gamma.type.shape}.")
        q = gamma.type.shape[-2] or int(gamma.shape[-2].eval(mode="FAST_COMPILE"))
        delta = pt.atleast_2d(*as_floats(np.eye(q) if delta is None else delta))
        if not {*delta.type.shape[-2:]} <= {q, None}:
            raise InputError(f"delta must be {q} by {q}, as gamma has {q} rows.")
        gamma = pt.specify_shape(gamma, (*gamma.type.shape[:-2], q, None))
        return super().dist(
            [mu, cov, gamma, with_length(nu, q, "nu"), delta], law=_ClosedSkewNormal(), **kwargs
        )

    def support_point(rv: TensorVariable, size: Any, *parameters: Any) -> TensorVariable:
        """Return the mean."""
        return pt.full_like(rv, _moments(*parameters)[0])

    def logp(value: Any, mu: Any, cov: Any, gamma: Any, nu: Any, delta: Any) -> TensorVariable:
        """Return the log density; -inf unless `cov` and `delta` are positive definite."""
        residual = value - mu
        logp = (
            apply(FCSNLogp("cholesky"), residual, cov, 0.0)[0]
            + apply(_LogOrthant(), pt.matvec(gamma, residual) - nu, delta)[0]
            - apply(_LogOrthant(), -nu, _omega(cov, gamma, delta))[0]
        )
        return pt.switch(pt.isnan(logp), -np.inf, logp)

    @staticmethod
    def mean(dist: TensorVariable) -> TensorVariable:
        """Return the mean of a CSN variable, as a tensor.

        Returns
        -------
        TensorVariable
            Of shape (..., n).

        Raises
        ------
        InputError
            If `dist` is not a CSN variable.

        Examples
        --------
        >>> import skewfield as sf
        >>> x = sf.CSN.dist(mu=0, cov=[[1.0, 0], [0, 1]], gamma=[1.0, 0])
        >>> sf.CSN.mean(x).eval().round(3)
        array([0.564, 0.   ])
        """
        return _moments(*_parameters(dist))[0]

    @staticmethod
    def covariance(dist: TensorVariable) -> TensorVariable:
        """Return the covariance of a CSN variable, as a tensor.

        Returns
        -------
        TensorVariable
            Of shape (..., n, n).

        Raises
        ------
        InputError
            If `dist` is not a CSN variable.

        Examples
        --------
        >>> import skewfield as sf
        >>> x = sf.CSN.dist(mu=0, cov=[[1.0, 0], [0, 1]], gamma=[1.0, 0])
        >>> sf.CSN.covariance(x).eval().diagonal().round(3)
        array([0.682, 1.   ])
        """
        return _moments(*_parameters(dist))[1]

    @classmethod
    def marginal(cls, dist: TensorVariable, keep: Sequence[int]) -> TensorVariable:
        """Return the CSN distribution of some coordinates.

        Parameters
        ----------
        dist : TensorVariable
            A CSN variable.
        keep : sequence of int
            The coordinates to keep, in the order wanted.

        Returns
        -------
        TensorVariable
            A CSN variable.

        Raises
        ------
        InputError
            If `dist` is not a CSN variable, or a coordinate is unknown or repeated.

        Examples
        --------
        >>> import skewfield as sf
        >>> x = sf.CSN.dist(mu=0, cov=[[1.0, 0], [0, 1]], gamma=[1.0, 0])
        >>> sf.CSN.marginal(x, [1]).type.shape
        (1,)
        """
        mu, cov, gamma, nu, delta = _parameters(dist)
        kept, rest = _split(cov, keep)
        regression, spread = _regress(cov, rest, kept)
        others = gamma[..., rest]
        return cls.dist(
            mu[..., kept],
            cov[..., kept, :][..., kept],
            gamma[..., kept] + others @ regression,
            nu,
            _omega(spread, others, delta),
        )

    @classmethod
    def conditional(cls, dist: TensorVariable, given: Sequence[int], values: Any) -> TensorVariable:
        """Return the CSN distribution of the other coordinates, when some are known.

        Parameters
        ----------
        dist : TensorVariable
            A CSN variable.
        given : sequence of int
            The known coordinates.
        values : tensor_like
            Their values.

        Returns
        -------
        TensorVariable
            A CSN variable.

        Raises
        ------
        InputError
            If `dist` is not a CSN variable, or no coordinate is left.

        Examples
        --------
        >>> import skewfield as sf
        >>> x = sf.CSN.dist(mu=0, cov=[[1.0, 0], [0, 1]], gamma=[1.0, 0])
        >>> sf.CSN.conditional(x, [0], [0.5]).type.shape
        (1,)
        """
        mu, cov, gamma, nu, delta = _parameters(dist)
        known, rest = _split(cov, given)
        if not rest.size:
            raise InputError("Conditioning on every coordinate leaves no distribution.")
        regression, spread = _regress(cov, rest, known)
        offset = as_floats(values)[0] - mu[..., known]
        return cls.dist(
            mu[..., rest] + pt.matvec(regression, offset),
            spread,
            gamma[..., rest],
            nu - pt.matvec(gamma[..., known] + gamma[..., rest] @ regression, offset),
            delta,
        )


def _parameters(dist: TensorVariable) -> tuple[TensorVariable, ...]:
    node = getattr(dist, "owner", None)
    if node is None or not isinstance(node.op, CSNRV):
        raise InputError("Expected a CSN variable, such as CSN.dist(...) returns.")
    return node.op.dist_params(node)


def _symmetrised(matrix: TensorVariable) -> TensorVariable:
    return (matrix + matrix.mT) / 2


def _omega(cov: Any, gamma: Any, delta: Any) -> TensorVariable:
    return _symmetrised(delta + gamma @ cov @ gamma.mT)


def _moments(mu: Any, cov: Any, gamma: Any, nu: Any, delta: Any) -> tuple[Any, Any]:
    # A normal CDF's Hessian in its argument is twice its gradient in the covariance.
    _, psi, half_hessian = apply(_LogOrthant(), -nu, _omega(cov, gamma, delta))
    cross = gamma @ cov
    curvature = 2 * half_hessian - psi[..., :, None] * psi[..., None, :]
    return mu + pt.vecmat(psi, cross), cov + cross.mT @ curvature @ cross


def _split(cov: TensorVariable, chosen: Sequence[int]) -> tuple[Any, Any]:
    everything = np.arange(cov.type.shape[-1] or int(cov.shape[-1].eval(mode="FAST_COMPILE")))
    try:
        picked = np.atleast_1d(everything[np.asarray(chosen)])
    except IndexError as error:
        raise InputError(f"Coordinates must be integers below {everything.size}.") from error
    if not picked.size or np.unique(picked).size < picked.size:
        raise InputError("Name at least one coordinate, and none twice.")
    return picked, np.setdiff1d(everything, picked)


def _regress(cov: TensorVariable, target: Any, source: Any) -> tuple[Any, Any]:
    """Return the normal regression of some coordinates on others, and its residual covariance."""
    cross = cov[..., source, :][..., target]
    regression = pt.linalg.solve(cov[..., source, :][..., source], cross, b_ndim=2).mT
    return regression, _symmetrised(cov[..., target, :][..., target] - regression @ cross)
