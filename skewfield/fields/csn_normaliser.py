"""The `csn` field's normaliser Z = P(t > 0), for t ~ N(0, ρ R(φ) + (1 - ρ) I).

It depends on the skewness γ and the nugget g only through ρ = γ²(1 - g).
"""

import math
import warnings
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import expit

from skewfield.covariance import Covariance
from skewfield.errors import SkewfieldWarning
from skewfield.numerics.chebyshev import ChebyshevTable
from skewfield.numerics.jit import Array
from skewfield.numerics.orthant.large import (
    PropagatedOrthant,
    propagate_together,
    sample_log_probability,
)
from skewfield.numerics.orthant.probability import log_orthant
from skewfield.numerics.reuse import reused
from skewfield.solvers import Factorisation, Solver
from skewfield.space import Sites

_STANDARD_ERROR = 0.015
_LEAST_NOISE = 1e-7
_TABLES = WeakKeyDictionary[Covariance, "NormaliserTable"]()
LOG_Z, LOG_MEAN, LOG_SITE, LOG_PROPAGATED = range(4)


def direct_log_normaliser(sites: Sites, covariance: Covariance, phi: float, rho: float) -> Array:
    """Return log Z and its derivatives in φ and ρ, with no table."""
    factor = Factorisation(Solver(sites, covariance), np.array([phi, 1 - rho]))
    value, _, matrix_grad = log_orthant(np.zeros(len(sites)), factor.matrix())
    return np.append(value, factor.pull_back_matrix(matrix_grad) * [1, -1])


def normaliser_table(sites: Sites, covariance: Covariance) -> "NormaliserTable":
    """Return the table for some sites, which lasts as long as their covariance does."""
    if (table := _TABLES.get(covariance)) is None or table.sites is not sites:
        build = partial(NormaliserTable, sites, copy(covariance))
        table = _TABLES[covariance] = reused(sites.points, ("normaliser", covariance.key), build)
        table.sites = sites
    return table


class NormaliserTable:
    """log Z over φ and ρ, to within 0.05.

    Expectation propagation (EP) with its leading correction is tabulated finely. What that leaves
    is a tenth of EP's error, so it is sampled at far fewer nodes.
    """

    def __init__(self, sites: Sites, covariance: Covariance) -> None:
        self.sites = sites
        self.covariance = covariance
        self._axes = _Axes(sites, covariance)
        self._propagated = _Propagated(self._axes)
        self._remainder = _Remainder(self._axes)
        self._last: tuple[tuple[float, float], Array] = (0.0, 0.0), np.empty(0)

    def evaluate(self, phi: float, rho: float) -> Array:
        """Return rows of values and of derivatives in φ and ρ, or NaN for a singular matrix.

        The columns are `LOG_Z` and three by-products of EP: `LOG_MEAN`, of the field's average mean
        over γ(1 - g); `LOG_SITE`, of the average site precision; and its own `LOG_PROPAGATED` Z.
        """
        if (last := self._last)[0] == (phi, rho):  # A sampler asks twice at each point.
            return last[1]
        at = self._axes.coordinates(phi, rho)
        rows = self._propagated.lookup(*at)
        remainder = self._remainder.lookup(*at)
        if rows is None or remainder is None:
            rows = np.zeros((3, 4))
            rows[:, LOG_Z] = direct_log_normaliser(self.sites, self.covariance, phi, rho)
            rows[:, LOG_PROPAGATED] = rows[:, LOG_Z]
        else:
            rows[:, LOG_Z] += remainder[:, 0]
        self._last = (phi, rho), rows
        return rows


class _Axes:
    """Coordinates in which log Z is smooth, and which spend few nodes where it levels off."""

    def __init__(self, sites: Sites, covariance: Covariance) -> None:
        self._sites = sites
        self._covariance = covariance
        self._middle = math.log(sites.spacing * sites.extent) / 2
        self._below = 2 / max(len(sites), 20)
        self._above = 0.02
        self._first = math.log(self._below / (1 + self._above))
        self._width = math.log((1 + self._below) / self._above) - self._first

    def coordinates(self, phi: float, rho: float) -> tuple[float, float, float, float]:
        """Return the two coordinates, the second from 0 to 1, and their slopes."""
        x = min(max((math.log(phi) - self._middle) / 3, -7.0), 7.0)  # Beyond, nothing changes.
        low = rho + self._below
        high = 1 - rho + self._above
        y = min(max((math.log(low / high) - self._first) / self._width, 0.0), 1 - 1e-12)
        x_rate = (abs(x) < 7) / (phi * math.hypot(1, x))
        return 3 * math.asinh(x), y, x_rate, (1 / low + 1 / high) / self._width

    def along(self, x: float, ys: Array) -> Iterator[tuple[Array, Array, PropagatedOrthant]]:
        """Yield R, t's covariance and EP's result at each node, starting each from the last."""
        phi = math.exp(self._middle + 3 * math.sinh(x / 3))
        found = None
        smooth = self._covariance.matrix(self._sites, np.array([phi, 0.0]))
        for y in ys:
            rho = (1 + self._below + self._above) * expit(
                self._first + y * self._width
            ) - self._below
            omega = min(rho, 1 - _LEAST_NOISE) * smooth
            np.fill_diagonal(omega, 1.0)
            found = propagate_together(omega, found.sites if found and len(ys) > 9 else None)
            yield smooth, omega, found


class _Propagated(ChebyshevTable):
    trim, y_degrees = 0.0, 2.5  # With every term kept, neighbouring cells meet.

    def __init__(self, axes: _Axes) -> None:
        super().__init__(-1.25, (2.5, 1.0), 6, math.inf)
        self._axes = axes

    def compute(self, x: float, ys: Array) -> tuple[Array, Array]:
        rows = np.full((len(ys), 4), np.nan)
        with suppress(FloatingPointError):
            for row, (smooth, _, found) in zip(rows, self._axes.along(x, ys), strict=True):
                precision, linear = found.sites
                level = (smooth @ (linear - precision * found.mean)).mean()
                row[:] = found.corrected, *np.log([level, precision.mean()]), found.log_probability
        return rows, np.full(len(ys), 0.03)


class _Remainder(ChebyshevTable):
    trim = 0.0
    y_degrees = 5 / 3

    def __init__(self, axes: _Axes) -> None:
        super().__init__(-1.25, (2.5, 1.0), 3, math.inf)
        self._axes = axes

    def compute(self, x: float, ys: Array) -> tuple[Array, Array]:
        rows = np.full((len(ys), 1), np.nan)
        errors = np.zeros(len(ys))
        with suppress(FloatingPointError, np.linalg.LinAlgError):
            for k, (_, omega, found) in enumerate(self._axes.along(x, ys)):
                value, errors[k] = sample_log_probability(omega, found, _STANDARD_ERROR)
                rows[k] = value - found.corrected
        if errors.max() > 2 * _STANDARD_ERROR:
            warnings.warn(
                "The csn normaliser may be off by more than 0.05 in the log for some ranges. "
                "field='stationary_csn' needs no normaliser.",
                SkewfieldWarning,
                stacklevel=2,
            )
        # A probe has its own sampling error, as well as the nodes'.
        return rows, 5 * np.maximum(errors, _STANDARD_ERROR)
