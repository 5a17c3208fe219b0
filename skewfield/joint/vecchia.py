"""Vecchia's approximation by rows: each row's responses are conditioned on its neighbours'."""

from copy import copy
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from skewfield.covariance import Covariance, Kernel, Sites, distances_within
from skewfield.joint.measurements import Measurements
from skewfield.joint.structure import Gradient, Structure
from skewfield.numerics.jit import Array
from skewfield.numerics.special import LOG_2PI
from skewfield.runtime import thread_map
from skewfield.solvers import Graph

_ENTRIES_AT_ONCE = 1e6


class NeighbourSolver:
    """Holds each row's group: its nearest earlier rows, and then itself.

    Attributes
    ----------
    groups : ndarray of int
        The rows of each group, with -1 in unused places.
    weight : float
        How many rows each group stands for.
    """

    def __init__(self, data: Measurements, kernel: Kernel, neighbours: int) -> None:
        self.data = data
        self.name = f"Vecchia's approximation, with {neighbours} neighbours"
        self.graph = graph = Graph(Sites(data.points), Covariance(kernel), neighbours, np.ones(2))
        self.groups = graph.order[graph.near]
        self.groups[:, :-1][self.groups[:, :-1] == self.groups[:, -1:]] = -1
        self.weight = 1.0
        self.position = data.as_table(np.arange(len(data.row_of)), -1).astype(int)
        self.trend = np.empty((len(data.row_of), 0))

    def trend_columns(self, designs: list[Array]) -> Array:
        """Return no columns, since no coefficient is integrated out here."""
        return np.empty((sum(map(len, designs)), 0))

    def thinned(self, step: int) -> "NeighbourSolver":
        """Return a rough copy, in which one row in so many stands for the rest."""
        other = copy(self)
        other.groups = self.groups[::step]
        other.weight = len(self.groups) / len(other.groups)
        return other

    def at(self, structure: Structure, residuals: Array) -> "NeighbourConditional":
        """Condition on the values."""
        return NeighbourConditional(self, structure, residuals)


