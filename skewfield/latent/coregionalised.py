"""The linear model of coregionalisation, as one block with a value for each stacked row.

Responses j and k, at rows a and b of the table, have the covariance Σₛ Bₛ[j, k] Cₛ[a, b]. Each Cₛ
is a correlation with a range of its own, but the last is the nugget's identity.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import cho_solve
from scipy.sparse import eye_array

from skewfield.covariance import Covariance
from skewfield.fields.copula import JointSimulation
from skewfield.latent.blocks import Block, Noise, Simulator
from skewfield.latent.priors import LEAST_NUGGET, BlockPrior, BlockValue
from skewfield.latent.stacked import NewResponses
from skewfield.numerics.jit import Array
from skewfield.numerics.matrices import symmetric_root
from skewfield.parameters import Values
from skewfield.solvers import Solver
from skewfield.space import Sites

_SITES_AT_ONCE = 500


class Structure(NamedTuple):
    """The model at one value of the parameters, or with a last axis its gradient in them.

    Attributes
    ----------
    matrices : ndarray
        Each range's B, and then the nugget's.
    shapes : ndarray
        For each range, the values of the covariance's parameters.
    separable : ndarray
        For each continuous response, a part of its nugget that is independent of the others'.
    """

    matrices: Array
    shapes: Array
    separable: Array


type Structures = Callable[[Values], tuple[Structure, Structure]]
"""Returns the structure at some values, and its gradient."""


class CoregionalisedBlock(Block):
    """The exact field. It leaves the separable part of the nugget to the rows, as their noise.

    Parameters
    ----------
    sites : Sites
        One for each row of the table.
    rows_of : list of ndarray
        For each response, the rows that have it.
    """

    is_spatial = True

    def __init__(
        self, structures: Structures, sites: Sites, covariance: Covariance, rows_of: list[Array]
    ) -> None:
        self.structures = structures
        self.solver = Solver(sites, covariance)
        self.rows_of = rows_of
        self.row_of = np.concatenate(rows_of)
        self.response_of = np.repeat(np.arange(len(rows_of)), [len(rows) for rows in rows_of])
        self.loading = eye_array(len(self.row_of), format="csr")

    def describe(self) -> str:
        return "dense"

    def left_to_rows(self, structure: Structure) -> Array:
        """Return how much of each response's nugget is the rows' noise, or the gradient of that."""
        return structure.separable

    def noise(self, values: Values) -> list[Noise]:
        """Return what it leaves of the variance to each response's rows."""
        structure, slopes = self.structures(values)
        least = LEAST_NUGGET * np.diagonal(structure.matrices.sum(axis=0))
        variances = np.maximum(self.left_to_rows(structure), least)
        return list(map(Noise, variances, self.left_to_rows(slopes)))

    def own_matrices(self, structure: Structure) -> Array:
        """Return each B without what is left to the rows, or the gradient of that."""
        matrices = structure.matrices.copy()
        diagonal = np.arange(len(self.rows_of))
        matrices[-1, diagonal, diagonal] -= self.left_to_rows(structure)
        return matrices

    def jacobian(self, slopes: Structure) -> Array:
        """Return the gradients of a prior's parameters: each entry of each B, then the shapes."""
        size = slopes.shapes.shape[-1]
        return np.vstack(
            [self.own_matrices(slopes).reshape(-1, size), slopes.shapes.reshape(-1, size)]
        )

    def prior(self, values: Values, with_gradient: bool) -> BlockPrior:
        structure, slopes = self.structures(values)
        correlations = [self.solver.factorise(shape, with_gradient) for shape in structure.shapes]
        return _DensePrior(self, self.own_matrices(structure), correlations, self.jacobian(slopes))

    def locate(self, new: NewResponses) -> Any:
        if not all("field" in own.by_term for own in new.by_response.values()):
            return None
        return new, self.solver.locate(new.points)

    def new_covariances(self, values: Values, where: Any) -> tuple[Array, Array]:
        new, separations = where
        structure = self.structures(values)[0]
        wanted = list(new.by_response)
        parts = [self.solver.covariance.between(separations, shape) for shape in structure.shapes]
        if new.design is not None:
            parts.append(new.same_row[:, None] == np.arange(len(self.solver.sites)))
        cross = np.zeros((len(wanted), len(new.points), self.size))
        for part, matrix in zip(parts, structure.matrices, strict=False):
            cross += part[:, self.row_of] * matrix[wanted][:, None, self.response_of]
        own = structure.matrices[: len(parts)].sum(axis=0)[np.ix_(wanted, wanted)]
        return cross.reshape(-1, self.size), np.tile(own, (len(new.points), 1, 1))

    def simulator(self, new: NewResponses, reference: Values) -> Simulator | None:
        if not all("field" in own.by_term for own in new.by_response.values()):
            return None
        typical = self.structures(reference)[0].shapes[0]
        simulation = JointSimulation(self.solver, new.points, typical)
        krige = self.kriging(new)

        def draw(values: Values, own: Array, rng: np.random.Generator) -> Array:
            # A draw that ignores the data is corrected by kriging its misses of them.
            old, fresh = self._unconditioned(simulation, new, values, own.shape[1], rng)
            return fresh + krige(values, own - old)

        return draw

    def _unconditioned(
        self,
        simulation: JointSimulation,
        new: NewResponses,
        values: Values,
        count: int,
        rng: np.random.Generator,
    ) -> tuple[Array, Array]:
        """Draw its own values and those of the new rows, a column for each draw."""
        structure = self.structures(values)[0]
        *roots, nugget_root = map(symmetric_root, self.own_matrices(structure))
        rows, width = len(self.solver.sites), len(self.rows_of)
        fields = nugget_root @ rng.standard_normal((rows + len(new.points), width, count))
        is_fitted = new.same_row >= 0
        fields[rows:][is_fitted] = fields[new.same_row[is_fitted]]
        noise_sds = np.sqrt(self.left_to_rows(structure))[:, None]
        fields[rows:] += noise_sds * rng.standard_normal(fields[rows:].shape)
        fields[rows:] *= new.design is not None
        for root, shape in zip(roots, structure.shapes, strict=True):
            independent = np.vstack(simulation.draw(shape, (False, False), width * count, rng))
            fields += root @ independent.reshape(-1, width, count)
        fresh = fields[rows:, list(new.by_response)].swapaxes(0, 1)
        return fields[self.row_of, self.response_of], fresh.reshape(-1, count)

    def kriging(self, new: NewResponses) -> Callable[[Values, Array], Array]:
        """Return the function that predicts some new rows from columns of its own values."""

        def krige(values: Values, columns: Array) -> Array:
            duals = cho_solve((self.prior(values, False).smooth_root, True), columns)
            kriged = np.empty((len(new.by_response), len(new.points), columns.shape[1]))
            for start in range(0, len(new.points), _SITES_AT_ONCE):
                span = slice(start, start + _SITES_AT_ONCE)
                some = new._replace(points=new.points[span], same_row=new.same_row[span])
                cross = self.new_covariances(values, self.locate(some))[0]
                kriged[:, span] = (cross @ duals).reshape(len(kriged), -1, columns.shape[1])
            return kriged.reshape(-1, columns.shape[1])

        return krige


