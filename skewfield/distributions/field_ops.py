"""The spatial fields' Ops: each reads a packed table, and computes directly where it has a gap."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from skewfield.distributions.ops import CompiledOp, require_shape
from skewfield.numerics.chebyshev import read_packed
from skewfield.numerics.density import FCSN, basis_logp, matrix_logp
from skewfield.numerics.jit import Array, compiled
from skewfield.numerics.kernels import matern
from skewfield.numerics.normaliser import direct_log_normaliser, noise_log_odds
from skewfield.numerics.roots import direct_root

_TABLE = "(terms,size),(terms,two),(columns,rows,two),(four)"


@compiled
def _field_logp(
    values: Array,
    scalars: Array,
    settings: Array,
    distances: Array,
    basis: Array,
    coefficients: Array,
    degrees: Array,
    index: Array,
    frame: Array,
) -> tuple[Array, Array, Array]:
    require_shape(distances, basis.shape[1] if len(basis) else values.size)
    sigma, phi, nugget, skew = scalars[0], scalars[1], scalars[2], scalars[3]
    code, nu = int(settings[0]), settings[1]
    bound = np.inf if code <= FCSN else 1.0
    if 0 < sigma < np.inf and 0 < phi < np.inf and 0 <= nugget < 1 and abs(skew) < bound:
        odds = nugget / (1 - nugget)
        rows = read_packed(
            coefficients,
            degrees,
            index,
            frame,
            math.log(phi),
            math.log(odds),
            1 / (nugget * (1 - nugget)),
        )
        if not len(rows):
            rows = direct_root(distances, basis, nu, -0.5, phi, nugget)
        if len(basis):
            logp, values_bar, slopes = basis_logp(code, rows, basis, values, sigma, skew)
        else:
            logp, values_bar, slopes = matrix_logp(code, rows, values, sigma, skew)
        if np.isfinite(logp):
            slopes[1] /= phi
            return np.array(logp), values_bar, slopes
    return np.array(-np.inf), np.zeros(values.size), np.zeros(4)


@compiled
def _log_normaliser(
    scalars: Array,
    settings: Array,
    distances: Array,
    points: Array,
    coefficients: Array,
    degrees: Array,
    index: Array,
    frame: Array,
) -> tuple[Array, Array]:
    phi, rho = scalars[0], scalars[1]
    value, slopes = np.inf, np.zeros(2)
    if 0 < phi < np.inf and 0 <= rho < 1:
        rows = read_packed(
            coefficients, degrees, index, frame, math.log(phi), *noise_log_odds(rho, len(distances))
        )
        if len(rows):
            value, slopes[0] = rows[0, 0], rows[1, 0]
            slopes[1] = rows[2, 0] if len(rows) > 2 else 0.0
        else:
            value, slopes[0], slopes[1] = direct_log_normaliser(
                distances, points, settings[1], phi, rho
            )
        slopes[0] /= phi
    return np.array(np.inf if np.isnan(value) else value), slopes


@compiled
def _correlation(distances: Array, phi: Array, nu: Array) -> Array:
    return matern(distances, phi.item(), nu.item())[0]


class FieldLogp(CompiledOp):
    """The log density of x - μ (or its weights on a basis) and (σ, φ, nugget, skew)."""

    gufunc_signature = f"(k),(four),(two),(n,n),(b,n),{_TABLE}->(),(k),(four)"
    gradients = 2

    def function(self) -> Callable[..., Any]:
        """Return the Numba function."""
        return _field_logp


class LogNormaliser(CompiledOp):
    """The `csn` field's log normaliser at (φ, ρ); +inf where they are invalid."""

    gufunc_signature = f"(two),(two),(n,n),(n,s),{_TABLE}->(),(two)"
    gradients = 1

    def function(self) -> Callable[..., Any]:
        """Return the Numba function."""
        return _log_normaliser


class Correlation(CompiledOp):
    """The Matérn correlation matrix at (distances, φ, ν)."""

    gufunc_signature = "(n,n),(),()->(n,n)"

    def function(self) -> Callable[..., Any]:
        """Return the Numba function."""
        return _correlation
