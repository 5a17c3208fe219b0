"""Vecchia's approximation of the coregionalised field, with its nugget.

The rows of the table are in max-min order. A row's values are conditioned on the nearest earlier
values of every response, so that a response with many rows cannot crowd out one with few.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from skewfield.covariance import Covariance
from skewfield.latent.coregionalised import CoregionalisedBlock, Structure, Structures
from skewfield.latent.field_blocks import root_pattern
from skewfield.latent.priors import LEAST_NUGGET, BlockPrior, BlockValue, RootPrior
from skewfield.latent.stacked import NewResponses
from skewfield.numerics import sparse_factor
from skewfield.numerics.coregionalised import kriging_rows, root_row_slopes, root_rows
from skewfield.numerics.jit import Array
from skewfield.numerics.ordering import earlier_neighbours, max_min_order, tree_of
from skewfield.parameters import Values
from skewfield.runtime import thread_map
from skewfield.solvers.vecchia.graph import separations_within, spans_of
from skewfield.space import Sites


class _Groups(NamedTuple):
    """Some small regressions, as `numerics.coregionalised` takes them.

    Attributes
    ----------
    points : ndarray, (group, place, axis)
        Where each group's places are.
    places, responses : ndarray of int
        Each slot's place, by group; and its response, which is the same in every group.
    """

    points: Array
    places: Array
    responses: Array

    @classmethod
    def of(cls, rows: Array, responses: Array, points: Array) -> "_Groups":
        """Gather the slots that name one of the `points` into one place. A row of -1 is unused."""
        order = np.argsort(-rows, axis=1, kind="stable")
        descending = np.take_along_axis(rows, order, axis=1)
        is_first = np.diff(descending, axis=1, prepend=len(points)) != 0
        numbers = np.where(descending < 0, -1, np.cumsum(is_first, axis=1) - 1)
        places = np.empty(rows.shape, dtype=np.int64)
        np.put_along_axis(places, order, numbers, axis=1)
        members = np.zeros((len(rows), max(numbers.max() + 1, 2)), dtype=np.int64)
        group, slot = np.nonzero(rows >= 0)
        members[group, places[group, slot]] = rows[group, slot]
        return cls(points[members], places, responses)

    def each(self, work: Callable[[slice], Any]) -> list[Any]:
        """Do some work on runs of the groups, on threads."""
        return thread_map(work, spans_of(*self.points.shape[:2]))


class CoregionalisedVecchiaBlock(CoregionalisedBlock):
    """It has the whole nugget, so that a continuous response measures it.

    `reference` has values of the covariance's parameters, by which times compare with distances.
    """

    def __init__(
        self,
        structures: Structures,
        sites: Sites,
        covariance: Covariance,
        rows_of: list[Array],
        neighbours: int,
        reference: Array,
    ) -> None:
        super().__init__(structures, sites, covariance, rows_of)
        self.neighbours = neighbours
        self._stretch = partial(covariance.stretched, values=reference)
        width = len(rows_of)
        # A last row of -1 lets a row of -1 look up no value.
        self._value_at = np.full((len(sites) + 1, width), -1)
        self._value_at[self.row_of, self.response_of] = np.arange(self.size)
        own = np.where(self._value_at[:-1] < 0, -1, np.arange(len(sites))[:, None])
        rows = np.hstack([*self._earlier_rows(), own])
        responses = np.append(np.repeat(np.arange(width), neighbours), np.arange(width))
        self.groups = _Groups.of(rows, responses, sites.points)

        # A root's row ends with its own value, so that slot changes places with the last.
        self._slots = np.tile(np.arange(len(responses)), (width, 1))
        for j, slots in enumerate(self._slots):
            slots[[j - width, -1]] = slots[[-1, j - width]]
        own_slots = self._slots[self.response_of]
        near = self._value_at[rows, responses][self.row_of[:, None], own_slots]
        is_used = (near >= 0) & (own_slots <= own_slots[:, -1:])
        self.near = np.where(is_used, near, np.arange(self.size)[:, None]).astype(np.uint32)
        self.pattern = root_pattern(self.near)
        self.sequence = sparse_factor.solving_order(self.near)

    def _earlier_rows(self) -> list[Array]:
        """Return each row's nearest earlier rows among those that have each response."""
        points = self.solver.sites.points
        by_value = np.lexsort(points.T[::-1])
        tree = tree_of(self._stretch(points[by_value]))
        order = np.append(by_value[tree.order], -1)
        first = np.linalg.norm(tree.points - tree.points.mean(axis=0), axis=1).argmin()
        sequence = max_min_order(tree, int(first))
        position_of = np.argsort(order[:-1])
        has = (self._value_at[order[:-1]] >= 0).T
        return [
            order[earlier_neighbours(tree, sequence, self.neighbours, own)][position_of]
            for own in has
        ]

    def describe(self) -> str:
        return f"Vecchia's approximation, with {self.neighbours} neighbours"

    def left_to_rows(self, structure: Structure) -> Array:
        return np.zeros(structure.separable.shape)

    def _with_least_nugget(self, structure: Structure) -> Array:
        """Return each B. A response with no nugget gets the least, in case a site is repeated."""
        matrices = structure.matrices.copy()
        variances = np.diagonal(matrices.sum(axis=0))
        matrices[-1] += np.diag(LEAST_NUGGET * variances * (np.diagonal(matrices[-1]) == 0))
        return matrices

    def _correlations(self, points: Array, shapes: Array) -> Array:
        covariance = self.solver.covariance
        separations = separations_within(covariance, points)
        return np.array([covariance.between(separations, shape) for shape in shapes])

    def prior(self, values: Values, with_gradient: bool) -> BlockPrior:
        structure, slopes = self.structures(values)
        matrices = self._with_least_nugget(structure)
        groups = self.groups

        def rows(span: slice) -> Array:
            pairs = self._correlations(groups.points[span], structure.shapes)
            return root_rows(pairs, matrices, groups.places[span], groups.responses)

        by_slot = np.concatenate(groups.each(rows))[self.row_of, self.response_of]
        weights = np.take_along_axis(by_slot, self._slots[self.response_of], axis=1)
        if not np.isfinite(weights.sum()):
            raise FloatingPointError("the responses' covariance matrix is singular")
        root = sparse_factor.SparseFactor(self.near, weights, self.sequence)
        return _VecchiaPrior(root, partial(self._row_slopes, structure), self.jacobian(slopes))

    def _row_slopes(self, structure: Structure, weights_grad: Array) -> Array:
        """Return each row's own part of the gradient, in each entry of each B and in the shapes."""
        matrices = self._with_least_nugget(structure)
        covariance = self.solver.covariance
        groups = self.groups
        ranges = len(structure.shapes)
        rows_grad = np.zeros((len(groups.places), len(self.rows_of), weights_grad.shape[1]))
        by_slot = np.take_along_axis(weights_grad, self._slots[self.response_of], axis=1)
        rows_grad[self.row_of, self.response_of] = by_slot

        def slopes(span: slice) -> Array:
            separations = separations_within(covariance, groups.points[span])
            each = [
                covariance.between_with_slopes(separations, shape) for shape in structure.shapes
            ]
            # The nugget is always zero in a range's own correlation, so its slope is left out.
            pairs = [own for own, _ in each] + [k for _, own in each for k in (own[0], *own[2:])]
            given = matrices, groups.places[span], groups.responses, rows_grad[span]
            forms = root_row_slopes(np.array(pairs), *given)
            by_matrix = forms[:, :, [*range(ranges), -1]].reshape(*forms.shape[:2], -1)
            by_range = forms[:, :, ranges:-1].reshape(
                *forms.shape[:2], ranges, -1, *matrices.shape[1:]
            )
            by_shape = np.insert(
                np.einsum("gvscjk,sjk->gvsc", by_range, matrices[:-1]), 1, 0.0, axis=3
            )
            return np.concatenate([by_matrix, by_shape.reshape(*forms.shape[:2], -1)], axis=2)

        return np.concatenate(groups.each(slopes))[self.row_of, self.response_of]

    @cached_property
    def _trees(self) -> list[KDTree]:
        return [KDTree(self._stretch(self.solver.sites.points[rows])) for rows in self.rows_of]

    def locate(self, new: NewResponses) -> Any:
        """Give each new site twice as many of each response's values as the fit has neighbours."""
        if not all("field" in own.by_term for own in new.by_response.values()):
            return None
        nearest = []
        for j, (rows, tree) in enumerate(zip(self.rows_of, self._trees, strict=True)):
            count = min(2 * self.neighbours, len(rows))
            own = rows[tree.query(self._stretch(new.points), np.arange(1, count + 1))[1]]
            # Among many repeats of a site, the row that shares the nugget must not be missed.
            is_missed = (self._value_at[new.same_row, j] >= 0) & (own != new.same_row[:, None]).all(
                axis=1
            )
            own[is_missed, -1] = new.same_row[is_missed]
            nearest.append(own)
        responses = np.repeat(np.arange(len(nearest)), [own.shape[1] for own in nearest])
        rows = np.hstack(nearest)
        sites = self.solver.sites.points
        is_fitted = (new.same_row >= 0) & (new.design is not None)
        own_rows = np.where(is_fitted, new.same_row, len(sites) + np.arange(len(rows)))
        slots = np.hstack([rows, np.repeat(own_rows[:, None], len(new.by_response), axis=1)])
        wanted = list(new.by_response)
        groups = _Groups.of(slots, np.append(responses, wanted), np.vstack([sites, new.points]))
        return new, groups, self._value_at[rows, responses]

    def new_weights(self, values: Values, where: Any) -> tuple[csr_array, Array]:
        new, groups, columns = where
        structure = self.structures(values)[0]
        matrices = self._with_least_nugget(structure)
        wanted = list(new.by_response)

        def krige(span: slice) -> tuple[Array, Array]:
            pairs = self._correlations(groups.points[span], structure.shapes)
            return kriging_rows(pairs, matrices, groups.places[span], groups.responses, len(wanted))

        weights, left = map(np.concatenate, zip(*groups.each(krige), strict=True))
        if new.design is None:
            left -= matrices[-1][np.ix_(wanted, wanted)]
        starts = columns.shape[1] * np.arange(len(wanted) * len(columns) + 1)
        parts = weights.swapaxes(0, 1).ravel(), np.tile(columns.ravel(), len(wanted)), starts
        return csr_array(parts, (len(starts) - 1, self.size)), left

    def kriging(self, new: NewResponses) -> Callable[[Values, Array], Array]:
        where = self.locate(new)
        return lambda values, columns: self.new_weights(values, where)[0] @ columns


class _VecchiaPrior(RootPrior):
    """It has too many parameters to keep the root's derivative in each."""

    def __init__(
        self,
        root: sparse_factor.SparseFactor,
        row_slopes: Callable[[Array], Array],
        jacobian: Array,
    ) -> None:
        super().__init__(root, NotImplemented, jacobian)
        self._row_slopes = row_slopes

    def pull_back(self, entries_grad: Array) -> Array:
        return self._row_slopes(entries_grad).sum(axis=0)

    def moves(self, value: BlockValue) -> Array:
        """Return moves that have the true ones' inner products, on average over data.

        Whitened, a move is -(M + M')z, for z = Ru and the triangular M = dR R⁻¹. Here √2 times the
        part of Mz off the diagonal stands for its sum with that of M'z.
        """
        weights_grad = 2**0.5 * value.u[self.root.near]
        weights_grad[:, -1] += (2 - 2**0.5) * (self.matrix @ value.u) / self.root.weights[:, -1]
        white = self._row_slopes(weights_grad)
        return -sparse_factor.by_blocks(sparse_factor.solve, self.root, white).T
