"""Observed rows, as the arrays that a likelihood reads."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from skewfield.numerics.grouping import Grouping
from skewfield.numerics.jit import Array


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

    @property
    def covariates(self) -> Array:
        """The design's columns that have coefficients. Any offset and groups follow them."""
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