class _DensePrior(BlockPrior):
    """Its entries are the covariance's."""

    def __init__(
        self, block: CoregionalisedBlock, matrices: Array, correlations: list[Any], jacobian: Array
    ) -> None:
        self._block = block
        self._matrices = matrices
        self._correlations = correlations
        self.jacobian = jacobian
        self._parts = [each.matrix() for each in correlations]
        self.covariance = np.empty((block.size, block.size))
        for j, k, values, rows, shared in self._pairs:
            own: Any = sum(
                b * part[rows] for b, part in zip(matrices[:, j, k], self._parts, strict=False)
            )
            own[shared] += matrices[-1, j, k]
            self.covariance[values] = own
            self.covariance[values[::-1]] = own.T

    @cached_property
    def _pairs(self) -> list[tuple[int, int, Any, Any, Any]]:
        """Each pair of responses: its block among the values and the rows, and its shared rows."""
        rows_of = self._block.rows_of
        ends = np.cumsum([0, *map(len, rows_of)])
        pairs = []
        for j, k in combinations_with_replacement(range(len(rows_of)), 2):
            values = slice(*ends[j : j + 2]), slice(*ends[k : k + 2])
            is_whole = len(rows_of[j]) == len(rows_of[k]) == len(self._parts[0])
            rows = ... if is_whole else np.ix_(rows_of[j], rows_of[k])
            shared = np.intersect1d(rows_of[j], rows_of[k], True, return_indices=True)[1:]
            pairs.append((j, k, values, rows, shared))
        return pairs

    def covariance_gradient(self, covariance_grad: Array) -> Array:
        return covariance_grad

    def form_gradient(self, left: BlockValue, right: BlockValue) -> Array:
        return np.outer(left.dual, right.dual)

    def pull_back(self, entries_grad: Array) -> Array:
        # B's two triangles move together, so one of them can take the whole gradient.
        by_matrix = np.zeros(self._matrices.shape)
        by_part = np.zeros((len(self._parts), *self._parts[0].shape))
        for j, k, values, rows, shared in self._pairs:
            own = (
                entries_grad[values] + entries_grad[values[::-1]].T
                if j < k
                else entries_grad[values]
            )
            by_matrix[-1, j, k] = own[shared].sum()
            for s, part in enumerate(self._parts):
                by_matrix[s, j, k] = np.einsum("ab,ab->", own, part[rows])
                by_part[s][rows] += self._matrices[s, j, k] * own
        pairs = zip(self._correlations, by_part, strict=True)
        return np.append(by_matrix, [each.pull_back_matrix(own) for each, own in pairs])

    def moves(self, value: BlockValue) -> Array:
        block = self._block
        width = len(block.rows_of)
        duals = np.zeros((len(self._parts[0]), width))
        duals[block.row_of, block.response_of] = value.dual
        is_of = np.arange(width)[:, None, None] == block.response_of
        products = [*(part @ duals for part in self._parts), duals]
        by_matrix = [is_of * product[block.row_of].T for product in products]
        by_shape = [
            np.array([each.slopes_times(mixed) for mixed in matrix @ duals.T])[
                block.response_of, :, block.row_of
            ].T
            for each, matrix in zip(self._correlations, self._matrices, strict=False)
        ]
        return np.vstack([np.reshape(by_matrix, (-1, block.size)), *by_shape])
