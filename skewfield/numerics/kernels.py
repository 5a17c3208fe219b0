"""Correlation as a function of distance."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from skewfield.errors import InputError, choose
from skewfield.numerics.jit import Array, compiled, jitable, scipy_special

_kv = scipy_special("kv", 2)


@compiled
def _bessel_matern(x: Array, nu: float) -> tuple[Array, Array]:
    value, slope = np.ones(x.size), np.zeros(x.size)
    constant = 2 ** (1 - nu) / math.gamma(nu)
    for i in range(x.size):
        if x[i] > 0:
            factor = constant * x[i] ** nu
            value[i] = factor * _kv(nu, x[i], 0)
            slope[i] = factor * x[i] * _kv(1 - nu, x[i], 0)
    return value, slope


@jitable
def matern(distance: Array, phi: float, nu: float) -> tuple[Array, Array]:
    """Return the Matérn correlation and its derivative in log(phi).

    The order climbs from (0, 1] by a recurrence of positive terms, so no order overflows and
    half-integer orders need no Bessel function.
    """
    x = distance.ravel() * (math.sqrt(2 * nu) / phi)
    steps = math.ceil(nu) - 1
    order = nu - steps
    if order == 0.5:
        value = np.exp(-x)
        slope = x * value
    else:
        value, slope = _bessel_matern(x, order)
    for step in range(steps):
        twice = 2 * (order + step)
        value, slope = value + slope / twice, x * x * value / twice
    return value.reshape(distance.shape), slope.reshape(distance.shape)


@compiled
def scaled_matern(distances: Array, phi: float, nu: float, scale: float) -> tuple[Array, Array]:
    """Return `scale` times `matern`, for a symmetric matrix, working out each pair once."""
    n = len(distances)
    value, slope = np.empty((n, n)), np.empty((n, n))
    for i in range(n):
        row, row_slope = matern(distances[i, : i + 1], phi, nu)
        for j in range(i + 1):
            value[i, j] = value[j, i] = scale * row[j]
            slope[i, j] = slope[j, i] = scale * row_slope[j]
    return value, slope


@dataclass(frozen=True)
class Matern:
    """The Matérn correlation 2^(1-ν)/Γ(ν) (κh)^ν K_ν(κh) at distance h, with κ = √(2ν)/φ.

    Parameters
    ----------
    nu : float
        The fixed smoothness. 0.5 gives the exponential kernel exp(-h/φ).
    """

    nu: float

    def __post_init__(self) -> None:
        if not isinstance(self.nu, Real) or not 0 < float(self.nu) < math.inf:
            raise InputError(f"Matern needs a fixed, positive, finite nu, not {self.nu!r}.")
        object.__setattr__(self, "nu", float(self.nu))

    def __call__(self, distance: Array, phi: float) -> Array:
        """Return the correlation at these distances, for the range `phi`."""
        return matern(np.asarray(distance, dtype=float), phi, self.nu)[0]

    def __str__(self) -> str:
        return next((name for name, k in KERNELS.items() if k == self), f"Matern({self.nu:g})")


KERNELS = {"exponential": Matern(0.5), "matern32": Matern(1.5), "matern52": Matern(2.5)}


def as_kernel(kernel: str | Matern) -> Matern:
    """Return the kernel that a user named or built."""
    return kernel if isinstance(kernel, Matern) else choose(KERNELS, kernel, "kernel")
