"""Prediction from the nearest sites alone, for pairwise fits, which never see the whole field."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from skewfield.models.families import CountFamily
from skewfield.models.parameters import ALPHA, BETA, NUGGET, PHI
from skewfield.numerics.conditional import Conditional
from skewfield.numerics.jit import Array
from skewfield.numerics.likelihoods import count_terms
from skewfield.numerics.sites import distances_within
from skewfield.results.predictor import NewRows, Predictor

if TYPE_CHECKING:
    from skewfield.results.fit import Fit


class NeighbourPredictor(Predictor):
    """Laplace's approximation on each new row's nearest sites.

    A skew field is replaced by the Gaussian one with the mean and variance of its pair law.
    """

    def __init__(self, fit: "Fit", draws: int | None = None) -> None:
        super().__init__(fit, draws)
        self._count = min(fit.info["neighbours"], len(self.model._observed.sites))
        self._mean, self._variance = fit.info["field_mean"], fit.info["field_sd"] ** 2
        self._trend = self.model._observed.design @ self.theta[0, BETA] + self._mean

    def chunks(self, rows: NewRows) -> Iterator[tuple[slice, NewRows]]:
        """Split rows so that memory does not grow with their number."""
        size = max(1, 10**6 // self._count**2)
        for start in range(0, len(rows.points), size):
            yield slice(start, start + size), rows[start : start + size]

    def distances(self, rows: NewRows) -> Array:
        """Return the rows' positions; distances wait until the neighbours are known."""
        return rows.points

    def conditional(
        self, draw: int, rows: NewRows, distances: Array, without: Array | None = None
    ) -> Conditional:
        """Return normal laws for the rows, each optionally ignoring one fitted row."""
        data, theta = self.model._observed, self.theta[0]
        away, near = data.sites.tree.query(rows.points, k=np.arange(1, self._count + 1))
        between = distances_within(data.sites.points[near])
        spatial = (1 - theta[NUGGET]) * self.model.kernel(between, theta[PHI])
        cov = self._variance * (spatial + theta[NUGGET] * np.eye(self._count))
        cross, own = (self._variance * part for part in self.correlations(0, rows, away))
        pull, root, matrix = self._modes(cov, near, without)
        explained = np.linalg.solve(matrix, (root * cross)[..., None])[..., 0] * root * cross
        mean = self._mean + (cross * pull).sum(axis=1)
        mean += 0.0 if rows.design is None else rows.design @ theta[BETA]
        return Conditional.normal(mean, np.sqrt(np.maximum(own - explained.sum(axis=1), 0)))

    def _modes(self, cov: Array, near: Array, without: Array | None) -> tuple[Array, Array, Array]:
        """Run Newton's method on every neighbourhood at once, from the observed rates."""
        data, family = self.model._observed, self.model._family
        assert isinstance(family, CountFamily)
        order, starts = data.rows_by_site
        sizes = np.diff(starts)[near.ravel()]
        slot = np.repeat(np.arange(near.size), sizes)
        row = order[np.arange(len(slot)) + (starts[near.ravel()] - np.cumsum(sizes) + sizes)[slot]]
        if without is not None:
            keep = row != without[slot // self._count]
            slot, row = slot[keep], row[keep]
        y, trials, trend = data.y[row], data.sizes[row], self._trend[row]

        def total(values: Array) -> Array:
            return np.bincount(slot, values, near.size).reshape(near.shape)

        observed = family.link(family.empirical_rate(y, trials)) - trend
        field = total(observed * y) / (total(y) + 1)
        for _ in range(200):
            terms = count_terms(
                family.code, y, trials, trend + field.ravel()[slot], self.theta[0, ALPHA]
            )
            weight = np.maximum(total(terms[2]), 1e-200)
            root = np.sqrt(weight)
            matrix = cov * root[:, None] * root[:, :, None] + np.eye(self._count)
            working = root * field + total(terms[1]) / root
            pull = root * np.linalg.solve(matrix, working[..., None])[..., 0]
            step = (cov @ pull[..., None])[..., 0] - field
            longest = np.abs(step).max(axis=1, keepdims=True)
            if longest.max() < 1e-8:
                return pull, root, matrix
            field += step / np.maximum(longest, 1)
        raise FloatingPointError("Newton's method did not find a neighbourhood's mode")
