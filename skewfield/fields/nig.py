"""The field whose innovations are normal-inverse Gaussian (Barndorff-Nielsen, 1997).

With skew s and tail κ, write u = √κ z, Q = √(1 + 2su + u²) and A = Q / (κ(1 - s²)). Then

    log f(z) = -z² / (1 + su + Q) - (3/2) log Q - ½ log 2π + log G(A),

where G(A) = √(2A/π) exp(A) K₁(A) tends to 1. In this form nothing cancels as κ → 0.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from skewfield.fields.base import IndependentField, address_of_sum_log_pdf
from skewfield.numerics.jit import Array, compiled, helper
from skewfield.numerics.special import LOG_2PI
from skewfield.numerics.spline import polynomial_pieces, read_piece
from skewfield.parameters import Parameter, Prior, Scales

_LOWEST = -36.0
_HIGHEST = 20.0
_PER_UNIT = 4
_LOG_G = polynomial_pieces(
    lambda x: np.log(special.k1e(np.exp(x)) * np.sqrt(2 * np.exp(x) / np.pi)),
    np.arange(_LOWEST, _HIGHEST + 1, 1 / _PER_UNIT),
    7,
)


@helper
def _log_g(log_a: float) -> tuple[float, float]:
    """Return log G and its slope in log A, to 1e-12."""
    if log_a >= _HIGHEST:
        return 0.375 * math.exp(-log_a), -0.375 * math.exp(-log_a)
    if log_a > _LOWEST:
        return read_piece(_LOG_G, (log_a - _LOWEST) * _PER_UNIT, _PER_UNIT)
    return (math.log(2 / math.pi) - log_a) / 2, -0.5


@compiled
def _log_pdf(z: Array, s: float, kappa: float, law_grad: Array) -> tuple[Array, Array]:
    root = math.sqrt(kappa)
    h = (1 - s) * (1 + s)
    logs = np.empty(z.size)
    z_grad = np.empty(z.size)
    log_scale = math.log(kappa * h)
    by_skew = 0.0
    by_tail = 0.0
    for i in range(z.size):
        u = root * z[i]
        q = math.sqrt(h + (u + s) ** 2)
        log_q = math.log(q)
        ratio = z[i] / (1 + s * u + q)
        log_g, slope = _log_g(log_q - log_scale)
        logs[i] = log_g - ratio * z[i] - 1.5 * log_q - LOG_2PI / 2
        by_q = (ratio * ratio + (slope - 1.5) / q) / q
        by_u = ratio * ratio * s + by_q * (s + u)
        z_grad[i] = root * by_u - 2 * ratio
        by_skew += (ratio * ratio + by_q) * u + 2 * slope * s / h
        by_tail += by_u * u / 2 - slope
    law_grad[0] += by_skew
    law_grad[1] += by_tail / kappa
    return logs, z_grad


@compiled
def _sum_log_pdf(z: Array, law: Array, law_grad: Array) -> tuple[float, Array]:
    logs, z_grad = _log_pdf(z, law[0], law[1], law_grad)
    return logs.sum(), z_grad


def _tail_prior(scales: Scales) -> Prior:
    """Shrink a latent field's tail (Cabral, Bolin and Rue, 2023): counts cannot bound it."""
    if scales.is_latent:
        return Prior("Exponential", lam=2)
    return Prior("LogNormal", mu=-1.5, sigma=2)


class NormalInverseGaussianField(IndependentField):
    """The innovations have mean 0, variance 1, skewness 3s√κ and excess kurtosis 3κ(1 + 4s²)."""

    name = "nig"
    skew_name = "skew"
    description = "a normal-inverse Gaussian field, which can lean to either side and have outliers"
    parameters = (
        Parameter(
            "skew",
            "skewness, from -1 to 1: above zero, high values stand out more than low ones",
            Prior("TanhNormal", mu=0, sigma=0.7),
            lower=-1,
            upper=1,
            is_profiled=True,
            search_limit=0.99,
        ),
        Parameter(
            "tail",
            "how heavy the tails are: near 0 they are Gaussian, and above 1 outliers are common",
            _tail_prior,
            lower=0,
            start=0.2,
        ),
    )

    def log_pdf(self, z: Array, law: Array) -> Array:
        return _log_pdf(np.ravel(z), law[0], law[1], np.zeros(2))[0].reshape(np.shape(z))

    def sum_log_pdf(self, z: Array, law: Array, law_grad: Array) -> tuple[float, Array]:
        return _sum_log_pdf(z, law, law_grad)

    def density_address(self) -> int:
        return address_of_sum_log_pdf(_sum_log_pdf)

    def draw_innovations(self, law: Array, shape: Any, rng: np.random.Generator) -> Array:
        s, kappa = law
        mixing = rng.wald(1.0, 1 / kappa, shape)
        noise = np.sqrt((1 - s * s) * mixing) * rng.standard_normal(shape)
        return s * (mixing - 1) / math.sqrt(kappa) + noise

    def peak(self, law: Array) -> tuple[float, float]:
        s, kappa = law
        width = math.sqrt((1 - s * s) / kappa)
        return (-s / math.sqrt(kappa), width) if width < 1 else (0.0, 1.0)

    def tail_rates(self, law: Array) -> tuple[float, float]:
        s, kappa = law
        return 1 / (math.sqrt(kappa) * (1 - s)), 1 / (math.sqrt(kappa) * (1 + s))

    def starting_values(self, sample: Array, least_skew: float = 0.0) -> list[Array]:
        z = (sample - sample.mean()) / (sample.std() or 1)
        kappa = np.clip(np.mean(z**4) / 3 - 1, 0.1, 3)
        return [np.array([np.clip(np.mean(z**3) / (3 * math.sqrt(kappa)), -0.6, 0.6), kappa])]

    def boundaries(self, law: Array) -> dict[str, str]:
        s, kappa = law
        if kappa < 1e-3:
            flat = "no value, since tail does not let it matter"
            return {"tail": "0, which is Gaussian: use field='gaussian'", "skew": flat}
        found = {"skew": "the most skewness there is: try a prior"} if abs(s) > 0.98 else {}
        return found | ({"tail": "infinity: try a transform, or a prior"} if kappa > 1e3 else {})
