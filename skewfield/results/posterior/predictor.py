"""From a fit's draws to the law of the linear predictor at new rows."""

from collections.abc import Iterator
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from skewfield.errors import whole_number
from skewfield.fields.site_laws import SiteLaws
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.numerics.mixture import Mixture
from skewfield.parameters import Values
from skewfield.responses.extra_zeros import Presence, presence_of
from skewfield.results.new_rows import NewRows
from skewfield.results.record import FitRecord
from skewfield.results.thinning import evenly, representative
from skewfield.runtime import thread_map
from skewfield.solvers import Factorisation

_CHUNK_BYTES = 5e7
_SPECTRA_BYTES = 3e8


class Predictor:
    """Some values of the parameters, each able to give the laws of η at new rows.

    Attributes
    ----------
    draws : Values
        Those that predictions are mixed over.
    """

    model: Specification
    draws: Values
    zero: "Predictor | None" = None
    """That of a hurdle's zero part."""

    def presence(self, rows: NewRows) -> Presence | None:
        """Return the law of each row's chance of clearing any hurdle."""
        if not (self.zero and rows.zero):
            return None
        return presence_of(self.zero.mixture(rows.zero, 0.0))

    @cached_property
    def grid_points(self) -> int:
        """The grid size that resolves their laws."""
        return self.model.field.grid_points(self.draws.law)

    def chunk_size(self) -> int:
        """Return how many rows to hold at once."""
        return 512

    def chunks(self, rows: NewRows) -> Iterator[tuple[slice, NewRows]]:
        """Split rows so that memory does not grow with their number."""
        size = self.chunk_size()
        for start in range(0, len(rows.points), size):
            yield slice(start, start + size), rows[start : start + size]

    def separations(self, rows: NewRows) -> Any:
        """Return what `site_laws` needs of the rows, once for all draws."""
        raise NotImplementedError

    def site_laws(self, draw: int, rows: NewRows, separations: Any) -> SiteLaws:
        """Return one draw's laws of η, or of one term if the rows have no design."""
        raise NotImplementedError

    def mixture(self, rows: NewRows, growth: float) -> Mixture:
        """Return the rows' laws under every draw, on grids that can integrate exp(growth·η)."""
        separations = self.separations(rows)
        points = self.grid_points

        def component(draw: int) -> Mixture:
            return self.site_laws(draw, rows, separations).integrate(points, growth)[0]

        return Mixture.of(thread_map(component, range(len(self.draws))))


class FieldPredictor(Predictor):
    """The field's own conditional laws, under some of a fit's draws or the `stand_ins` for them."""

    def __init__(
        self, fit: FitRecord, draws: int | None = None, stand_ins: Array | None = None
    ) -> None:
        self.fit = fit
        self.model = fit.model
        self.solver = copy(fit.solver)  # Its recent factorisations go when this does.
        count = whole_number(fit.plan.draws_to_mix if draws is None else draws, "draws")
        vectors = fit.draws.vector
        self._chosen = (
            representative(vectors, count) if fit.latent is None else evenly(len(vectors), count)
        )
        self.draws = fit.draws[self._chosen] if stand_ins is None else fit.draws.like(stand_ins)
        self._factors = dict[bytes, Factorisation]()
        self._fields = dict[int, Array]()
        scores = ndtri((np.arange(len(self.draws)) + 0.5) / len(self.draws))
        self._scores = np.random.default_rng(0).permutation(scores / (scores.std() or 1))

    def chunk_size(self) -> int:
        """Return how many rows to hold at once."""
        width = self.solver.footprint()[1]
        size = _CHUNK_BYTES / (8 * max(len(self.draws) * self.grid_points, width))
        # Spectra that do not fit in memory are recomputed for each chunk, so make those count.
        return int(max(16, min(size, 512 if self._fits(len(self.draws)) else np.inf)))

    def separations(self, rows: NewRows) -> Any:
        """Return what `site_laws` needs of the rows' positions, once for all draws."""
        return self.solver.locate(rows.points)

    def site_laws(self, draw: int, rows: NewRows, separations: Any) -> SiteLaws:
        """Return one draw's laws of η, or of the field alone if the rows have no design."""
        laws = self.seen_laws(draw, rows, separations)
        unseen = rows.unseen_variance(self.draws[draw])
        return laws.convolved(np.sqrt(unseen), self._scores[draw]) if unseen.any() else laws

    def seen_laws(self, draw: int, rows: NewRows, separations: Any) -> SiteLaws:
        """Return those without what the terms add beyond their effects, as new levels do."""
        values = self.draws[draw]
        return self.field_laws(draw, rows, separations).affine(rows.trend(values), values.sigma)

    def field_laws(self, draw: int, rows: NewRows, separations: Any) -> SiteLaws:
        """Return one draw's laws of w."""
        if (w := self._fields.get(draw)) is None:
            latent = None if self.fit.latent is None else self.fit.latent[self._chosen[draw]]
            w = self._fields[draw] = self.model.standardised_field(self.draws[draw], latent)
        new = self.correlations(draw, rows, separations)
        return self.model.field.at_new_sites(self.factor(draw), self.draws.law[draw], w, *new)

    def nuggets(self, rows: NewRows) -> tuple[bool, bool]:
        """Say whether the rows have a nugget, and whether those at one site share it."""
        return rows.design is not None, self.model.response.has_latent_field

    def correlations(self, draw: int, rows: NewRows, separations: Any) -> tuple[Any, Array]:
        """Return the rows' covariances at these separations, and their own variances, over σ²."""
        return self.factor(draw).cross_covariance(separations, *self.nuggets(rows))

    def factor(self, draw: int) -> Factorisation:
        """Return a draw's correlation matrix, which is kept if there is room."""
        values = self.draws.covariance[draw]
        if (factor := self._factors.get(values.tobytes())) is None:
            factor = self.solver.at(values, with_gradient=False)
            if self._fits(len(self._factors) + 1):
                factor = self._factors.setdefault(values.tobytes(), factor)
        return factor

    def _fits(self, spectra: int) -> bool:
        return (
            not self.solver.is_dense or 8 * spectra * self.solver.footprint()[0] <= _SPECTRA_BYTES
        )
