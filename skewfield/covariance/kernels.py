"""Correlation as a function of distance."""

import math
from copy import deepcopy
from dataclasses import dataclass
from numbers import Real

import numpy as np

from skewfield.errors import InputError, choose
from skewfield.numerics.jit import Array, compiled, scipy_special

_kv = scipy_special("kv", 2)
_k0 = scipy_special("k0", 1)
_k1 = scipy_special("k1", 1)
_STEP = 1e-5


@compiled
def _bessel_matern(x: Array, nu: float) -> tuple[Array, Array]:
    value = np.ones(x.size)
    slope = np.zeros(x.size)
    constant = 2 ** (1 - nu) / math.gamma(nu)
    for i in range(x.size):
        if x[i] > 0 and nu == 1:  # The whole orders' own functions are several times quicker.
            value[i] = x[i] * _k1(x[i], 0)
            slope[i] = x[i] * x[i] * _k0(x[i], 0)
        elif x[i] > 0:
            factor = constant * x[i] ** nu
            value[i] = factor * _kv(nu, x[i], 0)
            slope[i] = factor * x[i] * _kv(1 - nu, x[i], 0)
    return value, slope


@compiled
def _whittle(x: Array) -> Array:
    value = np.ones(x.size)
    for i in range(x.size):
        if x[i] > 0:
            value[i] = x[i] * _k1(x[i], 0)
    return value


class Kernel:
    """A correlation function. To make your own, subclass this and write `correlation`.

    It must be 1 at zero distance, and positive definite in as many dimensions as the sites have
    (three, for longitude and latitude). A fit with your own kernel cannot be saved, because a file
    never carries code.

    Examples
    --------
    >>> import skewfield as sf
    >>> class Cauchy(sf.Kernel):
    ...     def correlation(self, h):
    ...         return 1 / (1 + h**2)
    >>> Cauchy()([0, 300], phi=100)
    array([1. , 0.1])
    """

    def correlation(self, h: Array) -> Array:
        """Return the correlation at an array of positive distances, each divided by the range."""
        raise NotImplementedError

    def with_slope(self, h: Array) -> tuple[Array, Array]:
        """Return the correlation, and its derivative in log(phi): by default a difference."""
        nearer, further = (self(h, math.exp(side * _STEP)) for side in (1, -1))
        return self(h, 1.0), (nearer - further) / (2 * _STEP)

    def __call__(self, distance: Array, phi: float) -> Array:
        """Return the correlation at these distances, for the range `phi`."""
        return self.of_scaled(np.asarray(distance, dtype=float) / phi)

    def of_scaled(self, h: Array) -> Array:
        """Return `correlation`, where some of the distances may be zero."""
        if h.all():
            return self.correlation(h)
        return np.where(h > 0, self.correlation(np.where(h > 0, h, 1.0)), 1.0)

    def __str__(self) -> str:
        return next((name for name, known in KERNELS.items() if known == self), type(self).__name__)


@dataclass(frozen=True)
class Matern(Kernel):
    """The Matérn correlation 2^(1-ν)/Γ(ν) (κh)^ν K_ν(κh) at distance h, with κ = √(2ν)/φ.

    Parameters
    ----------
    nu : float, optional
        The smoothness. 0.5 gives the exponential kernel exp(-h/φ). If it is omitted, a
        `SpatialModel` estimates it as ``nu``.

    Raises
    ------
    InputError
        If `nu` is not positive and finite.

    References
    ----------
    Stein (1999), Interpolation of Spatial Data.

    Examples
    --------
    >>> Matern(0.5)([0, 100], phi=100).round(3)
    array([1.   , 0.368])
    """

    nu: float | None = None

    def __post_init__(self) -> None:
        if self.nu is None:
            return
        if not isinstance(self.nu, Real) or not 0 < float(self.nu) < math.inf:
            raise InputError(f"Matern needs a positive, finite nu, not {self.nu!r}.")
        object.__setattr__(self, "nu", float(self.nu))

    def correlation(self, h: Array) -> Array:
        if self.nu == 1:
            return _whittle(np.ravel(h) * math.sqrt(2)).reshape(np.shape(h))
        return np.exp(-h) if self.nu == 0.5 else self.with_slope(h)[0]

    def with_slope(self, h: Array) -> tuple[Array, Array]:
        # The order climbs from (0, 1] by a recurrence of positive terms, so no order overflows
        # and half-integer orders need no Bessel function.
        if self.nu is None:
            raise InputError("This needs a smoothness, as in Matern(1.5). A model can estimate it.")
        x = np.ravel(h) * math.sqrt(2 * self.nu)
        steps = math.ceil(self.nu) - 1
        order = self.nu - steps
        value, slope = (
            (value := np.exp(-x), x * value) if order == 0.5 else _bessel_matern(x, order)
        )
        for twice in 2 * (order + np.arange(steps)):
            value, slope = value + slope / twice, x * x * value / twice
        return value.reshape(np.shape(h)), slope.reshape(np.shape(h))

    def __str__(self) -> str:
        if self.nu is None:
            return "Matern()"
        return super().__str__() if self in KERNELS.values() else f"Matern({self.nu:g})"


@dataclass(frozen=True)
class Spherical(Kernel):
    """1 - 3h/2 + h³/2, and 0 beyond the range."""

    def correlation(self, h: Array) -> Array:
        return np.maximum(1 - h, 0) ** 2 * (1 + h / 2)


@dataclass(frozen=True)
class SquaredExponential(Kernel):
    """exp(-h²/2), which is the Matérn's limit as ν grows."""

    def correlation(self, h: Array) -> Array:
        return np.exp(-h * h / 2)


KERNELS: dict[str, Kernel] = {
    "exponential": Matern(0.5),
    "matern32": Matern(1.5),
    "matern52": Matern(2.5),
    "spherical": Spherical(),
    "squared_exponential": SquaredExponential(),
}


def as_kernel(kernel: str | Kernel) -> Kernel:
    """Return the kernel that a user named or wrote, after checking that it could be one."""
    if not isinstance(kernel, Kernel):
        return choose(KERNELS, kernel, "kernel")
    if type(kernel) is Matern:
        return kernel
    found = np.asarray(kernel.correlation(h := np.geomspace(1e-100, 1e2, 104).reshape(2, -1)))
    is_correlation = found.shape == h.shape and (np.abs(found) < 1 + 1e-9).all()
    if not (is_correlation and found.max() > 0.999):
        raise InputError(
            f"{kernel}.correlation must return an array like its argument, between -1 and 1, "
            "that tends to 1 as the distance tends to 0."
        )
    return deepcopy(kernel)  # Tables are built as needed, so a later edit would reach only some.
