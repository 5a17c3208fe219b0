"""Summing rows by the site that each belongs to."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from skewfield.numerics.jit import Array


class Grouping:
    """Each row's site, among `count` sites."""

    def __init__(self, site_of: Array, count: int) -> None:
        self.site_of = site_of
        self.count = count

    @cached_property
    def indicators(self) -> csr_array:
        """A row for each row, with a 1 in the column of its site."""
        rows = len(self.site_of)
        return csr_array((np.ones(rows), self.site_of, np.arange(rows + 1)), (rows, self.count))

    @cached_property
    def _adder(self) -> csr_array:
        return self.indicators.T.tocsr()

    def total(self, values: Array) -> Array:
        """Sum a vector, or each column of a matrix, over the rows at each site."""
        if values.ndim == 1:
            return np.bincount(self.site_of, values, self.count)
        return self._adder @ values if values.size else np.zeros((self.count, values.shape[1]))
