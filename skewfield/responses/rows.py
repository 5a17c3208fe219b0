"""Observed rows, as the arrays that a likelihood reads."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from skewfield.numerics.grouping import Grouping
from skewfield.numerics.jit import Array


class Trend:
    """The matrix whose weights are `Values.beta`: a dense design, then a sparse loading."""

    __array_ufunc__ = None  # So that an array on the left of @ leaves the product to this class.

    def __init__(self, design: Array, loading: csr_array | None = None) -> None:
        self.design = design
        self.loading = loading

    def __len__(self) -> int:
        return len(self.design)

    def __getitem__(self, rows: Any) -> "Trend":
        return Trend(self.design[rows], None if self.loading is None else self.loading[rows])

    def __matmul__(self, beta: Array) -> Array:
        if self.loading is None:
            return self.design @ beta
        width = self.design.shape[1]
        return self.design @ beta[:width] + self.loading @ beta[width:]

    def __rmatmul__(self, slopes: Array) -> Array:
        by_design = slopes @ self.design
        return by_design if self.loading is None else np.append(by_design, slopes @ self.loading)

    def dense(self) -> Array:
        """Return it as one array, for the methods that tabulate or sample every column."""
        return (
            self.design
            if self.loading is None
            else np.hstack([self.design, self.loading.toarray()])
        )


@dataclass
class Rows:
    """Each row's response, exposure or trials, covariates and site, among `site_count` sites."""

    y: Array
    sizes: Array
    design: Array
    site_of: Array
    site_count: int
    hidden: Array = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    """The rows whose `y` is only a limit."""
    sides: Array = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    """For each of those, -1 if the value is below its limit and 1 if above."""

    term_count: int | None = None
    has_offset: bool = False
    errors: Array | None = None
    """Each row's known sd, in the units of `y`."""
    doubtful: Array = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    """The rows whose errors are so large that their values say nothing."""
    error_powers: Array | None = None
    """The powers of a transform whose slopes carry the errors over; None for the current ones."""
    zero_design: Array | None = None
    """The covariates of each row's log odds of being an extra zero."""
    loading: csr_array | None = None
    """What each of the terms' effects adds to each row, if there are any."""

    @property
    def trend(self) -> Trend:
        """The design and the loading, side by side."""
        return Trend(self.design, self.loading)

    @property
    def covariates(self) -> Array:
        """The design's columns that have coefficients. Any offset follows them."""
        return self.design[:, : self.term_count]

    @property
    def offset(self) -> Array:
        """The known part of each row's trend."""
        return self.design[:, self.term_count] if self.has_offset else np.zeros(len(self.y))

    @property
    def measured(self) -> Array:
        """The responses that are not limits."""
        return np.delete(self.y, self.hidden)

    @property
    def is_measured(self) -> Array:
        """Which rows are neither limits nor subject to a known error."""
        is_measured = np.ones(len(self.y), dtype=bool) if self.errors is None else self.errors == 0
        is_measured[self.hidden] = False
        return is_measured

    @property
    def per_size(self) -> Array:
        """Each response over its size, which is what a transform applies to."""
        return self.y / self.sizes

    @property
    def plausible(self) -> Array:
        """`per_size` with a typical value in the doubtful rows, for starts and default priors."""
        values = self.per_size
        if self.doubtful.size:
            values[self.doubtful] = np.median(np.delete(values, self.doubtful))
        return values

    def with_response(self, y: Array) -> "Rows":
        """Return the same rows with another response."""
        return Rows(
            y.astype(float),
            self.sizes,
            self.design,
            self.site_of,
            self.site_count,
            term_count=self.term_count,
            has_offset=self.has_offset,
            loading=self.loading,
        )

    @cached_property
    def rows_by_site(self) -> tuple[Array, Array]:
        """The rows in order of site, and where each site's rows start in that order."""
        order = np.argsort(self.site_of, kind="stable")
        return order, np.searchsorted(self.site_of[order], np.arange(self.site_count + 1))

    @cached_property
    def grouping(self) -> Grouping:
        """Each row's site."""
        return Grouping(self.site_of, self.site_count)

    def by_site(self, values: Array) -> Array:
        """Sum a vector, or each column of a matrix, over the rows at each site."""
        return self.grouping.total(values)
