"""The linear model of coregionalisation at one value of its parameters."""

from typing import NamedTuple

import numpy as np

from skewfield.covariance import Kernel
from skewfield.numerics.jit import Array
from skewfield.parameters import Values


class Structure(NamedTuple):
    """A kernel, its ranges, and a matrix B for each range and then for the nugget."""

    kernel: Kernel
    ranges: Array
    matrices: Array

    def correlations(self, distances: Array, is_same_row: Array) -> list[Array]:
        """Return each part's correlations, the nugget's last."""
        return [*(self.kernel(distances, phi) for phi in self.ranges), is_same_row]

    def with_slopes(self, distances: Array, is_same_row: Array) -> tuple[list[Array], list[Array]]:
        """Return `correlations`, and each range's derivative in its logarithm."""
        values, slopes = zip(
            *(self.kernel.with_slope(distances / k) for k in self.ranges), strict=True
        )
        return [*values, is_same_row], list(slopes)

    @property
    def total(self) -> Array:
        """The covariance of the responses within one row."""
        return self.matrices.sum(axis=0)


class Draw(NamedTuple):
    """One value of all the parameters. `own` has each response's coefficients and powers."""

    own: list[Values]
    structure: Structure


class Gradient(NamedTuple):
    """A log density's gradient in the residuals, the matrices, and the ranges' logarithms."""

    residuals: Array
    matrices: Array
    log_ranges: Array


def correlation_of(covariance: Array) -> Array:
    """Return the correlation matrix of a covariance matrix, or of each in a stack."""
    sds = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 1e-300))
    return covariance / sds[..., None] / sds[..., None, :]
