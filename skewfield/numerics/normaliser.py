"""The `csn` field's normaliser Z = P(t > 0), for t ~ N(0, ρ R(φ) + (1 - ρ) I).

It depends on the skewness γ and the nugget g only through ρ = γ²(1 - g).
"""

import math
import warnings

import numpy as np
from scipy.special import logsumexp

from skewfield.errors import SkewfieldWarning
from skewfield.numerics.chebyshev import ChebyshevTable, PackedTable, combine
from skewfield.numerics.jit import Array, jitable
from skewfield.numerics.kernels import Matern, matern
from skewfield.numerics.orthant import is_covariance, log_orthant, sobol_points
from skewfield.numerics.particles import guide_factors, log_weights, propose
from skewfield.numerics.propagation import propagate
from skewfield.numerics.sites import Sites

_STANDARD_ERROR, _TOLERANCE = 0.012, 0.04
_POINT_COUNTS = (512, 2048, 8192, 32768)
_LOWEST_LOG_ODDS = -12.0


@jitable
def noise_log_odds(rho: float, n: int) -> tuple[float, float]:
    """Return the table's second coordinate, log((1 - ρ)/ρ), and its derivative in ρ.

    It stops where log Z has come within 0.001 of its value at ρ = 0.
    """
    highest = 4 * math.ceil((2 * math.log(n) + 6) / 4) - 1e-9
    if rho * (1 + math.exp(highest)) <= 1:
        return highest, 0.0
    return math.log((1 - rho) / rho), -1 / (rho * (1 - rho))


@jitable
def direct_log_normaliser(
    distances: Array, points: Array, nu: float, phi: float, rho: float
) -> tuple[float, float, float]:
    """Return log Z and its derivatives in log φ and ρ, with no table."""
    n = len(distances)
    correlation, slope = matern(distances, phi, nu)
    change = correlation - np.eye(n)
    value, _, cov_bar = log_orthant(np.zeros(n), np.eye(n) + rho * change, points)
    return value, rho * (cov_bar * slope).sum(), (cov_bar * change).sum()


class NormaliserTable(ChebyshevTable):
    """log Z over (log φ, `noise_log_odds`), to within 0.05.

    Two by-products of EP are tabulated with it, for samplers to steer by: the log of the field's
    average mean over γ(1 - g), and the log of the average site precision.
    """

    trim = 0.0  # With every term kept, neighbouring cells meet exactly.

    def __init__(self, sites: Sites, kernel: Matern) -> None:
        super().__init__(math.log(sites.extent), (2.0, 4.0), 7, math.inf)
        self.sites, self.kernel = sites, kernel
        self._log_ranges = math.log(sites.spacing / 50), self.origin + 4 - 1e-9

    def evaluate(self, phi: float, rho: float) -> Array:
        """Return rows of values and of derivatives in log φ and ρ; log Z is column 0."""
        x, (y, dy) = math.log(phi), noise_log_odds(rho, len(self.sites))
        near_x = min(max(x, self._log_ranges[0]), self._log_ranges[1])
        near_y = max(y, _LOWEST_LOG_ODDS)
        found = self.lookup(near_x, near_y, dy)
        rows = np.zeros((3, 3))
        if found is not None:
            rows[: len(found[0])] = combine(*found)
            rows[1] *= near_x == x
            rows[2] *= near_y == y
        if found is None or (near_x, near_y) != (x, y):
            rows[:, 0] = direct_log_normaliser(
                self.sites.distances, sobol_points(len(self.sites)), self.kernel.nu, phi, rho
            )
        return rows

    def pack_likely(self) -> PackedTable:
        """Build and pack the cells that a posterior is likely to visit."""
        ranges = math.log(self.sites.spacing / 2), self.origin + 1
        return self.pack(ranges, (-7.9, noise_log_odds(0.0, len(self.sites))[0]), math.inf)

    def compute(self, x: float, ys: Array) -> tuple[Array, Array]:
        """Return log Z and its by-products at one log range and several log odds."""
        correlation = self.kernel(self.sites.distances, math.exp(x))
        rows = [_estimate(correlation, 1 / (1 + math.exp(y))) for y in ys]
        return np.array(rows), np.full(len(ys), _TOLERANCE)


def _estimate(correlation: Array, rho: float) -> tuple[float, float, float]:
    """Add points until the standard error is small enough."""
    n = len(correlation)
    cov, zero = rho * correlation + (1 - rho) * np.eye(n), np.zeros(n)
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
