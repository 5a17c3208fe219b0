"""Laplace's approximation for counts at many sites, by iteration (Kündig and Sigrist, 2025).

With A'A the field's precision and W the counts' weights, everything is done with the matrix
S^-½ (I + A'⁻¹ W A⁻¹) S^-½, where S is a diagonal that brings it close to the identity.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.numerics.lanczos import conjugate_gradients, log_forms
from skewfield.numerics.sparse_factor import (
    WIDTH,
    SparseFactor,
    blocks_of_columns,
    gram_times,
    solve,
    solve_transposed,
)
from skewfield.parameters import Values
from skewfield.runtime import thread_map

_PROBE_BLOCKS = 6


class _Curvature:
    def __init__(self, factor: SparseFactor, weight: Array) -> None:
        self.factor, self.diagonal = factor, 1 + weight / factor.weights[:, -1] ** 2
        self.weight, self._scale = _block(weight), _block(self.diagonal**-0.5)

    def __call__(self, block: Array) -> Array:
        scaled = self._scale * block
        scaled += solve_transposed(self.factor, self.weight * solve(self.factor, scaled))
        return self._scale * scaled

    def solve(self, block: Array, white: Array | float = 0.0) -> tuple[Array, int]:
        """Return (A'A + W)⁻¹ (x + A' white), and the steps that it took."""
        right = self._scale * (solve_transposed(self.factor, block) + white)
        found, steps = conjugate_gradients(self, right, 1e-3)
        return solve(self.factor, self._scale * found), steps


def _block(column: Array) -> Array:
    return np.repeat(column[:, None], WIDTH, 1)


class _Mode(NamedTuple):
    field: Array
    value: float
    curvature: _Curvature


class SparseLaplace:
    """A model's marginal likelihood. Its determinant is estimated from fixed random probes.

    Attributes
    ----------
    error : float
        The Monte Carlo error of the last log likelihood. It is nearly the same at all values.
    """

    def __init__(self, model: Specification) -> None:
        self._model, self._graph = model, model.graph
        self._site_of, n = model.graph.inverse[model.data.site_of], len(model.sites)
        self._factor = lru_cache(4)(lambda *values: model.graph.factor(np.array(values)))
        # Fixed, and in the graph's order, so that neither the seed nor the rows' order matters.
        self._probes = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBE_BLOCKS, n, WIDTH))
        self._field, self._steps, self.error = np.zeros(n), 0, 0.0
        self._level = np.zeros(n)
        self._known: dict[bytes, float] = {}

    def _mode(self, values: Values) -> _Mode:
        model, data, factor = self._model, self._model.data, self._factor(*values.covariance)
        factor, trend = (
            factor._replace(weights=factor.weights / values.sigma),
            data.design @ values.beta,
        )

        def evaluate(field: Array) -> tuple[float, Array, Array]:
            terms = model.counts.row_terms(data, trend + field[self._site_of], values.response)
            pull, (slope, weight) = (
                gram_times(factor, _block(field))[:, 0],
                (np.bincount(self._site_of, x) for x in terms[1:3]),
            )
            return terms[0].sum() - pull @ field / 2, slope - pull, weight

        level = np.bincount(self._site_of, trend) / np.bincount(self._site_of)
        starts = self._field, self._field + self._level - level  # The field may absorb the change.
        field, (value, slope, weight) = max(
            ((x, evaluate(x)) for x in starts),
            key=lambda pair: np.nan_to_num(pair[1][0], nan=-np.inf),
        )
        for _ in range(100 if np.isfinite(value) else 0):
            step, steps = _Curvature(factor, weight).solve(_block(slope))
            step, self._steps = step[:, 0], max(self._steps, steps)
            while (
                not (found := evaluate(field + step))[0] >= value - 1e-7
                and np.abs(step).max() > 1e-9
            ):
                step = step / 2
            field, (value, slope, weight) = field + step, found
            # The next step's size, about this one's square, is an error at every site.
            if step @ step < 0.01 and np.abs(step).max() < 0.02:
                self._field, self._level = field, level
                return _Mode(field, value, _Curvature(factor, weight))
        raise FloatingPointError("Newton's method did not find the latent field's mode")

    def log_marginal(self, values: Values) -> float:
        """Return log p(y | θ), or -inf."""
        if (key := values.vector.tobytes()) not in self._known:
            try:
                mode = self._mode(values)
            except FloatingPointError:
                return -np.inf
            # Quadrature converges twice as fast as a solve does.
            each = partial(
                log_forms, mode.curvature, steps=min(self._steps // 2 + 4, len(mode.field))
            )
            forms = np.ravel(thread_map(each, self._probes))
            self.error = float(forms.std(ddof=1) / (2 * len(forms) ** 0.5))
            constant = self._model.counts.row_constants(self._model.data, values.response).sum()
            self._known[key] = (
                mode.value + constant - (forms.mean() + np.log(mode.curvature.diagonal).sum()) / 2
            )
        return self._known[key]

    def trend_step(self, values: Values) -> Array:
        """Return Newton's step for the free coefficients, to their joint mode with the field."""
        model, data, site_of = self._model, self._model.data, self._site_of
        mode = self._mode(values)
        eta = data.design @ values.beta + mode.field[site_of]
        slope, weight = model.counts.row_terms(data, eta, values.response)[1:3]
        rows, total = data.design[:, model.parameters.free_beta], np.bincount(site_of, weight)
        # Split into each site's mean and the rest, so that no large terms cancel.
        sums = np.column_stack([np.bincount(site_of, weight * column) for column in rows.T])
        means = sums / np.maximum(total, 1e-300)[:, None]
        within, count = rows - means[site_of], rows.shape[1]
        pulls = [gram_times(mode.curvature.factor, block) for block in blocks_of_columns(means)]
        moves = np.hstack([mode.curvature.solve(pull)[0] for pull in pulls])[:, :count]
        information = sums.T @ moves + within.T * weight @ within
        return np.linalg.solve(
            information, mode.field @ np.hstack(pulls)[:, :count] + slope @ within
        )

    def draw(self, values: Values, count: int, rng: np.random.Generator) -> Array:
        """Draw fields, the second half mirroring the first so that their mean is exact."""
        mode = self._mode(values)

        def block(own: np.random.Generator) -> Array:
            noise = own.standard_normal((2, *mode.curvature.weight.shape))
            return mode.curvature.solve(np.sqrt(mode.curvature.weight) * noise[0], noise[1])[0]

        noise = np.hstack(thread_map(block, rng.spawn(count // (2 * WIDTH)))).T
        return (mode.field + np.vstack([noise, -noise]))[:, self._graph.inverse]
