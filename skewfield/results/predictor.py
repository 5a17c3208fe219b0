"""From a fit's draws to the law of the linear predictor at new rows."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skewfield.covariance import Sites
from skewfield.data.columns import as_frame, crs_of
from skewfield.data.geography import warn_if_other_crs
from skewfield.errors import InputError, SkewfieldWarning, whole_number
from skewfield.fields.site_laws import SiteLaws
from skewfield.models.specification import Specification
from skewfield.numerics.jit import Array
from skewfield.results.record import FitRecord
from skewfield.results.thinning import evenly, representative
from skewfield.solvers import Factorisation

_CHUNK_BYTES, _SPECTRA_BYTES = 5e7, 3e8


@dataclass(frozen=True)
class NewRows:
    """New rows, checked and turned into arrays."""

    frame: pd.DataFrame
    points: Array
    design: Array | None
    """None when the field alone is wanted, without trend or nugget."""

    @classmethod
    def read(cls, model: Specification, data: Any, *, field_only: bool = False) -> "NewRows":
        """Check a user's table against a model."""
        frame = as_frame(data)
        if not len(frame):
            raise InputError("There are no rows to predict.")
        points = model.reader.places.points(frame)
        raw = model.reader.places.raw(frame)
        warn_if_other_crs("The new rows", crs_of(frame, raw), "the data", model.settings.crs, raw)
        return cls(frame, points, None if field_only else model.reader.trend(frame))

    def __getitem__(self, rows: slice) -> "NewRows":
        design = None if self.design is None else self.design[rows]
        return NewRows(self.frame.iloc[rows], self.points[rows], design)

    def warn_if_misplaced(self, sites: Sites) -> None:
        """Warn if the coordinates seem to be in other units than the fitted sites'."""
        probe = self.points[evenly(len(self.points), 2000)]
        nearest, spread = np.median(sites.tree.query(probe)[0]), Sites(probe).extent
        if nearest > sites.extent:
            problem = f"lie {nearest:.3g} from the data, whose own extent is {sites.extent:.3g}"
        elif len(np.unique(probe, axis=0)) >= 10 and spread < sites.extent / 300:
            problem = f"span only {spread:.3g}, where the data span {sites.extent:.3g}"
        else:
            return
        warnings.warn(
            f"The new sites {problem}, so the map will show little but the trend. Check that "
            "their coordinates have the same units, order and projection as the data's.",
            SkewfieldWarning,
            stacklevel=4,
        )


class Predictor:
    """Some of a fit's draws, each able to give its conditional laws at new rows.

    Attributes
    ----------
    draws : Values
        The draws that predictions are mixed over.
    grid_points : int
        The grid size that resolves their laws.
    """

    def __init__(self, fit: FitRecord, draws: int | None = None) -> None:
        self.fit, self.model, self._solver = fit, fit.model, fit.model.solver()
        usual = 250 if fit.model.data.hidden.size else fit.model.response.default_draws
        count = whole_number(usual if draws is None else draws, "draws")
        vectors = fit.draws.vector
        self._chosen = (
            representative(vectors, count) if fit.latent is None else evenly(len(vectors), count)
        )
        self.draws = fit.draws[self._chosen]
        self.grid_points = self.model.field.grid_points(self.draws.law)
        self._factors: dict[bytes, Factorisation] = {}

    def chunk_size(self) -> int:
        """Return how many rows to hold at once."""
        size = _CHUNK_BYTES / (
            8 * max(len(self.draws) * self.grid_points, 10 * len(self.model.sites))
        )
        # Spectra that do not fit in memory are recomputed for each chunk, so make those count.
        return int(max(16, min(size, 512 if self._fits(len(self.draws)) else np.inf)))

    def chunks(self, rows: NewRows) -> Iterator[tuple[slice, NewRows]]:
        """Split rows so that memory does not grow with their number."""
        size = self.chunk_size()
        for start in range(0, len(rows.points), size):
            yield slice(start, start + size), rows[start : start + size]

    def separations(self, rows: NewRows) -> Array:
        """Return what `site_laws` needs of the rows' positions, once for all draws."""
        return self.model.covariance.separations(rows.points, self.model.sites.points)

    def site_laws(self, draw: int, rows: NewRows, separations: Array) -> SiteLaws:
        """Return one draw's laws of η, or of the field alone if the rows have no design."""
        values, laws = self.draws[draw], self.field_laws(draw, rows, separations)
        return laws.affine(0.0 if rows.design is None else rows.design @ values.beta, values.sigma)

    def field_laws(self, draw: int, rows: NewRows, separations: Array) -> SiteLaws:
        """Return one draw's laws of w."""
        w, new = (
            self.fit.standardised_field(self._chosen[draw]),
            self.correlations(draw, rows, separations),
        )
        return self.model.field.at_new_sites(self.factor(draw), self.draws.law[draw], w, *new)

    def correlations(self, draw: int, rows: NewRows, separations: Array) -> tuple[Array, Array]:
        """Return the rows' covariances at these separations, and their own variances, over σ²."""
        covariance, values = self.model.covariance, self.draws.covariance[draw]
        cross = covariance.between(separations, values)
        if rows.design is None:
            return cross, covariance.between(np.zeros(len(cross)), values)
        if self.model.response.has_latent_field and covariance.nugget(values):
            cross[separations == 0] = 1.0  # Rows at one site share its nugget too.
        return cross, np.ones(len(cross))

    def factor(self, draw: int) -> Factorisation:
        """Return a draw's correlation matrix, which is kept if there is room."""
        values = self.draws.covariance[draw]
        if (found := self._factors.get(values.tobytes())) is None:
            found = self._solver.at(values, with_gradient=False)
            if self._fits(len(self._factors) + 1):
                self._factors[values.tobytes()] = found
        return found

    def _fits(self, spectra: int) -> bool:
        return 8 * spectra * len(self.model.sites) ** 2 <= _SPECTRA_BYTES
