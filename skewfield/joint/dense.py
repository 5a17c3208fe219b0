"""Exact cokriging, from the covariance matrix of all the values."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag, cho_solve, lapack, solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr

from skewfield.joint.measurements import Measurements
from skewfield.joint.structure import Gradient, Structure
from skewfield.numerics.jit import Array
from skewfield.numerics.matrices import inverse_from_factor
from skewfield.numerics.orthant.propagation import propagate
from skewfield.numerics.special import LOG_2PI

_LEAST_SITE = 1e-6


class DenseSolver:
    """Holds the distances. `trend_roots` are those of any coefficients that are integrated out."""

    name = "dense"

    def __init__(self, data: Measurements, trend_roots: list[Array] | None = None) -> None:
        self.data = data
        self.row_of = data.row_of
        self.response_of = data.response_of
        self.sides = data.sides
        self.distances = cdist(data.points, data.points)
        ends = np.cumsum([0, *(len(rows.y) for rows in data.responses)])
        self.spans = [slice(*ends[k : k + 2]) for k in range(len(data.responses))]
        self.trend_roots = trend_roots or [np.empty((k.design.shape[1], 0)) for k in data.responses]
        self.trend = self.trend_columns([rows.design for rows in data.responses])

    def trend_columns(self, designs: list[Array]) -> Array:
        """Return what each standard normal behind the coefficients adds to each value."""
        return block_diag(*(x @ root for x, root in zip(designs, self.trend_roots, strict=True)))

    def at(self, structure: Structure, residuals: Array) -> "DenseConditional":
        """Condition on the values, or raise FloatingPointError."""
        return DenseConditional(self, structure, residuals)


class DenseConditional:
    """The values under one structure.

    Expectation propagation replaces each limit by a noisy measurement that has the same effect.

    Attributes
    ----------
    residuals, noise : ndarray
        The values with those replacements, and the variance that each has added.
    """

    def __init__(self, solver: DenseSolver, structure: Structure, residuals: Array) -> None:
        self._solver = solver
        self._structure = structure
        self._limits = residuals
        self._hidden = np.flatnonzero(solver.sides)
        self._parts, self._slopes = structure.with_slopes(
            solver.distances, np.eye(len(solver.distances))
        )
        covariance = solver.trend @ solver.trend.T
        for j, k, block, rows in self._blocks():
            weights = structure.matrices[:, j, k]
            covariance[block] += sum(
                w * part[rows] for w, part in zip(weights, self._parts, strict=True)
            )
            covariance[block[::-1]] = covariance[block].T
        self.residuals = residuals.copy()
        self.noise = np.zeros(len(residuals))
        if self._hidden.size:
            self._replace_limits(covariance)
        self._factor = _cholesky(covariance + np.diag(self.noise))

    def _blocks(self) -> Any:
        """Yield each pair of responses, its block among the values, and its block among rows."""
        spans = self._solver.spans
        row_of = self._solver.row_of
        for j, k in zip(*np.tril_indices(len(spans)), strict=True):
            first = row_of[spans[j]]
            second = row_of[spans[k]]
            is_whole = len(first) == len(second) == len(self._solver.distances)
            yield j, k, (spans[j], spans[k]), ... if is_whole else np.ix_(first, second)

    def _replace_limits(self, covariance: Array) -> None:
        hidden = self._hidden
        sides = self._solver.sides[hidden]
        precision = inverse_from_factor(_cholesky(covariance))[hidden]
        given_rest = np.linalg.inv(precision[:, hidden])
        beyond = -sides * (given_rest @ (precision @ self._limits))
        tau, nu, _, _ = propagate(beyond, given_rest * np.outer(sides, sides), 1e-7)
        tau = np.maximum(tau, _LEAST_SITE / np.diag(given_rest))
        self.residuals[hidden] += sides * nu / tau
        self.noise[hidden] = 1 / tau

    @cached_property
    def _precision(self) -> Array:
        return inverse_from_factor(self._factor)

    @cached_property
    def _dual(self) -> Array:
        return cho_solve((self._factor, True), self.residuals, check_finite=False)

    def log_density(self) -> tuple[float, Gradient]:
        """Return the log density of the values and its gradient."""
        dual = self._dual
        value = -(dual @ self.residuals + len(dual) * LOG_2PI) / 2
        value += self._limits_correction() - np.log(np.diag(self._factor)).sum()
        matrices = self._structure.matrices
        by_matrix = np.zeros(matrices.shape)
        by_range = np.zeros(len(self._slopes))
        for j, k, block, rows in self._blocks():
            by_entry = (np.outer(dual[block[0]], dual[block[1]]) - self._precision[block]) / 2
            by_matrix[:, j, k] = by_matrix[:, k, j] = [
                np.vdot(by_entry, x[rows]) for x in self._parts
            ]
            moves = [np.vdot(by_entry, slope[rows]) for slope in self._slopes]
            by_range += (1 + (j != k)) * matrices[:-1, j, k] * moves
        return float(value), Gradient(-dual, by_matrix, by_range)

    def _limits_correction(self) -> float:
        """Swap each replacement's density, given everything else, for its limit's probability."""
        hidden = self._hidden
        spread = 1 / np.diag(self._precision)[hidden]
        error = self._dual[hidden] * spread
        depth = self._solver.sides[hidden] * (self.residuals - self._limits)[hidden]
        depth -= self._solver.sides[hidden] * error
        chances = log_ndtr(depth / np.sqrt(spread - self.noise[hidden]))
        return float(np.sum(chances + (error**2 / spread + np.log(spread) + LOG_2PI) / 2))

    def kriging(self, points: Array, rows: Array, designs: list[Array]) -> tuple[Any, Array]:
        """Return the weights that predict (site, response) from the values, and the covariances.

        `rows` says which of the data's rows each site is, or is -1 for a new one.
        """
        solver = self._solver
        count = len(solver.spans)
        is_same_row = rows[:, None] == np.arange(len(solver.data.points))
        parts = self._structure.correlations(cdist(points, solver.data.points), is_same_row)
        trend = solver.trend_columns(designs).reshape(count, len(points), -1).swapaxes(0, 1)
        cross = trend @ solver.trend.T
        for part, matrix in zip(parts, self._structure.matrices, strict=True):
            cross += part[:, None, solver.row_of] * matrix[:, solver.response_of]
        columns = cross.reshape(-1, len(solver.row_of)).T
        half = solve_triangular(self._factor, columns, lower=True, check_finite=False)
        weights = solve_triangular(self._factor, half, lower=True, trans=1, check_finite=False)
        half = half.T.reshape(cross.shape)
        return weights.T, self._structure.total + trend @ trend.mT - half @ half.mT

    def rows_left_out(self) -> tuple[Array, Array]:
        """Return each row's mean and covariance given the other rows, for what it has."""
        data = self._solver.data
        at = data.as_table(np.arange(len(self.residuals)), -1).astype(int)
        is_pair = (at >= 0)[:, :, None] & (at >= 0)[:, None]
        blocks = np.where(
            is_pair, self._precision[at[:, :, None], at[:, None]], np.eye(at.shape[1])
        )
        covariances = np.linalg.inv(blocks)
        errors = (covariances @ data.as_table(self._dual, 0.0)[..., None])[..., 0]
        noise = data.as_table(self.noise, 0.0)[..., None] * np.eye(at.shape[1])
        return data.as_table(self.residuals, 0.0) - errors, covariances - noise


def _cholesky(matrix: Array) -> Array:
    factor, failed = lapack.dpotrf(matrix.T, lower=1)
    if failed or not np.isfinite(factor[-1, -1]):
        raise FloatingPointError("the responses' covariance matrix is singular")
    return factor
