"""The dense factorisation, which defines the answers that the others are held to.

The fields add up to one field over the rows that they can tell apart. The other blocks' values
are few, and ride beside it as the columns D of a `Curvature`, whitened by their priors'
roots. So does a field that would tell apart many more rows than it has values.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array

from skewfield.latent.blocks import Block
from skewfield.latent.curvature import Curvature
from skewfield.latent.factorisation import Factoriser, State, SystemFactor
from skewfield.latent.forecasts import DenseForecaster, Forecaster
from skewfield.latent.priors import BlockPrior, BlockValue
from skewfield.numerics.grouping import Grouping
from skewfield.numerics.jit import Array
from skewfield.numerics.matrices import semidefinite_factor
from skewfield.space import distinct_rows


class _Spread:
    """The map Z from a correlated block's values to the sites, which is usually the identity."""

    def __init__(self, matrix: Any) -> None:
        size = matrix.shape[0]
        is_identity = matrix.shape[1] == size == matrix.nnz and (matrix.diagonal() == 1).all()
        self._matrix = None if is_identity else matrix

    def __call__(self, values: Array) -> Array:
        return values if self._matrix is None else self._matrix @ values

    def back(self, values: Array) -> Array:
        return values if self._matrix is None else self._matrix.T @ values


class DenseFactoriser(Factoriser):
    """Sorts the blocks into those that are added up and those that ride as columns.

    With `whitens_all`, every block rides. That is slower, but lets rows have negative weights.

    Attributes
    ----------
    spreads : dict
        For each of the first, by its place among the blocks, its map to the sites.
    columns : dict
        For each of the others, its span of D's columns.
    """

    name = "dense"

    def __init__(self, blocks: Sequence[Block], whitens_all: bool = False) -> None:
        self.sizes = [block.size for block in blocks]
        self.columns: dict[int, slice] = {}
        self._design = np.empty((blocks[0].loading.shape[0], 0))
        nowhere = csr_array((len(self._design), 1))
        added = {} if whitens_all else {len(blocks) - 1: blocks[-1].loading}
        for k, block in enumerate(blocks if whitens_all else blocks[:-1]):
            before = _sites_of([nowhere, *added.values()])[0].size
            after = _sites_of([*added.values(), block.loading])[0].size
            if whitens_all or not block.is_spatial or after > before + block.size:
                self.columns[k] = slice(self._design.shape[1], self._design.shape[1] + block.size)
                self._design = np.hstack([self._design, block.loading.toarray()])
            else:
                added[k] = block.loading
        first, site_of = _sites_of(added.values() or [nowhere])
        self.sites = Grouping(site_of, len(first))
        self.spreads = {k: _Spread(loading[first]) for k, loading in added.items()}

    def __call__(self, priors: Sequence[Any], weights: Array) -> SystemFactor:
        parts = [spread(spread(priors[k].covariance).T).T for k, spread in self.spreads.items()]
        parts = parts or [np.zeros((1, 1))]
        design = self._design.copy()
        for k, span in self.columns.items():
            design[:, span] = design[:, span] @ priors[k].roots[0]
        curvature = Curvature(sum(parts[1:], parts[0]), self.sites, design, weights)
        return _DenseSystemFactor(self, priors, weights, curvature)


def _sites_of(loadings: Iterable[Any]) -> tuple[Array, Array]:
    """Return the first of each set of rows that the loadings treat alike, and each row's set."""
    # Rows that differ in any entry differ in its product with an increasing, irregular vector.
    rng = np.random.default_rng(0)
    keys = [each @ rng.uniform(1, 2, each.shape[1]).cumsum() for each in loadings]
    return distinct_rows(np.column_stack(keys))


