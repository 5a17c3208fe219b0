"""The `csn` field's normaliser Z = P(t > 0), for t ~ N(0, ρ R(φ) + (1 - ρ) I).

It depends on the skewness γ and the nugget g only through ρ = γ²(1 - g).
"""

import math
import warnings
from copy import copy
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import logsumexp

from skewfield.covariance import Covariance, Sites, with_nugget
from skewfield.errors import SkewfieldWarning
from skewfield.numerics.chebyshev import ChebyshevTable
from skewfield.numerics.jit import Array
from skewfield.numerics.orthant.particles import guide_factors, log_weights, propose
from skewfield.numerics.orthant.probability import is_covariance, log_orthant, sobol_points
from skewfield.numerics.orthant.propagation import propagate
from skewfield.numerics.reuse import reused
from skewfield.solvers import Factorisation, Solver

_STANDARD_ERROR, _TOLERANCE = 0.012, 0.04
_POINT_COUNTS = (512, 2048, 8192, 32768)
_LOWEST_LOG_ODDS = -12.0
_TABLES = WeakKeyDictionary[Covariance, "NormaliserTable"]()


def noise_log_odds(rho: float, n: int) -> tuple[float, float]:
    """Return the table's second coordinate, log((1 - ρ)/ρ), and its derivative in ρ.

    It stops where log Z has come within 0.001 of its value at ρ = 0.
    """
    highest = 4 * math.ceil((2 * math.log(n) + 6) / 4) - 1e-9
    if rho * (1 + math.exp(highest)) <= 1:
        return highest, 0.0
    return math.log((1 - rho) / rho), -1 / (rho * (1 - rho))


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


class NormaliserTable(ChebyshevTable):
    """log Z over (log φ, `noise_log_odds`), to within 0.05.

    Two by-products of EP are tabulated with it, for samplers to steer by: the log of the field's
    average mean over γ(1 - g), and the log of the average site precision.
    """

    trim = 0.0  # With every term kept, neighbouring cells meet exactly.

    def __init__(self, sites: Sites, covariance: Covariance) -> None:
        super().__init__(math.log(sites.extent), (2.0, 4.0), 7, math.inf)
        self.sites, self.covariance = sites, covariance
        self._last: tuple[tuple[float, float], Array] = (0.0, 0.0), np.empty(0)
        self._log_ranges = math.log(sites.spacing / 50), self.origin + 4 - 1e-9

    def evaluate(self, phi: float, rho: float) -> Array:
        """Return rows of values and of derivatives in φ and ρ; log Z is column 0."""
        if (last := self._last)[0] == (phi, rho):  # A sampler asks twice at each point.
            return last[1]
        x, (y, dy) = math.log(phi), noise_log_odds(rho, len(self.sites))
        near_x = min(max(x, self._log_ranges[0]), self._log_ranges[1])
        near_y = max(y, _LOWEST_LOG_ODDS)
        found = self.lookup(near_x, near_y, 1 / phi, dy)
        rows = np.zeros((3, 3))
        if found is not None:
            rows[: len(found)] = found
            rows[1] *= near_x == x
            rows[2] *= near_y == y
        if found is None or (near_x, near_y) != (x, y):
            rows[:, 0] = direct_log_normaliser(self.sites, self.covariance, phi, rho)
        self._last = (phi, rho), rows
        return rows

    def compute(self, x: float, ys: Array) -> tuple[Array, Array]:
        """Return log Z and its by-products at one log range and several log odds."""
        correlation = self.covariance.matrix(self.sites, np.array([math.exp(x), 0.0]))
        rows = [_estimate(correlation, 1 / (1 + math.exp(y))) for y in ys]
        return np.array(rows), np.full(len(ys), _TOLERANCE)


def _estimate(correlation: Array, rho: float) -> tuple[float, float, float]:
    """Add points until the standard error is small enough."""
    n = len(correlation)
    cov, zero = with_nugget(correlation, 1 - rho, np.eye(n)), np.zeros(n)
    if rho > 1 - 1e-8 and not is_covariance(cov):
        return np.nan, np.nan, np.nan
    tau, nu, guide_mean, guide_cov = propagate(zero, cov, 1e-3)
    _, m, k = guide_factors(guide_mean, guide_cov)
    precision = np.linalg.inv(cov)
    logs = np.empty(0)
    for count in _POINT_COUNTS:
        for start in range(len(logs), count, 512):
            points = np.ascontiguousarray(sobol_points(n, count)[:, start : start + 512])
            particles, _, log_proposal = propose(m, k, tau, nu, points)
            logs = np.append(logs, log_weights(zero, precision, particles, log_proposal)[0])
        log_mean = logsumexp(logs) - math.log(count)
        error = np.exp(logs - log_mean).std() / math.sqrt(count)
        if error <= _STANDARD_ERROR:
            break
    if error > 2 * _STANDARD_ERROR:
        warnings.warn(
            f"At {n} sites the csn normaliser may be off by more than 0.05 in the log for some "
            "ranges. field='stationary_csn' needs no normaliser.",
            SkewfieldWarning,
            stacklevel=2,
        )
    level = (correlation @ (nu - tau * guide_mean)).mean()
    return log_mean - np.linalg.slogdet(cov)[1] / 2, math.log(level), math.log(tau.mean())
