"""A kernel's spectrum on a lattice, and the ranges that the lattice can represent."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from skewfield.covariance.kernels import Kernel, Matern, SquaredExponential
from skewfield.errors import InputError
from skewfield.space.lattice import Lattice

_MOST_LOST = 0.15
"""The share of the variance that may be finer than the nodes."""
_MOST_MIRRORED = 0.25
"""The share that the box's faces may take from the outermost sites."""


def require_a_spectrum(kernel: Kernel) -> None:
    """Refuse a kernel whose spectrum has no closed form."""
    if type(kernel) not in (Matern, SquaredExponential):
        raise InputError(
            f"A lattice needs the kernel's spectrum, which the {kernel} kernel lacks. Use "
            "exponential, matern32, matern52, squared_exponential or sf.Matern(nu)."
        )


def log_spectrum(lattice: Lattice, phi: Any, nu: Any, xp: Any = np) -> Any:
    """Return the log spectral density of a correlation, for each basis function.

    A smoothness `nu` of None stands for the squared exponential. `xp` is NumPy or PyTensor.
    """
    half = lattice.dimensions / 2
    scaled = phi**2 * lattice.square_frequencies
    level = half * xp.log(2 * math.pi * phi**2)
    if nu is None:
        return level - scaled / 2
    log_gamma = special.gammaln if xp is np else xp.gammaln
    level = level + log_gamma(nu + half) - log_gamma(nu) - half * xp.log(nu)
    return level - (nu + half) * xp.log1p(scaled / (2 * nu))


def log_spectrum_slope(lattice: Lattice, phi: float, nu: float | None) -> Any:
    """Return the derivative of `log_spectrum` in the range."""
    scaled = phi**2 * lattice.square_frequencies
    fall = scaled if nu is None else (2 * nu + lattice.dimensions) * scaled / (2 * nu + scaled)
    return (lattice.dimensions - fall) / phi


def lattice_cautions(lattice: Lattice, phi: float, nu: float | None) -> Iterator[str]:
    """Say so if a range is too short for the nodes, or too long for the box."""
    half = lattice.dimensions / 2
    scaled = (phi * lattice.highest_frequency) ** 2
    if nu is None:
        lost = special.gammaincc(half, scaled / 2)
    else:
        lost = special.betainc(nu, half, 2 * nu / (2 * nu + scaled))
    if lost > _MOST_LOST:
        yield (
            f"A range of {phi:.3g} is too short for the lattice's nodes: {lost:.0%} of the field's "
            "variance is finer than they are, and is lost. Use more nodes, or a smoother kernel."
        )
    kernel = SquaredExponential() if nu is None else Matern(nu)
    if (mirrored := kernel(np.array([2 * lattice.margin]), phi)[0]) > _MOST_MIRRORED:
        yield (
            f"A range of {phi:.3g} is too long for the lattice's box: its faces take "
            f"{mirrored:.0%} of the variance at the outermost sites, and cut the range short. Add "
            "a trend in the coordinates, or give LatticeField more padding."
        )