class _DenseSystemFactor(SystemFactor):
    def __init__(
        self,
        layout: DenseFactoriser,
        priors: Sequence[BlockPrior],
        weights: Array,
        curvature: Curvature,
    ) -> None:
        self.priors = priors
        self.weights = weights
        self.log_determinant = curvature.log_determinant
        self._layout = layout
        self._curvature = curvature

    def solve(self, linear: Array, near: State | None = None) -> State:
        return self._curvature.solve(linear)

    @cached_property
    def row_variances(self) -> Array:  # type: ignore[override]
        return self._curvature.row_variances()

    def row_slopes(self, state: State, rough: Array) -> Array:
        sites = self._layout.sites
        return state.dual[sites.site_of] if sites.count == len(rough) else rough

    def by_block(self, state: State) -> list[BlockValue]:
        layout = self._layout
        site_dual, b = np.split(state.dual, [layout.sites.count])
        values = {}
        for k, spread in layout.spreads.items():
            dual = spread.back(site_dual)
            values[k] = BlockValue(self.priors[k].covariance @ dual, dual)
        for k, span in layout.columns.items():
            root, whitener = self.priors[k].roots
            values[k] = BlockValue(root @ b[span], whitener.T @ b[span])
        return [values[k] for k in range(len(self.priors))]

    @cached_property
    def _b_covariance(self) -> Array:
        return self._curvature.solve_for_b(np.eye(len(self._curvature.b_precision)))

    @cached_property
    def _site_precision(self) -> Array:
        """The precision of the sites' working responses, with b integrated out."""
        duals = self._curvature.design_duals
        precision = self._curvature.precision
        return precision - duals @ self._b_covariance @ duals.T if duals.size else precision

    def determinant_gradients(self) -> list[Array]:
        gradients = {}
        for k, spread in self._layout.spreads.items():
            own_precision = spread.back(spread.back(self._site_precision).T).T
            gradients[k] = self.priors[k].covariance_gradient(-own_precision / 2)
        for k, span in self._layout.columns.items():
            posterior = self._b_covariance[span, span]
            gradients[k] = self.priors[k].whitened_determinant_gradient(posterior)
        return [gradients[k] for k in range(len(self.priors))]

    def working_precisions(self, first: Array, second: Array) -> Array:
        sites = self._layout.sites
        if sites.count < len(sites.site_of):
            return super().working_precisions(first, second)
        return self._site_precision[sites.site_of[first], sites.site_of[second]]

    def covariance_times(self, columns: Array) -> Array:
        curvature = self._curvature
        layout = self._layout
        parts = np.split(columns, np.cumsum(layout.sizes)[:-1])
        unconditioned = {k: self.priors[k].covariance @ parts[k] for k in layout.spreads}
        at_sites = self._at_sites(unconditioned, columns.shape[1])
        on_b = np.vstack(
            [columns[:0], *(self.priors[k].roots[0].T @ parts[k] for k in layout.columns)]
        )
        b = curvature.solve_for_b(on_b - curvature.design_duals.T @ at_sites)
        return self._conditioned(unconditioned, curvature.precision_times(at_sites), b)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        # Each draw from the prior is corrected by kriging its own noisy observations.
        curvature = self._curvature
        unconditioned = {}
        for k in self._layout.spreads:
            root = semidefinite_factor(self.priors[k].covariance)
            unconditioned[k] = root @ rng.standard_normal((root.shape[1], count))
        scaled = np.sqrt(curvature.weight)[:, None] * self._at_sites(unconditioned, count)
        dual = curvature.from_scaled(scaled + rng.standard_normal(scaled.shape))
        b = rng.standard_normal((len(curvature.b_precision), count))
        if b.size:
            b = solve_triangular(curvature.b_factor.T, b)
        return self._conditioned(unconditioned, dual, b)

    def forecaster(self, state: State, count: int, rng: np.random.Generator) -> Forecaster:
        duals = [dual for _, dual in self.by_block(state)]
        whiteners = {k: self.priors[k].roots[1] for k in self._layout.columns}
        return DenseForecaster(self._curvature, duals, self._layout.spreads, whiteners)

    def _at_sites(self, values: dict[int, Array], columns: int) -> Array:
        parts = (spread(values[k]) for k, spread in self._layout.spreads.items())
        return sum(parts, np.zeros((self._layout.sites.count, columns)))

    def _conditioned(self, unconditioned: dict[int, Array], dual: Array, b: Array) -> Array:
        dual = dual + self._curvature.design_duals @ b
        columns = self._layout.columns
        values = {k: self.priors[k].roots[0] @ b[span] for k, span in columns.items()}
        for k, spread in self._layout.spreads.items():
            values[k] = unconditioned[k] - self.priors[k].covariance @ spread.back(dual)
        return np.vstack([values[k] for k in range(len(self.priors))])