class NeighbourConditional:
    """The values under one structure. Its methods are `DenseConditional`'s."""

    def __init__(self, solver: NeighbourSolver, structure: Structure, residuals: Array) -> None:
        self._solver = solver
        self._structure = structure
        self._count = len(structure.total)
        self.residuals = residuals
        self.noise = np.zeros(len(residuals))

    def _batches(self, groups: Array) -> list[slice]:
        size = max(1, int(_ENTRIES_AT_ONCE // (groups.shape[1] * self._count) ** 2))
        return [slice(start, start + size) for start in range(0, len(groups), size)]

    def _positions(self, groups: Array) -> Array:
        """Return where each group's values are, row after row, or -1 for those that it lacks."""
        found = np.where(groups[..., None] < 0, -1, self._solver.position[groups])
        return found.reshape(len(groups), -1)

    def _matrices(self, parts: list[Array], is_used: Array) -> Array:
        """Return each group's covariance, in which an unused value stands alone."""
        stacked = np.stack(np.broadcast_arrays(*parts), axis=-1)
        found = np.tensordot(stacked, self._structure.matrices, 1).swapaxes(2, 3)
        found = found.reshape(len(is_used), is_used.shape[1], -1)
        if not is_used.all():
            found *= is_used[:, :, None] & is_used[:, None]
            group, place = np.nonzero(~is_used)
            found[group, place, place] = 1.0
        return found

    def log_density(self) -> tuple[float, Gradient]:
        """Return the log density of the values and its gradient."""
        solver = self._solver
        try:
            parts = thread_map(
                lambda span: self._of(solver.groups[span]), self._batches(solver.groups)
            )
        except np.linalg.LinAlgError as error:
            raise FloatingPointError("the responses' covariance matrix is singular") from error
        value, *slopes = (solver.weight * np.sum(each, axis=0) for each in zip(*parts, strict=True))
        return float(value), Gradient(*slopes)

    def _of(self, groups: Array) -> tuple[float, Array, Array, Array]:
        count = self._count
        at = self._positions(groups)
        z = np.where(at < 0, 0.0, self.residuals[at])
        distances = distances_within(self._solver.data.points[groups])
        parts, slopes = self._structure.with_slopes(distances, np.eye(groups.shape[1]))
        matrices = self._matrices(parts, at >= 0)
        cross = matrices[:, :-count, -count:]
        right = np.concatenate([cross, z[:, :-count, None]], axis=2)
        solved = np.linalg.solve(matrices[:, :-count, :-count], right)
        root = np.linalg.cholesky(matrices[:, -count:, -count:] - cross.mT @ solved[..., :-1])
        own = np.broadcast_to(np.eye(count), root.shape)
        whitener = np.linalg.solve(root, np.concatenate([-solved[..., :-1].mT, own], axis=2))
        white = whitener @ z[..., None]
        value = -((white**2).sum() + (at[:, -count:] >= 0).sum() * LOG_2PI) / 2
        value -= np.log(np.diagonal(root, axis1=1, axis2=2)).sum()
        # The gradient in a group's covariance has low rank: it is half of left' right, symmetrised.
        dual = white.mT @ whitener
        earlier = np.pad(solved[..., -1], ((0, 0), (0, count)))[:, None]
        left = np.concatenate([dual + 2 * earlier, -whitener], axis=1) * (at >= 0)[:, None]
        right = np.concatenate([dual, whitener], axis=1) * (at >= 0)[:, None]
        left, right = (each.reshape(len(at), count + 1, -1, count) for each in (left, right))

        def by_matrix(part: Array) -> Array:
            moved = (part[:, None] if part.ndim > 2 else part) @ right
            found = left.reshape(-1, count).T @ moved.reshape(-1, count)
            return (found + found.T) / 4

        pairs = zip(self._structure.matrices, slopes, strict=False)
        by_range = np.array([np.vdot(matrix, by_matrix(slope)) for matrix, slope in pairs])
        by_value = np.bincount(at[at >= 0], -dual[:, 0][at >= 0], len(self.residuals))
        return value, by_value, np.array([by_matrix(part) for part in parts]), by_range

    def kriging(self, points: Array, rows: Array, designs: list[Array]) -> tuple[Any, Array]:
        """Predict each site from twice as many rows as the fit has neighbours."""
        return self._from_rows(points, rows, self._nearest(points))

    def rows_left_out(self) -> tuple[Array, Array]:
        """Return each row's mean and covariance, given the nearest other rows."""
        points = self._solver.data.points
        rows = np.arange(len(points))
        near = self._nearest(points)
        weights, covariances = self._from_rows(
            points, rows, np.where(near == rows[:, None], -1, near)
        )
        return (weights @ self.residuals).reshape(len(points), -1), covariances

    def _nearest(self, points: Array) -> Array:
        graph = self._solver.graph
        return graph.order[graph.nearest(points, 2 * graph.neighbours)]

    def _from_rows(self, points: Array, rows: Array, near: Array) -> tuple[Any, Array]:
        count = self._count
        at = self._positions(near)

        def krige(span: slice) -> tuple[Array, Array]:
            members = np.column_stack([near[span], np.where(rows[span] < 0, -2, rows[span])])
            places = np.concatenate([self._solver.data.points[near[span]], points[span, None]], 1)
            is_same_row = members[:, :, None] == members[:, None]
            parts = self._structure.correlations(distances_within(places), is_same_row)
            matrices = self._matrices(
                parts, np.pad(at[span] >= 0, ((0, 0), (0, count)), constant_values=True)
            )
            cross = matrices[:, :-count, -count:]
            weights = np.linalg.solve(matrices[:, :-count, :-count], cross).mT
            return weights, self._structure.total - weights @ cross

        weights, covariances = map(
            np.concatenate, zip(*thread_map(krige, self._batches(near)), strict=True)
        )
        columns = np.repeat(np.maximum(at, 0), count, axis=0)
        starts = at.shape[1] * np.arange(len(columns) + 1)
        shape = len(columns), len(self.residuals)
        return csr_array((weights.ravel(), columns.ravel(), starts), shape), covariances
